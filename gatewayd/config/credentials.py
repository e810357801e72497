"""The files by which the gateway proves who it is, and trusts others. Only their names are handled here."""

import os
from pathlib import Path
from typing import NamedTuple

from gatewayd.config.schema import Invalid

# Scripts can load files with the first of these endings, and can mail files with the second.
_ENDINGS_WITHIN_REACH = (".lua", ".dat")


class Credentials(NamedTuple):
    """The files that one table of the configuration names."""

    table: str  # This is the table's dotted name, for messages.
    certificate: Path | None
    key: Path | None
    ca: Path | None
    password_file: Path | None = None
    uses_tls: bool = True  # TLS may need no file, since a broker's certificate can be from one of the system's CAs.

    @property
    def files(self) -> dict[str, Path]:
        """The files that are set, by the names of their keys."""
        return {name: path for name, path in self._asdict().items() if isinstance(path, Path)}

    @property
    def secret_files(self) -> dict[str, Path]:
        return {name: path for name, path in self.files.items() if name in ("key", "password_file")}

    def check_out_of_reach(self) -> None:
        """Raises Invalid if a script could read a key or a password."""
        for name, path in self.secret_files.items():
            for ending in _ENDINGS_WITHIN_REACH:
                if path.name.lower().endswith(ending) or os.path.realpath(path).lower().endswith(ending):
                    raise Invalid(name, f"ends in {ending}, so a script could read it; give the file another ending")

    def stamps(self) -> list[tuple[int, int] | None]:
        """Returns values that change whenever one of the files does. It opens none of them."""
        return [_stamp(path) for path in self.files.values()]


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns
