"""Sparkplug B, as Eclipse Tahu's decoder reads it."""

import os
import signal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatewayd.config.tags import Tag
from gatewayd.formats.image_layout import quality_mask
from gatewayd.image import tags
from gatewayd.mqtt.packed_tags import PackedTags
from gatewayd.mqtt.samples import LIVE, Origin, Sample
from gatewayd.mqtt.sparkplug import SparkplugFormat
from tests.mqtt.scale import SCALE, WEIGHT
from tests.rig import until


def command(name="Node Control/Rebirth", value=True):
    return {"timestamp": 1, "metrics": [{"name": name, "type": "Boolean", "value": value}]}


def test_births_data_deaths_and_rebirth(gateway, broker, codec):
    broker.start()
    gateway.extra = broker.table + 'format = "sparkplug"\ngroup = "plant"\nnode = "press"\nevery_ms = 50'
    scale = gateway.channel(SCALE, tables=WEIGHT)
    heard = broker.subscriber()
    gateway.start()
    sequence_numbers = []

    def expect(kind, device=""):
        """Returns the metrics of the next message, by their names."""
        until(lambda: heard.messages, kind)
        topic, payload = heard.messages.pop(0)
        assert topic == f"spBv1.0/plant/{kind}/press{device}"
        decoded = codec.decode(payload)
        if kind == "NBIRTH":
            sequence_numbers.clear()
        if kind not in ("NDEATH", "NCMD"):
            sequence_numbers.append(decoded["seq"])
            assert sequence_numbers == list(range(len(sequence_numbers))) and decoded["timestamp"] > 1.7e12
        return {metric["name"]: metric for metric in decoded.get("metrics", ())}

    def value_and_quality(metric):
        return metric["value"], metric["properties"]["Quality"]["value"]

    birth = expect("NBIRTH")
    assert (birth["bdSeq"]["value"], birth["Node Control/Rebirth"]["value"]) == (0, False)
    weight = expect("DBIRTH", "/main")["weight"]
    assert value_and_quality(weight) == (None, 0)
    assert (weight["type"], weight["properties"]["engUnit"]["value"]) == ("Float", "kg")
    scale.write(bytes([25]))
    assert value_and_quality(expect("DDATA", "/main")["weight"]) == (12.5, 192)

    heard.publish("spBv1.0/plant/NCMD/press", codec.encode(command()))
    expect("NCMD")
    assert expect("NBIRTH")["bdSeq"]["value"] == 0
    assert value_and_quality(expect("DBIRTH", "/main")["weight"]) == (12.5, 192)

    os.kill(gateway.status("main")["pid"], signal.SIGKILL)
    expect("DDEATH", "/main")
    assert value_and_quality(expect("DBIRTH", "/main")["weight"]) == (None, 0)

    os.kill(gateway.status()["mqtt"]["pid"], signal.SIGKILL)
    assert expect("NDEATH")["bdSeq"]["value"] == 0
    assert expect("NBIRTH")["bdSeq"]["value"] == 1
    expect("DBIRTH", "/main")
    gateway.stop()
    assert expect("NDEATH")["bdSeq"]["value"] == 1
    assert broker.retained() == {}


@pytest.mark.parametrize(
    ("keys", "value", "datatype"),
    [
        ({"type": "bool"}, True, "Boolean"),
        ({"type": "sbyte"}, -128, "Int16"),
        ({"type": "int16"}, -32768, "Int16"),
        ({"type": "uint16"}, 65535, "UInt16"),
        ({"type": "int32"}, -(2**31), "Int32"),
        ({"type": "uint32"}, 2**32 - 1, "Int64"),
        ({"type": "int64"}, -(2**40), "Int64"),
        ({"type": "uint64"}, 2**52, "UInt64"),
        ({"type": "float32"}, -0.15625, "Float"),
        ({"type": "float64"}, 0.1, "Double"),
        ({"type": "int16", "scale": 0.1}, -12.3, "Double"),
        ({"type": "string", "length": 20}, "вес", "String"),
    ],
)
def test_every_type_arrives_as_itself(codec, keys, value, datatype):
    tag = Tag(12, **keys)
    data = tags.encode(tag, value.encode() if isinstance(value, str) else value)
    sample = Sample(LIVE, bytes(24) + data, quality_mask(tag.registers))
    origin = Origin("bus", "meter", PackedTags({"a/b": tag}))
    [birth] = SparkplugFormat("plant/press", 0).changes(origin, None, sample, 2.5)
    [metric] = codec.decode(birth.payload)["metrics"]
    assert birth.topic == "spBv1.0/plant/DBIRTH/press/bus.meter"
    assert (metric["name"], metric["type"], metric["timestamp"]) == ("a/b", datatype, 2500)
    assert metric["value"] == value


def test_seq_wraps_after_255(codec):
    payloads, origin = SparkplugFormat("plant/press", 0), Origin("main", None, PackedTags({}))
    births = [next(payloads.changes(origin, None, Sample(LIVE), 0)) for _ in range(258)]
    assert [codec.decode(birth.payload)["seq"] for birth in births[254:]] == [254, 255, 0, 1]


def test_only_a_true_rebirth_command_is_obeyed(codec):
    asks = SparkplugFormat("plant/press", 0).asks_for_everything
    rebirth = codec.encode(command())
    assert asks(rebirth)
    assert not any(asks(codec.encode(other)) for other in (command(value=False), command("Node Control/Reboot")))
    assert not any(asks(rebirth[:size]) for size in range(len(rebirth)))

    @given(st.binary())
    def noise_is_no_command(noise):
        assert not asks(noise)

    noise_is_no_command()
