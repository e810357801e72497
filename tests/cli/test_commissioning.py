import csv
import io
import os
import re
import shutil
import subprocess
import sys
import venv

import pytest

from gatewayd.cli import main
from gatewayd.config.load import drivers, load
from tests.rig import ROOT, cli, until
from tests.terminal import in_terminal

TAGS = """[.tags]
weight = { register = 30, type = "float32", unit = "kg" }
"=1+1" = { register = 12, unit = "*) END_VAR (*" }
"Größe\\n" = { register = 13, type = "string", length = 3 }
WEIGHT = { register = 12, type = "int32", order = "CDAB", scale = 0.1, direction = "out" }"""


def shows_live_weights(output):
    return len(set(re.findall(r"weight +([\d.]+) kg", output))) > 1


def test_demo():
    result = cli("demo", "--seconds", 2)
    assert result.returncode == 0 and shows_live_weights(result.stdout)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_works_when_installed_outside_the_checkout(tmp_path, source):
    pip = [sys.executable, "-m", "pip", "-q"]
    what = f"git+file://{ROOT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        [what] = tmp_path.glob("*.whl")
    elif not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs a git checkout")
    venv.create(tmp_path / "venv")
    subprocess.run([*pip, "--python", tmp_path / "venv/bin/python", "install", what], check=True)
    command = [tmp_path / "venv/bin/gatewayd", "demo", "--seconds", "2"]
    assert shows_live_weights(subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout)
    command = [tmp_path / "venv/bin/gatewayd", "profiles"]
    assert "eastron-sdm630" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout


def test_map_in_each_format(gateway):
    gateway.channel("", tables=TAGS)
    entry = "[[.poll]]\nnode = 7\nfunction = 'read_input_registers'\naddress = 4\ncount = 4\nregister = 20"
    gateway.channel(name="meter", keys="unit = 2", tables=entry)
    gateway.write_config()
    table = " ".join(gateway.cli("map").stdout.split())
    assert "weight input 30 30031 2 float32 ABCD kg 9033 bit 2" in table
    assert "poll[1] input 20 30021 4 words 9032 bit 8" in table
    rows = {row["name"]: row for row in csv.DictReader(io.StringIO(gateway.cli("map", "--format", "csv").stdout))}
    assert [rows[name]["register"] for name in ("'=1+1", "WEIGHT", "status_test_pattern")] == ["12", "12", "9020"]
    assert rows["WEIGHT"]["reference"] == "40013"
    assert "Größe" in gateway.cli("map", "--format", "csv", env={"PYTHONIOENCODING": "ascii"}, encoding="utf-8").stdout
    code = gateway.cli("map", "--format", "st", env={"PYTHONIOENCODING": "ascii"}, encoding="utf-8").stdout
    assert "gw_main_weight : REAL;" in code and "Größe" in code


def test_plc_reads_and_writes_registers_and_tags(gateway):
    gateway.channel("gw.set('weight', (gw.get('WEIGHT')))", tables=TAGS)
    plc = gateway.start()
    assert gateway.cli("plc", "write", "WEIGHT", "-12.3").returncode == 0
    assert plc.holding(12, 2) == [0xFF85, 0xFFFF]
    until(lambda: gateway.cli("plc", "read", "weight").stdout == "weight = -12.3 kg\n")
    result = cli("plc", "read", "-c", gateway.config, "=1+1")
    assert (result.returncode, "(bad)" in result.stdout) == (1, True)
    cli("plc", "write", "--port", gateway.port, 20, "0x10", -1)
    assert gateway.cli("plc", "read", 20, 2, "--holding").stdout == "   20     16  0x0010\n   21  65535  0xFFFF\n"


def test_plc_objects_to_tags_that_the_daemon_has_not_read(gateway, capsys):
    def plc_command(words):
        return main(["plc", *words.split(), "-c", str(gateway.config)]), capsys.readouterr().err

    gateway.channel("gw.set('weight', 1)", tables=TAGS)
    plc = gateway.start()
    assert plc_command("read weight") == (0, "")
    gateway.config.write_text(gateway.config.read_text().replace("CDAB", "ABCD"))
    assert "run `gatewayd reload` first" in plc_command("read weight")[1]
    assert plc_command("read 12") == (0, "")
    status, error = plc_command("write WEIGHT 1")
    assert (status, plc.holding(12, 2)) == (1, [0, 0]) and "nothing was written" in error
    assert "nothing was written" in plc_command("write WEIGHT 1 --host 127.0.0.1")[1]
    assert gateway.cli("reload").returncode == 0
    assert plc_command("write WEIGHT 1") == (0, "") and plc.holding(12, 2) == [0, 10]


@pytest.mark.parametrize("name", ["main", "bus.meter"])
def test_plc_writes_no_register_of_another_unit_that_the_files_call_by_this_name(gateway, capsys, name):
    def plc_command(words):
        return main(["plc", *words.split(), "--channel", name, "-c", str(gateway.config)]), capsys.readouterr().err

    def configure(channel_unit, device_unit):
        gateway.channel("-- idle", keys=f"unit = {channel_unit}")
        tag = 'tags.limit = { register = 12, direction = "out", source = { table = "holding", address = 0 } }'
        gateway.channel(name="bus", tables=f"[.devices.meter]\nnode = {device_unit}\n{tag}")
        gateway.write_config()

    configure(1, 2)
    gateway.start()
    assert plc_command("write 12 4") == (0, "")
    configure(2, 1)
    for words in ("write 12 5", "send text", "receive"):
        status, error = plc_command(words)
        assert status == 1 and "nothing was written" in error
    assert "run `gatewayd reload` first" in plc_command("read 12 --holding")[1]
    assert sorted(gateway.plc(unit).holding(12) for unit in (1, 2)) == [[0], [4]]


@pytest.mark.parametrize("order", ["little", "big"])
def test_plc_sends_and_receives(gateway, order):
    device = gateway.channel(ROOT / "scripts/transparent.lua", keys=f'byte_order = "{order}"')
    gateway.start()
    assert gateway.cli("plc", "send", r"SI\x02\r\n").returncode == 0
    device.expect(b"SI\x02\r\n")
    device.write(b"ok\x1b")
    assert gateway.cli("plc", "receive", "--timeout", 30).stdout == "ok\\x1b\n"
    assert "no telegram came" in gateway.cli("plc", "receive", "--timeout", 0).stderr


def test_plc_explains_what_goes_wrong(gateway, capsys):
    gateway.channel("", tables=TAGS)
    gateway.start()
    for words, status, answer in [
        ("read 600", 1, "exception 02"),
        ("read 12 --unit 9", 1, "exception 0A"),
        ("send x", 1, "does not use the handshake"),
        ("read wieght", 2, 'did you mean "weight"'),
        ("write weight 1", 2, "goes to the PLC"),
        ("write WEIGHT 1e12", 2, "does not fit"),
        ("write 12 70000", 2, "-32768 to 65535"),
        ("send --hex 0", 2, "two hex digits"),
    ]:
        assert main(["plc", *words.split(), "-c", str(gateway.config)]) == status
        assert answer in capsys.readouterr().err
    gateway.stop()
    assert "no answer" in cli("plc", "read", 12, "--port", gateway.port).stderr


@pytest.mark.parametrize(
    "flags", ["", "--script my.lua", "--poll --node 7 --mode RS485", *(f"--driver {d}" for d in drivers())]
)
def test_new_writes_what_passes_check_and_never_overwrites(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    command = ["new", "--device", '/dev/a "b"\n[c]', *flags.split()]
    assert (main(command), main(["check", "-c", "gatewayd.toml"]), main(command)) == (0, 0, 2)
    assert load(tmp_path / "gatewayd.toml").channel["device"].serial.device == '/dev/a "b"\n[c]'


def test_new_leaves_nothing_after_a_mistake(tmp_path):
    result = cli("new", "-c", tmp_path / "g.toml", "--device", "/dev/x", "--parity", "E")
    assert (result.returncode, '"even"' in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


def test_new_asks_in_a_terminal(tmp_path):
    with in_terminal(tmp_path, "new", "-c", tmp_path / "g.toml") as terminal:
        answers = {"Port, by": "/dev/ttyUSB7", "A driver": "poll", "Node": "7", "Function": "", "Address": "4"}
        answers |= {"Count": "2", "Baud rate": "19200", "Data bits": "", "Parity": "even", "Mode": ""}
        for question, answer in answers.items():
            terminal.shows(question)
            terminal.type(answer)
        terminal.shows("left with 0")
    channel = load(tmp_path / "g.toml").channel["device"]
    assert (str(channel.serial.framing), channel.poll[0].node, channel.poll[0].count) == ("19200 8E1", 7, 2)


def test_new_in_conf_d_must_fit_the_whole_configuration(tmp_path):
    (tmp_path / "conf.d").mkdir()
    assert cli("new", "--device", "/dev/ttyA", cwd=tmp_path).returncode == 0
    result = cli("new", "-c", "conf.d/gps.toml", "--device", "/dev/ttyA", "--driver", "nmea", cwd=tmp_path)
    assert (result.returncode, os.listdir(tmp_path / "conf.d")) == (2, [])
    assert 'also the device of channel "device"' in result.stderr
    for name, *flags in (["gps", "--driver", "nmea"], ["meter", "--node", "7", "--address", "0x10"]):
        result = cli("new", "-c", f"conf.d/{name}.toml", "--device", f"/dev/{name}", *flags, cwd=tmp_path)
        assert f"gatewayd reload -c {tmp_path}/gatewayd.toml" in result.stdout
    channels = load(tmp_path / "gatewayd.toml").channel
    assert {name: one.unit for name, one in channels.items()} == {"device": 1, "gps": 2, "meter": 3}
    assert (channels["meter"].poll[0].node, channels["meter"].poll[0].address) == (7, 16)
    assert cli("new", "-c", "x.toml", "--device", "x", "--driver", "nmea", "--node", "7", cwd=tmp_path).returncode == 2


def test_new_asks_again_after_a_bad_answer_and_keeps_the_others(tmp_path):
    with in_terminal(tmp_path, "new", "-c", tmp_path / "g.toml") as terminal:
        terminal.shows("Port, by number")
        for answer in ("99", "/dev/p1", "dsmr", "9600", "7", "E", ""):
            terminal.type(answer)
        terminal.shows("Once more")
        for answer in ("", "", "", "even", ""):
            terminal.type(answer)
        terminal.shows("left with 0")
    serial = load(tmp_path / "g.toml").channel["device"].serial
    assert (serial.device, str(serial.framing)) == ("/dev/p1", "9600 7E1")
