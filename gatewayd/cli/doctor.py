"""`gatewayd doctor` examines the installation, the machine and the running daemon, and prints each fault's cure."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gatewayd.cli.applied import as_the_daemon_names_it, has_same_settings
from gatewayd.cli.options import DEFAULT_CONFIG, add_config_option
from gatewayd.config.channel import ChannelConfig
from gatewayd.config.gateway import Config
from gatewayd.config.load import load
from gatewayd.daemon.client import call
from gatewayd.engine import programs
from gatewayd.messages import text
from gatewayd.messages.problems import Failure, Refused, UsageError
from gatewayd.messages.text import printable
from gatewayd.status.finding import Finding, subject
from gatewayd.tools.doctor import checks, credentials, libraries, wiring
from gatewayd.tools.doctor.system import System

EXAMPLE = """\
sudo gatewayd doctor
sudo gatewayd doctor --loopback /dev/serial0 > report.txt"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument(
        "--loopback",
        nargs="*",
        metavar="PORT",
        help="send through a jumper on one port or channel, or between two, and print a report",
    )
    parser.add_argument("--yes", action="store_true", help="with --loopback, send without asking any question")


def run(args: argparse.Namespace) -> int:
    if args.loopback is not None:
        from gatewayd.cli import doctor_loopback  # It imports libraries that the plain `doctor` must be able to miss.

        return doctor_loopback.run(args)
    if args.yes:
        raise UsageError("--yes belongs to --loopback; add that, or leave it out")
    try:
        libraries.require_common()
        config = load(args.config)
        libraries.require_lua(config.channel.values())
    except libraries.BrokenInstallation as broken:  # The other checks need those libraries.
        findings = [("installation", finding) for finding in broken.findings]
    else:
        findings = list(_examine(config, System()))
    for name, finding in findings:
        print(printable(f"{finding.level.upper():8} {subject(name, finding.device)}: {finding.what}"))
        print(printable(f"{'':8} {finding.cure}"))
    errors = sum(finding.level == "error" for _, finding in findings)
    print("1 fault found." if errors == 1 else f"{errors or 'No'} faults found.")
    if os.geteuid():
        print("Only `sudo gatewayd doctor` sees other users' programs.")
    return 1 if errors else 0


def _examine(config: Config, system: System) -> Iterator[tuple[str, Finding]]:
    status: dict[str, Any] = {}
    try:
        status = call(config.path, "status")
    except Failure as failure:
        what, _, cure = str(failure).partition("; ")
        yield "daemon", Finding("hint", "no_daemon", what, f"{cure[:1].upper()}{cure[1:]}.")
    daemon_pid = status.get("pid")
    if daemon_pid:
        config = as_the_daemon_names_it(config, status)
    # With no daemon running, the one to come is the service if this is its file, and else this user's.
    service_account = system.service_account() if config.path == DEFAULT_CONFIG else None
    daemon_account = system.account_of(daemon_pid) if daemon_pid else None
    account = daemon_account or service_account or system.account_of(os.getpid())
    for name, channel in config.channel.items():
        report = status.get("channels", {}).get(name, {})
        found = list(checks.serial_port(system, channel.serial, account, {daemon_pid, report.get("pid")}))
        for problem in programs.check(channel):
            found.append(Finding("error", "faulted", str(problem), "Mend that, then run `gatewayd reload`."))
        if daemon_pid and not _is_loaded(channel, report):
            what = "its settings or scripts have changed since the daemon read them"
            found.append(Finding("warning", "not_reloaded", what, "Run `gatewayd reload`."))
        known_kinds = {finding.kind for finding in found}
        found += [Finding(**fields) for fields in report.get("findings", ()) if fields["kind"] not in known_kinds]
        for finding in found:
            yield name, finding
    told = set()
    for files in config.credentials:
        for finding in credentials.findings(files, account):
            told.add(finding.what)
            yield files.table.removeprefix("modbus."), finding
    for fields in status.get("findings", ()):
        if fields["what"] not in told:
            yield fields["subject"], Finding(fields["level"], fields["kind"], fields["what"], fields["cure"])
    for finding in wiring.pins_with_two_jobs(system, config):
        yield "pins", finding
    for finding in checks.tcp_port(system, config, daemon_pid, service_account is not None):
        yield "modbus", finding
    if daemon_pid or not service_account:
        for finding in checks.realtime(system, config, daemon_pid or os.getpid()):
            yield "daemon", finding


def _is_loaded(channel: ChannelConfig, report: dict[str, Any]) -> bool:
    if not has_same_settings(channel, report):
        return False
    try:
        return all(text.read(Path(file)).digest == digest for file, digest in report["loaded"]["files"].items())
    except Refused:
        return False
