"""The settings of `[mqtt]`."""

import re
import socket
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from gatewayd.config import schema
from gatewayd.config.credentials import Credentials
from gatewayd.config.network import Address
from gatewayd.config.schema import Invalid

# With these limits on a topic and on a tag's name, no topic comes near the 65,535 bytes that MQTT allows.
MAX_NAME_CHARS = 200
MAX_TAG_NAME_CHARS = 1000

_DEFAULT_REPEAT_S = 60
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_URL = re.compile(r"(?ai)(mqtts?)://(?:\[([0-9a-f:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::([0-9]{1,5}))?/?")


class BrokerAddress(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def uses_tls(self) -> bool:
        return self.scheme == "mqtts"

    def __str__(self) -> str:
        return f"{self.scheme}://{Address(self.host, self.port)}"


def parse_broker(value: Any) -> BrokerAddress:
    """The messages never quote the value, since it may hold a password."""
    if "@" in str(value):
        raise ValueError("has a user or a password in it; set mqtt.username and mqtt.password_file instead")
    if found := _URL.fullmatch(str(value).strip()):
        scheme = found[1].lower()
        port = int(found[4] or _PORTS[scheme])
        if 0 < port <= 65535:
            return BrokerAddress(scheme, found[2] or found[3], port)
    raise ValueError('is no address of a broker; write "mqtt://HOST:1883", or "mqtts://HOST:8883" for TLS')


@dataclass(frozen=True)
class MqttConfig:
    broker: BrokerAddress = schema.key(example='"mqtt://HOST:1883"', parse=parse_broker)  # noqa: RUF009
    format: Literal["json", "sparkplug"] = "json"
    topic: str | None = None
    group: str | None = None
    node: str | None = None
    every_ms: int = schema.key(1000, low=50, high=86_400_000)
    keepalive_s: int = schema.key(10, low=2, high=3600)
    repeat_s: int | None = schema.key(None, low=0, high=86_400)
    client_id: str | None = None
    username: str | None = None
    password_file: Path | None = None
    ca: Path | None = None
    certificate: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        self._check_names()
        self.credentials.check_out_of_reach()
        if self.repeat_s and self.format != "json":
            raise Invalid("repeat_s", 'is only for format = "json"; remove it, since Sparkplug publishes only changes')
        if self.password_file and not self.username:
            raise Invalid("password_file", "needs a user; add username")
        if bool(self.certificate) != bool(self.key):
            raise Invalid("key" if self.key else "certificate", "is only half of a pair; set both certificate and key")
        for name in ("ca", "certificate"):
            if getattr(self, name) and not self.broker.uses_tls:
                raise Invalid(name, 'is only for TLS; begin the broker\'s address with "mqtts://"')

    def _check_names(self) -> None:
        for name in ("topic", "group", "node", "client_id", "username"):
            value = getattr(self, name)
            if value is not None and not (0 < len(value) <= MAX_NAME_CHARS and value.isprintable()):
                raise Invalid(name, f"is no name; write 1 to {MAX_NAME_CHARS} printable characters")
        if self.topic and self.format != "json":
            raise Invalid("topic", 'is only for format = "json"; Sparkplug makes its topics from group and node')
        if self.topic and (re.search(r"^\$|[+#]", self.topic) or "" in self.topic.split("/")):
            raise Invalid("topic", 'has a wildcard, an empty level or a leading $; write one such as "plant/press-4"')
        for name in ("group", "node"):
            if getattr(self, name) and self.format != "sparkplug":
                raise Invalid(name, 'is only for Sparkplug; add format = "sparkplug"')
            if re.search(r"[/+#]", getattr(self, name) or ""):
                raise Invalid(name, "must be one level of a topic; remove each /, + and #")

    @property
    def credentials(self) -> Credentials:
        return Credentials("mqtt", self.certificate, self.key, self.ca, self.password_file, self.broker.uses_tls)

    @property
    def own_topic(self) -> str:
        """What tells this gateway's topics from those of others. For Sparkplug, it is GROUP/NODE."""
        host_name = re.sub(r"[^\w.-]", "_", socket.gethostname())
        if self.format == "sparkplug":
            return f"{self.group or 'gatewayd'}/{self.node or host_name}"
        return self.topic or f"gatewayd/{host_name}"

    @property
    def own_repeat_s(self) -> int:
        """This is 0 for no repeats. A Sparkplug subscriber notices a lost message by its number, and needs none."""
        if self.repeat_s is not None:
            return self.repeat_s
        return _DEFAULT_REPEAT_S if self.format == "json" else 0

    @property
    def own_client_id(self) -> str:
        """The id stays the same across restarts, so that the broker ends an old connection before it takes a new one.

        The old connection's last will could otherwise come later, and call a running gateway offline.
        """
        return self.client_id or f"gatewayd{zlib.crc32(f'{self.format} {self.own_topic}'.encode()):08x}"
