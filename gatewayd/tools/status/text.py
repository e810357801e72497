"""Writes the daemon's status report for a person. What is wrong comes first, and the figures come after it."""

import json
import time
from collections.abc import Iterator, Sequence
from typing import Any

from gatewayd import __version__
from gatewayd.config.naming import Named
from gatewayd.messages.problems import Problem
from gatewayd.messages.text import printable
from gatewayd.status.daemon_findings import refusal_text
from gatewayd.status.device_findings import DEAD_DEVICE, device_rows
from gatewayd.status.finding import Report, how_often, is_table, subject
from gatewayd.status.units import cycle_time, duration

_LEVELS = ("error", "warning", "hint")
_MOST_REFUSALS = 20
_LABEL_WIDTH = 12
# A longer cell pushes only its own row out of line.
_WIDEST_COLUMN = 40
# A larger bus shows only the devices that have a problem, and at most this many, unless its channel is named.
_MOST_DEVICE_ROWS = 16


def as_text(status: Report, named: Named | None = None) -> list[str]:
    """If a channel or device is `named`, the status must have been narrowed to it already."""
    lines = [*_headline(status), ""]
    for name, channel in status["channels"].items():
        if named and named.device:
            lines += _device(named, channel)
        else:
            lines += _channel(name, channel, shows_all_devices=named is not None)
        lines.append("")
    if not named:
        lines += _daemon(status)
    return [printable(line).rstrip() for line in lines]


def other_version_text(status: Report) -> list[str]:
    return [
        printable(f"WARNING  daemon: it runs version {status['version']}, but {__version__} is installed"),
        "         Restart the service: `sudo systemctl restart gatewayd`. Until then, `--format json` has its report.",
    ]


def _headline(status: Report) -> Iterator[str]:
    channels = status["channels"]
    found = []
    channels_down = set()
    for name, channel in channels.items():
        for finding in channel["findings"]:
            found.append((subject(name, finding.get("device")), finding))
            if finding["level"] == "error" and finding["kind"] != DEAD_DEVICE:
                channels_down.add(name)
    found += [(finding["subject"], finding) for finding in status["findings"]]
    headline = f"{len(channels) - len(channels_down)} of {len(channels)} channels live"
    if devices := [device for channel in channels.values() for device in channel.get("devices", {}).values()]:
        headline += f", {sum(device['live'] for device in devices)} of {len(devices)} devices live"
    yield headline if found else f"{headline}; nothing is wrong"
    for name, finding in sorted(found, key=lambda pair: _LEVELS.index(pair[1]["level"])):
        yield f"{finding['level'].upper():<8} {name}: {finding['what']}"
        yield f"{'':<8} {finding['cure']}"


def _title(name: str, channel: Report) -> str:
    parts = [channel["state"]]
    if channel["unit"] is not None:
        parts.append(f"unit {channel['unit']}")
    devices = channel.get("devices")
    forward = channel.get("forward")
    if not (devices or forward) or "poll" in channel["details"]:
        parts.append(f"{channel['dialect']} {channel['script'] or 'table'}")
    if devices:
        parts.append("1 device" if len(devices) == 1 else f"{len(devices)} devices")
    if forward:
        parts.append("forwarding")
    return f"{name}: {', '.join(parts)}"


def _channel(name: str, channel: Report, shows_all_devices: bool) -> Iterator[str]:
    yield _title(name, channel)
    line = channel["line"]
    heard = "" if line["silent_s"] is None else f", last heard {duration(line['silent_s'])} ago"
    presence = "present" if channel["device_present"] else "missing"
    has_units = channel["unit"] is not None or channel.get("devices")
    sections = {
        "last error": _last_error(channel["last_error"]),
        "line": [
            f"{channel['device']} at {line['settings']}, {presence}{heard}",
            f"{channel['bytes_received']} bytes received, {channel['bytes_sent']} sent, "
            f"{channel['line_errors']} line errors, {channel['timeouts']} timeouts",
        ],
        "cycle": [
            f"every {channel['cycle_ms']:g} ms, last {cycle_time(channel['last_cycle_us'])}, "
            f"longest {cycle_time(channel['longest_cycle_us'])}",
            f"{channel['cycles']} cycles, {channel['missed_cycles']} missed, {channel['restarts']} restarts",
        ],
        "rejected": _rejection_lines(channel["rejections"]),
        "PLC": ["active" if channel["plc_active"] else "not active"] if has_units else [],
        "LEDs on": [", ".join(channel["leds"])] if channel["leds"] else [],
        "tags": _tag_table(channel["tags"]),
        "devices": _device_table(name, channel, shows_all_devices),
        "forward": _forward(channel.get("forward")),
    }
    for label, lines in sections.items():
        yield from _section(label, lines)
    for label, detail in channel["details"].items():
        if label != "devices":
            yield from _section(label, _table(detail) if is_table(detail) else [_cell(detail)])


def _forward(forward: Report | None) -> list[str]:
    if not forward:
        return []
    counts = f"{forward['requests']} requests, {forward['waiting']} waiting for the line"
    return [forward["settings"], counts, *_table(forward["clients"])]


def _device_table(name: str, channel: Report, shows_all: bool) -> list[str]:
    devices, worker_rows = channel.get("devices", {}), device_rows(channel)
    if not devices:
        return []
    rows = [
        _device_row(device_name, device, worker_rows.get(device_name, {})) for device_name, device in devices.items()
    ]
    advice = f"`gatewayd status {name}.{rows[0]['name']}` shows a device's tags."
    if shows_all or len(rows) <= _MOST_DEVICE_ROWS:
        return [*_table(rows), advice]
    failing = [row for row in rows if row["outcome"] != "good" or row["bad_tags"] or not row["live"]]
    count = f"{len(rows) - len(failing)} of {len(rows)} are good; `gatewayd status {name}` lists all."
    return [*_table(failing[:_MOST_DEVICE_ROWS]), count, advice]


def _device_row(name: str, device: Report, worker_row: Report) -> Report:
    return {
        "name": name,
        "node": device["node"],
        "unit": device["unit"],
        "live": device["live"],
        "outcome": worker_row.get("outcome"),
        "bad_tags": len(device["bad_tags"]),
        "errors": worker_row.get("errors"),
        "reply_ms": worker_row.get("reply_ms"),
        "PLC": device["plc_active"],
    }


def _device(named: Named, channel: Report) -> Iterator[str]:
    device = channel["devices"][named.device]
    profile = f", profile {device['profile']}" if device["profile"] else ""
    yield f"{named}: {'live' if device['live'] else 'not live'}, unit {device['unit']}, node {device['node']}{profile}"
    yield from _section("line", [f"{channel['device']} at {channel['line']['settings']}"])
    if row := device_rows(channel).get(str(named.device)):
        counts = f"{row['requests']} requests, {row['errors']} errors, last reply in {row['reply_ms']} ms"
        yield from _section("outcome", [f"{row['outcome']}; {counts}"])
    yield from _section("PLC", ["active" if device["plc_active"] else "not active"])
    yield from _section("tags", _tag_table(device["tags"]))


def _rejection_lines(rejections: Report) -> list[str]:
    return [f"{kind}: {how_often(rejection)}: {rejection['cause']}" for kind, rejection in rejections.items()]


def _tag_table(tags: Report) -> list[str]:
    return _table([_tag_row(name, tag) for name, tag in tags.items()])


def _last_error(error: Report | None) -> list[str]:
    if not error:
        return []
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(error["time"]))
    return [
        str(Problem(error["file"], error["line"], error["message"])),
        *(f"  {call}" for call in error["stack"]),
        f"at {when} ({duration(error['age_s'])} ago), code 0x{error['code']:08X}",
    ]


def _tag_row(name: str, tag: Report) -> Report:
    value = f'"{tag["value"]}"' if isinstance(tag["value"], str) else _cell(tag["value"])
    return {
        "name": name,
        "value": f"{value} {tag['unit']}".rstrip(),
        "quality": "good" if tag["good"] else "BAD",
        "register": f"{'input' if tag['direction'] == 'in' else 'holding'} {tag['register']}",
    }


def _daemon(status: Report) -> Iterator[str]:
    port = "with no plain port" if status["listen"] == "off" else f"on {status['listen']}"
    yield (
        f"gatewayd {status['version']} {port}, up {duration(status['uptime_s'])}, "
        f"pid {status['pid']}, {status['config']}"
    )
    yield from _section("tls", _tls(status.get("tls")))
    yield from _section("mqtt", _mqtt(status.get("mqtt")))
    yield from _section("clients", _table(status["clients"]) or ["none"])
    yield from _section("refused", _refusal_lines(status["refusals"]))
    yield from _section("rejected", _rejection_lines(status["rejections"]))


def _tls(tls: Report | None) -> list[str]:
    if not tls:
        return []
    return [
        f"{'ready' if tls['ready'] else 'not ready'} on {tls['listen']}{_expiry(tls)}",
        f"{tls['clients']} clients, {tls['handshakes']} handshakes, {tls['handshakes_failed']} failed, "
        f"{tls['handshakes_open']} open, {tls['restarts']} restarts",
    ]


def _mqtt(mqtt: Report | None) -> list[str]:
    if not mqtt:
        return []
    return [
        f"{'connected' if mqtt['ready'] else 'not connected'} to {mqtt['broker']}{_expiry(mqtt)}",
        f"{mqtt['format']} as {mqtt['topic']}, {mqtt['published']} messages, {mqtt['connections']} connections, "
        f"{mqtt['restarts']} restarts",
    ]


def _expiry(report: Report) -> str:
    expires = report["certificate_expires"]
    return time.strftime(", certificate valid until %Y-%m-%d", time.gmtime(expires)) if expires else ""


def _refusal_lines(refusals: list[Report]) -> list[str]:
    lines = [f"{refusal['host']}: {refusal_text(refusal)}" for refusal in refusals[:_MOST_REFUSALS]]
    if len(refusals) > _MOST_REFUSALS:
        lines.append(f"and {len(refusals) - _MOST_REFUSALS} older ones, which --format json lists")
    return lines


def _section(label: str, lines: Sequence[str]) -> Iterator[str]:
    for number, line in enumerate(lines):
        yield f"  {'' if number else label:<{_LABEL_WIDTH - 1}} {line}"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    return "-" if value in (None, "") else printable(str(value))


def _table(rows: Sequence[Report]) -> list[str]:
    if not rows:
        return []
    # A row's problem is left out, as it is a whole sentence that the findings have already.
    keys = list(dict.fromkeys(key for row in rows for key in row if key != "problem"))
    cells = [keys]
    cells += [[_cell(row.get(key)) for key in keys] for row in rows]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)) for row in cells]
