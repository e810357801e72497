"""The MQTT process. It connects to the broker again and again, and publishes for as long as the daemon answers."""

import itertools
import select
import socket
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from gatewayd.config.mqtt import MqttConfig
from gatewayd.mqtt.broker import Broker, BrokerLost
from gatewayd.mqtt.json_format import JsonFormat
from gatewayd.mqtt.publication import PayloadFormat
from gatewayd.mqtt.records import BirthDeathNumber, RetainedTopics
from gatewayd.mqtt.sampler import Sampler
from gatewayd.mqtt.samples import Origin
from gatewayd.mqtt.schedule import PublishingSchedule
from gatewayd.mqtt.sparkplug import SparkplugFormat
from gatewayd.status.finding import Finding
from gatewayd.tls.credentials import Loaded, UnusableFile

_REPORT_EVERY_S = 1
_FIRST_RETRY_S = 0.5
_LAST_RETRY_S = 8  # After a connection has lasted this long, the wait starts again from _FIRST_RETRY_S.
# Marking everything bad may take this long. The daemon waits only a little longer for this process to end.
_LEAVE_TIMEOUT_S = 2
# After publishing for this long, the daemon and the broker are listened to again.
_TURN_S = 0.02


def new_format(config: MqttConfig, birth_death_number: int = 0) -> PayloadFormat:
    if config.format == "sparkplug":
        return SparkplugFormat(config.own_topic, birth_death_number)
    return JsonFormat(config.own_topic)


class MqttProcess:
    def __init__(
        self,
        config: MqttConfig,
        origins: list[Origin],
        topics: RetainedTopics,
        runtime_dir: Path,
        daemon: socket.socket,
    ) -> None:
        self._config = config
        self._origins = origins
        self._daemon = daemon
        self._sampler = Sampler(daemon, len(origins), config.every_ms / 1000)
        self._birth_death_number = BirthDeathNumber(runtime_dir)
        self._topics = topics
        self._credentials: Loaded | None = None
        self._broker: Broker | None = None
        self._schedule: PublishingSchedule | None = None
        self._problem: Finding | None = None
        self._reported_at = 0.0
        self._connections = self._published = 0

    def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while self._wait_for_daemon():
            began = time.monotonic()
            try:
                self._connect_and_publish()
            except (BrokerLost, UnusableFile) as error:
                self._problem = error.finding
            finally:
                if self._broker:
                    self._broker.close()
                self._broker = self._schedule = None
            self._report()
            if time.monotonic() - began >= _LAST_RETRY_S:
                retry_s = _FIRST_RETRY_S
            self._pause(retry_s)
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    def _wait_for_daemon(self) -> bool:
        """Waits until the daemon has answered a round, and returns False if this process is to end instead."""
        rounds = self._sampler.rounds
        self._serve_until(lambda: self._sampler.rounds > rounds)
        return not self._sampler.is_stopping

    def _pause(self, duration_s: float) -> None:
        end = time.monotonic() + duration_s
        self._serve_until(lambda: time.monotonic() >= end)

    def _connect_and_publish(self) -> None:
        """Returns when the daemon stops, dies or stands still. Raises BrokerLost and UnusableFile."""
        self._credentials = Loaded(self._config.credentials)
        payloads = new_format(self._config, self._birth_death_number.value)
        self._broker = broker = Broker(self._config, self._credentials, payloads.will(time.time()), self._received)
        if isinstance(payloads, SparkplugFormat):
            self._birth_death_number.advance()
        self._serve_until(lambda: broker.is_accepted)
        if not broker.is_accepted:
            return
        self._connections += 1
        self._problem = None
        self._report()
        broker.subscribe(payloads.subscription)
        self._schedule = PublishingSchedule(payloads, self._origins, self._sampler, self._config, self._topics.stale)
        self._serve_until(lambda: self._sampler.is_daemon_silent)
        self._leave(broker, payloads)

    def _received(self, payload: bytes) -> None:
        if self._schedule:
            self._schedule.received(payload)

    def _serve_until(self, condition: Callable[[], bool]) -> None:
        """Serves the daemon and any broker, until the condition holds or this process is to end."""
        while not self._sampler.is_stopping and not condition():
            has_more = self._publish_some()
            is_daemon_readable = self._wait(0 if has_more else self._sampler.wait_s, self._daemon)
            self._sampler.serve(is_daemon_readable)
            if self._broker:
                self._broker.serve()
            if time.monotonic() >= self._reported_at + _REPORT_EVERY_S and not self._sampler.is_daemon_silent:
                self._report()

    def _wait(self, timeout_s: float, daemon: socket.socket | None) -> bool:
        """Waits for the broker or the daemon, and returns whether the daemon has sent something."""
        poller = select.poll()
        if daemon:
            poller.register(daemon, select.POLLIN)
        if self._broker:
            poller.register(self._broker.socket, select.POLLIN | (0 if self._broker.has_room else select.POLLOUT))
        return self._daemon.fileno() in dict(poller.poll(1000 * timeout_s))

    def _publish_some(self) -> bool:
        """Returns whether more could be published at once."""
        broker, schedule = self._broker, self._schedule
        if not broker or not schedule:
            return False
        if schedule.stale_deleted_at is not None and broker.has_confirmed and not schedule.is_unheard:
            self._topics.forget_stale(time.monotonic() - schedule.stale_deleted_at)
        turn_ends = time.monotonic() + _TURN_S
        while True:
            publication = schedule.next_publication() if broker.has_room else None
            if publication is None:
                return False
            broker.publish(publication)
            self._published += 1
            if time.monotonic() >= turn_ends:
                return True

    def _leave(self, broker: Broker, payloads: PayloadFormat) -> None:
        """Marks every value bad, and the gateway as gone. If that takes too long, the broker publishes the will."""
        deadline = time.monotonic() + _LEAVE_TIMEOUT_S

        def wait_for(condition: Callable[[], bool]) -> bool:
            while not condition() and time.monotonic() < deadline:
                self._wait(max(deadline - time.monotonic(), 0), None)
                broker.serve()
            return time.monotonic() < deadline

        now = time.time()
        for publication in itertools.chain(payloads.before_will(self._origins, now), [payloads.will(now)]):
            if not wait_for(lambda: broker.has_room):
                return
            broker.publish(publication)
        if wait_for(lambda: broker.has_confirmed):
            broker.disconnect()

    def _report(self) -> None:
        findings = [finding for finding in (self._problem, self._topics.problem) if finding]
        if self._schedule and self._schedule.is_unheard:
            what = f"{self._config.broker} does not pass on the gateway's status, so it may discard the values too"
            cure = f"In the broker's access list, let the gateway publish and subscribe below {self._config.own_topic}."
            findings.append(Finding("warning", "broker_discards", what, cure))
        if self._credentials:
            findings += self._credentials.date_findings(datetime.now(UTC))
        report = {
            "ready": self._broker is not None and self._broker.is_accepted,
            "certificate_expires": self._credentials.expires_at if self._credentials else None,
            "connections": self._connections,
            "published": self._published,
            "findings": [finding._asdict() for finding in findings],
        }
        self._reported_at = time.monotonic()
        self._sampler.tell({"kind": "report", "report": report})
