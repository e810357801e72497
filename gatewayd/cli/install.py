"""`gatewayd install` sets up the systemd service and starts it. `tools/installer` changes the files."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from gatewayd.cli.options import DEFAULT_CONFIG
from gatewayd.messages.problems import Failure, Refused
from gatewayd.tools.installer import files, machine, package

EXAMPLE = "sudo gatewayd install\ngatewayd install --root /mnt/card"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--root",
        type=lambda name: Path(os.path.abspath(name)),
        default=Path("/"),
        metavar="DIR",
        help="work on the files under this folder, and leave the running system alone",
    )


def run(args: argparse.Namespace) -> int:
    root = args.root
    has_package = package.is_installed(root)
    with machine.changing(root, "install"):
        for note in _set_up_package(root) if has_package else _set_up_this_copy(root):
            print(note, flush=True)
        machine.add_account(root)
    if machine.is_this_machine(root) and machine.runs_systemd():
        machine.reload_systemd_and_udev()
        _start(root / (package.UNIT if has_package else files.UNIT))
    else:
        print("nothing was started; the service starts when that system boots with systemd")
    return 0


def _set_up_package(root: Path) -> Iterator[str]:
    """dpkg has put the unit and the rules in place, and the package's postinst script runs this for the rest."""
    if not package.is_this_copy():
        raise Failure(
            f"the gatewayd package is installed in {root}, and this copy would hide its service; "
            "upgrade it with a newer .deb, or first run `sudo apt remove gatewayd`, which keeps the configuration"
        )
    yield from files.install_configuration(root)
    yield from package.take_over(root)


def _set_up_this_copy(root: Path) -> Iterator[str]:
    python = Path(sys.executable)
    if machine.is_this_machine(root):
        machine.check_others_can_run(python)
    elif python.is_relative_to(root):
        python = "/" / python.relative_to(root)
    yield from files.install(root, python)


def _start(installed_unit: Path) -> None:
    from gatewayd.config.load import load
    from gatewayd.tools.doctor.system import System
    from gatewayd.tools.doctor.wiring import changed_polarity

    unit = machine.service_property("FragmentPath")
    if Path(unit).resolve() != installed_unit.resolve():  # On Bookworm, systemd says /lib for /usr/lib.
        print(f"your {unit} overrides the installed unit; remove it to use the new one")
    elif package.is_this_copy() and f"path=/{package.COMMAND} " not in machine.service_property("ExecStart"):
        print(f"your ExecStart does not run /{package.COMMAND}; correct it with `sudo systemctl edit gatewayd`")
    if machine.service_property("UnitFileState") != "enabled" and machine.service_property("ActiveState") != "active":
        print("the service is disabled, and stays so; start it with `sudo systemctl enable --now gatewayd`")
        return
    try:
        config = load(DEFAULT_CONFIG)
    except Refused:  # A daemon that still serves the PLC is not stopped for one that can't start.
        print("installed, but not started anew; mend the following, then `sudo systemctl restart gatewayd`", flush=True)
        raise
    for name, channel in config.channel.items():
        for finding in changed_polarity(System(), channel.serial):  # The wrong polarity would block the bus.
            print(f"{name}: {finding.what}. {finding.cure}")
    machine.restart()
    print(f"the service runs. Next: edit {DEFAULT_CONFIG}, then `sudo gatewayd reload` and `sudo gatewayd doctor`")
