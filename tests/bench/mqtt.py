"""MQTT: its memory, 10,000 tags that change every second, and plain reads beside a frozen broker."""

import contextlib
import signal
import time

from tests.bench.footprint import cpu_s, pss_mb
from tests.bench.parts import BUSY_SCRIPT, all_pids, compiled, gateway_in, reads_per_s
from tests.bench.rows import Row, interleaved
from tests.certificates import Authority
from tests.mqtt.brokers import Mosquitto, free_port
from tests.rig import until

CHANNELS, TAGS = 20, 500
SECONDS, ROUNDS = 30, 9
# Every tag changes twice a second, so each pass of the publisher finds all of them changed.
COUNTING = "n = (n or 0) % 65535 + 1 for number = 0, {last} do gw.set('{channel}_t' .. number, n) end"


def add_one_channel(gateway):
    gateway.channel("gw.set('level', 1)", tables="[.tags]\nlevel = { register = 12 }")


def add_many_tags(gateway):
    gateway.channel(BUSY_SCRIPT, keys="cycle_ms = 1")
    for index in range(CHANNELS):
        name = f"c{index}"
        tags = "".join(f"{name}_t{number} = {{ register = {12 + number} }}\n" for number in range(TAGS))
        script = COUNTING.format(last=TAGS - 1, channel=name)
        gateway.channel(script, name, f"unit = {2 + index}\ncycle_ms = 500", tables=f"[.tags]\n{tags}")


def memory_mb(folder, add_channels, table, is_added_by_reload=False):
    """Returns the memory of all processes, and that of the MQTT process if there is one."""
    with gateway_in(folder) as gateway:
        add_channels(gateway)
        gateway.extra = "" if is_added_by_reload else table
        gateway.start()
        if is_added_by_reload:
            gateway.extra = table
            assert gateway.reload().returncode == 0
        until(lambda: not table or gateway.status()["mqtt"]["published"], "the first messages")
        time.sleep(3)
        return sum(map(pss_mb, all_pids(gateway))), pss_mb(gateway.status()["mqtt"]["pid"]) if table else None


def memory_rows(folder, tls_table):
    """What the daemon imports also changes how much each worker copies, so the process is measured by itself too."""
    for work, add_channels in (("one tag", add_one_channel), (f"{CHANNELS * TAGS:,} tags", add_many_tags)):
        with_mb, process_mb = memory_mb(folder / "with", add_channels, tls_table)
        without_mb, _ = memory_mb(folder / "without", add_channels, "")
        yield Row(f"Memory for MQTT over TLS, {work}", round(with_mb - without_mb, 1), "MB", at_most=15)
        yield Row(f"The MQTT process by itself, {work}", round(process_mb, 1), "MB", at_most=15)
        added_mb, _ = memory_mb(folder / "added", add_channels, tls_table, is_added_by_reload=True)
        yield Row(f"Memory for MQTT that a reload has added, {work}", round(added_mb - without_mb, 1), "MB", at_most=15)


def keeping_up_rows(folder, broker, format):
    """Counts what the gateway has written, which is never more than the sockets' buffers ahead of the broker."""
    with gateway_in(folder) as gateway:
        add_many_tags(gateway)
        gateway.extra = broker.table + f'format = "{format}"'
        gateway.start()
        messages_in_a_pass = CHANNELS * (TAGS if format == "json" else 1)
        until(lambda: gateway.status()["mqtt"]["published"] > messages_in_a_pass, "the first pass")
        pid = gateway.status()["mqtt"]["pid"]
        (published, began), cpu_before = next_report(gateway), cpu_s(pid)
        time.sleep(SECONDS)
        published_after, ended = next_report(gateway)
        passes = (published_after - published) / messages_in_a_pass
        rate = round(passes * CHANNELS * TAGS / (ended - began))
        yield Row(f"Changed tags published as {format}", rate, "/s", "changing", CHANNELS * TAGS, at_least=0.95)
        yield Row(
            f"The MQTT process then, {format}", round(100 * (cpu_s(pid) - cpu_before) / (ended - began)), "% of a core"
        )


def next_report(gateway):
    """Returns the count of messages and the time, just after the count has moved."""
    count = gateway.status()["mqtt"]["published"]
    while (latest := gateway.status()["mqtt"]["published"]) == count:
        time.sleep(0.05)
    return latest, time.monotonic()


def frozen_broker_rows(folder, broker):
    client = compiled(folder, "client")
    with gateway_in(folder / "with") as with_mqtt, gateway_in(folder / "without") as without:
        with_mqtt.extra = broker.table + "keepalive_s = 3600"
        for gateway in (with_mqtt, without):
            add_many_tags(gateway)
            gateway.start()
        until(lambda: with_mqtt.status()["mqtt"]["published"] > CHANNELS * TAGS, "the first pass")
        broker.process.send_signal(signal.SIGSTOP)
        time.sleep(3)
        pid = with_mqtt.status()["mqtt"]["pid"]
        before = pss_mb(pid)
        rates = interleaved(
            ROUNDS, ours=lambda: reads_per_s(client, with_mqtt.port), peer=lambda: reads_per_s(client, without.port)
        )
        work = "Plain reads while the broker is frozen"
        yield Row(work, round(rates["ours"]), "reads/s", "without MQTT", round(rates["peer"]), at_least=0.95)
        yield Row("The MQTT process's growth meanwhile", round(pss_mb(pid) - before, 1), "MB", at_most=1)
        broker.process.send_signal(signal.SIGCONT)


def run(folder):
    authority, port = Authority(folder), free_port()
    pair = authority.issue("broker")
    with contextlib.closing(Mosquitto(folder)) as broker:
        broker.listeners = (
            f"listener {port} 127.0.0.1\nallow_anonymous true\ncertfile {pair.certificate}\nkeyfile {pair.key}"
        )
        broker.start()
        yield from memory_rows(folder, f'[mqtt]\nbroker = "mqtts://127.0.0.1:{port}"\nca = "{authority.path}"')
        for format in ("json", "sparkplug"):
            yield from keeping_up_rows(folder / format, broker, format)
        yield from frozen_broker_rows(folder, broker)
