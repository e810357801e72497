"""A script's access to its channel's tags."""

from collections.abc import Callable

from gatewayd.config.channel import ChannelConfig
from gatewayd.config.tags import Tag
from gatewayd.image.script_side import ScriptSide
from gatewayd.image.tags import TagValue, decode, encode, fits
from gatewayd.messages.rejections import Rejections


def _misfit(name: str, tag: Tag, value: object) -> str:
    """Returns the message for a value that does not fit its tag."""
    shown = "the value"
    if isinstance(value, bytes):
        shown = f'"{value[:40].decode(errors="backslashreplace")}"'
    elif isinstance(value, float | int):
        shown = f"{value:.14g}"
    room = f"a string of {tag.length} bytes" if tag.length else tag.type
    if tag.scale != 1:
        room += f" at a scale of {tag.scale}"
    return f'tag "{name}" is bad, as {shown} does not fit {room}; check what the script sets, or change the tag'


class Tags:
    """Sets and gets tags by name. The caller must make sure that a name is a key of `config`."""

    def __init__(
        self,
        image: ScriptSide,
        channel: ChannelConfig,
        now: Callable[[], float],
        warn: Callable[[str], None],
        rejections: Rejections,
    ) -> None:
        self._image = image
        self._now = now
        self._warn = warn
        self._rejections = rejections
        self._misfits: set[str] = set()
        self.config = channel.tags
        self._set_at: dict[str, float] = {}
        self.on_set: Callable[[str], None] | None = None  # This is told of each tag that has been set, good or bad.

    def set(self, name: str, value: object, read_at: float | None = None) -> bool:
        """Sets an "in" tag. None, an `invalid` value or one that does not fit makes it bad, and returns False.

        The value's age counts from `read_at`, or else from now.
        """
        is_good = self._put(name, value, read_at)
        if self.on_set:
            self.on_set(name)
        return is_good

    def _put(self, name: str, value: object, read_at: float | None) -> bool:
        tag = self.config[name]
        data = encode(tag, value)
        if data is None:
            self._image.set_bad(tag.registers)
            if value is not None:
                self.note_misfit(name, _misfit(name, tag, value))
            return False
        self._set_at[name] = now = self._now()
        return self._image.put_tag(tag, data, now if read_at is None else read_at)

    def note_misfit(self, name: str, message: str) -> None:
        """Counts a value that does not fit. The first such value for each tag is logged too."""
        self._rejections.note_message("misfit", message)
        if name not in self._misfits:
            self._misfits.add(name)
            self._warn(message)

    def get(self, name: str) -> tuple[TagValue, bool]:
        """Returns a tag's value and whether it is good. An "out" tag is good once written, until the PLC is lost."""
        tag = self.config[name]
        if tag.direction == "out":
            data = self._image.get_registers(tag.registers)
            is_present = self._image.written(tag.registers) and not self._image.plc_lost
            return decode(tag, data), is_present and fits(tag, data)
        return decode(tag, self._image.drafted(tag.registers)), self._image.is_good(tag.registers, self._now())

    def retract(self, since: float) -> None:
        """Makes the tags bad that were set at this time or later, as the replies behind them are in doubt."""
        for name, set_at in self._set_at.items():
            if set_at >= since:
                self._image.retract(self.config[name].registers)
