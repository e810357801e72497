"""Keeps the MQTT process or the TLS process running, and holds what it reports for `status`.

Only those processes read keys and passwords. Workers are forked from the daemon, and would inherit whatever it had
read.
"""

import os
import re
import socket
from typing import Any

from gatewayd.config.mqtt import MqttConfig
from gatewayd.config.tls import TlsConfig
from gatewayd.daemon.child import Child, describe_exit
from gatewayd.daemon.log import Log
from gatewayd.engine import link
from gatewayd.engine.link import Message
from gatewayd.messages import own_fault
from gatewayd.messages.problems import Failure
from gatewayd.messages.reporter import Level
from gatewayd.status.finding import Finding
from gatewayd.system.loop import Loop

# A process can't report while it starts, or looks up a name and connects, so it may then be silent for this long.
_UNREADY_SILENCE_LIMIT_S = 60
# The daemon, which answers the PLC, gets the processor first.
_NICENESS = 5


def files_of(settings: TlsConfig | MqttConfig | None) -> object:
    """Returns a value that changes whenever the table names other files, or one of them changes."""
    return (settings.credentials, settings.credentials.stamps()) if settings else None


def _without_numbers(what: str) -> str:
    """A finding that quotes the clock is still the same one a minute later."""
    return re.sub(r"\d+", "", what)


class NetworkProcess:
    """It is the `ChildOwner` of its `Child`. A subclass says what the process runs, and what else it sends."""

    def __init__(self, name: str, loop: Loop, log: Log, silence_limit_s: int) -> None:
        """The process reports every second. Once it is ready, it is replaced if it is silent for `silence_limit_s`."""
        self._name = name
        self._silence_limit_s = silence_limit_s
        self._log = log
        self._loop = loop.scope(self._contain)
        self._child = Child(self._loop, self)
        self._report: dict[str, Any] = {}
        self._failure: Finding | None = None  # This says why the last process ended, until the next one reports.
        self._logged: set[str] = set()
        self._silent_s = 0.0
        self._restarts = 0
        self._files: object = None  # This stands for the certificates, keys and passwords that were last applied.

    def _work(self, daemon: socket.socket) -> None:
        """Runs in the new process, with its end of the link."""
        raise NotImplementedError

    def _started(self) -> None:
        """Runs in the daemon, just after the fork."""

    def _handle(self, message: Message, descriptors: list[int]) -> None:
        """Deals with a message that is no report."""
        raise NotImplementedError

    def status(self) -> dict[str, Any] | None:
        """Returns this feature's part of the status, or None if it is not configured."""
        raise NotImplementedError

    @property
    def is_running(self) -> bool:
        return self._child.process is not None

    @property
    def problem(self) -> str:
        """The first error among the findings, or "" if there is none."""
        status = self.status()
        errors = [finding for finding in (status["findings"] if status else ()) if finding["level"] == "error"]
        return f"{self._name}: {errors[0]['what']}" if errors else ""

    def check_files(self, settings: TlsConfig | MqttConfig | None, unusable: dict[str, list[str]]) -> None:
        """Raises Failure if a reload brings files that can't be used.

        Files that are in use already refuse no reload. An expired certificate would otherwise block every repair.
        """
        errors = unusable.get(settings.credentials.table) if settings else None
        if errors and files_of(settings) != self._files:
            raise Failure(*errors)

    def _start(self) -> None:
        self._child.prepare()
        self._silent_s = 0
        try:
            self._child.start(f"gw-{self._name}", self._run)
        except OSError as error:
            self._failed(f"its process can't be started ({error.strerror})", "Check free memory.")
        else:
            self._started()

    def _run(self, daemon: socket.socket) -> None:
        os.nice(_NICENESS)
        try:
            self._work(daemon)
        except ImportError as error:
            link.send(daemon, {"kind": "failed", "what": str(error), "cure": "Install gatewayd again, and restart it."})
        except Exception as error:
            fault = own_fault.describe(error)
            cure = "Please report this, with its traceback from the log."
            link.send(daemon, {"kind": "failed", "what": fault.cause, "cure": cure, "stack": fault.stack})

    def _restart(self) -> None:
        """Starts a process, in place of any that runs. Forking takes milliseconds, so it gets a turn of the loop."""
        self._child.reset_backoff()
        self._child.stop(lambda: self._child.later(0, self._start))

    def stop(self) -> None:
        self._child.stop(lambda: None)

    def tick(self, elapsed_s: float) -> None:
        if not self.is_running or self._child.is_ending:
            return
        self._silent_s += elapsed_s
        limit_s = self._silence_limit_s if self._report.get("ready") else _UNREADY_SILENCE_LIMIT_S
        if self._silent_s > limit_s:
            self._failed(f"its process stood still for {limit_s} s", "Check the board's load.")

    def _status(self, defaults: dict[str, Any]) -> dict[str, Any]:
        """Returns the process's report. `defaults` stands for it while there is none."""
        process = self._child.process
        findings = [self._failure._asdict()] if self._failure else []
        own = {"pid": process.pid if process else None, "restarts": self._restarts}
        return {"ready": False, "findings": findings, **defaults, **own, **self._report}

    def _contain(self, error: Exception) -> None:
        fault = own_fault.describe(error)
        self._failed(fault.cause, "Please report this, with its traceback from the log.", fault.stack)

    def _failed(self, what: str, cure: str, stack: list[str] | None = None) -> None:
        """Logs a failure and ends the process. Unless it was meant to end, another one follows."""
        self._failure = Finding("error", "process_failed", what, cure)
        self._report = {}
        self._log(Level.ERROR, f"{self._name}: {what}. {cure}", detail=stack or ())
        if not self._child.is_ending:
            self._restarts += 1
            self._child.expect_end(self._back_off)
        self._child.kill()

    def _back_off(self) -> None:
        self._child.back_off(self._start)

    def _take_report(self, report: dict[str, Any]) -> None:
        """Each finding is logged when it appears."""
        self._report = report
        self._failure = None
        for finding in report["findings"]:
            if _without_numbers(finding["what"]) not in self._logged:
                level = Level.ERROR if finding["level"] == "error" else Level.WARNING
                self._log(level, f"{self._name}: {finding['what']}. {finding['cure']}")
        self._logged = {_without_numbers(finding["what"]) for finding in report["findings"]}

    # What the `Child` reports.

    def heard(self, message: Message, descriptors: list[int]) -> None:
        self._silent_s = 0
        if message["kind"] == "report":
            self._take_report(message["report"])
        elif message["kind"] == "failed":
            self._failed(message["what"], message["cure"], message.get("stack"))
        else:
            self._handle(message, descriptors)

    def refused_message(self, error: link.BadMessage) -> None:
        self._failed(f"a message from its process was refused, as {error}", "Please report this.")

    def link_closed(self) -> None:
        self._report = {}

    def reaped(self, status: int) -> None:
        if not self._child.is_ending:
            cure = "If nobody killed it, look for a lack of memory in `journalctl -k`."
            self._failed(f"its process died ({describe_exit(status)})", cure)
