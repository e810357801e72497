"""Takes new connections through the TLS handshake, within limits that keep strangers from crowding out a PLC.

Handshakes are limited in number, in time, and in their share of the processor. Where they compete, a known address
comes first, and then the address that has the fewest handshakes open. An address is known if the configuration names
it, or if a client has proved itself from it before.

An address whose handshakes have only ever failed is a suspect. Suspects have a much smaller share, so that a flood
costs the other clients next to nothing.
"""

import math
import os
import ssl
import time
from collections import Counter
from collections.abc import Callable
from socket import socket

from gatewayd.modbus.slave.refusals import Refusal
from gatewayd.system.loop import READ, WRITE, Loop, Timer
from gatewayd.tls import refusals
from gatewayd.tls.processor_share import ProcessorShare

MAX_OPEN = 64
TIMEOUT_S = 10
# All handshakes may take the first part of a core, and those of suspects the second.
_SHARE = 0.1
_SUSPECTS_SHARE = 0.01
# A client that needs more steps than this is sending its bytes a few at a time.
_USUAL_MOST_STEPS = 8
_MAX_HOSTS_KEPT = 1024
_CHECK_TIMEOUTS_S = 0.25


class Handshake:
    def __init__(self, context: ssl.SSLContext, sock: socket, host: str, port: int, deadline: float) -> None:
        self._context = context
        self.socket = sock
        self.host = host
        self.port = port
        self.deadline = deadline
        self.is_ready = False  # Its socket has something for it, and it waits for its turn.
        self.steps = 0
        # The lot decides among equals. By their order of arrival, a PLC that tries at a fixed period could always lose.
        self.lot = os.urandom(2)

    def secured(self) -> ssl.SSLSocket:
        """Returns the TLS socket. It is made at the first call, since most connections of a flood get no turn."""
        if not isinstance(self.socket, ssl.SSLSocket):
            # Wrapping closes the socket if it fails, so a copy is wrapped.
            secured = self._context.wrap_socket(self.socket.dup(), server_side=True, do_handshake_on_connect=False)
            self.socket.close()
            self.socket = secured
        return self.socket


class _RecentHosts:
    """A set of addresses of limited size, which forgets the one that was added longest ago."""

    def __init__(self) -> None:
        self._hosts: dict[str, None] = {}

    def __contains__(self, host: str) -> bool:
        return host in self._hosts

    def add(self, host: str) -> None:
        self._hosts.pop(host, None)
        self._hosts[host] = None
        if len(self._hosts) > _MAX_HOSTS_KEPT:
            del self._hosts[next(iter(self._hosts))]


class Handshakes:
    def __init__(
        self, loop: Loop, completed: Callable[[Handshake], None], refused: Callable[[str, Refusal], None]
    ) -> None:
        """`completed` gets each connection whose client has proved itself. `refused` gets the others' addresses."""
        self._loop = loop
        self._completed = completed
        self._refused = refused
        self.open: list[Handshake] = []  # The oldest comes first.
        self._open_by_host: Counter[str] = Counter()
        self.named_hosts: frozenset[str] = frozenset()
        self._proven_hosts = _RecentHosts()
        self._failed_hosts = _RecentHosts()
        self._share = ProcessorShare(_SHARE)
        self._suspects_share = ProcessorShare(_SUSPECTS_SHARE)
        self._next_turn: Timer | None = None
        self._next_turn_at = math.inf
        loop.every(_CHECK_TIMEOUTS_S, self._drop_late)

    @property
    def is_crowded(self) -> bool:
        return len(self.open) >= MAX_OPEN

    def begin(self, context: ssl.SSLContext, sock: socket, host: str, port: int) -> None:
        handshake = Handshake(context, sock, host, port, self._loop.now + TIMEOUT_S)
        self.open.append(handshake)
        self._open_by_host[host] += 1
        self._wait_for(handshake, READ)
        if len(self.open) > MAX_OPEN:
            # The newer half is spared, since those clients have had no time to begin.
            self._drop(min(self.open[: MAX_OPEN // 2], key=self._importance), refusals.CROWDED)

    def _importance(self, handshake: Handshake) -> tuple[bool, int, bool, bool]:
        """Among equal addresses, a handshake that is about to finish counts for most, and a silent one for least."""
        host = handshake.host
        is_known = host in self._proven_hosts or host in self.named_hosts
        is_flooding = self._open_by_host[host] > MAX_OPEN // 2
        is_advancing = 0 < handshake.steps < _USUAL_MOST_STEPS
        return is_known and not is_flooding, -self._open_by_host[host], is_advancing, handshake.is_ready

    def _is_suspect(self, handshake: Handshake) -> bool:
        return handshake.host in self._failed_hosts and handshake.host not in self._proven_hosts

    def _allowed_from(self, handshake: Handshake) -> float:
        """A suspect waits only to begin. It may be a PLC that has been mended, and must then finish in time."""
        if not handshake.steps and self._is_suspect(handshake):
            return max(self._share.allowed_from, self._suspects_share.allowed_from)
        return self._share.allowed_from

    def _wait_for(self, handshake: Handshake, events: int) -> None:
        def on_ready() -> None:
            self._loop.forget(handshake.socket)
            handshake.is_ready = True
            self._plan_turn(self._allowed_from(handshake))

        self._loop.watch(handshake.socket, events, on_ready)

    def _plan_turn(self, at: float) -> None:
        """Makes sure that a turn comes by this monotonic time."""
        if at >= self._next_turn_at:
            return
        if self._next_turn:
            self._next_turn.cancel()
        self._next_turn_at = at
        self._next_turn = self._loop.later(max(at - time.monotonic(), 0), self._take_turn)

    def _take_turn(self) -> None:
        self._next_turn, self._next_turn_at = None, math.inf
        now = time.monotonic()
        allowed = [one for one in self.open if one.is_ready and self._allowed_from(one) <= now]
        if allowed:
            self._step_and_charge(max(allowed, key=lambda one: (self._importance(one), one.lot)))
        self._plan_turn(min((self._allowed_from(one) for one in self.open if one.is_ready), default=math.inf))

    def _step_and_charge(self, handshake: Handshake) -> None:
        began = time.process_time()
        self._step(handshake)
        used_s = time.process_time() - began
        self._share.charge(used_s)
        if self._is_suspect(handshake):
            self._suspects_share.charge(used_s)

    def _step(self, handshake: Handshake) -> None:
        handshake.is_ready = False
        handshake.steps += 1
        try:
            handshake.secured().do_handshake()
        except ssl.SSLWantReadError:
            self._wait_for(handshake, READ)
        except ssl.SSLWantWriteError:
            self._wait_for(handshake, WRITE)
        except OSError as error:
            self._drop(handshake, refusals.explain(error))
        else:
            self._remove(handshake)
            self._proven_hosts.add(handshake.host)
            self._completed(handshake)

    def _drop_late(self) -> None:
        while self.open and self.open[0].deadline <= self._loop.now:
            self._drop(self.open[0], refusals.too_slow(TIMEOUT_S))

    def _drop(self, handshake: Handshake, refusal: Refusal) -> None:
        self._remove(handshake)
        handshake.socket.close()
        self._failed_hosts.add(handshake.host)
        self._refused(handshake.host, refusal)

    def _remove(self, handshake: Handshake) -> None:
        self._loop.forget(handshake.socket)
        self.open.remove(handshake)
        self._open_by_host[handshake.host] -= 1
        if not self._open_by_host[handshake.host]:
            del self._open_by_host[handshake.host]
