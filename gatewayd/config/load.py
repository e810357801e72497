"""Reads the configuration: the main file, conf.d, the drivers' defaults and the variable files."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from gatewayd.config.channel import NO_UNIT, ChannelConfig, Value, Variable
from gatewayd.config.document import Document, fill_defaults
from gatewayd.config.driver_vars import check_driver_vars
from gatewayd.config.gateway import Config
from gatewayd.config.profiles import apply_profiles
from gatewayd.config.program_kinds import suffixes
from gatewayd.config.schema import Built, KeyPath, dotted, suggest
from gatewayd.config.serial import SerialConfig
from gatewayd.messages.account import own_user
from gatewayd.messages.problems import Problem, Refused, UsageError
from gatewayd.messages.text import printable
from gatewayd.system.shipped import shipped

MAX_FILES = 64
MAX_CHANNELS = 64


def drivers() -> list[str]:
    return sorted(path.stem for path in shipped("scripts", "drivers").glob("*.toml"))


def scale_formats() -> list[str]:
    """Returns the values that `vars.Scale.format` may have for the driver "scale"."""
    return list(Document(shipped("scripts", "drivers", "scale.toml")).tree["known_vars"]["Scale"]["format"])


def read_document(path: Path, extra: Path | None = None) -> Document:
    """Reads the main file, and merges conf.d and any `extra` file into it. Raises Refused for a user's mistake."""
    document = Document(path)
    folder = path.parent / "conf.d"
    try:
        names = sorted(os.listdir(folder)) if folder.is_dir() else []
    except OSError as error:
        raise Refused(Problem(str(folder), 0, f"{error.strerror}; let {own_user()} list the folder")) from None
    names = [name for name in names if name.lower().endswith(".toml") and not name.startswith(".")]
    if len(names) > MAX_FILES:
        raise Refused(Problem(str(folder), 0, f"this holds more than {MAX_FILES} files; join some of them"))
    for name in names:
        document.add(folder / name)
    if extra:
        document.add(extra)
    return document


def load(path: Path, extra: Path | None = None) -> Config:
    """Reads and checks the whole configuration. Raises Refused for a user's mistake."""
    document = read_document(path, extra)
    tables = document.tree.get("channel")
    if isinstance(tables, dict):
        if len(tables) > MAX_CHANNELS:
            message = f"there are more than {MAX_CHANNELS} channels; share them among several daemons"
            raise Refused(document.problem(("channel",), message))
        for name, table in tables.items():
            apply_driver(document, ("channel", name), table)
            apply_devices(document, ("channel", name), table)
    config = document.build(Config)
    if not config.channel:
        message = "there is no channel; add a [channel.NAME] table, or let `gatewayd new` write one"
        raise Refused(document.problem((), message))
    channels = {name: complete(document, ("channel", name), channel) for name, channel in config.channel.items()}
    return replace(config, channel=channels, path=path.absolute())


def apply_driver(document: Document, at: KeyPath, table: Any) -> None:
    """Lays a channel's table over its driver's script, tags and other defaults, before the table is built."""
    if not isinstance(table, dict) or not isinstance(table.get("driver"), str):
        return
    name = table["driver"] = table["driver"].strip().lower()
    key = (*at, "driver")
    if name not in drivers():
        raise Refused(document.problem(key, f'{dotted(key)} "{name}" is unknown; {suggest(name, drivers())}'))
    if "script" in table:
        raise Refused(document.problem(key, f"{dotted(at)} has both a driver and a script; remove one"))
    defaults = shipped("scripts", "drivers", f"{name}.toml")
    tree = Document(defaults).tree
    check_driver_vars(document, (*at, "vars"), table.get("vars"), tree.pop("known_vars", {}))
    own_tags = table["tags"] if isinstance(table.get("tags"), dict) else {}
    for tag, keys in own_tags.items():
        if tag not in tree["tags"] and isinstance(keys, dict) and "register" not in keys:
            message = f'the driver "{name}" has no tag "{tag}"; {suggest(tag, tree["tags"])}'
            raise Refused(document.problem((*at, "tags", tag), message))
    fill_defaults(table, {"script": str(defaults.with_suffix(".lua")), **tree})


def apply_devices(document: Document, at: KeyPath, table: Any) -> None:
    """Fills in the devices' profiles, before the table is built.

    A channel that has only devices, or only forwards, gets no unit id.
    """
    if not isinstance(table, dict):
        return
    if table.get("devices"):
        apply_profiles(document, at, table)
    if (table.get("devices") or "forward" in table) and not table.keys() & {"poll", "script", "driver"}:
        table.setdefault("unit", Built(NO_UNIT))


def complete(document: Document, at: KeyPath, channel: ChannelConfig) -> ChannelConfig:
    """Checks that a built channel's files exist, and returns the channel with its derived fields filled in."""
    files: dict[KeyPath, Path | None] = {("script",): channel.script, ("vars_file",): channel.vars_file}
    files |= {("tags", name, "script"): tag.script for name, tag in channel.tags.items()}
    for key, path in files.items():
        if path and not os.path.isfile(path):
            cure = f"check the path, which starts at this file's folder, and that {own_user()} may read it"
            if not str(path).isprintable():
                cure = "write the path with /, since \\ starts an escape"
            message = f"{dotted((*at, *key))}: there is no file {printable(str(path))}; {cure}"
            raise Refused(document.problem((*at, *key), message))
    serial = channel.serial
    if re.fullmatch(r"(?i)\s*|com\d+:?", serial.device):
        key = (*at, "serial", "device")
        cure = 'write a path such as "/dev/serial0"; `gatewayd new --list` shows the ports'
        raise Refused(document.problem(key, f'{dotted(key)} is "{serial.device}", which is no port on Linux; {cure}'))
    if "://" not in serial.device:
        folder = document.place((*at, "serial", "device"))[0].absolute().parent
        serial = replace(serial, device=str(folder / serial.device))
    return replace(channel, name=str(at[-1]), serial=serial, variables=_variables(document, at, channel))


def _variables(document: Document, at: KeyPath, channel: ChannelConfig) -> tuple[Variable, ...]:
    found: dict[tuple[str, str], Variable] = {}
    if channel.vars_file:
        from gatewayd.config.variables import read_variables

        for variable in read_variables(channel.vars_file, channel.encoding):
            found[variable.table, variable.name] = variable
    table_ids = {variable.table: variable.table_id for variable in found.values()}
    for table, values in channel.vars.items():
        for name, value in values.items():
            try:
                declared = found.get((table, name), Variable(table, table_ids.get(table), name, None, value))
                found[table, name] = _overridden(declared, value)
            except ValueError as error:
                key = (*at, "vars", table, name)
                raise Refused(document.problem(key, f"{dotted(key)} does not fit vars_file; write {error}")) from None
    return tuple(found.values())


def _overridden(variable: Variable, value: Value) -> Variable:
    """Returns the variable with a new value, or raises ValueError with a description of what would fit."""
    if isinstance(variable.value, bool):
        if value not in (0, 1):
            raise ValueError("true or false")
        value = bool(value)  # The XML writes false as 0, which Lua would take for true.
    elif isinstance(variable.value, str):
        if not isinstance(value, str):
            raise ValueError("text in quotes")
    elif isinstance(value, bool | str):
        raise ValueError("a number, without quotes")
    elif not variable.low <= value <= variable.high:
        raise ValueError(f"a number from {variable.low} to {variable.high}")
    return variable._replace(value=value)


def lone_script(script: Path, dialect: str | None = None, encoding: str | None = None) -> ChannelConfig:
    """Returns a channel with default settings, for a script that is named on the command line."""
    if not dialect and script.suffix.lower() not in suffixes():
        raise UsageError(f"{script}: the name ends in none of {', '.join(suffixes())}; add --dialect")
    return ChannelConfig(SerialConfig(""), script=script, dialect=dialect, encoding=encoding, name=script.stem)
