"""The daemon's event loop. asyncio would add 5 MB, and more time to each request than answering takes.

It keeps two promises for all that runs on it.

An error stays with its owner. Every callback belongs to a `Scope`, such as a channel's, and an exception goes to
that scope's handler and no further.

The PLC comes first. Each turn answers every urgent descriptor, and then gives all other work about `SLICE_S`.
What is left waits for the next turn. A job that takes longer than that must be written as `Steps`.
"""

import heapq
import itertools
import math
import select
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from types import MethodType
from typing import NamedTuple, Protocol

from gatewayd.system.alarm import Alarm

READ = select.EPOLLIN
WRITE = select.EPOLLOUT
HANG_UP = select.EPOLLRDHUP

SLICE_S = 0.0005
# A descriptor whose callback has failed may still be ready. It is left alone this long, or the loop would spin.
PAUSE_S = 0.5
_MAX_EVENTS = 256

Callback = Callable[[], object]
ErrorHandler = Callable[[Exception], None]
# A long job is written as a generator. The loop may answer the PLC at each `yield`.
Steps = Iterator[None]


class Watchable(Protocol):
    def fileno(self) -> int: ...


class Timer:
    def __init__(self, callback: Callback, on_error: ErrorHandler) -> None:
        self.callback: Callback | None = callback
        self.on_error = on_error

    def cancel(self) -> None:
        self.callback = None


class _Watch(NamedTuple):
    events: int
    callback: Callback
    on_error: ErrorHandler
    is_urgent: bool


def _raise_again(error: Exception) -> None:
    raise error


def run_at_once(steps: Steps) -> None:
    """Runs a long job to its end, where no PLC is waiting."""
    for _ in steps:
        pass


class Loop:
    def __init__(self, on_error: ErrorHandler = _raise_again) -> None:
        """`on_error` gets the errors that belong to no scope, and those of the scopes' own handlers."""
        self._root = self
        self._on_error = on_error
        self._now = time.monotonic()
        self._epoll = select.epoll()
        self._watched: dict[int, _Watch] = {}
        self._urgent: dict[int, Callback] = {}
        self._paused: set[int] = set()
        # This heap has each timer's due time, and a number that breaks ties.
        self._timers: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._backlog: deque[int | Timer] = deque()  # These ready descriptors and due timers wait, the oldest first.
        self._in_backlog: set[int] = set()
        self._running = True
        # A timeout for each wait would have the kernel start and cancel a timer for each request of the PLC.
        self._alarm = Alarm()
        self.watch(self._alarm, READ, self._queue_due_timers, is_urgent=True)

    @property
    def now(self) -> float:
        """The monotonic time at which this turn began."""
        return self._root._now

    def scope(self, on_error: ErrorHandler) -> "Loop":
        """Returns a view of this loop for an owner that deals with the errors of its own callbacks."""
        return Scope(self._root, on_error)

    def watch(self, file: Watchable, events: int, callback: Callback, is_urgent: bool = False) -> None:
        """Calls back whenever the file is ready. The callback must also cope with a call when nothing is ready."""
        self._root._register(file.fileno(), _Watch(events, callback, self._on_error, is_urgent))

    def forget(self, file: Watchable) -> None:
        root = self._root
        descriptor = file.fileno()
        if root._watched.pop(descriptor, None):
            root._urgent.pop(descriptor, None)
            if descriptor in root._paused:
                root._paused.remove(descriptor)
            else:
                root._epoll.unregister(descriptor)

    def pause(self, file: Watchable, duration_s: float = PAUSE_S) -> None:
        """Stops watching for a while, as for a descriptor that is ready, but can't be served."""
        self._root._pause(file.fileno(), duration_s)

    def later(self, delay_s: float, callback: Callback) -> Timer:
        return self._root._schedule(delay_s, Timer(callback, self._on_error))

    def every(self, period_s: float, callback: Callback) -> Timer:
        def repeat() -> None:
            self._root._schedule(period_s, timer)
            callback()

        timer = Timer(repeat, self._on_error)
        return self._root._schedule(period_s, timer)

    def run_steps(self, steps: Steps) -> Timer:
        """Runs a long job in between the other work. An error ends the job."""

        def step() -> None:
            for _ in steps:  # This runs one step, and queues the next unless the job has ended.
                self._root._backlog.append(timer)
                return
            timer.cancel()  # The timer and this function refer to each other, and could not otherwise be freed at once.

        timer = Timer(step, self._on_error)
        self._root._backlog.append(timer)
        return timer

    def call(self, callback: Callback) -> None:
        """Runs an owner's code at once, on behalf of somebody whom its errors must not reach."""
        try:
            callback()
        except Exception as error:
            self._root._contain(error, self._on_error)

    def stop(self) -> None:
        self._root._running = False

    def run(self) -> None:
        # Every request of the PLC passes through here, so the attributes are looked up only once.
        poll, urgent, backlog = self._epoll.poll, self._urgent, self._backlog
        monotonic = time.monotonic
        while self._running:
            ready = poll(0 if backlog else None, _MAX_EVENTS)
            self._now = monotonic()
            for descriptor, _ in ready:
                if callback := urgent.get(descriptor):
                    try:
                        callback()
                    except Exception as error:
                        self._urgent_failed(descriptor, error)
                elif descriptor not in self._in_backlog:
                    self._in_backlog.add(descriptor)
                    backlog.append(descriptor)
            if backlog:
                self._work_for_a_slice()

    def _queue_due_timers(self) -> None:
        while self._timers and self._timers[0][0] <= self._now:
            _, _, timer = heapq.heappop(self._timers)
            self._backlog.append(timer)
        self._alarm.set(self._timers[0][0] if self._timers else math.inf)

    def _work_for_a_slice(self) -> None:
        until = time.monotonic() + SLICE_S
        while self._backlog:
            work = self._backlog.popleft()
            if isinstance(work, Timer):
                self._run_timer(work)
            else:
                self._run_watch(work)
            if time.monotonic() >= until:
                return

    def _run_timer(self, timer: Timer) -> None:
        try:
            if timer.callback:
                timer.callback()
        except Exception as error:
            self._contain(error, timer.on_error)

    def _run_watch(self, descriptor: int) -> None:
        self._in_backlog.remove(descriptor)
        if watch := self._watched.get(descriptor):
            try:
                watch.callback()
            except Exception as error:
                self._watch_failed(descriptor, watch, error)

    def _urgent_failed(self, descriptor: int, error: Exception) -> None:
        """Passes an error to the descriptor's owner, which may have closed it.

        The owner is looked up only here, to spare each request that time.
        """
        if watch := self._watched.get(descriptor):
            self._watch_failed(descriptor, watch, error)
        else:
            self._on_error(error)

    def _watch_failed(self, descriptor: int, watch: _Watch, error: Exception) -> None:
        if self._watched.get(descriptor) is watch:
            self.call(lambda: self._pause(descriptor, PAUSE_S))
        self._contain(error, watch.on_error)

    def _contain(self, error: Exception, on_error: ErrorHandler) -> None:
        """Gives an error to its owner's handler. If that fails too, the new error goes to the loop's own handler."""
        try:
            on_error(error)
        except Exception as second_error:
            self._on_error(second_error)

    def _register(self, descriptor: int, watch: _Watch) -> None:
        is_registered = descriptor in self._watched and descriptor not in self._paused
        change = self._epoll.modify if is_registered else self._epoll.register
        change(descriptor, watch.events)
        self._paused.discard(descriptor)
        self._watched[descriptor] = watch
        if watch.is_urgent:
            self._urgent[descriptor] = watch.callback
        else:
            self._urgent.pop(descriptor, None)

    def _pause(self, descriptor: int, duration_s: float) -> None:
        def resume() -> None:
            if descriptor in self._paused:
                self._register(descriptor, self._watched[descriptor])

        if descriptor in self._watched and descriptor not in self._paused:
            self._paused.add(descriptor)
            self._epoll.unregister(descriptor)
            self.later(duration_s, resume)

    def _schedule(self, delay_s: float, timer: Timer) -> Timer:
        due = time.monotonic() + delay_s
        heapq.heappush(self._timers, (due, next(self._order), timer))
        if due < self._alarm.at:
            self._alarm.set(due)
        return timer


class Scope(Loop):
    """One owner's view of the loop. Whatever it schedules runs on that loop, and fails to the owner's handler.

    It does not keep its owner alive. The two would be a cycle of references, which is never freed once it is frozen.
    """

    def __init__(self, root: Loop, on_error: ErrorHandler) -> None:
        self._root = root
        self._on_error = _held_weakly(on_error) if isinstance(on_error, MethodType) else on_error


def _held_weakly(method: MethodType) -> ErrorHandler:
    """Returns a handler that calls this method. Once the method's object is gone, errors go to the loop's handler."""
    reference = weakref.WeakMethod(method)

    def handle(error: Exception) -> None:
        handler = reference() or _raise_again
        handler(error)

    return handle
