"""The daemon's side of MQTT: it answers the MQTT process's requests for samples of the images.

A sample is the verdict that the PLC would get at that moment, so MQTT has no rules of its own for quality. Taking one
writes nothing to the image, and is no sign of a PLC.
"""

import contextlib
import functools
import importlib
import socket
import time
from collections.abc import Mapping
from typing import Any

from gatewayd.config.channel import ChannelConfig
from gatewayd.config.gateway import Config
from gatewayd.config.mqtt import MqttConfig
from gatewayd.config.tags import Tag
from gatewayd.daemon.channel import Channel, Places
from gatewayd.daemon.collector import return_free_memory
from gatewayd.daemon.forked import computed_in_a_fork, outlive_daemon
from gatewayd.daemon.log import Log
from gatewayd.daemon.network_process import NetworkProcess, files_of
from gatewayd.engine.link import Message
from gatewayd.formats.image_layout import State, quality_mask
from gatewayd.image.plc_side import PlcSide
from gatewayd.image.quality import is_reading
from gatewayd.messages.reporter import Level
from gatewayd.mqtt.packed_tags import PackedTags
from gatewayd.mqtt.samples import LIVE, Origin, Sample
from gatewayd.system.late_import import import_at_first_use
from gatewayd.system.loop import Loop

# One answer looks at this many images, so that it keeps no PLC waiting. This many samples fit into one packet.
_IMAGES_IN_AN_ANSWER = 12
_SAMPLES_IN_AN_ANSWER = 6
# While the process is frozen, its retained values grow stale. Killing it makes the broker publish the will.
_SILENCE_LIMIT_S = 5
_BEFORE_A_REPORT = {"certificate_expires": None, "connections": 0, "published": 0}


class _SampledImage:
    """A channel or a device, as it was configured when the MQTT process was forked."""

    def __init__(self, channel: ChannelConfig, device: str | None) -> None:
        self.channel = channel
        self._device = device
        self._tags = channel.devices[device].tags if device else channel.tags
        self.last_sent: Sample | None = None

    @functools.cached_property
    def _outputs(self) -> list[Tag]:
        return [tag for tag in self._tags.values() if tag.direction == "out"]

    def origin(self) -> Origin:
        return Origin(self.channel.name, self._device, PackedTags(self._tags))

    def sample(self, channels: Mapping[str, Channel], now: float) -> Sample:
        channel = channels.get(self.channel.name)
        # After a reload has changed the channel, its registers may mean something else than the process believes.
        if channel is None or channel.config is not self.channel:
            return Sample(State.STARTING.name.lower())
        image = channel.devices[self._device].image if self._device else channel.image
        image.refresh(now)
        written = [tag for tag in self._outputs if image.output_is_good(tag.registers)]
        outputs = image.outputs if written else b""
        output_quality = sum(quality_mask(tag.registers) for tag in written if _is_reading_in(outputs, tag))
        inputs = image.inputs if image.quality else b""
        return Sample(_state_of(image), inputs, image.quality, outputs, output_quality)


def _is_reading_in(outputs: bytes, tag: Tag) -> bool:
    return is_reading(tag, outputs[2 * tag.registers.start : 2 * tag.registers.stop])


def _state_of(image: PlcSide) -> str:
    if image.live:
        return LIVE
    if not image.script_up:
        return (State.FAULTED if image.state is State.FAULTED else State.STARTING).name.lower()
    return "silent" if (image.line or image).present else "no_device"


def _import_process() -> None:
    import_at_first_use("urllib.request")  # It takes 2 MB, and paho needs it only to find a SOCKS proxy.
    importlib.import_module("gatewayd.mqtt.process")
    importlib.import_module("encodings.idna")  # Looking up the broker's name would import it.


class MqttFeed(NetworkProcess):
    def __init__(self, loop: Loop, log: Log, channels: Mapping[str, Channel], places: Places) -> None:
        super().__init__("mqtt", loop, log, _SILENCE_LIMIT_S)
        self._channels = channels
        self._places = places
        self._settings: MqttConfig | None = None
        self._images: list[_SampledImage] = []

    @staticmethod
    def preload() -> None:
        """Imports the process's modules in the daemon. Importing them after the fork copies many of its pages."""
        with contextlib.suppress(Exception):  # The process meets the same error, and reports it.
            _import_process()

    def apply(self, config: Config) -> None:
        """Starts or stops the process. It is replaced if its settings, its files or a channel's settings changed."""
        files = files_of(config.mqtt)
        channels = [channel.config for channel in self._channels.values()]
        sampled = {id(image.channel) for image in self._images}
        if (config.mqtt, files, set(map(id, channels))) == (self._settings, self._files, sampled):
            return
        self._settings, self._files = config.mqtt, files
        if config.mqtt:
            self._restart()
        else:
            self._images = []
            self.stop()

    def status(self) -> dict[str, Any] | None:
        if not (settings := self._settings):
            return None
        about = {"broker": str(settings.broker), "format": settings.format, "topic": settings.own_topic}
        return {**about, **self._status(_BEFORE_A_REPORT)}

    def _start(self) -> None:
        configs = [channel.config for channel in self._channels.values()]
        self._images = [_SampledImage(config, device) for config in configs for device in (None, *config.devices)]
        super()._start()

    def _work(self, daemon: socket.socket) -> None:
        _import_process()
        from gatewayd.mqtt.process import MqttProcess, new_format
        from gatewayd.mqtt.records import RetainedTopics

        settings = self._settings
        assert settings

        def read_tags() -> tuple[list[Origin], RetainedTopics]:
            origins = [image.origin() for image in self._images]
            return origins, RetainedTopics(self._places.state_dir, new_format(settings).retained_topics(origins))

        # Python writes a count to each object that it reads, so reading the daemon's tags would copy all their pages.
        origins, topics = computed_in_a_fork("gw-mqtt-tags", read_tags)
        outlive_daemon()  # The process then marks every retained value bad, and ends.
        process = MqttProcess(settings, origins, topics, self._places.runtime_dir, daemon)
        return_free_memory()
        process.run()

    def _take_report(self, report: dict[str, Any]) -> None:
        if self._settings and report["ready"] and not self._report.get("ready"):
            self._log(Level.INFO, f"mqtt: connected to {self._settings.broker}")
        super()._take_report(report)

    def _handle(self, message: Message, descriptors: list[int]) -> None:
        if self._child.is_ending:
            return
        index = message["first"]
        end = min(index + _IMAGES_IN_AN_ANSWER, len(self._images))
        samples: list[tuple[int, list[Any]]] = []
        while index < end and len(samples) < _SAMPLES_IN_AN_ANSWER:
            image = self._images[index]
            sample = image.sample(self._channels, self._loop.now)
            if sample != image.last_sent:
                image.last_sent = sample
                samples.append((index, sample.as_fields()))
            index += 1
        with contextlib.suppress(ConnectionError):  # The process has ended, which its link is about to show.
            self._child.send({"kind": "samples", "samples": samples, "next": index, "time": time.time()})
