"""The worker process. The script has the main thread, the line another, and a third serves the daemon."""

import contextlib
import ctypes
import gc
import json
import math
import os
import select
import socket
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from gatewayd.engine import link
from gatewayd.engine.clock import RealClock
from gatewayd.engine.host import TICK_S, Host
from gatewayd.engine.link import Launch, Message
from gatewayd.engine.outbox import Outbox, cut_lines
from gatewayd.engine.outcome import WORKER_DIED, Ended, Restart, ScriptError, Stop
from gatewayd.engine.realtime import Realtime
from gatewayd.engine.runner import Runner
from gatewayd.engine.services import Services
from gatewayd.formats.image_layout import State
from gatewayd.image.shared import SharedImage
from gatewayd.line.health import line_health
from gatewayd.line.pump import Pump
from gatewayd.line.traffic import describe_recent
from gatewayd.messages import own_fault
from gatewayd.messages.problems import Problem
from gatewayd.messages.rejections import MAX_KINDS
from gatewayd.messages.reporter import Level
from gatewayd.modbus.master.owed_file import FilePages, open_pages
from gatewayd.spool.worker_side import Spooler
from gatewayd.system import installed

_PR_SET_TIMERSLACK = 29
# The details, the line's health and the rejections are each posted once in this many ticks, or in fewer of a quiet
# worker's long ticks.
_REPORT_EVERY_TICKS = 5
_QUIET_REPORT_EVERY_TICKS = 2
# A worker that uses less than this part of a core ticks half as often.
_CALM_SHARE = 0.05
_CALM_TICK_S = 2 * TICK_S
# While its line is silent too, it ticks only this often. A reading may then count as older than it is by up to one such
# tick, so that is done only where every tag's age limit is at least as long as the second figure.
_QUIET_TICK_S = 5 * TICK_S
_QUIET_FROM_MAX_AGE_MS = 2000
# With a cycle shorter than this, the worker wakes _LEAD_S early and spins. That costs up to 3% of a core.
_PUNCTUAL_BELOW_MS = 5
_LEAD_S = 30e-6


class Worker:
    def __init__(self, launch: Launch, sock: socket.socket) -> None:
        # The kernel is to delay this process's timers by 1 ns at most.
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)
        sock.setblocking(False)
        self._launch = launch
        self._socket = sock
        self._receiver = link.Receiver(sock)
        self._receiving = threading.Lock()
        self._outbox = Outbox(sock)
        clock = RealClock(_LEAD_S if launch.config.cycle_ms < _PUNCTUAL_BELOW_MS else 0)
        devices = {name: SharedImage(path) for name, path in launch.device_images.items()}
        self._host = Host(launch.config, SharedImage(launch.image), clock, self._outbox, launch.state_dir, devices)
        self._host.awaited = set(launch.awaited)
        self._host.open_owed_replies = self._open_owed_replies
        self._host.forwarded.send_reply = lambda reply: self._outbox.post_at_once("forwarded", **link.fields_of(reply))
        self._host.forwarded.catch_up = self._receive_all
        # The service thread must then begin to watch for the PLC's changes.
        self._host.rest.on_first_use = lambda: os.eventfd_write(self._outbox.wake, 1)
        line = self._host.line
        self._spooler = Spooler(line, self._host.carryover, launch.spool, launch.held_port, self._outbox.share_port)
        self._pump = Pump(line, self._outbox.log_always, self._show_presence, self._spooler)
        has_script = bool(launch.config.script and not launch.config.driver)
        self._realtime = Realtime(launch.config.priority, launch.cpu_share, self._outbox.log_always, has_script)
        self._runner = Runner(self._host)
        self._services = Services(self._host)
        self._calls = self._ticks = 0
        self._traffic = (-1, -1, -1)
        self._is_quiet = False
        ages_ms = [tag.max_age_ms for tag in launch.config.tags.values() if tag.max_age_ms]
        self._may_be_quiet = min(ages_ms, default=math.inf) >= _QUIET_FROM_MAX_AGE_MS
        self._details = "{}"
        self._health_basis: object = None  # The line's health was last posted when these of its figures held.

    def run(self) -> NoReturn:
        host = self._host
        self._pump.open()
        line_thread = self._spawn(self._pump.run)
        service_thread = self._spawn(self._serve)
        if not self._realtime.begin(line_thread, service_thread) and self._launch.first:
            self._outbox.log_always(
                Level.WARNING,
                "real-time priority is not permitted, so cycles may be late under load; run as the service, "
                f"raise the limit (ulimit -r {host.config.priority + 1}), or set priority = 0",
            )
        gc.freeze()  # All objects made so far stay, so no collection needs to walk them during a cycle.
        try:
            self._runner.run(on_loaded=self._loaded)
        except ScriptError as error:
            self._fault(error)
            self._runner.drain()
        except Restart:
            self._outbox.post("restart")
        except Ended:
            self._outbox.end_line()
            self._outbox.post("ended")
            with contextlib.suppress(Stop):
                host.pace.idle_until_stopped()
        except Stop:
            pass
        except Exception as error:
            self._crash(error)
        self._exit(0)

    def _open_owed_replies(self) -> FilePages:
        def note(error: OSError) -> None:
            cause = f"the replies that nodes owe can't be stored, and won't outlast a restart ({error.strerror})"
            self._host.rejections.note("owed_not_stored", cause, "make room in the runtime directory")

        return open_pages(self._launch.image.parent, self._launch.config.serial.device, note)

    def _loaded(self) -> None:
        self._realtime.add_script(threading.get_native_id())
        self._post_rejections()  # A `status` just after a restart must already show what loading has found.
        self._outbox.post("started")

    def _fault(self, error: ScriptError) -> None:
        problem = error.problem
        self._outbox.end_line()
        fields = {
            "file": problem.file,
            "line": problem.line,
            "message": problem.message,
            "code": problem.code,
        }
        with self._host.line.lock:
            traffic = describe_recent(self._host.line.recent, time.monotonic())
        self._outbox.post("fault", **fields, stack=cut_lines(error.stack), traffic=cut_lines(traffic))

    def _crash(self, error: Exception) -> NoReturn:
        self._host.image.set_state(State.FAULTED)
        if isinstance(error, installed.LibraryChanged):
            message, stack = str(error), []
        else:
            fault = own_fault.describe(error)
            message, stack = str(fault), fault.stack
        self._fault(ScriptError(Problem("", 0, message, code=WORKER_DIED), stack))
        self._exit(1)

    def _exit(self, status: int) -> NoReturn:
        try:
            self._outbox.end_line()
            self._post_rejections()
            self._pump.close()
            give_up_at = time.monotonic() + 1
            while self._outbox.queue and time.monotonic() < give_up_at:
                self._outbox.flush()
                time.sleep(0.002)
            self._realtime.end()
        finally:
            os._exit(status)

    def _spawn(self, work: Callable[[], None]) -> int:
        """Starts a thread in which any error ends the worker, and returns its native id."""

        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._crash(error)

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread.native_id or 0

    def _show_presence(self, problem: str) -> None:
        self._host.set_present(not problem)
        self._outbox.post("device", problem=problem)

    # The following methods run on the service thread.

    def _serve(self) -> None:
        sock = self._socket.fileno()
        outbox = self._outbox
        plc_changed = self._launch.plc_changed
        rest = self._host.rest
        next_tick = time.monotonic()
        while True:
            timeout = max(next_tick - time.monotonic(), 0)
            # Only a script that rests needs to be told of the PLC's writes.
            watched = [sock, outbox.wake, plc_changed] if rest.is_used else [sock, outbox.wake]
            readable, writable, _ = select.select(watched, [sock] if outbox.queue else [], [], timeout)
            if plc_changed in readable:
                os.eventfd_read(plc_changed)
                rest.note_news()
            if outbox.wake in readable:
                os.eventfd_read(outbox.wake)
            if readable or writable:
                outbox.flush()
            if sock in readable:
                self._receive_all()
            if time.monotonic() >= next_tick:
                self._tick()
                next_tick = time.monotonic() + self._until_next_tick_s()

    def _until_next_tick_s(self) -> float:
        """Waking up is most of what an idle worker costs, so it ticks less often."""
        line = self._host.line
        before, self._traffic = self._traffic, (line.bytes_received, line.bytes_sent, line.timeouts)
        is_calm = self._realtime.share < _CALM_SHARE and not self._host.config.kind.needs_every_tick
        self._is_quiet = is_calm and self._may_be_quiet and self._traffic == before
        return _QUIET_TICK_S if self._is_quiet else _CALM_TICK_S if is_calm else TICK_S

    def _receive_all(self) -> None:
        """Handles all that the daemon has sent.

        The script's thread calls this too, just before it forwards a write. Even after a freeze, it then knows whether
        the client has left.
        """
        with self._receiving, contextlib.suppress(BlockingIOError):
            while True:
                self._handle_message(*self._receiver.receive())

    def _handle_message(self, message: Message | None, descriptors: list[int]) -> None:
        if message is None:
            os._exit(1)
        elif message["kind"] == "stop":
            self._host.pace.stop()
        elif message["kind"] == "forward":
            self._host.forwarded.add(link.request_in(message))
        elif message["kind"] == "withdraw":
            self._host.forwarded.withdraw(message["number"])
        elif descriptors:
            self._services.attach(descriptors[0], message)

    def _tick(self) -> None:
        host = self._host
        if host.pace.waiting or host.pace.calls != self._calls:
            self._calls = host.pace.calls
            host.image.beat()
        self._realtime.tick(host.image.state is not State.STARTING)
        self._outbox.tick(host.rejections)
        host.tick()
        self._spooler.note_script_alive()
        self._ticks += 1
        period = _QUIET_REPORT_EVERY_TICKS if self._is_quiet else _REPORT_EVERY_TICKS
        if host.details and self._ticks % period == 1:
            self._post_details()
        if (self._ticks + 2) % period == 0:
            self._post_health()
        # While the daemon is behind, the news adds up in the worker rather than in the queue.
        if self._ticks % period == 0 and len(self._outbox.queue) < MAX_KINDS:
            self._post_rejections()

    def _post_details(self) -> None:
        details = json.dumps(self._host.details)
        if details != self._details:
            self._details = details
            self._outbox.post("details", details=json.loads(details))

    def _post_health(self) -> None:
        line = self._host.line
        basis = line.bytes_received, line.errors, line.timeouts, line.timeouts_in_a_row, line.framing
        if basis != self._health_basis:
            self._health_basis = basis
            self._outbox.post("line", health=line_health(line))

    def _post_rejections(self) -> None:
        for name, news in self._host.rejections.take_news().items():
            self._outbox.post("rejection", name=name, news=news)
