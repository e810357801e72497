"""`gatewayd check` tries the libraries, reads the configuration and compiles the scripts, without running them."""

import argparse
import os
import sys
from dataclasses import replace
from pathlib import Path

from gatewayd.cli import check_devices, check_hints
from gatewayd.cli.options import DEFAULT_CONFIG, add_config_option
from gatewayd.cli.script_options import add_script_options
from gatewayd.config import pins
from gatewayd.config.channel import ChannelConfig
from gatewayd.config.gateway import Config
from gatewayd.config.load import load, lone_script, read_document
from gatewayd.engine import programs
from gatewayd.messages.problems import Problem, Refused
from gatewayd.messages.text import printable
from gatewayd.tls.credentials import examine
from gatewayd.tools.doctor import libraries
from gatewayd.tools.doctor.credentials import unreadable_for
from gatewayd.tools.doctor.system import System

EXAMPLE = """\
gatewayd check -c gatewayd.toml
gatewayd check --dialect masteropc meter.lua"""

_MOST_HINTS = 50


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.set_defaults(config=None)
    parser.add_argument("scripts", nargs="*", type=Path, metavar="SCRIPT", help="without -c, only these are checked")
    add_script_options(parser)


def run(args: argparse.Namespace) -> int:
    libraries.require_common()
    checked = list(args.scripts)
    channels: list[ChannelConfig] = []
    hints: list[Problem] = []
    unusable: list[Problem] = []
    if args.config or not args.scripts:
        checked.insert(0, args.config or DEFAULT_CONFIG)
        config = _load(checked[0])
        channels = list(config.channel.values())
        unusable, expiring = _check_credentials(config)
        hints += expiring
        hints += check_hints.about_settings(checked[0], channels)
    # A script that a channel runs is checked in that channel's dialect.
    configured = {os.path.realpath(channel.script) for channel in channels if channel.script}
    for script in args.scripts:
        if args.dialect or os.path.realpath(script) not in configured:
            channels.append(lone_script(script, args.dialect, args.encoding))
    libraries.require_lua(channels)
    problems, gaps = _check_programs(channels)
    problems += unusable
    for problem in (*problems, *gaps):
        print(printable(str(problem)), file=sys.stderr)
    hints += [hint for channel in channels for hint in check_hints.about_scripts(channel)]
    _print_hints(list(dict.fromkeys(hints)))
    for channel in channels:
        if channel.devices:
            print(check_devices.round_text(channel))
        if channel.forward:
            print(f"{channel.name} forwards {channel.forward}")
    if not problems:
        reservation = ", but see the warnings about what gatewayd lacks" if gaps else ""
        print(f"{', '.join(map(str, checked))}: ok{reservation}")
    return 1 if problems else 0


def _check_programs(channels: list[ChannelConfig]) -> tuple[list[Problem], list[Problem]]:
    """Returns the programs' errors, and a warning for each gap in the programs that have no error."""
    problems: list[Problem] = []
    gaps: list[Problem] = []
    for channel in channels:
        if found := programs.check(channel):
            problems += found
        else:
            gaps += [replace(gap, message=f"warning: {gap.message}") for gap in programs.gaps(channel)]
    return list(dict.fromkeys(problems)), list(dict.fromkeys(gaps))


def _check_credentials(config: Config) -> tuple[list[Problem], list[Problem]]:
    """Returns what is wrong with the certificates, keys and passwords: the errors, and the warnings."""
    errors: list[Problem] = []
    warnings: list[Problem] = []
    is_the_services = os.path.realpath(config.path) == os.path.realpath(DEFAULT_CONFIG)
    account = System().service_account() if is_the_services else None
    for credentials in config.credentials:
        for finding in [*examine(credentials), *(unreadable_for(account, credentials) if account else ())]:
            if finding.level == "error":
                errors.append(Problem("", 0, f"{finding.what}. {finding.cure}"))
            else:
                warnings.append(Problem("", 0, f"warning: {finding.what}. {finding.cure}"))
    return errors, warnings


def _load(path: Path) -> Config:
    try:
        config = load(path)
    except Refused as refused:
        # Only a message about an address is worth reading the files once more.
        if not any(".address" in problem.message for problem in refused.problems):
            raise
        hints = list(check_hints.about_refused_addresses(path))
        raise Refused(*refused.problems, *hints[:_MOST_HINTS]) from None
    if conflicts := pins.conflicts(config, pins.board_model()):
        document = read_document(path)
        raise Refused(*(document.problem(*conflict) for conflict in conflicts))
    return config


def _print_hints(hints: list[Problem]) -> None:
    for hint in hints[:_MOST_HINTS]:
        print(printable(str(hint)), file=sys.stderr)
    if len(hints) > _MOST_HINTS:
        print(f"and {len(hints) - _MOST_HINTS} more hints", file=sys.stderr)
