"""Finds and reads profiles, and lays each device's own keys over its profile before the configuration is built."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

from gatewayd.config.devices import Profile
from gatewayd.config.document import Document, fill_defaults
from gatewayd.config.schema import Built, KeyPath, dotted, suggest
from gatewayd.messages.account import own_user
from gatewayd.messages.problems import Refused
from gatewayd.messages.text import printable
from gatewayd.system.shipped import shipped


class LoadedProfile(NamedTuple):
    profile: Profile
    tree: dict[str, Any]  # These are the keys as the file has them.


def built_in_profiles() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("scripts", "profiles").glob("*.toml"))}


def read_profile(path: Path) -> LoadedProfile:
    """Reads and checks a profile. Raises Refused for a mistake in it."""
    document = Document(path)
    return LoadedProfile(document.build(Profile), document.tree)


def apply_profiles(document: Document, at: KeyPath, channel: dict[str, Any]) -> None:
    """Fills in a channel's table from its devices' profiles, in place. Raises Refused for a user's mistake."""
    devices = channel.get("devices")
    if not isinstance(devices, dict):
        return
    loaded: dict[Path, LoadedProfile] = {}
    # For each setting of the line, this has the values that the profiles give it, each with a device's name.
    line_defaults: dict[str, dict[Any, str]] = {}
    for name, device in devices.items():
        if not isinstance(device, dict):
            continue
        device_at = (*at, "devices", name)
        if not isinstance(device.get("profile"), str):
            if "only" in device:
                message = f"{dotted(device_at)}.only picks tags from a profile; add a profile, or remove it"
                raise Refused(document.problem((*device_at, "only"), message))
            continue
        path = _profile_path(document, (*device_at, "profile"), device["profile"])
        if path not in loaded:
            loaded[path] = read_profile(path)
        _lay_over(document, device_at, device, loaded[path])
        for setting, value in dataclasses.asdict(loaded[path].profile.serial).items():
            if value is not None:
                line_defaults.setdefault(setting, {}).setdefault(value, name)
    _apply_line_defaults(document, (*at, "serial"), channel.get("serial"), line_defaults)


def _profile_path(document: Document, at: KeyPath, name: str) -> Path:
    if name.lower().endswith(".toml"):
        path = document.place(at)[0].absolute().parent / name
        if "\0" in name or not os.path.isfile(path):
            cure = f"check the path, which starts at this file's folder, and that {own_user()} may read it"
            raise Refused(document.problem(at, f"{dotted(at)}: there is no file {printable(str(path))}; {cure}"))
        return path
    known = built_in_profiles()
    if name.strip().lower() not in known:
        cure = f"{suggest(name[:60], known)} (a file of your own must end in .toml)"
        raise Refused(document.problem(at, f'{dotted(at)} "{printable(name[:60])}" is unknown; {cure}'))
    return known[name.strip().lower()]


def _lay_over(document: Document, at: KeyPath, device: dict[str, Any], loaded: LoadedProfile) -> None:
    profile = loaded.profile
    for setting in ("pause_ms", "max_registers", "max_gap"):
        device.setdefault(setting, getattr(profile, setting))
    own_tags = device.get("tags", {})
    if not isinstance(own_tags, dict):
        return
    for name, keys in own_tags.items():
        if name in profile.tags and isinstance(keys, dict):
            fill_defaults(keys, loaded.tree["tags"][name])
        elif isinstance(keys, dict) and "register" not in keys:
            message = f'the profile "{device["profile"]}" has no tag "{name}"; {suggest(name, profile.tags)}'
            raise Refused(document.problem((*at, "tags", name), message))
    # The devices of one profile share the tags that they do not change, which keeps a full bus small and quick to load.
    if not own_tags and "only" not in device:
        device["tags"] = Built(profile.tags)
        return
    wanted = _wanted_tags(document, (*at, "only"), device.get("only"), profile)
    device["tags"] = {name: Built(profile.tags[name]) for name in wanted} | own_tags


def _wanted_tags(document: Document, at: KeyPath, only: Any, profile: Profile) -> list[str]:
    if not isinstance(only, list) or not only:
        return list(profile.tags)
    for name in only:
        if isinstance(name, str) and name not in profile.tags:
            message = f'{dotted(at)} has "{name[:60]}", which is no tag of the profile; {suggest(name, profile.tags)}'
            raise Refused(document.problem(at, message))
    return [name for name in profile.tags if name in only]


def _apply_line_defaults(document: Document, at: KeyPath, serial: Any, defaults: dict[str, dict[Any, str]]) -> None:
    if not isinstance(serial, dict):
        return
    for setting, devices_by_value in defaults.items():
        if setting in serial:
            continue
        if len(devices_by_value) > 1:
            values = " and ".join(f'{value} for "{name}"' for value, name in devices_by_value.items())
            cure = f"set all the devices to one value, and write it as {setting} in [{dotted(at)}]"
            raise Refused(document.problem(at, f"the profiles' default {setting} differs: {values}; {cure}"))
        serial[setting] = next(iter(devices_by_value))
