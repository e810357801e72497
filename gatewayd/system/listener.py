"""Accepts connections on the daemon's loop, and does not spin when the process has no descriptor left."""

import errno
import socket
from collections.abc import Callable
from typing import Any

from gatewayd.system.descriptors import renumbered_high
from gatewayd.system.loop import READ, Loop

DESCRIPTORS_CURE = "lower modbus.max_connections, or raise the limit (LimitNOFILE= or ulimit -n)"


class Listener:
    def __init__(
        self,
        loop: Loop,
        sock: socket.socket,
        accepted: Callable[[socket.socket, Any], None],
        free_a_descriptor: Callable[[], bool],
        failed: Callable[[str, str], None],
        most_in_a_turn: int = 1,
        emptied: Callable[[], None] = lambda: None,
    ) -> None:
        """`accepted` is called with each connection and its peer's address.

        `free_a_descriptor` is called when none is left, and returns whether it has closed anything. `failed` is
        called with the cause and the cure when a connection has to be left waiting. `emptied` is called when a turn
        finds that no further connection waits.
        """
        self._loop = loop
        self._socket = sock
        self._accepted = accepted
        self._free_a_descriptor = free_a_descriptor
        self._failed = failed
        self._most_in_a_turn = most_in_a_turn
        self._emptied = emptied
        sock.setblocking(False)
        loop.watch(sock, READ, self._accept_some)

    def _accept_some(self) -> None:
        for _ in range(self._most_in_a_turn):
            if not self._accept():
                return

    def _accept(self) -> bool:
        """Returns whether a connection was accepted."""
        try:
            sock, peer = self._socket.accept()
        except BlockingIOError:
            self._emptied()
            return False
        except ConnectionError:
            return False
        except OSError as error:
            if error.errno != errno.EMFILE or not self._free_a_descriptor():
                self._loop.pause(self._socket)
                self._failed(f"a connection could not be accepted ({error.strerror})", DESCRIPTORS_CURE)
            return False
        sock = renumbered_high(sock)
        sock.setblocking(False)
        self._accepted(sock, peer)
        return True

    def close(self) -> None:
        self._loop.forget(self._socket)
        self._socket.close()
