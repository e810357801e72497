"""Checks the certificates, keys and passwords of MQTT and TLS for `gatewayd doctor` and `gatewayd check`."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from gatewayd.config.credentials import Credentials
from gatewayd.status.finding import Finding
from gatewayd.tls.credentials import examine
from gatewayd.tools.doctor.checks import permissions_of
from gatewayd.tools.doctor.system import Account


def findings(credentials: Credentials, account: Account | None) -> Iterator[Finding]:
    """`account` is the one that runs the daemon, which may have fewer rights than the one that runs this."""
    yield from examine(credentials)
    if account:
        yield from unreadable_for(account, credentials)
    for key, path in credentials.secret_files.items():
        if os.path.isfile(path) and path.stat().st_mode & stat.S_IROTH:
            what = f"every user may read {credentials.table}.{key} ({path})"
            yield Finding("warning", "secret_exposed", what, f"Run `sudo chmod o-r {path}`.")


def unreadable_for(account: Account, credentials: Credentials) -> Iterator[Finding]:
    for key, path in credentials.files.items():
        if os.path.isfile(path) and not _may_read(path, account):
            what = f"{credentials.table}.{key} ({path}) is unreadable for {account.name}"
            cure = f"Run `sudo chown {account.name} {path}`, and let that account enter the folders above it."
            yield Finding("error", "unreadable", what, cure)


def _may_read(path: Path, account: Account) -> bool:
    may_enter = all(permissions_of(folder, account) & stat.S_IXOTH for folder in path.resolve().parents)
    return account.uid == 0 or (may_enter and bool(permissions_of(path, account) & stat.S_IROTH))
