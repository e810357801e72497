"""Makes the reports on channels and devices that `gatewayd status`, `gatewayd reload` and systemd get."""

import time
from collections.abc import Collection
from typing import Any

from gatewayd.config.channel import ChannelConfig
from gatewayd.config.devices import DeviceConfig
from gatewayd.config.hints import reference_hint, source_reference_hint
from gatewayd.config.tags import Tag
from gatewayd.daemon.channel import Channel
from gatewayd.formats.image_layout import Led, State, quality_mask
from gatewayd.image import tags
from gatewayd.image.plc_side import PlcSide
from gatewayd.image.quality import is_reading
from gatewayd.messages.rejections import Rejection
from gatewayd.messages.text import first_few
from gatewayd.status.finding import Finding
from gatewayd.status.findings import bad_tag_names, findings

# The line for systemd names this many channels or devices that are not live, and cuts each reason at this length.
_MOST_IN_SUMMARY = 3
_LONGEST_REASON = 200


def channel_report(channel: Channel, devices: dict[str, Any], with_tags: bool = True) -> dict[str, Any]:
    """Returns a channel's part of the status, with its findings: what is wrong, and what to do about it.

    `devices` has the reports of the channel's devices. They count for the findings, but are not in the result.
    """
    state, config, image = channel.state, channel.config, channel.image
    counters = image.counters(time.monotonic())
    report = {
        "state": state.name.lower(),
        "unit": config.unit or None,
        "dialect": config.language,
        "script": str(config.script) if config.script else None,
        "driver": config.driver,
        "loaded": {"settings": config.digest, "files": channel.digests},
        "pid": channel.process.pid if channel.process else None,
        "device": config.serial.device,
        "device_present": image.present,
        "device_silent": image.device_silent,
        "device_timeout_ms": config.device_timeout_ms,
        "device_problem": channel.device_problem or None,
        "line": _line_report(channel),
        "plc_active": image.active or any(device.image.active for device in channel.devices.values()),
        "on_fault": config.on_fault,
        "restart": config.restart,
        "restarts": image.restarts,
        "cycle_ms": config.cycle_ms,
        "cycles": counters.cycles,
        "missed_cycles": counters.missed,
        "last_cycle_us": counters.last_cycle_us,
        "longest_cycle_us": counters.longest_cycle_us,
        "bytes_received": counters.received,
        "bytes_sent": counters.sent,
        "line_errors": counters.line_errors,
        "timeouts": counters.timeouts,
        "leds": [name.lower() for name, led in Led.__members__.items() if counters.leds & led],
        "last_error": _fault_report(channel),
        "tags": {name: tag_report(tag, image) for name, tag in config.tags.items()} if with_tags else {},
        "rejections": rejections_report(channel.rejections.by_kind),
        "forward": channel.forwarder.report(),
        "details": channel.details,
        "address_hints": _address_hints(config),
    }
    found = findings(config.name, {**report, "devices": devices})
    return {"findings": [finding._asdict() for finding in found], **report}


def _fault_report(channel: Channel) -> dict[str, Any] | None:
    fault = channel.fault
    if not fault:
        return None
    return {
        "file": fault.problem.file,
        "line": fault.problem.line,
        "message": fault.problem.message,
        "code": fault.problem.code,
        "stack": fault.stack,
        "time": fault.time,
        "age_s": round(max(time.time() - fault.time, 0), 1),
    }


def device_report(config: DeviceConfig, image: PlcSide) -> dict[str, Any]:
    """Returns the status of a device on a bus. Its counts of requests and errors are in its channel's `details`."""
    image.refresh(time.monotonic())
    tag_reports = {name: tag_report(tag, image) for name, tag in config.tags.items()}
    sources = {name: tag.source for name, tag in config.tags.items() if tag.source}
    hints = {name: source_reference_hint(source.address, source.table) for name, source in sources.items()}
    return {
        "unit": config.unit_id,
        "node": config.node,
        "profile": config.profile,
        "live": image.live,
        "plc_active": image.active,
        "bad_tags": bad_tag_names(tag_reports),
        "address_hints": {name: hint for name, hint in hints.items() if hint},
        "tags": tag_reports,
    }


def _line_report(channel: Channel) -> dict[str, Any]:
    health = channel.line_health
    heard_at = health.get("heard_at")
    return {
        "settings": health.get("settings", str(channel.config.serial.framing)),
        "silent_s": round(max(time.monotonic() - heard_at, 0), 1) if heard_at else None,
        **{key: health.get(key, 0) for key in ("timeouts_in_a_row", "recent_bytes", "recent_binary", "recent_damaged")},
    }


def rejections_report(by_kind: dict[str, Rejection]) -> dict[str, Any]:
    return {kind: _rejection_report(rejection) for kind, rejection in by_kind.items()}


def _address_hints(config: ChannelConfig) -> dict[str, str]:
    """Returns a hint for each poll entry whose address looks like a manual's reference, such as 40001.

    The keys are the entries' numbers, which count from 1.
    """
    hints = {str(number): reference_hint(entry.address, entry.function) for number, entry in enumerate(config.poll, 1)}
    return {number: hint for number, hint in hints.items() if hint}


def _rejection_report(rejection: Rejection) -> dict[str, Any]:
    return {
        "count": rejection.times,
        "bytes": rejection.size,
        "cause": rejection.cause,
        "cure": rejection.cure,
        "age_s": round(max(time.monotonic() - rejection.at, 0), 1),
        "lasting": rejection.is_lasting,
    }


def tag_report(tag: Tag, image: PlcSide) -> dict[str, Any]:
    registers = tag.registers
    byte_span = slice(2 * registers.start, 2 * registers.stop)
    if tag.direction == "in":  # The tag goes to the PLC.
        data = image.inputs[byte_span]
        good = bool(image.quality & quality_mask(registers))
    else:
        data = image.outputs[byte_span]
        good = image.output_is_good(registers) and is_reading(tag, data)
    return {
        "value": tags.plain(tag, data),
        "good": good,
        "unit": tag.unit,
        "direction": tag.direction,
        "register": tag.register,
    }


def line_hint(channel: Channel) -> Finding | None:
    """Returns what the line's timeouts or damaged bytes suggest, if it has any."""
    signs = ["timeouts_in_a_row", "recent_damaged"]
    if channel.config.driver:  # Every driver's device sends text, so other bytes suggest wrong settings.
        signs.append("recent_binary")
    if not any(channel.line_health.get(sign) for sign in signs):
        return None
    # A channel with devices gets no "silent" hint, because its worker logs each silent device itself.
    kinds = ("wrong_settings",) if channel.devices else ("silent", "wrong_settings")
    for finding in channel_report(channel, {}, with_tags=False)["findings"]:
        if finding["kind"] in kinds:
            return Finding(**finding)
    return None


def trouble(channel: Channel) -> str:
    """Returns why the channel does not serve live data, or "" if it does."""
    state = channel.state
    if state is State.FAULTED and channel.fault:
        return f"faulted: {channel.fault.problem}"
    if state is not State.RUNNING:
        return state.name.lower()
    if not channel.image.present:
        return f"no device: {channel.device_problem}"
    return "the device is silent" if channel.image.device_silent else ""


def summary(channels: Collection[Channel], other_problems: list[str], clients: int, address: object) -> str:
    """Returns the line that `systemctl status` shows, with what is wrong first."""
    problems = []
    silent_devices = []
    live_channels = live_devices = 0
    for channel in channels:
        if reason := trouble(channel):
            problems.append(f"{channel.config.name} {reason[:_LONGEST_REASON]}")
            continue
        live_channels += 1
        # The worker's rows are used, since refreshing hundreds of images in one go would keep the PLC waiting.
        for row in channel.details.get("devices", ()):
            if row["present"]:
                live_devices += 1
            else:
                silent_devices.append(f"{channel.config.name}.{row['name']}")
    problems = problems[:_MOST_IN_SUMMARY]
    if silent_devices:
        problems.append(f"no answer from {first_few(silent_devices, _MOST_IN_SUMMARY)}")
    problems += [problem[:_LONGEST_REASON] for problem in other_problems if problem]
    counts = [f"{live_channels} of {len(channels)} channels live"]
    if all_devices := sum(len(channel.config.devices) for channel in channels):
        counts.append(f"{live_devices} of {all_devices} devices live")
    counts.append(f"{clients} clients on {address}")
    return "; ".join([*problems, ", ".join(counts)])
