"""Gives a worker's threads real-time priority, and takes it away while the script keeps the processor busy."""

import contextlib
import os
import time
from collections.abc import Callable

from gatewayd.messages.reporter import Level

# A demoted worker gets its priority back after this many calm ticks, or after fewer if it was only loading.
_CALM_TICKS = 20
_CALM_TICKS_AFTER_LOADING = 2
_WARN_AFTER_TICKS = 10
_WARN_EVERY_S = 600
_BUSY_SCRIPT = (
    "the script keeps the processor busy, so it runs without real-time priority until it calms down; "
    "let it return or sleep, or raise cycle_ms"
)
_BUSY_CHANNEL = (
    "the channel keeps the processor busy, so it runs without real-time priority until it calms down; "
    "if this lasts, ask the devices less often, or raise cycle_ms"
)


def _set_priority(thread: int, priority: int) -> None:
    """Priority 0 is ordinary scheduling. Commands that a script starts do not inherit the priority."""
    policy = os.SCHED_FIFO if priority else os.SCHED_OTHER
    os.sched_setscheduler(thread, policy | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


class Realtime:
    """The script runs at `priority`.

    The line's thread and the guard, which is the thread that calls `tick`, run one above it, so that they can interrupt
    it.
    """

    def __init__(self, priority: int, cpu_share: float, log: Callable[[Level, str], None], has_script: bool) -> None:
        self._warning = _BUSY_SCRIPT if has_script else _BUSY_CHANNEL
        self._priority = priority
        self._cpu_share = cpu_share
        self._log = log
        self._threads: dict[int, int] = {}  # These threads can be demoted. Each has its real-time priority here.
        self._guard = 0
        self._measured = time.monotonic(), time.process_time()
        self.share = 1.0  # The worker used this part of a core between the last two ticks.
        self._calm_ticks = _CALM_TICKS  # The worker is demoted while this is below _CALM_TICKS.
        self._busy_ticks = 0  # The script has been busy for this many ticks since the demotion.
        self._warned_at = -float(_WARN_EVERY_S)

    def begin(self, line: int, guard: int) -> bool:
        """Raises the priority of the threads with these native ids. Returns False if that is not permitted."""
        if self._priority:
            try:
                _set_priority(guard, self._priority + 1)
            except OSError:
                return False
            self._measured = time.monotonic(), time.process_time()
            self._guard = guard
            self._threads = {line: self._priority + 1}
            self._apply(realtime=True)
        return True

    def add_script(self, thread: int) -> None:
        """Raises the script's priority, once it is loaded.

        Compiling it at real-time priority would keep the daemon from the PLC.
        """
        if self._threads:
            self._threads = {**self._threads, thread: self._priority}
            self._measured = time.monotonic(), time.process_time()
            self._calm_ticks = _CALM_TICKS
            self._apply(realtime=True)

    def end(self) -> None:
        """Drops all priorities just before the worker exits, as the kernel takes milliseconds to free its memory."""
        threads, self._threads = self._threads, {}
        if not threads:
            return
        for thread in (*threads, self._guard):
            with contextlib.suppress(OSError):
                _set_priority(thread, 0)

    def _apply(self, realtime: bool) -> None:
        for thread, priority in self._threads.items():
            with contextlib.suppress(OSError):
                _set_priority(thread, priority if realtime else 0)

    def tick(self, running: bool) -> None:
        """Measures the worker's load, and demotes or restores it. `running` is False while the script is loading."""
        then, cpu_then = self._measured
        now, cpu_now = self._measured = time.monotonic(), time.process_time()
        self.share = (cpu_now - cpu_then) / max(now - then, 1e-3)
        if not self._threads:
            return
        if self._calm_ticks >= _CALM_TICKS:
            if self.share > self._cpu_share:
                self._calm_ticks = 0 if running else _CALM_TICKS - _CALM_TICKS_AFTER_LOADING
                self._busy_ticks = 0
                self._apply(realtime=False)
        # Among ordinary processes a spinning script gets only its turn, so a demoted worker has half the limit.
        elif self.share > self._cpu_share / 2:
            self._calm_ticks = 0
            if running:  # Loading a script is heavy by nature, and deserves no warning.
                self._busy_ticks += 1
            self._warn_if_due(now)
        else:
            self._calm_ticks += 1
            if self._calm_ticks == _CALM_TICKS:
                self._apply(realtime=True)

    def _warn_if_due(self, now: float) -> None:
        if self._busy_ticks >= _WARN_AFTER_TICKS and now - self._warned_at >= _WARN_EVERY_S:
            self._warned_at = now
            self._log(Level.WARNING, self._warning)
