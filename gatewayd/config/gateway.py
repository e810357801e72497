"""The whole configuration, with its `[daemon]` and `[modbus]` tables."""

import os
from dataclasses import dataclass
from pathlib import Path

from gatewayd.config.channel import NAME, NO_UNIT, ChannelConfig
from gatewayd.config.credentials import Credentials
from gatewayd.config.leds import LedsConfig
from gatewayd.config.mqtt import MAX_TAG_NAME_CHARS, MqttConfig
from gatewayd.config.network import LOCAL_NETWORKS, Address, Networks, parse_address_or_off, parse_networks
from gatewayd.config.schema import Invalid, derived, key
from gatewayd.config.tls import TlsConfig
from gatewayd.formats.modbus_codes import BROADCAST


@dataclass(frozen=True)
class DaemonConfig:
    runtime_dir: Path | None = None
    state_dir: Path | None = None


@dataclass(frozen=True)
class ModbusConfig:
    listen: Address | None = key(Address("0.0.0.0", 502), parse=parse_address_or_off)  # noqa: RUF009
    allow: Networks = key(LOCAL_NETWORKS, parse=parse_networks)  # noqa: RUF009
    allow_write: Networks | None = key(None, parse=parse_networks)  # noqa: RUF009
    max_connections: int = key(32, low=1, high=512)
    idle_timeout_s: float = key(120, low=0, high=31_536_000)
    default_unit: int | None = key(None, low=1, high=254)
    tls: TlsConfig | None = None

    def __post_init__(self) -> None:
        if self.tls and self.tls.listen.port and self.tls.listen == self.listen:
            raise Invalid(("tls", "listen"), 'is also modbus.listen; use another port, or set modbus.listen = "off"')


@dataclass(frozen=True)
class Config:
    daemon: DaemonConfig
    modbus: ModbusConfig
    leds: LedsConfig
    channel: dict[str, ChannelConfig] = key({})  # noqa: RUF009
    mqtt: MqttConfig | None = None
    path: Path = derived(Path())  # noqa: RUF009

    def __post_init__(self) -> None:
        units: dict[int, str] = {}
        devices: dict[str, str] = {}
        for name, channel in self.channel.items():
            if not NAME.fullmatch(name):
                raise Invalid(("channel", name), "is no channel name; use up to 40 letters, digits, _ and -")
            _claim_units(units, name, channel)
            is_path = "://" not in channel.serial.device
            device = os.path.realpath(channel.serial.device)
            if is_path and (other := devices.setdefault(device, name)) != name:
                message = f'is also the device of channel "{other}"; a line can have only one channel'
                raise Invalid(("channel", name, "serial", "device"), message)
        if self.modbus.default_unit is not None and self.modbus.default_unit not in units:
            known = ", ".join(map(str, sorted(units)[:20]))
            cure = f"use one of {known}, or remove it" if known else "remove it"
            message = f"is {self.modbus.default_unit}, which no channel or device has; {cure}"
            raise Invalid(("modbus", "default_unit"), message)
        for name, channel in self.channel.items():
            _claim_forwarded_units(units, name, channel)
            if self.mqtt:
                _check_tag_names(name, channel)
        if not (self.modbus.listen or self.modbus.tls or self.mqtt):
            raise Invalid(("modbus", "listen"), 'is "off", so nobody gets the values; add [modbus.tls] or [mqtt]')

    @property
    def credentials(self) -> list[Credentials]:
        """The certificates, keys and passwords of TLS and of MQTT, where these are configured."""
        return [table.credentials for table in (self.modbus.tls, self.mqtt) if table]

    @property
    def default_channel(self) -> ChannelConfig | None:
        """The channel or device that unit ids 0 and 255 reach."""
        by_unit = {unit.unit: unit for channel in self.channel.values() for unit in channel.units}
        if not by_unit:
            return None
        if self.modbus.default_unit is not None:
            return by_unit[self.modbus.default_unit]
        # A device is the default only where no channel has a unit id, so that adding one does not move these ids.
        channel_units = [channel.unit for channel in self.channel.values() if channel.unit != NO_UNIT]
        return by_unit[min(channel_units) if channel_units else min(by_unit)]


def _check_tag_names(name: str, channel: ChannelConfig) -> None:
    for tags in (channel.tags, *(device.tags for device in channel.devices.values())):
        if any(len(tag) > MAX_TAG_NAME_CHARS for tag in tags):
            message = f"has a tag whose name is too long for MQTT; use at most {MAX_TAG_NAME_CHARS} characters"
            raise Invalid(("channel", name), message)


def _claim_units(owners: dict[int, str], name: str, channel: ChannelConfig) -> None:
    """Adds the unit ids of a channel and its devices to `owners`. Raises Invalid if one is taken."""
    if channel.unit != NO_UNIT:
        if channel.unit in owners:
            message = f"is {channel.unit}, as is that of {owners[channel.unit]}; give each channel its own"
            raise Invalid(("channel", name, "unit"), message)
        owners[channel.unit] = f'channel "{name}"'
    for device_name, device in channel.devices.items():
        if device.unit_id in owners:
            message = f"has unit id {device.unit_id}, as has {owners[device.unit_id]}; give one of them another unit"
            raise Invalid(("channel", name, "devices", device_name), message)
        owners[device.unit_id] = f'device "{device_name}" of channel "{name}"'


def _claim_forwarded_units(owners: dict[int, str], name: str, channel: ChannelConfig) -> None:
    """Adds the unit ids that a channel forwards to `owners`. Raises Invalid if one is taken."""
    for unit, node in channel.forward.node_by_unit.items() if channel.forward else ():
        if unit in owners and node == BROADCAST:
            message = f"is {unit}, as is the unit id of {owners[unit]}; choose one that nobody has"
            raise Invalid(("channel", name, "forward", "broadcast_unit"), message)
        if unit in owners:
            cure = "set forward.unit_offset, such as 100, so that each node gets a unit id that nobody has"
            message = f"gives node {node} the unit id {unit}, which {owners[unit]} has too; {cure}"
            raise Invalid(("channel", name, "forward", "nodes"), message)
        owners[unit] = f'{f"forwarded node {node}" if node else "the broadcast"} of channel "{name}"'
