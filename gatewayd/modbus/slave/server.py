"""The Modbus/TCP server. It listens, and decides who may connect and who must go.

`connection.py` serves each client, and `slave.py` makes the replies.
"""

import socket
from collections.abc import Callable
from typing import Any

from gatewayd.config.gateway import ModbusConfig
from gatewayd.config.network import Address
from gatewayd.messages.problems import Failure
from gatewayd.modbus.slave import sockets
from gatewayd.modbus.slave.client_history import ClientHistory
from gatewayd.modbus.slave.connection import Connection
from gatewayd.modbus.slave.refusals import NOT_ALLOWED, Refusal
from gatewayd.modbus.slave.slave import Slave
from gatewayd.modbus.slave.tls_connection import TlsConnection
from gatewayd.system.listener import DESCRIPTORS_CURE, Listener
from gatewayd.system.loop import Loop

# Unit ids 0 and 255 count as in use for this long after a request, and for longer while its connection stays open.
_DEFAULT_ID_S = 5
_DEFAULT_ID_CONNECTED_S = 60

_PORT_CLOSED = Refusal("port_closed", "it was disconnected, as a reload closed its port", "set it to the other port")
_TABLE_FULL = Refusal(
    "dropped", "a connection of it was dropped to make room", "if it was in use, raise modbus.max_connections"
)
_NO_DESCRIPTORS = Refusal("dropped", "a silent connection of it was dropped to free a descriptor", DESCRIPTORS_CURE)
_IDLE = Refusal(
    "idle",
    "a connection of it was closed, as no request came for modbus.idle_timeout_s",
    "if it asks that seldom, raise modbus.idle_timeout_s, or set it to 0",
)


class Server:
    def __init__(
        self,
        loop: Loop,
        slave: Slave,
        config: ModbusConfig,
        warn: Callable[[str], None],
        accept_failed: Callable[[str, str], None],
    ) -> None:
        """Starts to listen, or raises Failure.

        `accept_failed` is called with a cause and a cure when a client can't be accepted.
        """
        self.loop = loop
        self.slave = slave
        self.connections: list[Connection] = []
        self.history = ClientHistory(warn)
        self._config = config
        self._accept_failed = accept_failed
        self._listener: Listener | None = None
        self.address: Address | None = None  # This is None while the plain port is off.
        self.listen(config.listen)
        loop.every(0.25, self._drop_idle)

    def listen(self, address: Address | None) -> None:
        """Closes the present port first, since the new address may overlap it. Raises Failure."""
        if self._listener:
            self._listener.close()
        self._listener = self.address = None
        if address:
            sock = sockets.open_port(address, "modbus.listen", 502)
            self.address = Address(*sock.getsockname()[:2])
            self._listener = Listener(self.loop, sock, self._accept, self.free_a_descriptor, self._accept_failed)

    def reconfigure(self, config: ModbusConfig) -> None:
        """Applies new settings, and keeps every connection that they allow. Raises Failure if it can't listen."""
        if config.listen != self._config.listen:
            present = self.address
            try:
                self.listen(config.listen)
            except Failure:
                self.listen(present)
                raise
        self._config = config
        for connection in list(self.connections):
            self._apply_access_rules(connection)
        self.make_room()

    def _apply_access_rules(self, connection: Connection) -> None:
        writers, tls = self._config.allow_write, self._config.tls
        has_write_role = True  # A client of the plain port needs none.
        if isinstance(connection, TlsConnection):
            if tls is None:
                return connection.drop(_PORT_CLOSED)
            has_write_role = connection.has_write_role = connection.identity.role in tls.write_roles
            writers = writers if tls.allow_write is None else tls.allow_write
        elif self._config.listen is None:
            return connection.drop(_PORT_CLOSED)
        connection.conversation.may_write = has_write_role and (
            writers is None or sockets.is_within(connection.host, writers)
        )
        if not sockets.is_within(connection.host, self._config.allow):
            connection.drop(NOT_ALLOWED)

    def _accept(self, sock: socket.socket, peer: tuple[str, int]) -> None:
        sockets.set_up_connection(sock)
        self.admit(Connection(self, sock, sockets.host_of(peer), peer[1]))

    def admit(self, connection: Connection) -> None:
        self.connections.append(connection)
        self._apply_access_rules(connection)
        self.make_room()

    def make_room(self) -> None:
        """Drops the least important connections that are beyond max_connections.

        The newest connection may be a PLC that has not asked yet. While it is the only silent one, it may stay
        beyond the limit, so that it neither loses its chance nor costs a proven client its place.
        """
        while (excess := len(self.connections) - self._config.max_connections) > 0:
            least = min(self.connections, key=lambda connection: connection.importance)
            if excess == 1 and least is self.connections[-1] and not least.conversation.requests:
                return
            least.drop(_TABLE_FULL)

    def free_a_descriptor(self) -> bool:
        """Drops a connection that has never asked, and returns whether there was one."""
        least = min(self.connections, key=lambda connection: connection.importance, default=None)
        if least is None or least.conversation.requests:
            return False
        least.drop(_NO_DESCRIPTORS)
        return True

    def _drop_idle(self) -> None:
        for connection in list(self.connections):
            is_idle = 0 < self._config.idle_timeout_s <= self.loop.now - connection.last_request
            if is_idle and not connection.conversation.awaits_node:
                connection.note_unfinished_request()
                connection.drop(_IDLE)

    def refusals(self) -> list[dict[str, Any]]:
        return self.history.report({connection.conversation.host for connection in self.connections}, self.loop.now)

    @property
    def default_ids_in_use(self) -> bool:
        now = self.loop.now
        is_connected = any(now - connection.default_id_at < _DEFAULT_ID_CONNECTED_S for connection in self.connections)
        return is_connected or now - self.slave.default_id_at < _DEFAULT_ID_S

    def clients(self) -> list[dict[str, Any]]:
        return [connection.report() for connection in self.connections]

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for connection in list(self.connections):
            connection.close()
