"""Modbus/TCP Security: its memory, its reads beside pymodbus's TLS server, and plain reads beside a flood."""

import contextlib
import multiprocessing
import socket
import sys
import time
from collections import deque

from tests.bench.footprint import pss_mb
from tests.bench.parts import BUSY_SCRIPT, HERE, all_pids, compiled, gateway_in, reads_per_s, running
from tests.bench.rows import Row, interleaved
from tests.tls.site import add_tls, client_hello, tls_plc, tls_port

ROUNDS, SECONDS = 9, 1
FLOOD_PER_S = 200
_FLOOD_KEEPS_OPEN = 256
_FLOOD_ROUNDS, _FLOOD_ROUND_S, _SETTLE_S = 150, 0.15, 0.06
_READ = bytes.fromhex("0001 0000 0006 01 04 000C 007D")
_REPLY_BYTES = 259


def tls_reads_per_s(port, context):
    with contextlib.closing(tls_plc(port, context)) as plc:
        count, end = 0, time.monotonic() + SECONDS
        while time.monotonic() < end:
            plc.socket.sendall(_READ)
            assert plc.receive_exactly(_REPLY_BYTES)[7] == 4
            count += 1
    return count / SECONDS


def _send_flood(port, hello):
    """Each connection asks for the costly half of a handshake, and then stays open. While `port` is 0, none is made."""
    sockets = deque()
    due = time.monotonic()
    while True:
        if not port.value:
            time.sleep(_SETTLE_S / 2)
            due = time.monotonic()
            continue
        with contextlib.suppress(OSError):
            sockets.append(socket.create_connection(("127.0.0.1", port.value), 1, ("127.0.0.2", 0)))
            sockets[-1].send(hello)
        if len(sockets) > _FLOOD_KEEPS_OPEN:
            sockets.popleft().close()
        due += 1 / FLOOD_PER_S
        time.sleep(max(due - time.monotonic(), 0))


@contextlib.contextmanager
def flooding(port):
    """Gives the flood's port as a shared number, by which the flood can be sent elsewhere."""
    context = multiprocessing.get_context("fork")
    shared_port = context.RawValue("i", port)
    process = context.Process(target=_send_flood, args=(shared_port, client_hello()))
    process.start()
    try:
        time.sleep(1)
        yield shared_port
    finally:
        process.kill()
        process.join()


def flood_rows(client, gateway, port):
    """The machine's speed drifts by far more than 5%, so the rounds are many and short.

    Real strangers bring their own processors. So the peer has the same sender, and a port that nobody serves meanwhile.
    """
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as unserved, flooding(port) as flooded_port:
        unserved.setblocking(False)

        def reads_beside_flood_of(target):
            flooded_port.value = target
            with contextlib.suppress(BlockingIOError):
                while True:
                    unserved.accept()[0].close()
            time.sleep(_SETTLE_S)
            return reads_per_s(client, gateway.port, _FLOOD_ROUND_S)

        rates = interleaved(
            _FLOOD_ROUNDS,
            ours=lambda: reads_beside_flood_of(port),
            elsewhere=lambda: reads_beside_flood_of(unserved.getsockname()[1]),
            quiet=lambda: reads_beside_flood_of(0),
        )
    work, ours = f"Plain reads beside {FLOOD_PER_S} strangers a second", round(rates["ours"])
    yield Row(work, ours, "reads/s", "a flood of another port", round(rates["elsewhere"]), at_least=0.95)
    yield Row("The same, counting the flood's sender too", ours, "reads/s", "no flood", round(rates["quiet"]))


def run(folder):
    client = compiled(folder, "client")
    with gateway_in(folder / "plain") as gateway:
        gateway.channel(BUSY_SCRIPT, keys="cycle_ms = 1")
        gateway.start()
        time.sleep(3)
        without_mb = sum(map(pss_mb, all_pids(gateway)))
    with gateway_in(folder) as gateway:
        authority = add_tls(gateway)
        context = authority.client_context(authority.issue("plc", "operator"))
        gateway.channel(BUSY_SCRIPT, keys="cycle_ms = 1")
        gateway.start()
        port = tls_port(gateway)
        with flooding(port):
            began = time.monotonic()
            with contextlib.closing(tls_plc(port, context)) as plc:
                plc.inputs(12)
                first_read_ms = round(1000 * (time.monotonic() - began))
                time.sleep(2)
                more_mb = sum(map(pss_mb, all_pids(gateway))) - without_mb
        yield Row("Memory for TLS, with a client and a flood", round(more_mb, 1), "MB", at_most=15)
        yield Row("A new client's handshake and first read in that flood", first_read_ms, "ms")
        yield from flood_rows(client, gateway, port)

        with running(sys.executable, "-P", HERE / "pymodbus_tls_server.py", folder) as pymodbus:
            peer_port = int(pymodbus.stdout.readline())
            rates = interleaved(
                ROUNDS, ours=lambda: tls_reads_per_s(port, context), peer=lambda: tls_reads_per_s(peer_port, context)
            )
        yield Row("TLS reads, 1 client", round(rates["ours"]), "reads/s", "pymodbus", round(rates["peer"]), at_least=1)
