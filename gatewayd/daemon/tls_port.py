"""The daemon's side of Modbus/TCP Security: it opens the port, and serves the clients that the TLS process verifies."""

import contextlib
import ipaddress
import os
import socket
from collections.abc import Iterator
from typing import Any

from gatewayd.config.gateway import ModbusConfig
from gatewayd.config.network import Address
from gatewayd.config.tls import USUAL_PORT
from gatewayd.daemon.log import Log
from gatewayd.daemon.network_process import NetworkProcess, files_of
from gatewayd.engine.link import Message
from gatewayd.messages.problems import Failure
from gatewayd.messages.reporter import Level
from gatewayd.modbus.slave import sockets
from gatewayd.modbus.slave.refusals import Refusal
from gatewayd.modbus.slave.server import Server
from gatewayd.modbus.slave.tls_connection import ClientIdentity, TlsConnection
from gatewayd.system.descriptors import renumbered_high
from gatewayd.system.loop import Loop

# Replacing the process drops its clients, so a board that is merely busy must not bring that about.
_SILENCE_LIMIT_S = 15
# A burst of strangers must not fill the kernel's queue, where a PLC would be turned away with them.
_BACKLOG = 1024
_BEFORE_A_REPORT = {"certificate_expires": None, "handshakes": 0, "handshakes_failed": 0, "handshakes_open": 0}


class TlsPort(NetworkProcess):
    def __init__(self, loop: Loop, log: Log, server: Server, config: ModbusConfig) -> None:
        """Opens the port if one is configured, or raises Failure. `apply` then starts the process."""
        super().__init__("tls", loop, log, _SILENCE_LIMIT_S)
        self._server = server
        self._config = config
        self._socket: socket.socket | None = None
        self._listen(_wanted_address(config))

    @property
    def address(self) -> Address | None:
        return Address(*self._socket.getsockname()[:2]) if self._socket else None

    def _listen(self, address: Address | None) -> None:
        """Closes the present port first, since the new address may overlap it. Raises Failure."""
        if self._socket:
            self._socket.shutdown(socket.SHUT_RDWR)  # This also ends the listening of the process's copy.
            self._socket.close()
            self._socket = None
        if address:
            self._socket = sockets.open_port(address, "modbus.tls.listen", USUAL_PORT, _BACKLOG)

    @contextlib.contextmanager
    def moving_to(self, config: ModbusConfig) -> Iterator[None]:
        """Opens a reload's port. If that or the body raises Failure, the present port is opened again."""
        wanted = _wanted_address(config)
        if wanted == _wanted_address(self._config):
            yield
            return
        present, plain = self.address, self._server.address
        takes_plain_port = wanted and plain and wanted.port == plain.port and config.listen != self._config.listen
        try:
            if takes_plain_port:
                self._server.listen(None)
            self._listen(wanted)
            yield
        except Failure:
            self._listen(present)
            if takes_plain_port:
                self._server.listen(plain)
            self._send_settings()
            raise

    def apply(self, config: ModbusConfig) -> None:
        """Starts or stops the process. One that runs on reads its files again, and keeps its connections."""
        self._config = config
        self._files = files_of(config.tls)
        if not config.tls:
            self.stop()
        elif self.is_running and not self._child.is_ending:
            self._send_settings()
        else:
            self._restart()

    def close(self) -> None:
        self.stop()
        self._listen(None)

    def status(self) -> dict[str, Any] | None:
        if not self._config.tls:
            return None
        clients = sum(isinstance(connection, TlsConnection) for connection in self._server.connections)
        return {"listen": str(self.address), "clients": clients, **self._status(_BEFORE_A_REPORT)}

    def _work(self, daemon: socket.socket) -> None:
        from gatewayd.tls.process import TlsProcess

        TlsProcess(daemon).run()

    def _started(self) -> None:
        self._send_settings()

    def _send_settings(self) -> None:
        if not self._config.tls or not self._socket or not self.is_running or self._child.is_ending:
            return
        files = {key: str(path) for key, path in self._config.tls.credentials.files.items()}
        allow = [str(network) for network in self._config.allow]
        settings = {"kind": "settings", "allow": allow, "named_hosts": _named_hosts(self._config), **files}
        try:
            self._child.send(settings, self._socket.fileno())
        except OSError as error:
            cure = "If this lasts, shorten modbus.allow and allow_write."
            self._failed(f"its process did not take the settings ({error.strerror})", cure)

    def _take_report(self, report: dict[str, Any]) -> None:
        if report["ready"] and self.problem and not self._report.get("ready"):
            self._log(Level.INFO, "tls: the port is ready again")
        super()._take_report(report)

    def _handle(self, message: Message, descriptors: list[int]) -> None:
        if self._child.is_ending:
            for descriptor in descriptors:
                os.close(descriptor)
        elif message["kind"] == "refused":
            self._server.history.note(message["host"], Refusal(*message["refusal"]), self._loop.now, message["times"])
        elif not descriptors:  # The kernel has closed the client's socket, as the daemon had no descriptor left for it.
            self._server.free_a_descriptor()
        else:
            sock = renumbered_high(socket.socket(fileno=descriptors[0]))
            sock.setblocking(False)
            host, identity = ipaddress.ip_address(message["host"]), ClientIdentity(message["name"], message["role"])
            self._server.admit(TlsConnection(self._server, sock, host, message["port"], identity))


def _named_hosts(config: ModbusConfig) -> list[str]:
    """Returns the addresses that the settings name one by one, and not just as part of a network."""
    lists = (config.allow, config.allow_write, config.tls.allow_write if config.tls else None)
    networks = {network for networks in lists for network in networks or ()}
    return [str(network.network_address) for network in networks if network.num_addresses == 1]


def _wanted_address(config: ModbusConfig) -> Address | None:
    return config.tls.listen if config.tls else None
