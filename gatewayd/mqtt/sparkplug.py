"""Sparkplug B 3. The gateway is an edge node, and each channel and each device on a bus is one of its devices."""

from collections.abc import Iterator
from enum import IntEnum

from gatewayd.config.tags import Tag
from gatewayd.mqtt import protobuf
from gatewayd.mqtt.publication import Publication
from gatewayd.mqtt.samples import LIVE, Origin, Sample, TagReading, changed_readings

SEQUENCE_NUMBERS = 256

_REBIRTH = "Node Control/Rebirth"
_MAX_COMMAND_BYTES = 65536
# These are the values of the property "Quality".
_BAD = 0
_GOOD = 192


class _PayloadField(IntEnum):
    TIMESTAMP = 1
    METRIC = 2
    SEQ = 3


class _MetricField(IntEnum):
    NAME = 1
    TIMESTAMP = 3
    DATATYPE = 4
    IS_NULL = 7
    PROPERTIES = 9
    INT = 10
    LONG = 11
    FLOAT = 12
    DOUBLE = 13
    BOOLEAN = 14
    STRING = 15


class _PropertySetField(IntEnum):
    KEY = 1
    VALUE = 2


class _PropertyField(IntEnum):
    TYPE = 1
    INT = 3
    STRING = 8


class _Datatype(IntEnum):
    INT16 = 2
    INT32 = 3
    INT64 = 4
    UINT16 = 6
    UINT64 = 8
    FLOAT = 9
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


_DATATYPES = {
    "int16": _Datatype.INT16,
    "int32": _Datatype.INT32,
    "int64": _Datatype.INT64,
    "uint16": _Datatype.UINT16,
    # Decoders disagree on which field holds a UInt32, and one of Eclipse Tahu's reads it as signed.
    "uint32": _Datatype.INT64,
    "uint64": _Datatype.UINT64,
    "float32": _Datatype.FLOAT,
    "float64": _Datatype.DOUBLE,
    "bool": _Datatype.BOOLEAN,
    "string": _Datatype.STRING,
}


def _datatype(tag: Tag) -> _Datatype:
    return _DATATYPES[tag.register_type] if tag.scale == 1 else _Datatype.DOUBLE


def _value(datatype: _Datatype, value: bool | float | str | None) -> bytes:
    """Negative whole numbers go as their two's complement."""
    if value is None:
        return protobuf.unsigned(_MetricField.IS_NULL, True)
    if isinstance(value, str):
        return protobuf.string(_MetricField.STRING, value)
    match datatype:
        case _Datatype.BOOLEAN:
            return protobuf.unsigned(_MetricField.BOOLEAN, int(value))
        case _Datatype.FLOAT:
            return protobuf.float32(_MetricField.FLOAT, value)
        case _Datatype.DOUBLE:
            return protobuf.float64(_MetricField.DOUBLE, value)
        case _Datatype.INT64 | _Datatype.UINT64:
            return protobuf.unsigned(_MetricField.LONG, int(value) % (1 << 64))
    return protobuf.unsigned(_MetricField.INT, int(value) % (1 << 32))


def _property(name: str, datatype: _Datatype, value: bytes) -> bytes:
    typed_value = protobuf.unsigned(_PropertyField.TYPE, datatype) + value
    return protobuf.string(_PropertySetField.KEY, name) + protobuf.nested(_PropertySetField.VALUE, typed_value)


_GOOD_QUALITY = _property("Quality", _Datatype.INT32, protobuf.unsigned(_PropertyField.INT, _GOOD))
_BAD_QUALITY = _property("Quality", _Datatype.INT32, protobuf.unsigned(_PropertyField.INT, _BAD))


def _milliseconds(now: float) -> int:
    return int(now * 1000)


def _metric(
    name: str, datatype: _Datatype, value: bool | float | str | None, timestamp: bytes, properties: bytes = b""
) -> bytes:
    """`timestamp` is the metric's encoded field, which all metrics of a message share."""
    metric = protobuf.string(_MetricField.NAME, name) + timestamp + protobuf.unsigned(_MetricField.DATATYPE, datatype)
    if properties:
        metric += protobuf.nested(_MetricField.PROPERTIES, properties)
    return protobuf.nested(_PayloadField.METRIC, metric + _value(datatype, value))


def _metric_timestamp(now: float) -> bytes:
    return protobuf.unsigned(_MetricField.TIMESTAMP, _milliseconds(now))


def _tag_metric(reading: TagReading, timestamp: bytes, is_birth: bool) -> bytes:
    name, form, value = reading
    properties = _BAD_QUALITY if value is None else _GOOD_QUALITY
    if is_birth and form.unit:
        properties += _property("engUnit", _Datatype.STRING, protobuf.string(_PropertyField.STRING, form.unit))
    return _metric(name, _datatype(form), value, timestamp, properties)


class SparkplugFormat:
    def __init__(self, group_and_node: str, birth_death_number: int) -> None:
        self._group, self._node = group_and_node.split("/")
        self._birth_death_number = birth_death_number
        self._sequence_number = 0
        self.subscription = self._topic("NCMD")

    def _topic(self, kind: str) -> str:
        return f"spBv1.0/{self._group}/{kind}/{self._node}"

    def _numbered(self, topic: str, metrics: bytes, now: float) -> Publication:
        number = self._sequence_number
        self._sequence_number = (number + 1) % SEQUENCE_NUMBERS
        timestamp = protobuf.unsigned(_PayloadField.TIMESTAMP, _milliseconds(now))
        return Publication(topic, timestamp + metrics + protobuf.unsigned(_PayloadField.SEQ, number))

    def _birth_death_metric(self, now: float) -> bytes:
        return _metric("bdSeq", _Datatype.INT64, self._birth_death_number, _metric_timestamp(now))

    def will(self, now: float) -> Publication:
        timestamp = protobuf.unsigned(_PayloadField.TIMESTAMP, _milliseconds(now))
        return Publication(self._topic("NDEATH"), timestamp + self._birth_death_metric(now), qos=1)

    def retained_topics(self, origins: list[Origin]) -> set[str]:
        return set()

    def before_values(self, now: float) -> Iterator[Publication]:
        self._sequence_number = 0
        rebirth = _metric(_REBIRTH, _Datatype.BOOLEAN, False, _metric_timestamp(now))
        yield self._numbered(self._topic("NBIRTH"), self._birth_death_metric(now) + rebirth, now)

    def changes(self, origin: Origin, before: Sample | None, sample: Sample, now: float) -> Iterator[Publication]:
        # The names of channels and devices have no dot, and nothing that a topic reserves.
        device = f"{origin.channel}.{origin.device}" if origin.device else origin.channel
        is_birth = before is None or before.state != LIVE
        if sample.state != LIVE:
            if not is_birth:
                yield self._numbered(f"{self._topic('DDEATH')}/{device}", b"", now)
            return
        timestamp = _metric_timestamp(now)
        readings = changed_readings(origin, None if is_birth else before, sample)
        metrics = b"".join(_tag_metric(reading, timestamp, is_birth) for reading in readings)
        if metrics or is_birth:
            yield self._numbered(f"{self._topic('DBIRTH' if is_birth else 'DDATA')}/{device}", metrics, now)

    def sign_of_life(self) -> Iterator[Publication]:
        """Sparkplug retains nothing, so a host that connects believes only a new birth."""
        yield from ()

    def before_will(self, origins: list[Origin], now: float) -> Iterator[Publication]:
        """The death of a node is the death of all its devices."""
        yield from ()

    def asks_for_everything(self, payload: bytes) -> bool:
        """A rebirth is the only command that is obeyed."""
        if len(payload) > _MAX_COMMAND_BYTES:
            return False
        try:
            metrics = [
                dict(protobuf.fields(value))
                for field, value in protobuf.fields(payload)
                if field == _PayloadField.METRIC and isinstance(value, bytes)
            ]
        except ValueError:
            return False
        name = _REBIRTH.encode()
        return any(
            metric.get(_MetricField.NAME) == name and metric.get(_MetricField.BOOLEAN) == 1 for metric in metrics
        )
