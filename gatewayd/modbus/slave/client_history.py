"""What each client was refused, for `status` and the log.

It is kept by the client's IP address, since a client that is refused often connects again from another port.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from gatewayd.modbus.slave.refusals import Refusal

# When there are more pairs of client and kind than this, the one that was refused longest ago is forgotten.
MAX_RECORDS = 128
# A pair of client and kind is logged once, and again only if it comes back after a pause this long.
_LOG_AGAIN_AFTER_S = 600
_MAX_LOGGED_A_MINUTE = 20
# The channel itself tells the log why it is not live.
_NOT_LOGGED = ("not_live",)


@dataclass
class _Record:
    latest: Refusal
    count: int = 0
    at: float = -math.inf
    logged: set[str] = field(default_factory=set)  # This has the result of `_case_of` for each logged refusal.


class ClientHistory:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        # The key is the host and the refusal's kind. The most recent record is last.
        self._records: dict[tuple[str, str], _Record] = {}
        self._minute_ends = -math.inf
        self._logged_this_minute = 0
        self.total = 0  # This counts every refusal, also those whose records were forgotten.

    def note(self, host: str, refusal: Refusal, now: float, times: int = 1) -> None:
        """Counts a refusal, and logs it unless the log has told of the same one recently."""
        key = host, refusal.kind
        record = self._records.pop(key, _Record(refusal))
        self._records[key] = record
        if len(self._records) > MAX_RECORDS:
            oldest = next(iter(self._records))
            del self._records[oldest]
        if now - record.at >= _LOG_AGAIN_AFTER_S:
            record.logged.clear()
        record.latest = refusal
        record.at = now
        record.count += times
        self.total += times
        if _case_of(refusal) not in record.logged and refusal.kind not in _NOT_LOGGED and self._has_room_in_log(now):
            record.logged.add(_case_of(refusal))
            self._warn(_log_message(host, refusal))

    def _has_room_in_log(self, now: float) -> bool:
        """Counts one more message for this minute, and returns whether it is within the limit."""
        if now >= self._minute_ends:
            self._minute_ends = now + 60
            self._logged_this_minute = 0
        self._logged_this_minute += 1
        return self._logged_this_minute <= _MAX_LOGGED_A_MINUTE

    def report(self, connected: Collection[str], now: float) -> list[dict[str, Any]]:
        """Returns the records for `status`, with the most recent first.

        `connected` has the hosts that are connected.
        """
        return [
            {
                "host": host,
                "connected": host in connected,
                "kind": kind,
                "count": record.count,
                "age_s": round(now - record.at, 1),
                "request": record.latest.request or None,
                "exception": record.latest.exception,
                "cause": record.latest.cause,
                "cure": record.latest.cure,
            }
            for (host, kind), record in reversed(self._records.items())
        ]


def _case_of(refusal: Refusal) -> str:
    """Returns what tells refusals of one kind apart in the log.

    A client that is being set up fails in one way after another, and the log must not stop at the first cure. Only
    the few cures for TLS count, since the others quote the request, which may be a new one each time.
    """
    return refusal.cure if refusal.kind.startswith("tls_") else ""


def _log_message(host: str, refusal: Refusal) -> str:
    if refusal.kind == "not_allowed":
        return f"refused {host}; {refusal.cure}"
    answer = f", and got exception {refusal.exception:02X}" if refusal.exception else ""
    sent = f" sent {refusal.request}{answer}" if refusal.request else ""
    return f"client {host}{sent}: {refusal.cause}; {refusal.cure}"
