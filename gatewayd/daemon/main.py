"""The daemon: it joins the Modbus server, the channels and the control socket on one loop."""

import fcntl
import gc
import os
import signal
import socket
from collections.abc import Callable
from typing import Any

from gatewayd import __version__
from gatewayd.config import folders
from gatewayd.config.channel import NO_UNIT
from gatewayd.config.gateway import Config
from gatewayd.daemon import preflight, report, systemd
from gatewayd.daemon.capacity import check_descriptors
from gatewayd.daemon.channel import Channel, Places
from gatewayd.daemon.channels import Channels
from gatewayd.daemon.collector import return_free_memory
from gatewayd.daemon.control import Call, ControlServer, chosen_name
from gatewayd.daemon.leds import Leds
from gatewayd.daemon.log import Log
from gatewayd.daemon.mqtt_feed import MqttFeed
from gatewayd.daemon.own_errors import OwnErrors
from gatewayd.daemon.status_reply import send_status
from gatewayd.daemon.tls_port import TlsPort
from gatewayd.engine import programs
from gatewayd.messages import own_fault
from gatewayd.messages.problems import Failure
from gatewayd.messages.reporter import Level
from gatewayd.modbus.slave.server import Server
from gatewayd.modbus.slave.slave import Slave
from gatewayd.system import descriptors, installed
from gatewayd.system.loop import READ, Loop, Steps

TICK_S = 0.05
LINE_HINTS_S = 2
# `reload` and `restart` wait this long for a script to run or fail.
_WAIT_FOR_START_S = 15
# Real-time workers may together take this part of the processor's time. The server gets what is left.
_REALTIME_SHARE = 0.7

Answer = dict[str, Any]


class Daemon:
    def __init__(self, config: Config, log: Log) -> None:
        """Opens the runtime directory, the sockets and the images, but starts no worker. Raises Failure."""
        self._config = config
        self._log = log
        self._own_errors = OwnErrors(log)
        self._loop = loop = Loop(self._own_errors.contain)
        self._started_at = self._ticked_at = loop.now
        self._places = Places(folders.make_runtime_dir(config), folders.state_dir(config))
        self._lock_runtime_dir()
        self._slave = Slave()
        self._server = Server(loop, self._slave, config.modbus, self._warn, self._own_errors.accept_failed)
        self._tls = TlsPort(loop, log, self._server, config.modbus)
        self._running = Channels(config, self._places, loop, log, self._cpu_share, self._serve_channels)
        self._channels = self._running.by_name
        self._mqtt = MqttFeed(loop, log, self._channels, self._places)
        self._leds = Leds(loop, self._warn)
        self._control = ControlServer(loop, self._places.runtime_dir, self._handle, self._own_errors.accept_failed)
        self._notifier = systemd.Notifier(loop, self._summary)
        # Each requested reload has its reply function here. The first reload is under way.
        self._reload_replies: list[Callable[[Answer], None]] = []
        self._is_stopping = False

    def _lock_runtime_dir(self) -> None:
        folder = self._places.runtime_dir
        self._runtime_dir_lock = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._runtime_dir_lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(f"another gatewayd runs in {folder}; stop it, or set another daemon.runtime_dir") from None

    def _cpu_share(self) -> float:
        """Returns the part of one core's time that each real-time worker may take."""
        workers = sum(1 for channel in self._config.channel.values() if channel.priority)
        cores_per_worker = len(os.sched_getaffinity(0)) / max(workers, 1)
        return _REALTIME_SHARE * min(cores_per_worker, 1)

    def _warn(self, message: str) -> None:
        self._log(Level.WARNING, message)

    def _summary(self) -> str:
        others = [process.problem for process in (self._tls, self._mqtt)]
        return report.summary(self._channels.values(), others, len(self._server.connections), self._addresses())

    def _addresses(self) -> str:
        with_tls = f"{self._tls.address} (TLS)" if self._tls.address else None
        return " and ".join(str(address) for address in (self._server.address, with_tls) if address) or "no port"

    def _serve_channels(self) -> None:
        """Gives the present images to the Modbus slave and to the LEDs."""
        images = {name: channel.image for name, channel in self._channels.items()}
        units = [image for image in images.values() if image.config.unit != NO_UNIT]
        units += [device.image for channel in self._channels.values() for device in channel.devices.values()]
        forwarders = [channel.forwarder for channel in self._channels.values()]
        self._slave.serve(units, self._running.default_unit, forwarders)
        self._leds.configure(self._config, images)

    def run(self) -> None:
        self._catch_signals()
        self._log(Level.INFO, f"gatewayd {__version__} listens on {self._addresses()}")
        self._serve_channels()
        return_free_memory()
        for channel in self._channels.values():
            channel.start()
        self._tls.apply(self._config.modbus)
        self._mqtt.apply(self._config)
        self._loop.every(TICK_S, self._tick)
        self._loop.every(LINE_HINTS_S, lambda: self._loop.run_steps(self._log_line_hints()))
        self._notifier.ready()
        gc.freeze()
        self._loop.run()
        self._running.save_registers()
        self._leds.close()
        self._log(Level.INFO, "stopped")

    def _catch_signals(self) -> None:
        """Makes SIGHUP reload and the other signals stop.

        Python writes each signal's number to a socket of the loop.
        """
        reader, self._signal_writer = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        signal.set_wakeup_fd(self._signal_writer.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)

        def on_signal() -> None:
            if reader.recv(1)[0] != signal.SIGHUP:
                self._stop()
            elif len(self._reload_replies) < 2:  # A reload that is still waiting will read the newest files anyway.
                self._reload(lambda answer: None)

        self._loop.watch(reader, READ, on_signal)

    def _tick(self) -> None:
        if self._is_stopping:  # The server is closed, so the PLC's silence does not show that it is lost.
            return
        # Time in which the daemon itself stood still is no evidence against a worker.
        elapsed_s = min(self._loop.now - self._ticked_at, 4 * TICK_S)
        self._ticked_at = self._loop.now
        for channel in self._channels.values():
            try:
                channel.tick(elapsed_s)
            except Exception as error:
                channel.contain(error)
        self._tls.tick(elapsed_s)
        self._mqtt.tick(elapsed_s)

    def _log_line_hints(self) -> Steps:
        """A wrong baud rate or a swapped pair faults nothing, so the log would otherwise not show it."""
        for name in list(self._channels):
            yield
            channel = self._channels.get(name)
            if channel is None:
                continue
            hint = report.line_hint(channel)
            if hint and hint.kind not in channel.hinted:
                channel.hinted.add(hint.kind)
                self._log(Level.WARNING, f"{hint.what}. {hint.cure}", name)

    def _when(self, condition: Callable[[], bool], then: Callable[[], None]) -> None:
        """Calls `then` as soon as the condition holds, without blocking the loop."""
        if condition():
            then()
        else:
            self._loop.later(0.01, lambda: self._when(condition, then))

    def _stop(self) -> None:
        if self._is_stopping:
            return
        self._is_stopping = True
        self._notifier.stopping()
        self._server.close()
        self._control.close()
        self._running.stop()
        self._tls.close()
        self._mqtt.stop()
        self._when(lambda: not self._has_children(), self._loop.stop)

    def _has_children(self) -> bool:
        has_workers = any(channel.process for channel in self._channels.values())
        return has_workers or self._tls.is_running or self._mqtt.is_running

    # Commands.

    def _handle(self, call: Call) -> None:
        request = call.request
        running = os.path.realpath(self._config.path)
        if request.get("config", running) != running:
            call.reply({"error": f"the daemon runs {running}; name that file with -c", "other_config": True})
        elif self._is_stopping:
            call.refuse("the daemon is stopping; start it again, and repeat this")
        elif request.get("command") == "status":
            call.work(send_status(call, lambda: self._channels, self._status, self._own_errors.contain))
        elif request.get("command") == "reload":
            self._reload(call.reply)
        elif request.get("command") not in ("restart", "attach"):
            call.refuse("the daemon does not know this command; after an upgrade, restart the service")
        elif channel := self._named_channel(call):
            if request["command"] == "attach":
                channel.attach(call)
            else:
                self._log(Level.NOTICE, "restarting on request", channel.config.name)
                self._running.restart(channel)
                self._wait_for_start([channel], lambda outcomes: call.reply({"channels": outcomes}))

    def _named_channel(self, call: Call) -> Channel | None:
        """Returns the channel that a call names. If there is none, this answers the call and returns None."""
        try:
            return self._channels[chosen_name(call.request.get("channel"), self._channels)]
        except ValueError as error:
            call.reply({"error": str(error), "usage": True})
            return None

    def _status(self) -> Answer:
        """Returns the answer to `status`, without the part about the channels."""
        return {
            "version": __version__,
            "pid": os.getpid(),
            "uptime_s": round(self._loop.now - self._started_at, 1),
            "config": str(self._config.path),
            "runtime_dir": str(self._places.runtime_dir.absolute()),
            "listen": str(self._server.address or "off"),
            "tls": self._tls.status(),
            "mqtt": self._mqtt.status(),
            "clients": self._server.clients(),
            "refused": self._server.history.total,
            "refusals": self._server.refusals(),
            "rejections": report.rejections_report(self._own_errors.by_kind()),
            "upgraded": installed.has_changed(),
        }

    def _wait_for_start(self, channels: list[Channel], then: Callable[[Answer], None]) -> None:
        """Waits until each channel runs or has failed, and passes on how it went."""
        deadline = self._loop.now + _WAIT_FOR_START_S
        outcomes: Answer = {}

        def all_are_known() -> bool:
            for channel in channels:
                name = channel.config.name
                if name in outcomes:
                    continue
                if self._channels.get(name) is not channel:
                    outcomes[name] = {"state": "removed", "trouble": ""}
                elif channel.has_started_or_failed or self._loop.now >= deadline:
                    outcomes[name] = {"state": channel.state.name.lower(), "trouble": report.trouble(channel)}
            return len(outcomes) == len(channels)

        self._when(all_are_known, lambda: then(outcomes))

    def _reload(self, reply: Callable[[Answer], None]) -> None:
        self._reload_replies.append(reply)
        if len(self._reload_replies) == 1:
            self._begin_reload()

    def _begin_reload(self) -> None:
        """Has a fork check the files. `_apply_reload` goes on with what it finds."""
        files = sorted({path for channel in self._channels.values() for path in channel.digests})
        scope = self._loop.scope(self._reload_failed)

        def checked(findings: preflight.Findings) -> None:
            scope.run_steps(self._apply_reload(findings, files))

        scope.later(0, lambda: preflight.begin(scope, self._config, files, checked))

    def _reload_failed(self, error: Exception) -> None:
        """Ends a reload that has raised an exception, since every later reload would otherwise wait for ever."""
        self._own_errors.contain(error)
        self._running.cancel_reload()
        self._end_reload({"refused": [str(own_fault.describe(error))]})

    def _end_reload(self, answer: Answer) -> None:
        self._reload_replies.pop(0)(answer)
        if self._reload_replies:
            self._begin_reload()

    def _apply_reload(self, findings: preflight.Findings, files: list[str]) -> Steps:
        """Switches to the configuration that the preflight has read, or refuses it and changes nothing."""
        config = findings.config
        if self._is_stopping:
            return
        try:
            if config is None:
                raise Failure(*findings.problems)
            check_descriptors(config)
            self._tls.check_files(config.modbus.tls, findings.unusable)
            self._mqtt.check_files(config.mqtt, findings.unusable)
            # The preflight has compared the settings already, and doing so again would keep the PLC waiting.
            changed = {
                name for name, channel in config.channel.items() if channel is not self._config.channel.get(name)
            }
            edited = changed | self._edited_channels(findings, files)
            yield
            steps = self._running.plan_reload(self._config, config, edited, self._server.default_ids_in_use)
            yield from self._running.reserve(config)
            if self._is_stopping:
                return
            with self._tls.moving_to(config.modbus):
                self._server.reconfigure(config.modbus)
        except Failure as failure:
            self._running.cancel_reload()
            self._log(Level.ERROR, "reload refused, and nothing changed; mend this and reload:", detail=failure.args)
            self._end_reload({"refused": failure.args})
            return
        started = [channel.name for step in steps for channel in step.start]
        removed = [name for name in self._channels if name not in config.channel]

        def finish(outcomes: Answer) -> None:
            self._end_reload({"channels": outcomes | {name: {"state": "removed", "trouble": ""} for name in removed}})

        def report_once_started() -> None:
            self._mqtt.apply(config)
            self._log(Level.NOTICE, f"reloaded; channels that changed: {', '.join(started + removed) or 'none'}")
            self._wait_for_start([self._channels[name] for name in started if name in self._channels], finish)

        self._config = config
        self._tls.apply(config.modbus)
        self._running.reload(steps, config, report_once_started)

    def _edited_channels(self, findings: preflight.Findings, files: list[str]) -> set[str]:
        """Returns the names of the channels that have loaded a file which has changed since."""
        checked = set(files)
        return {
            name
            for name, channel in self._channels.items()
            if any(findings.digests.get(file) != digest for file, digest in channel.digests.items() if file in checked)
        }


def run(config: Config) -> None:
    """Runs the daemon until a signal stops it. Raises Failure if it can't start."""
    descriptors.raise_limit()
    check_descriptors(config)
    # Workers inherit what is imported here. A reload imports nothing, since the PLC would have to wait for it, so the
    # workers of a dialect that a reload adds import their own.
    for program_module in {programs.module(channel) for channel in config.channel.values()}:
        program_module.preload()
    if config.mqtt:
        MqttFeed.preload()
    installed.keep()
    log = Log(systemd.log_sink())
    try:
        Daemon(config, log).run()
    finally:
        log.close()
