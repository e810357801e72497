"""What the real daemon does with the non-volatile registers and the data files, in every state of a program."""

import os
import resource
import shutil
import signal

from gatewayd.dialects.basic.register_file import decode, encode
from tests.rig import until

IDLE = "SLEEP 1e9"
# No save comes by itself in the course of a test that uses this.
NEVER_DUE = "[.basic]\nsave_delay_s = 3600"
SOON_DUE = "[.basic]\nsave_delay_s = 0.1"


def add(gateway, name, program, keys="", tables=NEVER_DUE):
    """Adds a channel with the next free unit id, and returns that id."""
    unit = len(gateway.channels) + 1
    gateway.channel(program, name, f"unit = {unit}\n{keys}", tables=tables, suffix=".sb")
    return unit


def file_of(gateway, name):
    return gateway.folder / "state" / name / "registers.txt"


def saved(gateway, name):
    path = file_of(gateway, name)
    return decode(path.read_bytes()) if path.exists() else None


def test_an_acknowledged_write_survives_a_stop_in_any_state(gateway):
    never = 'restart = "never"'
    programs = {
        "faulted": ("ERROR 5", never, "faulted"),
        "restarting": ("ERROR 5", "", "faulted"),
        "mistaken": (IDLE, never, "running"),
        "ended": ("END", "", "ended"),
        "hung": ("SLEEP 0\nWHILE 1\nWEND", "hang_timeout_ms = 0", "running"),
        "killed": (IDLE, never, "running"),
        "frozen": (IDLE, "hang_timeout_ms = 0", "running"),
    }
    units = {name: add(gateway, name, program, keys) for name, (program, keys, _) in programs.items()}
    gateway.start(None)
    for name, (_, _, state) in programs.items():
        gateway.wait_for(state, name)
    (gateway.folder / "mistaken.sb").write_text("IF")
    gateway.cli("restart", "mistaken")
    gateway.wait_for("faulted", "mistaken")
    for unit in units.values():
        gateway.plc(unit).write(7000, 100 + unit)
    os.kill(gateway.status("killed")["pid"], signal.SIGKILL)
    os.kill(gateway.status("frozen")["pid"], signal.SIGSTOP)
    assert gateway.stop() == 0
    assert {name: saved(gateway, name) for name in units} == {name: {7001: 100 + units[name]} for name in units}


def test_a_faulted_channels_registers_are_saved_within_the_delay_and_at_a_reload(gateway):
    add(gateway, "soon", "ERROR 5", 'restart = "never"', SOON_DUE)
    add(gateway, "old", "ERROR 5", 'restart = "never"')
    add(gateway, "removed", "ERROR 5", 'restart = "never"')
    gateway.start("faulted")
    for name in gateway.channels:
        until(lambda name=name: not gateway.status(name)["pid"], "the worker's end")
    for unit in (1, 2, 3):
        gateway.plc(unit).write(850, unit)
    until(lambda: saved(gateway, "soon") == {851: 1}, "the daemon's save")

    del gateway.channels["old"], gateway.channels["removed"]
    gateway.channel(IDLE, "new", "unit = 9", suffix=".sb", device=gateway.devices["old"].path)
    assert gateway.reload().returncode == 0
    gateway.wait_for("running", "new")
    assert gateway.plc(9).holding(850) == [2]
    assert saved(gateway, "removed") == {851: 3}

    (gateway.folder / "state" / "soon" / "registers.txt.new").mkdir()
    gateway.plc(1).write(850, 4)
    gateway.wait_for_log("can't be saved")
    assert "can't be saved" in gateway.cli("status").stdout


def test_a_restored_file_is_loaded_and_a_deleted_one_is_written_again(gateway):
    add(gateway, "main", IDLE)
    add(gateway, "soon", IDLE, tables=SOON_DUE)
    backup = encode({851: 1, 853: 3})
    plc = gateway.start()
    gateway.plc(2).write(850, 7)
    until(lambda: saved(gateway, "soon") == {851: 7}, "the first save")
    file_of(gateway, "soon").unlink()
    until(lambda: saved(gateway, "soon") == {851: 7}, "the file's return")

    # The first backup is restored before the stop, when the channel has never saved.
    plc.write(850, 10, 20)
    file_of(gateway, "main").write_bytes(backup)
    gateway.stop()
    plc = gateway.start()
    assert plc.holding(850, 3) == [1, 0, 3]

    # The second is restored while the service is stopped, and the runtime directory is kept.
    plc.write(850, 10, 20)
    gateway.stop()
    assert saved(gateway, "main") == {851: 10, 852: 20, 853: 3}
    file_of(gateway, "main").write_bytes(backup)
    plc = gateway.start()
    assert plc.holding(850, 3) == [1, 0, 3]

    shutil.rmtree(gateway.folder / "state" / "main")
    gateway.stop()
    assert file_of(gateway, "main").read_bytes() == backup


def test_a_damaged_file_is_a_finding_until_it_is_deleted(gateway):
    def finding_after_start(count):
        """The program's output reaches the daemon behind all that the worker found while it loaded."""
        until(lambda: gateway.log.count("has begun") == count, "the program's output")
        return gateway.status("main")["rejections"]["damaged_file"]

    add(gateway, "main", 'PRINT "has begun\\n"\n' + IDLE)
    path = file_of(gateway, "main")
    path.parent.mkdir(parents=True)
    path.write_bytes(encode({851: 1})[:-3])
    gateway.start()
    assert finding_after_start(1)["lasting"]

    assert gateway.cli("restart", "main").returncode == 0
    assert finding_after_start(2)["lasting"]
    warning = "WARNING  main: the file of non-volatile registers was damaged, and is kept as registers.txt.damaged-1"
    assert warning in gateway.cli("status").stdout

    path.with_name("registers.txt.damaged-1").unlink()
    assert gateway.cli("restart", "main").returncode == 0
    assert not finding_after_start(3)["lasting"]


FILLS_THE_DISK = r"""
WHILE GETREG(1, 199, 0) = 0
  SLEEP 0.01
WEND
SETREG(2, FILEOUT(10, 0, 0, STRING(998000, "a")), 199, 0)
SETREG(3, FILEOUT(10, 0, 0, STRING(3000, "b")) = 80006, 199, 0)
SETREG(4, FILEOUT(10, 0, 0, "c"), 199, 0)
SETREG(5, FILEOUT(10, 0, 1, STRING(1000001, "d")) = 80006, 199, 0)
"""


def test_a_record_that_does_not_fit_the_disk_is_not_written_at_all(gateway):
    """A limit on the size of files makes the kernel take a part of a write and refuse the rest, as a full disk does."""
    add(gateway, "main", FILLS_THE_DISK)
    plc = gateway.start()
    resource.prlimit(gateway.status("main")["pid"], resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))
    plc.write(0, 1)
    gateway.wait_for("ended")
    assert plc.holding(1, 4) == [0, 0xFFFF, 0, 0xFFFF]
    folder = gateway.folder / "state" / "main"
    assert (folder / "SbFile1.dat").read_bytes() == b"a" * 998_000 + b"c"
    assert not (folder / "SbFile1.dat.new").exists()
