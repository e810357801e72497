"""Holds an image's tags in some twenty bytes each, where a `Tag` and its name take several hundred."""

import functools
import json
from array import array
from collections.abc import Iterator

from gatewayd.config.tags import Tag
from gatewayd.formats.image_layout import FIRST_DATA_REGISTER

# Tags that differ only in their register, or in keys that MQTT does not use, share one `Tag` as their form.
_shared_form = functools.cache(Tag)


class PackedTags:
    def __init__(self, tags: dict[str, Tag]) -> None:
        self._names = json.dumps(list(tags))
        self._first_registers = array("H", (tag.register for tag in tags.values()))
        self._forms = tuple(map(_form_of, tags.values()))

    @property
    def names(self) -> list[str]:
        names: list[str] = json.loads(self._names)
        return names

    def __iter__(self) -> Iterator[tuple[str, Tag, range]]:
        """Yields each tag's name, form and registers. The form's own `register` means nothing."""
        for name, form, first in zip(self.names, self._forms, self._first_registers, strict=True):
            yield name, form, range(first, first + len(form.registers))


def _form_of(tag: Tag) -> Tag:
    return _shared_form(
        register=FIRST_DATA_REGISTER,
        type=tag.type,
        direction=tag.direction,
        order=tag.order,
        length=tag.length,
        scale=tag.scale,
        unit=tag.unit,
    )
