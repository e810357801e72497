"""The settings, the topics and the rate, without a broker."""

import json
import os
import re
import struct
import subprocess
import sys
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gatewayd.config.load import load
from gatewayd.config.mqtt import MqttConfig, parse_broker
from gatewayd.config.tags import Tag
from gatewayd.daemon.forked import computed_in_a_fork
from gatewayd.messages.problems import Refused
from gatewayd.mqtt import schedule
from gatewayd.mqtt.json_format import JsonFormat, topic_level
from gatewayd.mqtt.packed_tags import PackedTags
from gatewayd.mqtt.process import new_format
from gatewayd.mqtt.records import RetainedTopics
from gatewayd.mqtt.samples import LIVE, Origin, Sample, changed_readings

BROKER = 'broker = "mqtt://broker"\n'
WITH_TLS = 'broker = "mqtts://[::1]:8884"\n'
SLOW = SimpleNamespace(every_ms=60_000, keepalive_s=10, own_repeat_s=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", 'lacks the key "broker"'),
        ('broker = "broker:1883"', "is no address of a broker"),
        ('broker = "mqtt://broker:70000"', "is no address of a broker"),
        ('broker = "mqtt://press:hunter2@broker"', "set mqtt.username and mqtt.password_file"),
        (BROKER + 'password = "hunter2"', 'did you mean "password_file"'),
        (BROKER + 'password_file = "password"', "add username"),
        (BROKER + 'topic = "plant/#"', "has a wildcard"),
        (BROKER + 'topic = "plant/"', "an empty level"),
        (BROKER + 'topic = "a\\u0000"', "printable characters"),
        (BROKER + 'group = "plant"', "is only for Sparkplug"),
        (BROKER + 'format = "sparkplug"\nnode = "a/b"', "one level of a topic"),
        (BROKER + 'format = "sparkplug"\nrepeat_s = 5', "Sparkplug publishes only changes"),
        (BROKER + 'ca = "ca.pem"', "is only for TLS"),
        (WITH_TLS + 'key = "gateway.key"', "set both certificate and key"),
        (WITH_TLS + 'certificate = "gateway.pem"\nkey = "key.LUA"', "so a script could read it"),
        (BROKER + 'username = "press"\npassword_file = "state/main/SbFile1.dat"', "so a script could read it"),
    ],
)
def test_bad_settings_are_named(gateway, keys, message):
    gateway.channel("-- idle")
    gateway.extra = "[mqtt]\n" + keys
    with pytest.raises(Refused) as refused:
        load(gateway.write_config())
    assert message in str(refused.value) and "hunter2" not in str(refused.value)


@given(st.lists(st.sampled_from("/+#%$2F\0\n\x85\uffff\U0001f600я a")).map("".join))
def test_a_name_stays_one_level_and_can_be_read_back(name):
    level = topic_level(name)
    assert level.isprintable() and not set(level) & set("/+#$")
    assert unquote(level) == name


def published_float32(number):
    origin = Origin("main", None, PackedTags({"total": Tag(12, "float32")}))
    (reading,) = changed_readings(origin, None, Sample(LIVE, bytes(24) + struct.pack(">f", number), 0b11))
    return reading.value


@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
@example(12_345_678.0)
@example(3.4028234663852886e38)
def test_a_float32_is_published_as_the_plc_reads_it(number):
    assert struct.pack(">f", published_float32(number)) == struct.pack(">f", number)


def test_a_float32_gets_no_needless_digits():
    assert published_float32(230.1) == 230.1


def test_tags_that_differ_in_one_key_keep_their_own_values():
    tags = {
        'plain "\\ я': Tag(12),
        "next": Tag(13),
        "signed": Tag(12, "int16"),
        "swapped": Tag(12, order="BADC"),
        "scaled": Tag(12, scale=0.5),
        "in grams": Tag(12, unit="g"),
        "written": Tag(12, direction="out"),
        "short": Tag(13, "string", length=1),
        "long": Tag(13, "string", length=2),
    }
    sample = Sample(LIVE, bytes(24) + b"\xff\x00AB", 0b11, bytes(24) + b"\x00\x07", 0b1)
    readings = list(changed_readings(Origin("main", None, PackedTags(tags)), None, sample))
    assert [one.name for one in readings] == list(tags)
    assert [one.value for one in readings] == [0xFF00, 0x4142, -256, 0x00FF, 32640, 0xFF00, 7, "A", "AB"]
    assert [one.name for one in readings if one.form.unit] == ["in grams"]


def test_work_that_fails_in_a_fork_is_done_in_this_process():
    own_pid = os.getpid()

    def pid_unless_forked():
        return own_pid if os.getpid() == own_pid else os._exit(1)

    assert computed_in_a_fork("test", os.getpid) != own_pid
    assert computed_in_a_fork("test", pid_unless_forked) == own_pid


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0, set_by=0)
    times = SimpleNamespace(monotonic=lambda: clock.now, time=lambda: clock.now + clock.set_by)
    monkeypatch.setattr(schedule, "time", times)
    return clock


def test_online_is_repeated_after_each_keepalive_while_the_daemon_answers(clock):
    sampler = SimpleNamespace(rounds=0, period_s=0.25)
    publishing = schedule.PublishingSchedule(JsonFormat("site"), [], sampler, SLOW, [])
    seconds_with_online = []
    for clock.now in range(60):
        if clock.now < 35:
            sampler.rounds += 1
        seconds_with_online += [
            clock.now for one in iter(publishing.next_publication, None) if one.payload == b"online"
        ]
    assert seconds_with_online == [1, 11, 21, 31]


def test_values_keep_to_the_rate_but_quality_does_not_wait(clock):
    sampler = SimpleNamespace(rounds=0, latest=[], times=[0], period_s=0.25)
    origins = [Origin("main", None, PackedTags({"level": Tag(12), "other": Tag(13)}))]
    publishing = schedule.PublishingSchedule(JsonFormat("site"), origins, sampler, SLOW, [])

    def published_at(second, value, is_other_good=False):
        clock.now = second
        sampler.rounds += 1
        quality = (value is not None) + 2 * is_other_good
        sampler.latest = [Sample(LIVE, bytes(24) + (value or 0).to_bytes(2) + bytes(2), quality)]
        publications = iter(publishing.next_publication, None)
        return [json.loads(one.payload)["value"] for one in publications if one.topic == "site/main/level"]

    history = [(0, 1), (1, 2), (2, 3, True), (60, 4), (61, 5), (62, None), (63, 6), (121, 7), (181, 7)]
    assert [published_at(*moment) for moment in history] == [[], [2], [], [], [5], [None], [6], [7], []]


@pytest.mark.parametrize(
    ("format", "every_ms", "seconds"),
    [
        ("json", 1000, {"a": [1, 30, 90], "b": [1, 60, 120]}),
        ("json", 100_000, {"a": [1, 101], "b": [1, 101]}),
        ("sparkplug", 1000, {"a": [1], "b": [1]}),
    ],
)
def test_steady_images_are_repeated_in_turns_but_not_in_sparkplug(clock, format, every_ms, seconds):
    sampler = SimpleNamespace(rounds=0, latest=[Sample(LIVE, bytes(26), 1)] * 2, times=[0, 0], period_s=0.25)
    origins = [Origin(name, None, PackedTags({"level": Tag(12)})) for name in seconds]
    config = MqttConfig(parse_broker("mqtt://broker"), format, every_ms=every_ms)
    publishing = schedule.PublishingSchedule(new_format(config), origins, sampler, config, [])
    seen = {name: [] for name in seconds}
    for clock.now in range(125):
        sampler.rounds += 1
        for one in iter(publishing.next_publication, None):
            if found := re.search(r"/([ab])(/level)?$", one.topic):
                seen[found[1]].append(clock.now)
    assert seen == seconds


def test_a_steady_value_gets_a_new_time_when_the_clock_is_set(clock):
    sampler = SimpleNamespace(rounds=0, latest=[Sample(LIVE, bytes(26), 1)], times=[0], period_s=0.25)
    origins = [Origin("main", None, PackedTags({"level": Tag(12)}))]
    publishing = schedule.PublishingSchedule(JsonFormat("site"), origins, sampler, SLOW, [])
    years = []
    for clock.now, clock.set_by in enumerate([0, 0, 0, 1, 1.8e9, 1.8e9, 1.8e9, 1.7e9, 1.7e9]):
        sampler.rounds += 1
        publications = iter(publishing.next_publication, None)
        years += [json.loads(one.payload)["time"][:4] for one in publications if one.topic == "site/main/level"]
    assert years == ["1970", "2027", "2023"]


def test_a_deleted_topic_stays_listed_for_an_hour(tmp_path):
    RetainedTopics(tmp_path, {"site/old"})
    for deleted_for_s, stale in ((3599, ["site/old"]), (3600, [])):
        RetainedTopics(tmp_path, {"site/new"}).forget_stale(deleted_for_s)
        assert RetainedTopics(tmp_path, {"site/new"}).stale == stale


def test_a_damaged_or_unwritable_list_of_topics_is_reported(tmp_path):
    (tmp_path / "mqtt-topics.txt").write_bytes(b"site/old\nsite/#\n\0\0\n")
    topics = RetainedTopics(tmp_path, {"site/new"})
    assert topics.stale == ["site/old"] and "is damaged" in topics.problem.what
    assert "can't be written" in RetainedTopics(tmp_path / "mqtt-topics.txt", {"site/new"}).problem.what


def test_a_module_that_is_put_off_loads_at_its_first_use():
    program = """if True:
        import sys
        from gatewayd.system.late_import import import_at_first_use
        import_at_first_use("urllib.request")
        import paho.mqtt.client, urllib.request
        print("http.client" in sys.modules, urllib.request.url2pathname("a%20b"), "http.client" in sys.modules)
    """
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False a b True\n"
