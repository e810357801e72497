"""Every rule that decides what the PLC may believe. docs/reference/quality.md gives the same rules to users.

A value is good only while that is proved. The worker that reads it from the device gives it a lease, which is
the time until which it may be believed. The daemon enforces the lease at each request from the PLC, so it runs
out even if the worker is frozen. Nothing here does I/O, or reads a clock.
"""

import bisect
import functools
import itertools
import math
from typing import NamedTuple

from gatewayd.config.channel import ChannelConfig
from gatewayd.config.poll import PollEntry
from gatewayd.config.tags import Tag
from gatewayd.config.values import BYTE_TYPES
from gatewayd.formats.image_layout import IMAGE_BYTES, State, quality_mask
from gatewayd.image.shared import Snapshot
from gatewayd.image.tags import fits, raw_number, reorder

# While the device is silent, the daemon looks this often for a sign that it has been heard again.
_SILENCE_CHECK_S = 0.01


def is_reading(tag: Tag, data: bytes) -> bool:
    """Returns False if these registers hold one of the values by which a device says that it has no reading."""
    if tag.invalid and reorder(data, tag.order) in tag.invalid_patterns:
        return False
    return math.isfinite(raw_number(tag, data)) if tag.is_float else fits(tag, data)


def poll_lease_s(period_s: float, round_s: float, retries: int, timeout_s: float) -> float:
    """How long a polled value may be believed: until it is due again, while it queues, and through its attempts.

    Each failed attempt takes one timeout, and is followed by another in which a late reply may come. Even with
    no retries, there must be room for another node's failure.
    """
    return period_s + round_s + (2 * max(retries, 1) + 1) * timeout_s


class Lease(NamedTuple):
    """Input registers that share one deadline."""

    registers: range
    max_age_s: float  # This comes from the tag over the registers, and is infinite if there is none.
    is_outcome: bool  # This is a poll entry's status register, which must not go on saying "good".


class Verdict(NamedTuple):
    """What the PLC is given at one moment."""

    script_up: bool
    device_silent: bool
    live: bool
    refuses: bool  # Reads of input data get an exception.
    quality: int
    inputs: bytes
    until: float  # The verdict must be made again at this time, even with no new snapshot.


class _Layout(NamedTuple):
    """What follows from an image's tags and poll entries. The lists are sorted by register."""

    leases: list[Lease]
    lease_starts: list[int]
    checked_tags: list[Tag]  # For these tags, `is_reading` can be false.
    checked_ends: list[int]
    joined: int  # Bit n is set if the registers of quality bits n and n + 1 belong to one tag.


class Quality:
    """The rules for one channel. The worker and the daemon each make one, and so agree on the order of the leases."""

    def __init__(self, config: ChannelConfig) -> None:
        self.config = config
        tags = tuple(tag for tag in config.tags.values() if tag.direction == "in")
        self._layout = _layout(tags, config.poll)
        self.leases = self._layout.leases

    def leases_in(self, registers: range) -> range:
        """Returns the indices of the leases that a reading of these registers renews."""
        starts = self._layout.lease_starts
        return range(bisect.bisect_left(starts, registers.start), bisect.bisect_left(starts, registers.stop))

    def tags_to_check(self, registers: range) -> list[Tag]:
        """Returns the tags over these registers for which `is_reading` can be false."""
        first = bisect.bisect_right(self._layout.checked_ends, registers.start)
        following = itertools.islice(self._layout.checked_tags, first, None)
        return list(itertools.takewhile(lambda tag: tag.register < registers.stop, following))

    def judge(self, snapshot: Snapshot, state: State, heard_at: float, now: float) -> Verdict:
        """Decides what the PLC is given now.

        `state` is the script's state as the daemon knows it, and `heard_at` is when the device last sent a byte.
        """
        config = self.config
        silent_at = heard_at + config.device_timeout_ms / 1000 if config.device_timeout_ms else math.inf
        device_silent = now >= silent_at
        script_up = snapshot.is_own and state not in (State.STARTING, State.FAULTED)
        live = script_up and snapshot.present and not device_silent

        quality, inputs = snapshot.quality, snapshot.inputs
        until = min(snapshot.deadlines, default=math.inf)
        if until <= now:
            quality, inputs, until = self._without_expired(snapshot, now)
        until = min(until, now + _SILENCE_CHECK_S if device_silent else silent_at)

        if not live and config.on_fault == "zero":
            inputs = bytes(IMAGE_BYTES)
        refuses = not live and config.on_fault == "exception"
        quality = self._whole_tags_only(quality) if live else 0
        return Verdict(script_up, device_silent, live, refuses, quality, inputs, until)

    def _without_expired(self, snapshot: Snapshot, now: float) -> tuple[int, bytes, float]:
        """Returns the quality and the inputs without the expired leases, and when the next lease expires."""
        quality = snapshot.quality
        inputs = bytearray(snapshot.inputs)
        until = math.inf
        for lease, deadline in zip(self.leases, snapshot.deadlines, strict=False):
            if now < deadline:
                until = min(until, deadline)
                continue
            registers = lease.registers
            quality &= ~quality_mask(registers)
            if self.config.on_bad == "zero" or lease.is_outcome:
                inputs[2 * registers.start : 2 * registers.stop] = bytes(2 * len(registers))
        return quality, bytes(inputs), until

    def _whole_tags_only(self, quality: int) -> int:
        """Makes all registers of a tag bad while one of them is, since a tag may be filled in parts."""
        # `half_good` has a bit for each pair of neighbours within a tag of which only one is good.
        while half_good := (quality ^ (quality >> 1)) & self._layout.joined:
            quality &= ~(half_good | (half_good << 1))
        return quality


@functools.lru_cache(maxsize=16)
def _layout(tags: tuple[Tag, ...], poll: tuple[PollEntry, ...]) -> _Layout:
    """Works out a layout. It is cached, so that the devices of one profile share theirs."""
    leases = _leases(tags, poll)
    checked = [tag for tag in tags if tag.invalid or tag.is_float or tag.type in BYTE_TYPES]
    checked.sort(key=lambda tag: tag.register)
    joined = sum(quality_mask(tag.registers[:-1]) for tag in tags)
    starts = [lease.registers.start for lease in leases]
    return _Layout(leases, starts, checked, [tag.registers.stop for tag in checked], joined)


def _leases(tags: tuple[Tag, ...], poll: tuple[PollEntry, ...]) -> list[Lease]:
    """Returns the leases, which cover the polled registers and the tags that have a source or a maximum age.

    A lease ends wherever a poll entry or such a tag ends.
    """
    entry_of: dict[int, int] = {}
    for index, entry in enumerate(poll):
        entry_of |= dict.fromkeys(entry.input_registers, index)
    outcomes = {entry.status_register for entry in poll if entry.status_register}
    tag_of = {register: tag for tag in tags if tag.max_age_ms or tag.source for register in tag.registers}

    def owner(register: int) -> tuple[int | None, int | None, int | None]:
        """Neighbouring registers share a lease if they have the same owner."""
        tag_start = tag_of[register].register if register in tag_of else None
        outcome = register if register in outcomes else None
        return entry_of.get(register), tag_start, outcome

    leases = []
    for _, group in itertools.groupby(sorted({*entry_of, *outcomes, *tag_of}), owner):
        registers = list(group)
        first = registers[0]
        max_age_ms = tag_of[first].max_age_ms if first in tag_of else 0
        max_age_s = max_age_ms / 1000 if max_age_ms else math.inf
        leases.append(Lease(range(first, registers[-1] + 1), max_age_s, first in outcomes))
    return leases
