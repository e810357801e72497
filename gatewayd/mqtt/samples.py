"""What the daemon tells the MQTT process of one image: the very values and quality that the PLC would get."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gatewayd.config.tags import Tag
from gatewayd.formats.image_layout import FIRST_DATA_REGISTER, quality_mask
from gatewayd.image import tags
from gatewayd.mqtt.packed_tags import PackedTags

LIVE = "live"
OFFLINE = "offline"


class Origin(NamedTuple):
    """A channel, or a device on its bus."""

    channel: str
    device: str | None
    tags: PackedTags


class TagReading(NamedTuple):
    name: str
    form: Tag
    value: bool | float | str | None  # This is None if the tag is bad.


class Sample(NamedTuple):
    state: str  # This is LIVE, or else a word for why the image is not live.
    inputs: bytes = b""
    input_quality: int = 0
    outputs: bytes = b""
    output_quality: int = 0  # The bits are laid out as those of the inputs.

    def as_fields(self) -> list[Any]:
        """Returns the sample in a form that JSON can carry."""
        return [self.state, self.inputs.hex(), self.input_quality, self.outputs.hex(), self.output_quality]

    @staticmethod
    def from_fields(fields: list[Any]) -> "Sample":
        state, inputs, input_quality, outputs, output_quality = fields
        return Sample(state, bytes.fromhex(inputs), input_quality, bytes.fromhex(outputs), output_quality)

    def with_quality_of(self, later: "Sample") -> "Sample":
        """Returns a later sample, in which the registers that have stayed good keep their values from this one."""
        return later._replace(
            inputs=_keeping(self.inputs, later.inputs, self.input_quality & later.input_quality),
            outputs=_keeping(self.outputs, later.outputs, self.output_quality & later.output_quality),
        )

    @property
    def health(self) -> tuple[str, int, int]:
        return self.state, self.input_quality, self.output_quality

    def good_bytes(self, is_input: bool, registers: range) -> bytes | None:
        """Returns a tag's registers, or None if it is bad."""
        if not (self.input_quality if is_input else self.output_quality) & quality_mask(registers):
            return None
        return (self.inputs if is_input else self.outputs)[2 * registers.start : 2 * registers.stop]


def _keeping(old: bytes, new: bytes, quality_bits: int) -> bytes:
    """Returns the new registers, but the old ones where a quality bit is set."""
    merged = bytearray(new)
    for bit in range(quality_bits.bit_length()):
        if quality_bits >> bit & 1:
            at = 2 * (FIRST_DATA_REGISTER + bit)
            merged[at : at + 2] = old[at : at + 2]
    return bytes(merged)


def changed_readings(origin: Origin, before: Sample | None, sample: Sample) -> Iterator[TagReading]:
    """Yields the tags whose value or quality differs from `before`, or all of them if that is None."""
    for name, form, registers in origin.tags:
        is_input = form.direction == "in"
        data = sample.good_bytes(is_input, registers)
        if before is None or data != before.good_bytes(is_input, registers):
            yield TagReading(name, form, None if data is None else tags.plain(form, data, is_exact=True))
