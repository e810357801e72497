"""Decides what to publish next on one connection. It does no I/O.

Each message is made from the latest samples at the moment when the broker can take it. So a slow broker gets fewer
messages, and nothing piles up.
"""

import math
import time
from collections.abc import Iterator

from gatewayd.config.mqtt import MqttConfig
from gatewayd.mqtt.publication import PayloadFormat, Publication
from gatewayd.mqtt.sampler import Sampler
from gatewayd.mqtt.samples import Origin, Sample

# However often a subscriber asks for everything, it is published no more often than this.
_MIN_REPEAT_S = 1
# If the clock is set by more than this, the times that subscribers have are wrong, so everything is published again.
_CLOCK_STEP_S = 5
# A busy broker may be late in passing one sign of life back, but not this many.
_UNHEARD_FROM_SIGNS = 3


def _clock_offset_s() -> float:
    """Returns a number that changes only when the clock is set."""
    return time.time() - time.monotonic()


class PublishingSchedule:
    def __init__(
        self,
        payloads: PayloadFormat,
        origins: list[Origin],
        sampler: Sampler,
        config: MqttConfig,
        stale_topics: list[str],
    ) -> None:
        self._payloads = payloads
        self._origins = origins
        self._sampler = sampler
        self._every_s = config.every_ms / 1000
        self._keepalive_s = config.keepalive_s
        self._repeat_s = config.own_repeat_s
        self._began = time.monotonic()
        self._repeats = 0  # This many turns to repeat an image have passed.
        self._unheard_signs = 0  # This many signs of life were published since the broker last passed one back.
        self._stale_topics = stale_topics
        self.stale_deleted_at: float | None = None
        self._published: list[Sample] = []  # This is what subscribers know of each image.
        self._under_way: Iterator[Publication] = iter(())
        # The round of samples that is under way may have begun before the connection, so the one after it is awaited.
        self._next_round = sampler.rounds + 2
        self._wants_everything = True
        self._everything_at = self._values_due = self._sign_of_life_at = -math.inf
        self._clock_offset_s = _clock_offset_s()

    @property
    def is_unheard(self) -> bool:
        """Whether the broker seems to discard what is published. That is how it applies its access list."""
        return self._unheard_signs >= _UNHEARD_FROM_SIGNS

    def received(self, payload: bytes) -> None:
        # If the broker has discarded a sign of life, it has discarded values and deletions too.
        if self._unheard_signs > 1:
            self.stale_deleted_at = None
            self._wants_everything = True
        self._unheard_signs = 0
        if self._payloads.asks_for_everything(payload):
            self._wants_everything = True

    def next_publication(self) -> Publication | None:
        publication = next(self._under_way, None)
        if publication is None and self._sampler.rounds >= self._next_round:
            self._next_round = self._sampler.rounds + 1
            self._under_way = self._next_pass(time.monotonic())
            publication = next(self._under_way, None)
        return publication

    def _next_pass(self, now: float) -> Iterator[Publication]:
        if abs(_clock_offset_s() - self._clock_offset_s) > _CLOCK_STEP_S:
            self._clock_offset_s = _clock_offset_s()
            self._wants_everything = True
        wants_everything = self._wants_everything and now >= self._everything_at + _MIN_REPEAT_S
        if not wants_everything and now < self._values_due:
            return self._changes(with_values=False)
        # A round of samples may end a little early, which must not put the values off for a whole round.
        self._values_due = now + self._every_s - self._sampler.period_s / 2
        if not wants_everything:
            return self._changes(with_values=True)
        self._wants_everything = False
        self._everything_at = now
        return self._everything()

    def _everything(self) -> Iterator[Publication]:
        if self.stale_deleted_at is None:
            for number, topic in enumerate(self._stale_topics, 1):
                yield Publication(topic, b"", is_retained=True, qos=1 if number == len(self._stale_topics) else 0)
            self.stale_deleted_at = time.monotonic()
        yield from self._payloads.before_values(time.time())
        self._published = []
        for index, origin in enumerate(self._origins):
            sample = self._sampler.latest[index]
            self._published.append(sample)
            yield from self._payloads.changes(origin, None, sample, time.time())
        yield from self._sign_of_life()

    def _changes(self, with_values: bool) -> Iterator[Publication]:
        """New values wait for `every_ms`, but a tag that goes bad or becomes good is published in the next pass."""
        repeated = self._take_due_repeats() if with_values else set()
        for index, origin in enumerate(self._origins):
            before, sample = self._published[index], self._sampler.latest[index]
            if not with_values:
                sample = before if sample.health == before.health else before.with_quality_of(sample)
            if index in repeated:
                self._published[index] = sample
                yield from self._payloads.changes(origin, None, sample, time.time())
            elif sample != before:
                self._published[index] = sample
                yield from self._payloads.changes(origin, before, sample, self._sampler.times[index])
        if time.monotonic() >= self._sign_of_life_at + self._keepalive_s:
            yield from self._sign_of_life()

    def _take_due_repeats(self) -> set[int]:
        """Returns the indices of the images to publish whole, since a broker may lose a message without a sign.

        The images take turns, so that their repeats are spread over `repeat_s`.
        """
        if not self._repeat_s:
            return set()
        count = len(self._origins)
        first, self._repeats = self._repeats, int(count * (time.monotonic() - self._began) / self._repeat_s)
        return {turn % count for turn in range(first, self._repeats)[-count:]}

    def _sign_of_life(self) -> Iterator[Publication]:
        """This is repeated, because a broker that freezes or crashes publishes no will."""
        self._sign_of_life_at = time.monotonic()
        for publication in self._payloads.sign_of_life():
            self._unheard_signs += 1
            yield publication
