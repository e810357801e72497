"""Starts a child process as a copy of the daemon. It shares the daemon's modules, so it starts at once and is small."""

import contextlib
import ctypes
import gc
import os
import pickle
import signal
import sys
from collections.abc import Callable, Collection
from typing import TypeVar

from gatewayd.daemon.python import speaks_to_systemd

# These options of prctl(2) set the signal that a process gets when its parent dies, and its name in `ps`.
_PR_SET_PDEATHSIG = 1
_PR_SET_NAME = 15
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_Result = TypeVar("_Result")

_prctl = ctypes.CDLL(None).prctl


class Forked:
    def __init__(self, name: str, work: Callable[[], object], descriptors: Collection[int]) -> None:
        """The child runs `work`, with only these descriptors beside the standard ones. Raises OSError."""
        parent = os.getpid()
        self._status: int | None = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                _detach_from_daemon(name, descriptors)
                if os.getppid() == parent:  # The daemon may have died before the child asked to die with it.
                    work()
            except Exception as error:
                sys.excepthook(type(error), error, error.__traceback__)
            finally:
                os._exit(1)

    def poll(self) -> int | None:
        """Returns the exit status, or minus the number of the signal that ended the child, or None while it runs."""
        if self._status is None:
            ended_pid, wait_status = os.waitpid(self.pid, os.WNOHANG)
            if ended_pid:
                self._status = os.waitstatus_to_exitcode(wait_status)
        return self._status

    def kill(self) -> None:
        if self._status is None:
            os.kill(self.pid, signal.SIGKILL)


def computed_in_a_fork(name: str, compute: Callable[[], _Result]) -> _Result:
    """Waits for a fork to compute a result, so that the memory which the work touches is given back afterwards.

    If the fork fails, the work is done in this process, where any error in it is then raised.
    """
    with contextlib.suppress(OSError), open(os.memfd_create(name), "w+b") as output:

        def work() -> None:
            pickle.dump(compute(), output)
            output.flush()
            os._exit(0)

        _, wait_status = os.waitpid(Forked(name, work, [output.fileno()]).pid, 0)
        if wait_status == 0:
            output.seek(0)
            result: _Result = pickle.load(output)
            return result
    return compute()


def outlive_daemon() -> None:
    """Spares the calling child the kill that follows the daemon's death. It must then end by itself."""
    _prctl(_PR_SET_PDEATHSIG, 0, 0, 0, 0)


def _detach_from_daemon(name: str, descriptors: Collection[int]) -> None:
    """Makes the new child give up the daemon's descriptors, signals and link to systemd."""
    # The daemon's objects must never be collected here: they would close descriptors whose numbers are used again.
    gc.freeze()
    signal.set_wakeup_fd(-1)
    first = 3  # Standard input, output and error stay open.
    for kept in [*sorted(descriptors), os.sysconf("SC_OPEN_MAX")]:
        os.closerange(first, kept)
        first = kept + 1
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    _prctl(_PR_SET_NAME, name.encode(), 0, 0, 0)
    os.setpgid(0, 0)
    for number in _SIGNALS:  # The daemon alone answers these signals, also when they are sent to all of its processes.
        signal.signal(number, lambda *_: None)
    for variable in filter(speaks_to_systemd, list(os.environ)):
        del os.environ[variable]
