"""A finding says what is wrong and what to do about it. This file also has the phrases that findings share."""

from typing import Any, Literal, NamedTuple

from gatewayd.status.units import duration

# The daemon's status, or a part of it, as `gatewayd status --format json` prints it.
Report = dict[str, Any]

# A finding lists this many tags, entries or devices by name, and only counts the others.
MOST_NAMED = 5


class Finding(NamedTuple):
    # An error means that the PLC gets no live data, a warning that some data is or was bad, and a hint is a guess.
    level: Literal["error", "warning", "hint"]
    kind: str  # a fixed word, for programs
    what: str
    cure: str
    device: str | None = None  # the name of the device on a bus, if the finding is about a single one


class FindingError(Exception):
    """A failure that is reported as a finding."""

    def __init__(self, kind: str, what: str, cure: str) -> None:
        super().__init__(what)
        self.finding = Finding("error", kind, what, cure)


def subject(channel: str, device: str | None) -> str:
    """Returns the name that stands before a finding, which is also the name that commands take."""
    return f"{channel}.{device}" if device else channel


def plc_sees(report: Report, exception_code: str) -> str:
    """Says what the PLC's reads get while the channel or device is not live."""
    seen = {"exception": f"gets exception {exception_code}", "zero": "reads zeros", "hold": "reads the last values"}
    return f"The PLC {seen[report['on_fault']]}"


def how_often(rejection: Report) -> str:
    """Returns a phrase such as "3 times, 120 bytes, last 5 s ago"."""
    size = f"{rejection['bytes']} bytes, " if rejection.get("bytes") else ""
    if rejection["count"] == 1:
        return f"once, {size}{duration(rejection['age_s'])} ago"
    return f"{rejection['count']} times, {size}last {duration(rejection['age_s'])} ago"


def as_sentence(text: str) -> str:
    """Adds a capital and a full stop. A first word that is a key or a file's name keeps its small letter."""
    if text.partition(" ")[0].rstrip(",").isalpha():
        text = text[0].upper() + text[1:]
    return text.removesuffix(".") + "."


def is_table(detail: object) -> bool:
    """Returns whether one of a channel's `details` is a list of rows, as that of a poll table is."""
    return isinstance(detail, list) and bool(detail) and all(isinstance(row, dict) for row in detail)
