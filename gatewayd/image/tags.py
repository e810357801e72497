"""Converts between a tag's value and the bytes of its registers."""

import math
import struct

from gatewayd.config.tags import Tag
from gatewayd.config.values import BYTE_TYPES, Order
from gatewayd.formats.image_layout import swapped

TagValue = bool | int | float | bytes

FORMATS = {
    "bool": "H",
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}


def reorder(data: bytes, order: Order) -> bytes:
    """Converts from most significant byte first to `order`, or back: the conversion is its own inverse."""
    if order in ("CDAB", "DCBA"):
        data = data[::-1]
    return swapped(data) if order in ("CDAB", "BADC") else data


def text_order(order: Order) -> Order:
    """Returns the order that applies to text, whose registers stay in order even if its bytes are swapped."""
    return "BADC" if order in ("BADC", "DCBA") else "ABCD"


def round_half_away(number: float) -> int:
    """Rounds halves away from zero, as a scale's display does, even where dividing has left them a little short."""
    if isinstance(number, int):
        return int(number)
    fraction, whole = math.modf(number)
    if abs(fraction) >= 0.5 - 1e-9:
        whole += math.copysign(1, fraction)
    return int(whole)


def encode(tag: Tag, value: object) -> bytes | None:
    """Returns the bytes of the tag's registers for this value, or None if the value does not fit."""
    if tag.length is not None:
        if not isinstance(value, bytes) or len(value) > tag.length:
            return None
        return reorder(value.ljust(2 * len(tag.registers), b"\0"), text_order(tag.order))
    try:
        number = float(value) if isinstance(value, bytes) else value
        if not isinstance(number, int | float) or not math.isfinite(number):
            return None
        if tag.scale != 1:
            number /= tag.scale
        if tag.type == "bool":
            number = number != 0
        elif isinstance(number, float) and not tag.is_float:
            number = round_half_away(number)
        if not tag.holds(number):
            return None
        return reorder(struct.pack(">" + FORMATS[tag.register_type], number), tag.order)
    except (ValueError, OverflowError, struct.error):
        return None


def raw_number(tag: Tag, data: bytes) -> float:
    """Returns the number in the registers, before `scale` is applied."""
    number: float = struct.unpack(">" + FORMATS[tag.register_type], reorder(data, tag.order))[0]
    return number


def fits(tag: Tag, data: bytes) -> bool:
    """Returns False if the register of a byte tag holds a number that no byte can."""
    return tag.type not in BYTE_TYPES or tag.holds(raw_number(tag, data))


def decode(tag: Tag, data: bytes) -> TagValue:
    if tag.length is not None:
        return reorder(data, text_order(tag.order))[: tag.length].rstrip(b"\0")
    number = raw_number(tag, data)
    if tag.type == "bool":
        return number != 0
    # 123 at a scale of 0.1 is 12.3, where the bare product is 12.300000000000001.
    return number if tag.scale == 1 else float(f"{number * tag.scale:.15g}")


def _exact_digits(number: float) -> int:
    """Returns how many significant digits, from seven to nine, tell this float32 from its neighbours."""
    packed = struct.pack(">f", number)
    for digits in (7, 8):
        if struct.pack(">f", float(f"{number:.{digits}g}")) == packed:
            return digits
    return 9


def plain(tag: Tag, data: bytes, is_exact: bool = False) -> bool | float | str | None:
    """Returns the value for people and for JSON. NaN and the infinities become None, since JSON has none.

    A float32 is rounded to seven significant digits. With `is_exact`, it keeps more if it would otherwise change.
    """
    value = decode(tag, data)
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        digits = 17
        if tag.type == "float32":
            digits = _exact_digits(raw_number(tag, data)) if is_exact else 7
        return float(f"{value:.{digits}g}")
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
