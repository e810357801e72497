"""JSON over MQTT, between the real daemon and mosquitto."""

import contextlib
import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.certificates import Authority
from tests.modbus.slaves import PymodbusSlave
from tests.mqtt.brokers import findings, free_port
from tests.mqtt.scale import CONSTANT, SCALE, WEIGHT
from tests.rig import until

QUICK = 'topic = "site"\nevery_ms = 50\n'
METER = """[.devices.meter]
node = 7
every_ms = 50
tags.volts = { register = 12, source = { table = "input", address = 0 }, max_age_ms = 1000 }"""


def good_topics(retained):
    return {topic for topic, payload in retained.items() if payload.startswith(b"{") and json.loads(payload)["good"]}


def test_values_and_their_quality_are_those_of_the_plc(gateway, broker):
    broker.start()
    gateway.extra = broker.table + QUICK
    tags = WEIGHT + '"a/b+#" = { register = 14 }\ntare = { register = 12, direction = "out" }'
    scale = gateway.channel(SCALE, keys='restart = "never"', tables=tags)
    line = gateway.channel(name="bus", keys="hang_timeout_ms = 0", serial="baudrate = 115200", tables=METER)
    heard = broker.subscriber()
    with PymodbusSlave(line, (7,), "rtu") as node:
        node.inputs[7][0] = 230
        plc = gateway.start()
        heard.wait_for("site/status", b"online")
        heard.wait_for("site/main/a%2Fb%2B%23", value=None, good=False)
        scale.write(bytes([25]))
        heard.wait_for("site/main/weight", value=12.5, good=True, unit="kg")
        heard.wait_for("site/bus/meter/volts", value=230)
        assert re.fullmatch(
            r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", json.loads(heard.latest["site/main/weight"])["time"]
        )
        assert not gateway.status("main")["plc_active"]
        plc.write(12, 3)
        heard.wait_for("site/main/tare", value=3, good=True)

        worker = gateway.status("bus")["pid"]
        os.kill(worker, signal.SIGSTOP)
        heard.wait_for("site/bus/meter/volts", value=None, good=False)
        os.kill(worker, signal.SIGCONT)
        heard.wait_for("site/bus/meter/volts", value=230)
    assert [topic for topic, payload in heard.messages if b"12.5" in payload.partition(b"time")[0]] == [
        "site/main/weight"
    ]

    scale.unplug()
    heard.wait_for("site/main/$state", state="no_device", good=False)
    heard.wait_for("site/main/weight", value=None, good=False)
    os.kill(gateway.status("main")["pid"], signal.SIGKILL)
    heard.wait_for("site/main/$state", state="faulted", good=False)
    assert re.search(r"mqtt +connected to mqtt://127.0.0.1", gateway.cli("status").stdout)
    assert "gatewayd_mqtt_connected 1" in gateway.cli("status", "--format", "prometheus").stdout

    assert gateway.stop() == 0
    retained = broker.retained()
    assert retained["site/status"] == b"offline" and not good_topics(retained)


def test_no_good_value_outlives_a_frozen_or_killed_daemon(gateway, broker):
    broker.start()
    gateway.extra = broker.table + QUICK
    gateway.channel(CONSTANT, tables=WEIGHT)
    gateway.start()
    heard = broker.subscriber()
    heard.wait_for("site/status", b"online")
    os.kill(gateway.status()["mqtt"]["pid"], signal.SIGKILL)
    heard.wait_for("site/status", b"offline")
    for how in (signal.SIGSTOP, signal.SIGKILL):
        heard.wait_for("site/status", b"online")
        heard.wait_for("site/main/weight", value=5)
        gateway.process.send_signal(how)
        try:
            heard.wait_for("site/status", b"offline")
            assert not good_topics(broker.retained())
        finally:
            gateway.process.send_signal(signal.SIGCONT)


def test_a_frozen_mqtt_process_is_replaced(gateway, broker):
    broker.start()
    gateway.extra = broker.table + QUICK + "keepalive_s = 3600"
    gateway.channel(CONSTANT, tables=WEIGHT)
    gateway.start()
    heard = broker.subscriber()
    heard.wait_for("site/status", b"online")
    until(lambda: gateway.status()["mqtt"]["ready"])
    os.kill(gateway.status()["mqtt"]["pid"], signal.SIGSTOP)
    until(lambda: ("site/status", b"offline") in heard.messages, "the will")
    heard.wait_for("site/status", b"online")
    assert gateway.status()["mqtt"]["restarts"] >= 1


@pytest.mark.timeout(300)  # It starts three daemons.
def test_what_was_removed_or_renamed_is_deleted_even_after_an_outage(gateway, broker):
    broker.start()
    broker.subscriber().publish("site/other/note", b"not ours", retain=True)
    gateway.extra = broker.table + QUICK
    gateway.channel(CONSTANT, tables=WEIGHT + "old = { register = 14 }")
    gateway.start()

    def wait_for_only(topic, *levels):
        wanted = {"site/other/note", f"{topic}/status", *(f"{topic}/{level}" for level in levels)}
        heard = broker.subscriber()
        until(lambda: {one for one, payload in heard.latest.copy().items() if payload} == wanted, lambda: heard.latest)
        heard.wait_for(f"{topic}/status", b"online")
        assert broker.retained().keys() == wanted

    wait_for_only("site", "main/$state", "main/weight", "main/old")
    gateway.channel(CONSTANT, tables=WEIGHT)
    assert gateway.reload().returncode == 0
    wait_for_only("site", "main/$state", "main/weight")

    # The broker keeps the good values through its outage, in which the daemon is killed and is started twice.
    broker.stop()
    gateway.stop(signal.SIGKILL)
    gateway.channels.clear()
    gateway.channel(CONSTANT, "renamed", tables=WEIGHT)
    gateway.extra = broker.table + 'topic = "moved"\nevery_ms = 50'
    gateway.start()
    until(lambda: "broker_unreachable" in findings(gateway), "the finding")
    gateway.stop(signal.SIGKILL)
    broker.start()
    assert "site/main/weight" in good_topics(broker.retained())
    gateway.start()
    wait_for_only("moved", "renamed/$state", "renamed/weight")

    # A killed broker goes back to what it had saved, which is the old topics and none of the new ones.
    broker.stop(signal.SIGKILL)
    broker.start()
    wait_for_only("moved", "renamed/$state", "renamed/weight")

    # A gateway with a copy of this one's SD card would delete its topics in the same way.
    heard = broker.subscriber()
    for topic in ("moved/renamed/weight", "moved/status"):
        heard.publish(topic, b"", retain=True)
    until(lambda: ("moved/status", b"") in heard.messages)
    wait_for_only("moved", "renamed/$state", "renamed/weight")


def test_a_frozen_or_killed_broker_delays_nothing_and_then_gets_the_present(gateway, broker):
    broker.start()
    gateway.extra = broker.table + QUICK + "keepalive_s = 3600"
    names = [f"{'long' * 200}{number}" for number in range(100)]
    tags = "".join(f"{name} = {{ register = {14 + number} }}\n" for number, name in enumerate(names))
    counting = SCALE + 'n = (n or 0) + 1 for number = 0, 99 do gw.set(("long"):rep(200) .. number, n) end'
    scale = gateway.channel(counting, keys="cycle_ms = 50", tables=WEIGHT + tags)
    plc = gateway.start()
    until(lambda: gateway.status()["mqtt"]["published"], "the first messages")
    broker.process.send_signal(signal.SIGSTOP)

    def has_stalled():
        published, count = gateway.status()["mqtt"]["published"], plc.inputs(14)[0]
        until(lambda: plc.inputs(14)[0] > count + 30, "the PLC's values to move on")
        return gateway.status()["mqtt"]["published"] == published

    until(has_stalled, "the publishing to stop, rather than to fill a queue")
    scale.write(bytes([2]))
    broker.process.send_signal(signal.SIGCONT)
    broker.subscriber().wait_for("site/main/weight", value=1)

    broker.stop(signal.SIGKILL)
    until(lambda: findings(gateway), "a finding")
    scale.write(bytes([4]))
    broker.start()
    heard = broker.subscriber()
    heard.wait_for("site/status", b"online")
    heard.wait_for("site/main/weight", value=2)
    assert not findings(gateway)


@pytest.mark.parametrize(
    ("kind", "number", "good_registers", "bad_registers"),
    [
        ("byte", 255, [255], [256]),
        ("sbyte", 127, [127], [128]),
        ("float32", 0, [0, 0], [0x7FC0, 0x7FC0]),
        ("float32", 0, [0, 0], [0x7F80, 0]),
    ],
    ids=["byte", "sbyte", "NaN", "infinity"],
)
def test_a_written_value_that_is_no_number_of_its_type_is_bad(
    gateway, broker, kind, number, good_registers, bad_registers
):
    broker.start()
    gateway.extra = broker.table + QUICK
    gateway.channel("-- idle", tables=f'[.tags]\norder = {{ register = 12, type = "{kind}", direction = "out" }}')
    plc, subscriber = gateway.start(), broker.subscriber()
    for registers, is_good in ((good_registers, True), (bad_registers, False)):
        plc.write(12, *registers)
        subscriber.wait_for("site/main/order", value=number if is_good else None, good=is_good)
        assert gateway.status("main")["tags"]["order"]["good"] == is_good
        assert (gateway.cli("plc", "read", "order").returncode == 0) == is_good


def test_tls_with_a_client_certificate_and_a_password_that_nothing_shows(gateway, broker, tmp_path):
    authority, port = Authority(tmp_path), free_port()
    server = authority.issue("broker")
    authority.issue("gateway")
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "press", "right-pässword"], check=True)
    broker.listeners = (
        f"listener {port} 127.0.0.1\ncafile {authority.path}\ncertfile {server.certificate}\nkeyfile {server.key}\n"
        f"require_certificate true\npassword_file {tmp_path / 'users'}\n"
    )
    broker.start()
    (tmp_path / "password").write_text("wrong-pässword\n")
    table = f'[mqtt]\nbroker = "mqtts://127.0.0.1:{port}"\n{QUICK}username = "press"\npassword_file = "password"\n'
    gateway.extra = table + 'certificate = "gateway.pem"\nkey = "gateway.key"\n'
    gateway.channel(CONSTANT, tables=WEIGHT)
    gateway.start()
    assert (
        "Set mqtt.ca" in until(lambda: findings(gateway).get("broker_certificate"), "the system's CAs to fail")["cure"]
    )
    gateway.extra += 'ca = "ca.pem"'
    assert gateway.reload().returncode == 0
    until(lambda: "broker_refused" in findings(gateway), "the wrong password to be refused")
    (tmp_path / "password").write_text("right-pässword\r\n")
    broker.subscriber().wait_for("site/main/weight", value=5)

    assert "ssword" not in (gateway.log + json.dumps(gateway.status())).replace("password_file", "")
    gateway.channel(CONSTANT + " -- edited", tables=WEIGHT)
    assert gateway.reload().returncode == 0
    status = gateway.status()
    pids = status["pid"], status["channels"]["main"]["pid"], status["mqtt"]["pid"]
    assert [has_in_memory(pid, "right-pässword".encode()) for pid in pids] == [False, False, True]


def test_a_certificate_that_the_broker_does_not_trust_is_suspected(gateway, broker, tmp_path):
    (tmp_path / "other").mkdir()
    authority, port = Authority(tmp_path), free_port()
    server, stranger = authority.issue("broker"), Authority(tmp_path / "other").issue("gateway")
    broker.listeners = (
        f"listener {port} 127.0.0.1\ncafile {authority.path}\ncertfile {server.certificate}\nkeyfile {server.key}\n"
        "require_certificate true\nallow_anonymous true"
    )
    broker.start()
    gateway.extra = (
        f'[mqtt]\nbroker = "mqtts://127.0.0.1:{port}"\nca = "ca.pem"\n'
        f'certificate = "{stranger.certificate}"\nkey = "{stranger.key}"'
    )
    gateway.channel(CONSTANT, tables=WEIGHT)
    gateway.start()
    gateway.wait_for_log("Check in the broker's log that it trusts mqtt.certificate")


def has_in_memory(pid, secret):
    writable = re.findall(r"(?m)^(\w+)-(\w+) rw.p", Path(f"/proc/{pid}/maps").read_text())
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for start, end in writable:
            # A region may have been given back since the list was read.
            with contextlib.suppress(OSError):
                if secret in os.pread(memory.fileno(), int(end, 16) - int(start, 16), int(start, 16)):
                    return True
    return False
