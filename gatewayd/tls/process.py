"""The TLS process. It alone holds the gateway's key, and hands each client that has proved itself to the daemon.

The daemon sends `settings`, with the listening socket, at the start and at each reload.
This process sends `report`, `refused`, and `client` with the daemon's end of that client's relay.
"""

import socket
import ssl
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gatewayd.config.credentials import Credentials
from gatewayd.config.network import Networks, parse_networks
from gatewayd.config.tls import MAX_ROLE_CHARS
from gatewayd.engine import link
from gatewayd.engine.link import Message
from gatewayd.modbus.slave import sockets
from gatewayd.modbus.slave.refusals import NOT_ALLOWED, Refusal
from gatewayd.status.finding import Finding, as_sentence
from gatewayd.system.listener import DESCRIPTORS_CURE, Listener
from gatewayd.system.loop import READ, Loop
from gatewayd.tls import certificate, refusals
from gatewayd.tls.credentials import Loaded, UnusableFile
from gatewayd.tls.handshakes import Handshake, Handshakes
from gatewayd.tls.relay import Relay

_REPORT_EVERY_S = 1
# However many strangers there are, the daemon hears of them only this often, and of only so many at a time.
_REFUSALS_EVERY_S = 0.25
_MAX_REFUSALS_TOLD = 16
_MAX_NAME_CHARS = 64
# The kernel can't tell a PLC from a stranger, and turns away both while its queue is full. So emptying that
# queue gets more turns than the handshakes do.
_ACCEPTS_IN_A_TURN = 24
# Waking up costs more than accepting does, so a flood's connections are left to gather in that queue for this long.
_GATHER_S = 0.05


class TlsProcess:
    def __init__(self, daemon: socket.socket) -> None:
        self._daemon = daemon
        self._receiver = link.Receiver(daemon)
        self._loop = Loop()
        self._handshakes = Handshakes(self._loop, self._hand_over, self._note_refusal)
        self._listener: Listener | None = None
        self._allow: Networks = ()
        self._credentials: Credentials | None = None
        self._loaded: Loaded | None = None
        self._load_failure: Finding | None = None
        self._accept_failure: Finding | None = None
        self._untold: dict[tuple[str, Refusal], int] = {}  # This counts refusals by their host and their cause.
        self._completed = self._failed = 0

    def run(self) -> None:
        self._loop.watch(self._daemon, READ, self._read_daemon)
        self._loop.every(_REPORT_EVERY_S, self._tick)
        self._loop.every(_REFUSALS_EVERY_S, self._tell_refusals)
        self._loop.run()

    def _read_daemon(self) -> None:
        message, descriptors = self._receiver.receive()
        if message is None or message["kind"] == "stop":
            self._loop.stop()
        else:
            self._configure(message, socket.socket(fileno=descriptors[0]))

    def _configure(self, settings: Message, listening: socket.socket) -> None:
        """Applies new settings to the handshakes to come. Open connections stay as they are."""
        if self._listener:
            self._listener.close()
        self._listening = listening
        self._listener = Listener(
            self._loop, listening, self._accept, lambda: False, self._accept_failed, _ACCEPTS_IN_A_TURN, self._rest
        )
        self._allow = parse_networks(settings["allow"])
        self._handshakes.named_hosts = frozenset(settings["named_hosts"])
        own, key, ca = (Path(settings[name]) for name in ("certificate", "key", "ca"))
        self._credentials = Credentials("modbus.tls", own, key, ca)
        self._load(self._credentials)
        self._report()

    def _load(self, credentials: Credentials) -> None:
        """If the files can't be used, the certificates that were loaded before stay in use."""
        try:
            self._loaded = Loaded(credentials, is_server=True)
            self._load_failure = None
        except UnusableFile as unusable:
            self._load_failure = unusable.finding

    def _tick(self) -> None:
        if self._credentials and self._load_failure:
            self._load(self._credentials)
        self._report()

    def _report(self) -> None:
        of_dates = self._loaded.date_findings(datetime.now(UTC)) if self._loaded else []
        findings = [finding for finding in (self._load_failure, self._accept_failure, *of_dates) if finding]
        report = {
            "ready": self._loaded is not None and not any(finding.level == "error" for finding in of_dates),
            "certificate_expires": self._loaded.expires_at if self._loaded else None,
            "handshakes": self._completed,
            "handshakes_failed": self._failed,
            "handshakes_open": len(self._handshakes.open),
            "findings": [finding._asdict() for finding in findings],
        }
        link.send(self._daemon, {"kind": "report", "report": report})

    def _accept(self, sock: socket.socket, peer: tuple[str, int]) -> None:
        self._accept_failure = None
        host = sockets.host_of(peer)
        is_allowed = sockets.is_within(host, self._allow)
        if is_allowed and self._loaded:
            self._handshakes.begin(self._loaded.context, sock, str(host), peer[1])
        else:
            sock.close()
            self._note_refusal(str(host), refusals.NOT_READY if is_allowed else NOT_ALLOWED)

    def _rest(self) -> None:
        if self._handshakes.is_crowded:
            self._loop.pause(self._listening, _GATHER_S)

    def _accept_failed(self, cause: str, cure: str) -> None:
        # When a reload moves the port, the daemon shuts the old socket down just before it sends the new one.
        if self._listening.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            self._accept_failure = Finding("warning", "no_descriptors", cause, as_sentence(cure))

    def _hand_over(self, handshake: Handshake) -> None:
        client = handshake.secured()
        try:
            ours, theirs = socket.socketpair()
        except OSError as error:
            client.close()
            return self._accept_failed(f"a TLS client could not be served ({error.strerror})", DESCRIPTORS_CURE)
        self._completed += 1
        sockets.set_up_connection(client)
        for end in (ours, theirs):
            sockets.limit_buffers(end)
            end.setblocking(False)
        message = {"kind": "client", "host": handshake.host, "port": handshake.port}
        with theirs:
            link.send(self._daemon, {**message, "name": _name_of(client), "role": _role_of(client)}, theirs.fileno())
        Relay(self._loop, client, ours)

    def _note_refusal(self, host: str, refusal: Refusal) -> None:
        self._failed += 1
        if (host, refusal) in self._untold or len(self._untold) < _MAX_REFUSALS_TOLD:
            self._untold[host, refusal] = self._untold.get((host, refusal), 0) + 1

    def _tell_refusals(self) -> None:
        for (host, refusal), times in self._untold.items():
            link.send(self._daemon, {"kind": "refused", "host": host, "refusal": list(refusal), "times": times})
        self._untold.clear()


def _name_of(client: ssl.SSLSocket) -> str:
    """Returns the common name in the client's certificate, or "" if it has none."""
    try:
        decoded: dict[str, Any] = client.getpeercert() or {}
    except (ValueError, OSError):  # Python can't decode every name that OpenSSL accepts.
        return ""
    names = dict(attribute for part in decoded.get("subject", ()) for attribute in part)
    return str(names.get("commonName", ""))[:_MAX_NAME_CHARS]


def _role_of(client: ssl.SSLSocket) -> str | None:
    try:
        role = certificate.parse(client.getpeercert(binary_form=True) or b"").role
    except ValueError:
        return None
    return role if role and len(role) <= MAX_ROLE_CHARS else None
