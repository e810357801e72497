"""The real daemon and the real pump, on serial servers that close their connections."""

import contextlib
import socket
import threading
import time

import pytest

from gatewayd.config.serial import SerialConfig
from gatewayd.line.job import Job
from gatewayd.line.line import Line
from gatewayd.line.pump import Pump
from gatewayd.line.receive import Expect
from tests.line.serial_server import SerialServer
from tests.rig import PATIENCE_S, ROOT, until

READS = "".join(f"[[.poll]]\naddress = {10 * n}\nregister = {11 + n}\nevery_ms = %(ms)d\n" for n in (1, 2, 3))
TABLE = READS + "[[.poll]]\nfunction = 6\naddress = 50\n"
DEVICE = """
[.devices.oven]
node = 1
unit = %(unit)d
every_ms = %(ms)d
[.devices.oven.tags]
a = { register = 12, source = { table = "holding", address = 10 } }
b = { register = 13, source = { table = "input", address = 20 } }
c = { register = 14, source = { table = "input", address = 30 } }
set = { register = 12, direction = "out", source = { table = "holding", address = 50 } }
"""
SCRIPT = """
for n = 1, 3 do
  local words = gw.modbus.read_holding_registers(1, 10 * n)
  gw.set("r" .. n, words and words[1])
end
local value, is_good = gw.get("set")
if is_good and not has_written then has_written = gw.modbus.write_register(1, 50, value) end
"""
SCRIPT_TAGS = """
[.tags]
r1 = { register = 12 }
r2 = { register = 13 }
r3 = { register = 14 }
set = { register = 12, direction = "out" }
"""
# Each has the server's behaviour, the channel's tables, and the period of its reads.
SITES = {
    "idle": ({"idle_s": 0.4}, TABLE, 60_000),
    "idle_reset": ({"idle_s": 0.4, "resets": True}, DEVICE, 60_000),
    "with_last_byte": ({"after_reply_s": 0}, TABLE, 100),
    "after_reply": ({"after_reply_s": 0.01}, DEVICE, 100),
    "reset_after_reply": ({"after_reply_s": 0.005, "resets": True}, SCRIPT_TAGS, 0),
    "refusing": ({"after_reply_s": 0, "refuses_s": 0.1}, TABLE, 100),
}


@pytest.fixture
def serial_server():
    with contextlib.ExitStack() as stack:
        yield lambda **behaviour: stack.enter_context(contextlib.closing(SerialServer(**behaviour)))


def is_right(plc):
    return plc.refusal() is None and plc.inputs(12, 3) == [10, 20, 30] and plc.inputs(9032)[0] & 7 == 7


def writes_to(server):
    return [request for request in server.heard if request[1] in (6, 16)]


def test_values_stay_good_and_a_write_goes_out_once_until_the_server_is_gone(gateway, serial_server):
    servers = {name: serial_server(**behaviour) for name, (behaviour, _, _) in SITES.items()}
    for unit, (name, (_, tables, ms)) in enumerate(SITES.items(), 1):
        gateway.channel(
            SCRIPT if tables is SCRIPT_TAGS else None,
            name=name,
            keys="" if tables is DEVICE else f"unit = {unit}",
            tables=tables % {"ms": ms, "unit": unit},
            device=servers[name].address,
        )
    gateway.start()
    plcs = {name: gateway.plc(unit) for unit, name in enumerate(SITES, 1)}
    for name, plc in plcs.items():
        until(lambda plc=plc: is_right(plc), name)
        plc.write(12, 500)
    enough = {name: server.connections + 4 for name, server in servers.items()}

    def have_all_reconnected():
        assert [name for name, plc in plcs.items() if not is_right(plc)] == []
        return all(server.connections >= enough[name] and writes_to(server) for name, server in servers.items())

    until(have_all_reconnected)
    assert {name: len(writes_to(server)) for name, server in servers.items()} == dict.fromkeys(SITES, 1)
    assert gateway.log.count("gatewayd connects again") == gateway.log.count("opened socket://") == len(SITES)
    assert "check " not in gateway.log

    servers["idle"].close()
    servers["with_last_byte"].is_taken = True
    until(lambda: plcs["idle"].refusal() == plcs["with_last_byte"].refusal() == 0x0B)
    enough = servers["with_last_byte"].connections + 2
    while servers["with_last_byte"].connections < enough:
        assert plcs["with_last_byte"].refusal() == 0x0B
    assert gateway.log.count("can't connect") == gateway.log.count("no other client has its port") == 1
    servers["with_last_byte"].is_taken = False
    until(lambda: is_right(plcs["with_last_byte"]))


def test_telegrams_that_end_by_silence_pass_a_server_that_closes_after_each_reply(gateway, serial_server):
    server = serial_server(after_reply_s=0, answer=bytes.upper)
    gateway.channel(ROOT / "scripts" / "transparent.lua", device=server.address)
    plc = gateway.start()
    plc.enable()
    # The first close might have cut its reply short. The second shows that it is the server's habit.
    plc.send(b"first")
    until(lambda: server.connections == 2)
    # On a busy machine, the next reply could otherwise be joined to the first one, and be reported as lost with it.
    until(lambda: '"FIRST"' in gateway.log or plc.has_telegram(), "the first reply to be dropped or passed on")
    if plc.has_telegram():
        assert plc.receive() == b"FIRST"
    for telegram in (b"second", b"third"):
        plc.send(telegram)
        assert plc.receive() == telegram.upper()
    assert server.heard == [b"first", b"second", b"third"]


@pytest.fixture
def pumped():
    """A line with its pump, and the socket on which its server listens."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        line = Line(SerialConfig(f"socket://127.0.0.1:{listener.getsockname()[1]}"), time.monotonic)
        pump = Pump(line, lambda level, message: None, lambda problem: None)
        pump.open()
        threading.Thread(target=pump.run, daemon=True).start()
        yield line, listener
        pump.close()


@pytest.mark.parametrize("expect", [None, Expect(4, first_s=PATIENCE_S)], ids=["a send", "a request"])
def test_output_that_crosses_the_close_is_sent_on_the_next_connection(pumped, expect):
    line, listener = pumped
    first = listener.accept()[0]
    # A tap is called after the pump has found the connection open, and before it writes.
    line.taps.append(lambda traffic: first.close())
    job = line.submit(Job(b"ping", expect))
    with listener.accept()[0] as second:
        second.settimeout(PATIENCE_S)
        assert second.recv(99) == b"ping"
        second.sendall(b"pong")
        until(lambda: job.end)
        line.submit(Job(b"next"))
        assert second.recv(99) == b"next"
    assert job.data == (b"pong" if expect else b"")


def test_output_that_the_server_has_received_is_not_sent_again(pumped):
    line, listener = pumped
    with listener.accept()[0] as first:
        line.submit(Job(b"once"))
        assert first.recv(99) == b"once"
    with listener.accept()[0] as second:
        line.submit(Job(b"next"))
        assert second.recv(99) == b"next"


def test_a_half_open_connection_is_replaced_after_three_unanswered_requests(pumped):
    line, listener = pumped
    with listener.accept()[0] as dead:
        for _ in range(3):
            line.submit(Job(b"ping", Expect(4, first_s=0.01)))
        with listener.accept()[0] as second:
            line.submit(Job(b"next"))
            assert (dead.recv(99), second.recv(99)) == (b"ping" * 3, b"next")
