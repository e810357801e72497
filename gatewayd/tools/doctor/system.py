"""Reads facts about the machine from /proc, /sys, /dev and /etc. What can't be read counts as absent."""

import contextlib
import grp
import os
import pwd
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gatewayd.hardware.drivers import Driver, driver_of
from gatewayd.messages.account import user_name

SERVICE_ACCOUNT = "gatewayd"

CAP_NET_BIND_SERVICE = 10
CAP_SYS_NICE = 23
_LISTENING = "0A"  # a socket's state in /proc/net/tcp
_HIGHEST_PRIORITY = 99
_UNIT_FILES = (
    "usr/local/lib/systemd/system/gatewayd.service",
    "usr/local/lib/systemd/system/gatewayd.service.d/*.conf",
    "etc/systemd/system/gatewayd.service",
    "etc/systemd/system/gatewayd.service.d/*.conf",
)
_PORTS = ("dev/serial[0-9]", "dev/serial/by-id/*", "dev/ttyAMA*", "dev/ttyUSB*", "dev/ttyACM*", "dev/ttyS*")


class Account(NamedTuple):
    name: str
    uid: int
    groups: set[int]


class System:
    def __init__(self, root: Path = Path("/")) -> None:
        self.root = root

    def read(self, path: str) -> str:
        try:
            return (self.root / path).read_text(errors="replace").strip("\0\n")
        except OSError:
            return ""

    def glob(self, pattern: str) -> list[Path]:
        return sorted(self.root.glob(pattern))

    @property
    def model(self) -> str:
        return self.read("proc/device-tree/model")

    def serial_ports(self) -> list[str]:
        """Lists the ports, with stable names first. A ttyS name of type 0 has no UART behind it, and is left out."""
        found = [path for pattern in _PORTS for path in self.glob(pattern)]
        return [str(path) for path in found if self.read(f"sys/class/tty/{path.name}/type") != "0"]

    def driver_of(self, device: str) -> Driver:
        return driver_of(device, self.root / "sys")

    def udev_properties(self, device: Path) -> list[str]:
        """Returns a device's properties, each as NAME=VALUE."""
        number = _device_number(device)
        entries = self.read(f"run/udev/data/c{os.major(number)}:{os.minor(number)}").splitlines()
        return [entry.removeprefix("E:") for entry in entries if entry.startswith("E:")]

    def consoles(self) -> list[str]:
        return [line.split()[0] for line in self.read("proc/consoles").splitlines()]

    def holders(self, target: str) -> Iterator[tuple[int, str]]:
        """Yields the id and name of each process that has `target` open. Only root sees those of other users."""
        number = _device_number(Path(target))

        def is_target(descriptor: Path) -> bool:
            name = _link(descriptor)
            # A container may have the same device under another name, but has ptys of its own.
            may_be_alias = number != 0 and name.startswith("/dev/") and not name.startswith("/dev/pts/")
            return name == target or (may_be_alias and _device_number(descriptor) == number)

        with contextlib.suppress(OSError):
            for pid in filter(str.isdigit, os.listdir(self.root / "proc")):
                with contextlib.suppress(OSError):
                    folder = self.root / "proc" / pid / "fd"
                    if any(is_target(folder / name) for name in os.listdir(folder)):
                        yield int(pid), self.read(f"proc/{pid}/comm")

    def service_of(self, pid: int) -> str:
        """Returns the name of the system's service that a process belongs to, or ""."""
        found = re.search(r"(?m)^0::/system\.slice/(?:.*/)?([^/\n]+\.service)", self.read(f"proc/{pid}/cgroup"))
        return found[1] if found else ""

    def listeners(self, port: int) -> list[str]:
        """Returns the sockets that listen on this TCP port, each named as `holders` takes it."""
        sockets = []
        for table in ("tcp", "tcp6"):
            for row in self.read(f"proc/net/{table}").splitlines()[1:]:
                fields = row.split()
                local_address, state, inode = fields[1], fields[3], fields[9]
                if state == _LISTENING and local_address.endswith(f":{port:04X}"):
                    sockets.append(f"socket:[{inode}]")
        return sockets

    def _status(self, pid: int, field: str) -> list[str]:
        found = re.search(rf"(?m)^{field}:(.*)", self.read(f"proc/{pid}/status"))
        return found[1].split() if found else []

    def has_capability(self, pid: int, number: int) -> bool:
        return any(int(mask, 16) & (1 << number) for mask in self._status(pid, "CapEff"))

    def realtime_limit(self, pid: int) -> int:
        found = re.search(r"Max realtime priority\s+(\w+)", self.read(f"proc/{pid}/limits"))
        is_limited = found and found[1].isdigit() and not self.has_capability(pid, CAP_SYS_NICE)
        return int(found[1]) if found and is_limited else _HIGHEST_PRIORITY

    def account_of(self, pid: int) -> Account | None:
        if not (uids := self._status(pid, "Uid")):
            return None
        groups = {*map(int, self._status(pid, "Groups")), int(self._status(pid, "Gid")[1])}
        return Account(user_name(int(uids[1])), int(uids[1]), groups)

    def service_account(self) -> Account | None:
        """Returns the service's account, with the groups that its systemd unit adds."""
        try:
            user = pwd.getpwnam(SERVICE_ACCOUNT)
        except KeyError:
            return None
        unit = "\n".join(self.read(str(path)) for pattern in _UNIT_FILES for path in self.glob(pattern))
        added = " ".join(re.findall(r"(?m)^SupplementaryGroups=(.*)", unit)).split()
        groups = {group.gr_gid for group in grp.getgrall() if group.gr_name in added or user.pw_name in group.gr_mem}
        return Account(user.pw_name, user.pw_uid, {user.pw_gid, *groups})


def _link(path: Path) -> str:
    try:
        return os.readlink(path)
    except OSError:
        return ""


def _device_number(path: Path) -> int:
    """Returns 0 for anything but a character device."""
    try:
        status = path.stat()
    except OSError:
        return 0
    return status.st_rdev if stat.S_ISCHR(status.st_mode) else 0


def group_name(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)
