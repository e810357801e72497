"""`gatewayd plc` plays the PLC over Modbus/TCP: it reads and writes tags or registers, and passes telegrams."""

import argparse
import contextlib
import os
import re
import struct
import sys

from gatewayd.cli.applied import awaits_reload, has_another_unit_id, running_status
from gatewayd.cli.names import named_in_configuration
from gatewayd.cli.options import DEFAULT_CONFIG, add_config_option
from gatewayd.config.channel import ChannelConfig
from gatewayd.config.gateway import Config
from gatewayd.config.load import load
from gatewayd.config.naming import plc_unit
from gatewayd.config.network import Address, parse_address
from gatewayd.config.node_list import nodes_text
from gatewayd.config.schema import suggest
from gatewayd.config.tags import Tag
from gatewayd.daemon.client import call
from gatewayd.formats.image_layout import DATA_BYTES
from gatewayd.image import tags
from gatewayd.messages.problems import Failure, UsageError
from gatewayd.messages.text import first_few, printable
from gatewayd.polling import conversion
from gatewayd.tools.plc_client import Client

EXAMPLE = """\
gatewayd plc read                   # every tag
gatewayd plc read 9020 2            # two input registers
gatewayd plc read --device bus.main power
gatewayd plc write command 1
gatewayd plc send 'SI\\r\\n'
gatewayd plc receive --channel scanner"""

_THIS_MACHINE = (None, "localhost", "127.0.0.1", "::1")
_ESCAPES = {b"r": b"\r", b"n": b"\n", b"t": b"\t", b"\\": b"\\"}


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.set_defaults(config=None)
    parser.add_argument("action", type=str.lower, choices=("read", "write", "send", "receive"))
    parser.add_argument(
        "words",
        nargs="*",
        metavar="WORD",
        help="read [TAG... | REGISTER [COUNT]]; write TAG VALUE | REGISTER VALUE...; send TEXT; receive [COUNT]",
    )
    parser.add_argument(
        "--channel", "--device", metavar="CHANNEL[.DEVICE]", help="a lone channel or device need not be named"
    )
    parser.add_argument("--host", help="another gateway's address; without -c, tags are then unknown")
    parser.add_argument("--port", type=int, help="default: the configuration's, or 502")
    parser.add_argument("--unit", type=int, help="default: the channel's or device's, or 1")
    parser.add_argument("--holding", action="store_true", help="read holding registers, not input registers")
    parser.add_argument("--hex", action="store_true", help="telegrams are hex digits, not text with \\r, \\n and \\xNN")
    parser.add_argument("--timeout", type=float, default=5, metavar="SECONDS", help="for a telegram (default: 5)")


def run(args: argparse.Namespace) -> int:
    # With only an address, the gateway is another one, whose configuration is unknown.
    has_config = args.config or not (args.host or args.port)
    config = load(args.config or DEFAULT_CONFIG) if has_config else None
    address = _address(args, config)
    settings = _unit_settings(args, config) if config else None
    unit_id = settings.unit if settings else 1
    if args.unit is not None:
        unit_id = _number(str(args.unit), "--unit", 0, 255)
    swaps_bytes = not settings or settings.byte_order == "little"
    actions = {"read": _read, "write": _write, "send": _send, "receive": _receive}
    is_forwarded = config is not None and any(unit_id in one.forwarded_units for one in config.channel.values())
    if is_forwarded and args.action in ("send", "receive"):
        raise UsageError(f"unit id {unit_id} is a forwarded node, which has no handshake; use read or write")
    known = settings.tags if settings else {}
    uses_tags = args.action in ("read", "write") and not _is_register(args.words, known)
    relies_on_files = uses_tags or args.unit is None
    if config and relies_on_files and args.host in _THIS_MACHINE and (status := running_status(config)):
        reaches_another_unit = settings and args.unit is None and has_another_unit_id(settings, status)
        if reaches_another_unit or (uses_tags and awaits_reload(config, status, unit_id)):
            _object_to_unapplied_settings(args.action)
    with contextlib.closing(Client(address, unit_id, swaps_bytes, is_forwarded)) as client:
        return actions[args.action](client, args, known)


def _object_to_unapplied_settings(action: str) -> None:
    """The files may give another unit id than the daemon uses, or give a tag other registers, type or order."""
    cause, cure = "the channel's settings have changed since the daemon read them", "run `gatewayd reload` first"
    if action != "read":  # Receiving a telegram writes its acknowledgement.
        raise Failure(f"nothing was written, as {cause}; {cure}")
    print(f"warning: {cause}, so the result may be wrong; {cure}", file=sys.stderr)


def _address(args: argparse.Namespace, config: Config | None) -> Address:
    listen = config.modbus.listen if config else Address("127.0.0.1", 502)
    if listen is None:
        raise UsageError('modbus.listen is "off", and this command has no TLS; set it to "127.0.0.1:502", and reload')
    if config and not listen.port:  # The daemon has chosen a free port.
        listen = parse_address(call(config.path, "status")["listen"])
    host = args.host or {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen.host, listen.host)
    return Address(host, _number(str(args.port or listen.port), "--port", 1, 65535))


def _unit_settings(args: argparse.Namespace, config: Config) -> ChannelConfig | None:
    """Returns the settings of the channel or device that is meant, or None for a unit id that none of them has."""
    if args.unit is not None and not args.channel:
        units = [unit for channel in config.channel.values() for unit in channel.units]
        return next((unit for unit in units if unit.unit == args.unit), None)
    named = named_in_configuration(args.channel, config.channel, "--channel")
    channel = config.channel[named.channel]
    if settings := plc_unit(channel, named.device):
        return settings
    if args.unit is not None:
        return next((unit for unit in channel.units if unit.unit == args.unit), None)
    if not channel.units:
        cure = f"give a node's unit id with --unit ({nodes_text(channel.forwarded_units)})"
        raise UsageError(f'channel "{channel.name}" only forwards; {cure}')
    names = first_few([unit.name for unit in channel.units], 5)
    raise UsageError(f'channel "{channel.name}" has only devices; name one with --device ({names}), or give its --unit')


def _number(word: str, what: str, low: int, high: int) -> int:
    with contextlib.suppress(ValueError):
        number = int(word, 16 if "x" in word.lower() else 10)
        if low <= number <= high:
            return number
    raise UsageError(f'{what} is "{printable(word)}"; give a whole number from {low} to {high}')


def _tag(name: str, known: dict[str, Tag]) -> Tag:
    if name not in known:
        raise UsageError(printable(f'there is no tag "{name}"; {suggest(name, known)}'))
    return known[name]


def _is_register(words: list[str], known: dict[str, Tag]) -> bool:
    return bool(words) and words[0] not in known and words[0][:1].isdigit()


def _read(client: Client, args: argparse.Namespace, known: dict[str, Tag]) -> int:
    words = args.words
    if not _is_register(words, known):
        return _read_tags(client, {name: _tag(name, known) for name in words or known})
    first = _number(words[0], "the register", 0, 65535)
    count = _number(" ".join(words[1:]) or "1", "the count", 1, 65536 - first)
    for register, (value,) in enumerate(struct.iter_unpack(">H", client.read(first, count, args.holding)), first):
        print(f"{register:5}  {value:5}  0x{value:04X}")
    return 0


def _read_tags(client: Client, wanted: dict[str, Tag]) -> int:
    """Prints the tags. Returns the exit status, which is 1 if a tag is bad."""
    if not wanted:
        raise UsageError("there are no tags to read; give a register, as in `gatewayd plc read 12 4`")
    readings = client.read_tags(wanted)
    for name, (value, is_good) in readings.items():
        words = [name, "=", str(value), wanted[name].unit, "" if is_good else "(bad)"]
        print(printable(" ".join(word for word in words if word)))
    return 0 if all(reading.is_good for reading in readings.values()) else 1


def _write(client: Client, args: argparse.Namespace, known: dict[str, Tag]) -> int:
    words = args.words
    if len(words) < 2:
        raise UsageError("give a tag or a register, and then the value, as in `gatewayd plc write 12 100`")
    if _is_register(words, known):
        data = b"".join((_number(word, "a value", -32768, 65535) & 0xFFFF).to_bytes(2) for word in words[1:])
        first = _number(words[0], "the register", 0, 65537 - len(words))
        _check_sources(first, data, known)
        client.write(first, data)
        return 0
    tag, word = _tag(words[0], known), " ".join(words[1:])
    if tag.direction != "out":
        raise UsageError(f'tag "{words[0]}" goes to the PLC; only one with direction = "out" can be written')
    value: object = _unescaped(word)
    if not tag.length:
        with contextlib.suppress(ValueError):  # Whole numbers stay exact beyond a float's 53 bits.
            value = int({"true": "1", "false": "0"}.get(word.lower(), word), 0)
    if (encoded := tags.encode(tag, value)) is None:
        raise UsageError(f'"{printable(word)}" does not fit a {tag.type}; give another value')
    _check_sources(tag.register, encoded, known)
    client.write(tag.register, encoded)
    return 0


def _check_sources(first: int, data: bytes, known: dict[str, Tag]) -> None:
    """Refuses a write that gives a device's tag a value which the daemon would take, but not send to the device.

    That can't be told for a tag that is written in part, or whose scale factor is in the device.
    """
    for name, tag in known.items():
        start, end = 2 * (tag.register - first), 2 * (tag.registers.stop - first)
        source = tag.source
        if tag.direction != "out" or not source or source.scale_address is not None or start < 0 or end > len(data):
            continue
        other_bits = bytes(2 * len(source.addresses))
        try:
            value = conversion.written_value(tag, data[start:end])
            conversion.registers_for(source, value, source.address, other_bits)
        except conversion.NoValue as reason:
            cure = "give another value, or check the source's type, scale and offset"
            raise UsageError(f'tag "{name}" is not written, as {reason}; {cure}') from None


def _unescaped(text: str) -> bytes:
    def byte(escape: re.Match[bytes]) -> bytes:
        return _ESCAPES.get(escape[1]) or bytes.fromhex(escape[1][1:].decode())

    return re.sub(rb"\\(x[0-9A-Fa-f]{2}|[rnt\\])", byte, os.fsencode(text))


def _send(client: Client, args: argparse.Namespace, known: dict[str, Tag]) -> int:
    text = " ".join(args.words)
    try:
        telegram = bytes.fromhex(text) if args.hex else _unescaped(text)
    except ValueError:
        raise UsageError("with --hex, give two hex digits for each byte, as in 02 41 03") from None
    if not 0 < len(telegram) <= DATA_BYTES:
        raise UsageError(f"the telegram has {len(telegram)} bytes; give 1 to {DATA_BYTES}")
    client.send(telegram, args.timeout)
    return 0


def _receive(client: Client, args: argparse.Namespace, known: dict[str, Tag]) -> int:
    for _ in range(_number(" ".join(args.words) or "1", "the count", 1, 1 << 31)):
        telegram = client.receive(args.timeout)
        as_text = telegram.decode("latin-1").encode("unicode_escape").decode()
        print(telegram.hex(" ") if args.hex else as_text, flush=True)
    return 0
