"""The JSON format: a retained message for each tag, for each channel's and device's state, and for the gateway's."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime

from gatewayd.mqtt.publication import Publication
from gatewayd.mqtt.samples import LIVE, OFFLINE, Origin, Sample, changed_readings

# `%` begins an escape, and `$` begins the level that has the state.
_RESERVED = frozenset("/+#%$")
_STATE_LEVEL = "$state"

_as_json = json.JSONEncoder(ensure_ascii=False).encode


def topic_level(name: str) -> str:
    """Returns a name as one level of a topic. Different names give different levels.

    Characters that are not printable are escaped too, since a broker closes the connection for some of them.
    """
    if name.isprintable() and _RESERVED.isdisjoint(name):
        return name
    return "".join(one if one.isprintable() and one not in _RESERVED else _escaped(one) for one in name)


def _escaped(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode())


class JsonFormat:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._status_topic = self.subscription = f"{topic}/status"

    def _prefix(self, origin: Origin) -> str:
        levels = [topic_level(name) for name in (origin.channel, origin.device) if name]
        return "/".join([self._topic, *levels, ""])

    def will(self, now: float) -> Publication:
        return Publication(self._status_topic, b"offline", is_retained=True, qos=1)

    def retained_topics(self, origins: list[Origin]) -> set[str]:
        topics = {self._status_topic}
        for origin in origins:
            prefix = self._prefix(origin)
            topics.update(prefix + level for level in (_STATE_LEVEL, *map(topic_level, origin.tags.names)))
        return topics

    def before_values(self, now: float) -> Iterator[Publication]:
        yield from ()

    def changes(self, origin: Origin, before: Sample | None, sample: Sample, now: float) -> Iterator[Publication]:
        prefix = self._prefix(origin)
        time = datetime.fromtimestamp(now, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        for name, form, value in changed_readings(origin, before, sample):
            payload = {"value": value, "good": value is not None, "unit": form.unit, "time": time}
            yield Publication(prefix + topic_level(name), _as_json(payload).encode(), is_retained=True)
        if before is None or before.state != sample.state:
            payload = {"state": sample.state, "good": sample.state == LIVE, "time": time}
            yield Publication(prefix + _STATE_LEVEL, _as_json(payload).encode(), is_retained=True)

    def sign_of_life(self) -> Iterator[Publication]:
        """`online` comes last, so that every retained value is true for as long as it stands."""
        yield Publication(self._status_topic, b"online", is_retained=True, qos=1)

    def before_will(self, origins: list[Origin], now: float) -> Iterator[Publication]:
        for origin in origins:
            yield from self.changes(origin, None, Sample(OFFLINE), now)

    def asks_for_everything(self, payload: bytes) -> bool:
        """Any other status than this connection's own means that somebody else has changed these topics.

        A gateway with a copied SD card deletes them, and the late messages of an old connection mark them bad.
        """
        return payload != b"online"
