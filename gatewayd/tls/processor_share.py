"""Keeps one kind of work within a share of a core, by saying how long it has to wait."""

import time

# After a quiet time, the work may use the processor for this long without a pause.
_BURST_S = 0.25


class ProcessorShare:
    def __init__(self, part_of_a_core: float) -> None:
        self._part = part_of_a_core
        self._paid_until = 0.0  # At this time, all the processor time used so far is within the share.

    @property
    def allowed_from(self) -> float:
        """The monotonic time from which more of the work may be done."""
        return self._paid_until - _BURST_S / self._part

    def charge(self, used_s: float) -> None:
        self._paid_until = max(self._paid_until, time.monotonic()) + used_s / self._part
