"""The limits on handshakes: their number, their time and their share of the processor."""

import contextlib
import itertools
import socket
import ssl
import time
from types import SimpleNamespace

import pytest

from gatewayd.config.credentials import Credentials
from gatewayd.system.loop import Loop
from gatewayd.tls import handshakes
from gatewayd.tls.credentials import Loaded
from tests.certificates import Authority
from tests.rig import PATIENCE_S
from tests.tls.site import client_hello


class Port:
    """A table of handshakes, whose clients come over socket pairs from made-up addresses."""

    def __init__(self, folder, sockets):
        authority = Authority(folder)
        credentials = Credentials("modbus.tls", *authority.issue("server"), authority.path)
        self._context = Loaded(credentials, is_server=True).context
        self._client_context = authority.client_context(authority.issue("plc"))
        self._sockets = sockets
        self._loop = Loop()
        self.completed, self.refused = [], []
        self.table = handshakes.Handshakes(
            self._loop, self._complete, lambda host, refusal: self.refused.append((host, refusal.kind))
        )

    def _complete(self, handshake):
        self.completed.append(handshake.host)
        self._sockets.enter_context(handshake.socket)

    def connect(self, host):
        ours, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        self._sockets.enter_context(ours)
        self.table.begin(self._context, ours, host, 0)
        return self._sockets.enter_context(theirs)

    def play(self, steps):
        """Runs a generator on the loop, which serves the handshakes at each `yield`."""

        def steps_and_stop():
            yield from steps
            self._loop.stop()

        self._loop.run_steps(steps_and_stop())
        self._loop.later(PATIENCE_S, lambda: pytest.fail("gave up waiting"))
        self._loop.run()

    def proving(self, host):
        """Takes a client with a good certificate through its whole handshake."""
        options = {"server_hostname": "127.0.0.1", "do_handshake_on_connect": False}
        client = self._sockets.enter_context(self._client_context.wrap_socket(self.connect(host), **options))
        before = len(self.completed)
        while len(self.completed) == before:
            with contextlib.suppress(ssl.SSLWantReadError):
                client.do_handshake()
            yield

    def failing(self, host):
        before = len(self.refused)
        self.connect(host).sendall(b"no TLS at all")
        while len(self.refused) == before:
            yield


def test_a_crowd_loses_its_own_handshakes_and_each_one_runs_out(tmp_path, monkeypatch):
    monkeypatch.setattr(handshakes, "TIMEOUT_S", 0.1)
    with contextlib.ExitStack() as sockets:
        port = Port(tmp_path, sockets)
        for host in ("plc", *["stranger"] * 99):
            port.connect(host)
        assert port.refused == [("stranger", "tls_crowded")] * (100 - handshakes.MAX_OPEN)
        port.play(iter(lambda: len(port.table.open), 0))
    assert len(port.refused) == 100 and ("plc", "tls_timeout") in port.refused


def test_suspects_wait_for_their_own_share_and_nobody_else_does(tmp_path, monkeypatch):
    """Each step counts as 0.2 s, so the second one uses up the suspects' burst, which then never comes back."""
    clock = SimpleNamespace(monotonic=time.monotonic, process_time=itertools.count(step=0.2).__next__)
    monkeypatch.setattr(handshakes, "time", clock)
    monkeypatch.setattr(handshakes, "_SHARE", 1e6)
    monkeypatch.setattr(handshakes, "_SUSPECTS_SHARE", 1e-6)
    monkeypatch.setattr(handshakes, "TIMEOUT_S", PATIENCE_S)

    def steps():
        yield from port.failing("mended")
        yield from port.proving("mended")
        yield from port.failing("stranger")
        port.connect("stranger").sendall(client_hello())
        yield from port.proving("new")
        yield from port.failing("mended")
        yield from port.proving("mended")

    with contextlib.ExitStack() as sockets:
        port = Port(tmp_path, sockets)
        port.play(steps())
        assert port.completed == ["mended", "new", "mended"]
        assert [(one.host, one.is_ready, one.steps) for one in port.table.open] == [("stranger", True, 0)]


@pytest.mark.parametrize(("strangers", "kept"), [(99, True), (0, False)])
def test_a_named_address_outlasts_a_flood_from_many_unless_it_floods_itself(tmp_path, strangers, kept):
    with contextlib.ExitStack() as sockets:
        port = Port(tmp_path, sockets)
        port.table.named_hosts = frozenset(["named"])
        port.connect("other")
        for host in ("named", *map(str, range(strangers)), *["named"] * (99 - strangers)):
            port.connect(host)
        assert (("named", "tls_crowded") not in port.refused) == kept
        assert (("other", "tls_crowded") in port.refused) == kept


def test_among_equals_the_lot_decides(tmp_path):
    with contextlib.ExitStack() as sockets:
        port = Port(tmp_path, sockets)
        clients = [port.connect(host) for host in "abc"]
        for client, handshake, lot in zip(clients, port.table.open, (b"2", b"3", b"1"), strict=True):
            handshake.lot = lot
            client.sendall(b"no TLS at all")
        port.play(iter(lambda: len(port.table.open), 0))
    assert [host for host, _ in port.refused] == ["b", "a", "c"]
