"""Tells whether the running daemon has applied the settings that the configuration's files hold at present."""

from pathlib import Path

from gatewayd.config.channel import ChannelConfig
from gatewayd.config.gateway import Config
from gatewayd.config.load import load
from gatewayd.daemon.client import call
from gatewayd.messages.problems import Failure, Refused
from gatewayd.status.finding import Report, subject


def as_the_daemon_names_it(config: Config, status: Report) -> Config:
    """The spelling of the file's path is part of each channel's settings, so only the daemon's can be compared."""
    path = Path(status["config"])
    return config if path == config.path else load(path)


def has_same_settings(channel: ChannelConfig, report: Report) -> bool:
    """`report` is the channel's part of the status, and is empty if the daemon has no such channel."""
    return bool(report.get("loaded", {}).get("settings") == channel.digest)


def running_status(config: Config) -> Report | None:
    """Returns the status of the daemon that runs this configuration, or None if it can't be asked."""
    try:
        return call(config.path, "status")
    except Failure:
        return None


def awaits_reload(config: Config, status: Report, unit_id: int) -> bool:
    """Whether the daemon serves this unit id by other settings than the files'. It is False if they can't be read."""
    try:
        channels = as_the_daemon_names_it(config, status).channel
    except (Failure, Refused):
        return False
    return any(
        not has_same_settings(channel, status["channels"].get(name, {}))
        for name, channel in channels.items()
        if any(unit.unit == unit_id for unit in channel.units)
    )


def has_another_unit_id(settings: ChannelConfig, status: Report) -> bool:
    """Whether the daemon gives this unit id to another channel or device."""
    channels = status["channels"]
    names_by_unit = {report["unit"]: name for name, report in channels.items()}
    for name, report in channels.items():
        devices = report.get("devices", {})  # A daemon of 1.0 may run on after an upgrade, and has no devices.
        names_by_unit |= {device["unit"]: subject(name, key) for key, device in devices.items()}
    return bool(names_by_unit.get(settings.unit, settings.name) != settings.name)
