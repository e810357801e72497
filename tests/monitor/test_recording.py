import io
import shutil
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatewayd.config.schema import Builder
from gatewayd.formats import crc
from gatewayd.hardware.wire import Chunk, RxError
from gatewayd.tools.monitor.recorder import Recorder
from gatewayd.tools.monitor.scenario_writer import data_value
from gatewayd.tools.simulator.data import chunks
from gatewayd.tools.simulator.scenario import Step, load
from tests.monitor.watching import monitoring
from tests.rig import ROOT, cli, until
from tests.sim.playing import report

SAMPLE = Path(__file__).with_name("version1")
# Its requests depend on its past and on the PLC.
SCALE = """
count = (count or 0) + 1
local reply = gw.ask(count .. " tare " .. gw.get("tare") .. "\\r", { terminator = "\\r", timeout_ms = 600000 })
gw.set("weight", reply + 0)
"""
TAGS = '[.tags]\nweight = { register = 12 }\ntare = { register = 12, direction = "out" }'


def test_recording_replays_through_a_fault_and_notices_a_changed_script(gateway, tmp_path):
    device = gateway.channel(SCALE, tables=TAGS)
    plc = gateway.start(state=None)
    device.expect(b"1 tare 0\r")
    plc.write(12, 3)
    recording = tmp_path / "field trip.toml"
    with monitoring(gateway, "--record", recording, "--restart") as monitor:
        device.expect(b"1 tare 3\r")
        plc.write(12, 4)
        device.write(b"10\r")
        device.expect(b"2 tare 4\r")
        device.write(b"\xffgarbage\r")
        device.expect(b"1 tare 4\r")
        monitor.wait_for("-- main on ", times=3)
        device.write(b"11\r")
        device.expect(b"2 tare 4\r")
    assert f"replay them with `gatewayd test '{recording}'`" in monitor.text
    replay = cli("test", "-v", recording)
    assert replay.returncode == 0, replay.stdout + recording.read_text()
    assert replay.stdout.count("gateway sends") == 4
    assert "main.lua:4: attempt to perform arithmetic" in replay.stdout
    (tmp_path / "main.lua").write_text(SCALE.replace("or 0) + 1", "or 0) * 2 + 1"))
    assert 'seen      33 20 74 61 72 65 20 34 0D  "3 tare 4\\r"' in report(recording)


@pytest.mark.parametrize("order", ["little", "big"])
def test_handshake_recorded_midway_replays_as_telegrams(gateway, tmp_path, order):
    device = gateway.channel(ROOT / "scripts/transparent.lua", keys=f'byte_order = "{order}"')
    plc = gateway.start()
    plc.enable()
    # Both toggle bits are set, and a telegram waits, when the recording begins.
    plc.send(b"00")
    device.expect(b"00")
    device.write(b"11")
    plc.receive()
    device.write(b"stale")
    until(plc.has_telegram)
    recording = tmp_path / "recording.toml"
    with monitoring(gateway, "--record", recording):
        plc.receive()
        for number in range(3):
            plc.send(b"\x02ask%d\x03" % number)
            device.read(6)
            device.write(b"re%d" % number)
            plc.receive()
    steps = tomllib.loads(recording.read_text())["step"]
    assert [step["plc_receives"] for step in steps if "plc_receives" in step] == ["re0", "re1", "re2"]
    assert sum("plc_sends" in step for step in steps) == sum("device_expects" in step for step in steps) == 3
    assert report(recording) == "", recording.read_text()


def test_poll_table_recorded_midway_replays_every_reply(gateway, tmp_path):
    entries = "[[.poll]]\nnode = 7\nevery_ms = 20\n[[.poll]]\nnode = 8\nregister = 13\nevery_ms = 47"
    device = gateway.channel(serial="timeout_ms = 600000", tables=entries)
    gateway.start(state=None)
    recording, last = tmp_path / "recording.toml", {7: 0, 8: 0}
    request = device.read(8)
    with monitoring(gateway, "--record", recording):
        # The first reply has waited for the monitor, so the master leaves its node alone for about as long again.
        value = 0
        while value < 30 or not all(last.values()):
            reply = bytes([request[0], 3, 2]) + value.to_bytes(2)
            device.write(reply + crc.MODBUS(reply).to_bytes(2, "little"))
            last[request[0]], request = value, device.read(8)
            value += 1
    # The last request has no reply, so its entry may keep the line for good: look before it.
    steps = recording.read_text().split("[[step]]")
    assert "device_sends" not in steps[-2] and "device_expects" in steps[-2]
    recording.write_text("[[step]]".join([*steps[:-2], f"\nplc_expects = {{ 12 = [{last[7]}, {last[8]}] }}"]))
    assert report(recording) == ""


def test_version_1_recording_still_replays(tmp_path):
    assert tomllib.loads((SAMPLE / "recording.toml").read_text())["version"] == 1
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    assert report(tmp_path / "recording.toml", tmp_path / "gatewayd.toml") == ""
    (tmp_path / "scale.lua").write_text((SAMPLE / "scale.lua").read_text().replace('"T"', '"Z"'))
    assert "the gateway sent something else" in report(tmp_path / "recording.toml", tmp_path / "gatewayd.toml")


@given(
    st.lists(
        st.builds(Chunk, st.binary() | st.text("'\"\\\r\n a\x02").map(str.encode), st.sampled_from(RxError)), min_size=1
    )
)
def test_any_bytes_read_back_as_they_were_written(written):
    step = Builder(lambda key: Path()).build(Step, tomllib.loads(f"device_sends = {data_value(written)}"))
    assert chunks(step.device_sends) == written


def record(folder, script, *events):
    """What a worker on a real UART would report: a pty has neither character times nor line errors."""
    (folder / "a.lua").write_text(script)
    (folder / "gatewayd.toml").write_text('[channel.a]\nscript = "a.lua"\nserial.device = "none"')
    plc = {"holding": [], "handshake": False, "sending": False, "offered": False}
    greeting = {"kind": "attached", "time": 100, "started": 1, "has_gap": False, "channel": "a", "plc": plc}
    greeting |= {"dialect": "netscript", "byte_order": "little", "is_pty": False, "present": True}
    greeting |= {"protocol": "rtu", "forwarded_units": {}}
    file, said = io.BytesIO(), []
    recorder = Recorder(file, folder / "gatewayd.toml", 1.8e9, lambda time, note: said.append(note))
    for event in (greeting, *events):
        recorder.event(event)
    recorder.close()
    (folder / "recording.toml").write_bytes(file.getvalue())
    return folder / "recording.toml", said


def traffic(kind, time, data, damage=0):
    return {"kind": kind, "time": time, "data": data.hex(), "damage": damage, "char_s": 1 / 960}


def test_pauses_errors_and_long_silences_of_a_real_line_are_replayed(tmp_path):
    script = "local data, why = gw.receive({ gap_ms = 5, timeout_ms = 1e6 }) gw.sleep(9000) gw.send(data or why)"
    recording, _ = record(
        tmp_path,
        script,
        traffic("rx", 101, b"01234567"),
        traffic("rx", 101 + 8 / 960, b"89abcdef"),  # the same frame
        traffic("rx", 101 + 16 / 960, b"x", RxError.PARITY),  # 7 ms later
        traffic("tx", 110.02, b"0123456789abcdef"),
        traffic("tx", 119.04, b"parity"),
    )
    assert report(recording) == ""


def test_what_was_sent_to_an_unplugged_device_is_not_expected(tmp_path):
    recording, _ = record(
        tmp_path,
        'n = (n or 0) + 1 gw.ask("?" .. n)',
        traffic("tx", 100.1, b"?1"),
        {"kind": "device", "time": 100.5, "present": False},
        traffic("tx", 101.1, b"?2"),
        {"kind": "device", "time": 101.5, "present": True},
        traffic("tx", 102.1, b"?3"),
    )
    assert report(recording) == ""
    assert recording.read_text().count("device_expects") == 2


def test_recording_ends_at_the_size_that_can_be_read(tmp_path):
    recording, said = record(tmp_path, "", *(traffic("rx", 101 + 9 * n, b"x" * 4000) for n in range(300)))
    assert "1 MiB" in said[0]
    assert 250 < len(load(recording).steps) < 300
