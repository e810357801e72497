"""Reads users' files, in whatever encoding they come: scripts, variable XML, configuration and scenarios."""

import codecs
import os
import re
import stat
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gatewayd.messages.account import own_user
from gatewayd.messages.problems import Problem, Refused

# The vendors' devices hold about this much, and a Pi Zero parses it in seconds.
MAX_FILE_BYTES = 1 << 20

CODE_PAGES = ("cp1252", "cp1251")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # This must come before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# These characters get into code that is pasted from a manual. Each has its description and its replacement.
_TYPOGRAPHIC = {
    **dict.fromkeys("“”„‟«»″", ("a typographic quote", 'a plain "')),
    **dict.fromkeys("‘’‚‛′´", ("a typographic quote", "a plain '")),
    **dict.fromkeys("‐‑‒–—―−", ("a typographic dash", "a plain -")),
    **dict.fromkeys("\u00a0\u202f\u2009", ("a non-breaking or thin space", "a plain space")),
    **dict.fromkeys("\u200b\ufeff", ("an invisible character", "nothing")),
    "…": ("a typographic ellipsis", "plain dots"),
}


class OtherReading(NamedTuple):
    """A second way to decode a file, and the message to give if the file then means something else."""

    source: "Source"
    message: str


@dataclass(frozen=True)
class Source:
    """A file without its byte-order mark, and with LF line ends."""

    path: Path
    data: bytes  # An 8-bit file keeps its own bytes. A file in any form of Unicode is held as UTF-8.
    encoding: str | None = "utf-8"  # This is the encoding of `data`, or None if its code page can't be told.

    @property
    def text(self) -> str:
        return self.data.decode(self.encoding or CODE_PAGES[0], "replace")

    @property
    def digest(self) -> int:
        return zlib.crc32(self.data)

    def other_reading(self) -> OtherReading | None:
        """Returns another way to decode the file, or None if there is only one."""
        if self.encoding is None:
            message = (
                'the encoding of this file can\'t be told; save it as UTF-8, or set encoding = "cp1252" or "cp1251"'
            )
            return OtherReading(Source(self.path, self.data, CODE_PAGES[1]), message)
        if self.encoding == "utf-8":
            valid_utf8 = self.data.decode(errors="ignore").encode()
            if valid_utf8 != self.data:
                message = "this UTF-8 file has bytes of another encoding; type them again"
                return OtherReading(Source(self.path, valid_utf8), message)
        return None

    def first_ambiguous_line(self) -> int:
        """Returns the number of the first line that can be decoded in two ways and is no TOML comment, or 0."""
        for number, line in enumerate(self.data.split(b"\n"), 1):
            is_ambiguous = line.decode(self.encoding or "ascii", "ignore").encode() != line
            if is_ambiguous and not line.strip().startswith(b"#"):
                return number
        return 0

    def decode(self, data: bytes) -> str:
        """Decodes bytes that this script has made, for the log."""
        try:
            return data.decode()
        except UnicodeDecodeError:
            return data.decode(self.encoding or "ascii", "backslashreplace")

    def encode(self, text: str) -> bytes:
        """Encodes text as this script would spell it, so that it equals the script's own literal."""
        return self.spellings(text)[0]

    def spellings(self, text: str) -> list[bytes]:
        """Returns each way in which this script may spell the text, the likeliest first."""
        found = []
        encodings = (self.encoding,) if self.encoding else CODE_PAGES
        for encoding in encodings:
            try:
                found.append(text.encode(encoding))
            except UnicodeEncodeError:
                continue
        return [*found, text.encode()]

    def names(self, known: Iterable[str]) -> dict[bytes, str]:
        """Returns the configuration's names, under every spelling that this script may use for them."""
        return {spelling: name for name in known for spelling in self.spellings(name)}

    def problem(self, line: int, message: str, column: int = 0, code: int = 0) -> Problem:
        """Returns a problem for a syntax error.

        If its line has a character pasted from a manual, the message says so.
        """
        lines = self.text.split("\n")
        pasted = [mark for mark in lines[line - 1] if mark in _TYPOGRAPHIC] if 0 < line <= len(lines) else []
        if pasted:
            what, cure = _TYPOGRAPHIC[pasted[0]]
            message += f". This line has {what} ({pasted[0]}, U+{ord(pasted[0]):04X}): replace it with {cure}"
        return Problem(str(self.path), line, message, column, code)


def parse_encoding(name: Any) -> str:
    """Checks the value of an `encoding` key, and returns its usual name. Only supersets of ASCII are accepted."""
    try:
        if b"a=\n".decode(name) == "a=\n":
            return codecs.lookup(name).name
    except (LookupError, TypeError, ValueError):
        pass
    raise ValueError(f'is {name!r}; write an 8-bit code page such as "cp1252" or "cp1251", or "utf-8"')


def read(path: Path, encoding: str | None = None) -> Source:
    """Reads a user's file, or raises Refused.

    `encoding` applies unless the file has a byte-order mark, or has characters beyond ASCII that are valid UTF-8.
    """
    try:
        return from_bytes(path, read_bytes(path, MAX_FILE_BYTES), encoding)
    except UnicodeDecodeError as error:
        message = f"this {error.encoding.upper()} file is damaged; save it again as UTF-8"
        raise Refused(Problem(str(path), 0, message)) from None


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Reads a regular file of at most `max_bytes`, or raises Refused."""

    def refuse(message: str) -> Refused:
        return Refused(Problem(str(path), 0, message))

    try:
        # Without O_NONBLOCK, a path that names a pipe or a serial port by mistake would hang.
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise refuse("this is not a regular file; name the file itself")
        with open(descriptor, "rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise refuse("there is no such file; check the path and its letter case") from None
    except PermissionError:
        raise refuse(f"permission denied; let {own_user()} read the file and its folders") from None
    except OSError as error:
        raise refuse(f"can't be read ({error.strerror}); check the path") from None
    if len(raw) > max_bytes:
        raise refuse(f"the file is larger than the limit of {max_bytes >> 20} MiB; split or shorten it")
    return raw


def from_bytes(path: Path, raw: bytes, encoding: str | None = None) -> Source:
    """Works out the encoding of a file's content, and makes its line ends uniform. May raise UnicodeDecodeError."""
    wide_encoding = _wide_encoding(raw)
    if wide_encoding:
        raw = raw.decode(wide_encoding).encode()
    if wide_encoding or raw.startswith(codecs.BOM_UTF8):
        encoding = None
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw.removeprefix(codecs.BOM_UTF8)
    # CR, CR LF and CR CR LF are each one line end, but CR CR alone is two.
    data = re.sub(rb"\r\r?\n?", lambda found: b"\n\n" if found[0] == b"\r\r" else b"\n", raw)
    data = data.removesuffix(b"\x1a")  # DOS editors end a file with this byte.
    try:
        data.decode()
    except UnicodeDecodeError:
        return Source(path, data, encoding if encoding not in (None, "utf-8") else _code_page(data))
    return Source(path, data, encoding if encoding and data.isascii() else "utf-8")


def _wide_encoding(raw: bytes) -> str | None:
    """Returns the encoding of a file in UTF-16 or UTF-32, or None for any other file."""
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    # UTF-16 without a mark shows in its zeros: code is mostly ASCII, which leaves every other byte zero.
    head = raw[:512]
    for name, zeros, others in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if zeros.count(0) > len(zeros) / 8 and others.count(0) <= len(others) / 32:
            return name
    return None


def _code_page(data: bytes) -> str | None:
    """Guesses the encoding of a file that is not valid UTF-8, or returns None if it can't be told.

    Cyrillic comes as whole words of high bytes, while Western accents sit alone among ASCII letters.
    """
    as_utf8 = data.decode(errors="replace")
    invalid_count = as_utf8.count("\ufffd")
    non_ascii_count = len(as_utf8) - len(as_utf8.encode("ascii", "ignore"))
    if non_ascii_count >= 2 * invalid_count:
        return "utf-8"  # It is UTF-8, with a few bytes pasted in from elsewhere.
    if data.decode("cp1252", "replace") == data.decode("cp1251", "replace"):
        return "cp1252"
    cyrillic = western = 0
    for run in re.finditer(rb"[\xc0-\xff]+", data):
        neighbours = data[max(run.start() - 1, 0) : run.start()], data[run.end() : run.end() + 1]
        if len(run[0]) <= 2 and any(byte.isalpha() for byte in neighbours):
            western += 1
        elif len(run[0]) >= 2:
            cyrillic += 1
    if max(cyrillic, western) > 3 * min(cyrillic, western):
        return "cp1251" if cyrillic > western else "cp1252"
    return None


def printable(text: str) -> str:
    """Escapes control characters, so that users' text can't forge a log line or steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def first_few(names: Sequence[str], most: int) -> str:
    """Lists the names, but only counts those beyond the first `most`, as in "a, b and 7 more"."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
