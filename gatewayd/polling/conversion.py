"""Converts between a device's raw registers and a tag's value, as the tag's `source` describes. It does no I/O.

Registers are bytes here, as on the wire with the high byte first. A coil or discrete input is one register of 0 or 1.
"""

import math
import struct

from gatewayd.config.source import BIT_TABLES, TagSource
from gatewayd.config.tags import Tag
from gatewayd.config.values import FLOAT_TYPES
from gatewayd.image.tags import FORMATS, TagValue, decode, fits, reorder, round_half_away, text_order

# SunSpec's scale factors go from -10 to 10, and 0x8000 says that there is none.
_LARGEST_POWER = 10
_NO_SCALE_FACTOR = -0x8000


class NoValue(Exception):
    """The registers hold no value, or the value fits no registers. The message says why."""


class NoReading(NoValue):
    """The device itself says that it has no reading."""


class NoScaleFactor(NoValue):
    """The register that should hold the value's scale factor does not, at least for now."""


def rejection_for(reason: NoValue) -> tuple[str, str]:
    """Returns the kind under which `status` counts a reading that gave no value, and the cure."""
    if isinstance(reason, NoReading | NoScaleFactor):
        return "no_reading", "check the device's sensor and settings and the tag's source, or remove the tag"
    return "misfit", "check the address, type, order and scale of its source, and the tag's type"


def value_in(source: TagSource, first_address: int, data: bytes) -> TagValue:
    """Returns the value in registers that were read from `first_address` on. Raises NoValue."""
    own = _registers(source.addresses, first_address, data)
    if source.length is not None:
        padded = reorder(own, text_order(source.order))[: source.length]
        text, _, _ = padded.partition(b"\0")
        return text
    raw = _raw_value(source, reorder(own, source.order))
    factor = _factor(source, first_address, data)
    if factor == 1 and source.offset == 0:
        return raw
    if isinstance(raw, int) and factor == int(factor) and source.offset == int(source.offset):
        return raw * int(factor) + int(source.offset)  # Whole numbers stay exact beyond a float's 53 bits.
    # 123 at a scale of 0.1 is 12.3, where the bare product is 12.300000000000001.
    return float(f"{raw * factor:.15g}") + source.offset


def written_value(tag: Tag, plc_registers: bytes) -> TagValue:
    """Returns the value that the PLC has written to an "out" tag. Raises NoValue."""
    value = decode(tag, plc_registers)
    if not fits(tag, plc_registers):
        raise NoValue(f"{value!r} does not fit the tag's {tag.type}")
    return value


def registers_for(source: TagSource, value: TagValue, first_address: int = 0, data: bytes = b"") -> bytes:
    """Returns the registers to write. Raises NoValue.

    If `needs_reading(source)`, then `data` is what the device holds from `first_address` on.
    """
    if isinstance(value, bytes):
        assert source.length is not None
        if len(value) > source.length:
            raise NoValue(f"{len(value)} bytes do not fit a string of {source.length}")
        return reorder(value.ljust(2 * len(source.addresses), b"\0"), text_order(source.order))
    factor = _factor(source, first_address, data)
    raw = value if factor == 1 and source.offset == 0 else (value - source.offset) / factor
    if not math.isfinite(raw):
        raise NoValue(f"{value} is not a number that can be written")
    if source.field:
        held = reorder(_registers(source.addresses, first_address, data), source.order)
        return reorder(_with_field(source, held, round_half_away(raw)), source.order)
    packed = _pack(source, raw)
    if packed in source.invalid_patterns:
        raise NoValue(f"the raw value 0x{packed.hex().upper()} is listed in `invalid`")
    return reorder(packed, source.order)


def needs_reading(source: TagSource) -> bool:
    """Whether a write must be preceded by a read, for the bits around the field or for the scale factor."""
    return bool(source.field) or source.scale_address is not None


def _registers(addresses: range, first_address: int, data: bytes) -> bytes:
    return data[2 * (addresses.start - first_address) : 2 * (addresses.stop - first_address)]


def _factor(source: TagSource, first_address: int, data: bytes) -> float:
    """Returns the source's scale, times the power of ten in its scale register if it has one. Raises NoValue."""
    if source.scale_address is None:
        return source.scale
    register = _registers(range(source.scale_address, source.scale_address + 1), first_address, data)
    power = int.from_bytes(register, signed=True)
    if power == _NO_SCALE_FACTOR:
        raise NoScaleFactor(
            f"its scale factor at address {source.scale_address} is 0x8000, which means that there is none"
        )
    if abs(power) > _LARGEST_POWER:
        raise NoScaleFactor(f"its scale factor at address {source.scale_address} is {power}, which is no power of ten")
    return float(f"{source.scale * 10.0**power:.15g}")


def _raw_value(source: TagSource, data: bytes) -> float:
    """Returns the number in `data` before it is scaled. `data` has the most significant byte first."""
    if data in source.invalid_patterns:
        raise NoReading(f"the device sends 0x{data.hex().upper()}, which is listed in `invalid`")
    if field := source.field:
        return (int.from_bytes(data) >> field.start) & ((1 << len(field)) - 1)
    if source.type.startswith("bcd"):
        if not data.hex().isdecimal():
            raise NoValue(f"0x{data.hex().upper()} is no BCD number")
        return int(data.hex())
    number: float = struct.unpack(">" + FORMATS[source.type], data)[0]
    if not math.isfinite(number):
        raise NoReading(f"the device sends {number}")
    return int(number != 0) if source.type == "bool" else number


def _with_field(source: TagSource, held: bytes, raw: int) -> bytes:
    """Returns the bytes that the device holds, with the source's bit field replaced by `raw`."""
    field = source.field
    largest = (1 << len(field)) - 1
    if not 0 <= raw <= largest:
        raise NoValue(f"the raw value {raw} does not fit {len(field)} bits")
    others = int.from_bytes(held) & ~(largest << field.start)
    return (others | (raw << field.start)).to_bytes(len(held))


def _pack(source: TagSource, raw: float) -> bytes:
    """Returns a raw value's bytes, with the most significant first. Raises NoValue if it does not fit."""
    size = 2 * len(source.addresses)
    if source.type not in FLOAT_TYPES:
        raw = round_half_away(raw)
    is_single_bit = source.table in BIT_TABLES or source.type == "bool"
    misfit = NoValue(f"the raw value {raw:.14g} does not fit {'one bit' if is_single_bit else source.type}")
    if is_single_bit and raw not in (0, 1):
        raise misfit
    if source.type.startswith("bcd"):
        if not 0 <= raw < 100**size:
            raise misfit
        return bytes.fromhex(str(raw).zfill(2 * size))
    try:
        return struct.pack(">" + FORMATS[source.type], raw)
    except (OverflowError, struct.error):
        raise misfit from None
