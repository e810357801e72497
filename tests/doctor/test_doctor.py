"""A folder stands in for a Pi's /proc, /sys and /dev. The rest uses this machine's own."""

import grp
import os
import re
import socket

import pytest

from gatewayd.config.serial import SerialConfig
from gatewayd.tools.doctor import checks
from gatewayd.tools.doctor.system import Account, System
from tests.rig import cli, until


@pytest.fixture
def pi(tmp_path):
    def pi(tty, files=(), links=(), device=None, account=None, **serial):
        for name, content in {f"dev/{tty}": "", **dict(files), **dict(links)}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            if name in dict(links):
                (tmp_path / name).symlink_to(tmp_path / content)
            else:
                (tmp_path / name).write_text(content)
        config = SerialConfig(str(tmp_path / "dev" / (device or tty)), **serial)
        found = checks.serial_port(System(tmp_path), config, account, ours={7})
        return [f"{one.level}: {one.what}. {one.cure}" for one in found if "is no serial port" not in one.what]

    return pi


def test_healthy_port_that_our_worker_holds(pi):
    assert pi("ttyAMA0", {"proc/consoles": "tty1 -WU (EC p )"}, {"proc/7/fd/3": "dev/ttyAMA0"}) == []


def test_console_and_getty_are_named(pi):
    files = {"proc/consoles": "tty1 -WU\nttyAMA0 -W- (E p a) 204:64", "proc/12/comm": "agetty\n"}
    console, getty = pi("ttyAMA0", files, {"proc/12/fd/0": "dev/ttyAMA0", "dev/serial0": "dev/ttyAMA0"}, "serial0")
    assert "console" in console and "cmdline.txt" in console
    assert "agetty (process 12)" in getty and "mask --now serial-getty@ttyAMA0.service" in getty


def test_getty_that_is_only_enabled(pi):
    [found] = pi("ttyS0", {"etc/systemd/system/getty.target.wants/serial-getty@ttyS0.service": ""})
    assert "login prompt" in found


@pytest.mark.parametrize("port", ["sys/devices/uart", "sys/devices/uart/0/0.0"])
@pytest.mark.parametrize(("parity", "level"), [("even", "error"), ("none", "hint")])
def test_mini_uart(pi, port, parity, level):
    links = {"sys/class/tty/ttyS0/device": port, f"{port}/driver": "sys/bus/port"}
    [found] = pi("ttyS0", links=links | {"sys/devices/uart/driver": "sys/bus/bcm2835-aux-uart"}, parity=parity)
    assert found.startswith(level) and "dtoverlay=disable-bt" in found


@pytest.mark.parametrize(("direction", "is_named"), [("rts", True), ("kernel", False), ("auto", False)])
def test_the_polarity_that_an_upgrade_changes_is_named(pi, direction, is_named):
    links = {"sys/class/tty/ttyS0/device": "sys/uart", "sys/uart/driver": "sys/bus/bcm2835-aux-uart"}
    found = pi("ttyS0", links=links, mode="rs485", direction=direction)
    assert any("must be reversed" in one for one in found) == is_named


def usb(driver, tty="ttyUSB0"):
    """The links of an adapter that is used under its stable name, dev/by-id."""
    return {f"sys/class/tty/{tty}/device": "sys/usb", "sys/usb/driver": f"sys/bus/{driver}", "dev/by-id": f"dev/{tty}"}


@pytest.mark.parametrize(
    ("driver", "linux", "keys", "expected"),
    [
        ("ftdi_sio", (6, 12), {"parity": "even", "mode": "rs232-rtscts"}, []),
        ("ch341-uart", (6, 12), {}, ["hint: .* reports no parity or framing errors"]),
        ("ch341-uart", (6, 12), {"mode": "rs232-rtscts"}, ["hint", "warning: .* does no RTS/CTS"]),
        ("ch341-uart", (6, 14), {"parity": "even", "mode": "rs232-rtscts"}, ["warning: .* reports no parity"]),
        ("cdc_acm", (6, 14), {"parity": "odd", "mode": "rs232-rtscts"}, ["warning: .* which byte", "warning: .* RTS"]),
    ],
)
def test_what_an_adapter_cannot_do(pi, monkeypatch, driver, linux, keys, expected):
    monkeypatch.setattr("gatewayd.hardware.drivers._linux_version", lambda: linux)
    found = pi("ttyUSB0", links=usb(driver), device="by-id", **keys)
    assert all(re.match(*pair) for pair in zip(expected, found, strict=True)), found


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "RTS is high from boot"),
        ({"direction_active": "low"}, None),
        ({"direction": "none"}, None),
        ({"direction_pin": 18}, None),
        ({"direction_pin": 4}, "GPIO 4 is pulled high"),
        ({"direction_pin": 18, "direction_active": "low"}, "GPIO 18 is pulled low"),
    ],
)
def test_wiring_that_holds_the_bus_from_power_on(pi, keys, words):
    found = pi("ttyAMA0", {"proc/device-tree/model": "Raspberry Pi Zero 2 W"}, mode="rs485", **keys)
    assert [words in one for one in found] == ([True] if words else [])


def test_modem_manager_is_named_until_udev_has_marked_the_port(pi):
    [found] = pi("ttyACM0", {"usr/sbin/ModemManager": ""}, usb("other", "ttyACM0"), "by-id")
    assert "AT commands" in found and "ports --reserve" in found
    assert pi("ttyACM0", {"run/udev/data/c0:0": "E:ID_MM_PORT_IGNORE=1"}, device="by-id") == []
    [found] = pi("ttyACM0", {"proc/9/comm": "ModemManager"}, {"proc/9/fd/5": "dev/ttyACM0"}, "by-id")
    assert "ModemManager (process 9)" in found and "restart ModemManager" in found


def test_holder_is_named_with_its_service(pi):
    files = {"proc/9/comm": "node", "proc/9/cgroup": "0::/system.slice/nodered.service"}
    [found] = pi("ttyAMA0", files, {"proc/9/fd/5": "dev/ttyAMA0"})
    assert "node (process 9)" in found and "belongs to nodered.service" in found


def test_holder_is_found_under_another_name_of_the_device(tmp_path):
    (tmp_path / "alias").symlink_to("/dev/full")
    with open("/dev/full", "rb"):
        assert os.getpid() in dict(System().holders(str(tmp_path / "alias")))


def test_pi_5_debug_uart(pi):
    files = {"proc/device-tree/model": "Raspberry Pi 5 Model B Rev 1.0\0"}
    [found] = pi("ttyAMA10", files, {"dev/serial0": "dev/ttyAMA10"}, "serial0")
    assert "debug connector" in found and "dtparam=uart0=on" in found


def test_unstable_usb_name(pi):
    [found] = pi("ttyUSB0", links={"dev/serial/by-id/usb-FTDI-port0": "dev/ttyUSB0"})
    assert 'by-id/usb-FTDI-port0"' in found
    assert pi("ttyUSB0", device="serial/by-id/usb-FTDI-port0") == []


def test_missing_device_lists_those_that_exist(pi):
    [found] = pi("ttyAMA0", device="serial0")
    assert "dev/ttyAMA0" in found and "enable_uart=1" in found


def test_permissions(pi, tmp_path):
    pi("ttyAMA0")
    (tmp_path / "dev/ttyAMA0").chmod(0o660)
    assert pi("ttyAMA0", account=Account("gatewayd", 54321, {os.getgid()})) == []
    [found] = pi("ttyAMA0", account=Account("gatewayd", 54321, {54321}))
    assert "usermod -aG" in found


def test_tcp_port_in_use_names_its_holder(gateway):
    gateway.channel("")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = gateway.write_config()
        config.write_text(config.read_text().replace(":0", f":{taken.getsockname()[1]}"))
        result = gateway.cli("doctor")
    assert (result.returncode, f"(process {os.getpid()})" in result.stdout) == (1, True)


@pytest.mark.skipif(os.geteuid() != 0, reason="dropping a capability needs root")
def test_real_time_limit_of_the_running_daemon(gateway):
    gateway.channel("")
    gateway.start(prefix=["prlimit", "--rtprio=0", "setpriv", "--bounding-set=-sys_nice"])
    result = gateway.cli("doctor")
    assert (result.returncode, "limited to 0, and 21 is needed" in result.stdout) == (0, True)


def test_log_and_doctor_say_why_each_channel_is_down(gateway):
    gateway.channel("", "wrong_port", device="/dev/serial/by-id/none")
    gateway.channel("gw.ask('?', {timeout_ms = 1})", "silent", "unit = 2")
    gateway.channel("\nerror('typo')", "broken", 'unit = 3\nrestart = "never"')
    gateway.start(state=None)
    answers = ["/dev/serial/by-id/none", "that it is set to 9600 8N1", "broken.lua:2: typo"]
    for words in answers:
        gateway.wait_for_log(words)
    until(lambda: (output := gateway.cli("doctor").stdout) and all(words in output for words in answers))
    assert gateway.log.count("that it is set to") == 1


def test_edit_without_a_reload_is_found(gateway):
    gateway.channel("x = 1")
    gateway.start()
    for script, serial in [("x = 2", ""), ("x = 2", "baudrate = 1200")]:
        assert "have changed" not in gateway.cli("doctor").stdout
        gateway.channel(script, serial=serial)
        gateway.write_config()
        assert "have changed since the daemon read them" in gateway.cli("doctor").stdout
        gateway.reload()


def test_log_suspects_the_baud_rate_when_a_driver_hears_no_text(gateway):
    device = gateway.channel(keys='driver = "nmea"')
    gateway.start()
    device.write(bytes(range(128, 256)))
    gateway.wait_for_log("are no text")


def test_service_account_has_the_groups_of_the_installed_unit_and_its_drop_ins(tmp_path, monkeypatch):
    assert cli("install", "--root", tmp_path).returncode == 0
    (tmp_path / "etc/systemd/system/gatewayd.service.d").mkdir()
    (tmp_path / "etc/systemd/system/gatewayd.service.d/own.conf").write_text("[Service]\nSupplementaryGroups=tty")
    monkeypatch.setattr("gatewayd.tools.doctor.system.SERVICE_ACCOUNT", "nobody")
    assert {grp.getgrnam(name).gr_gid for name in ("dialout", "tty")} <= System(tmp_path).service_account().groups
