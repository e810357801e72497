"""Polls one Modbus device on a bus: the entries that read and write its tags, and its row in `gatewayd status`.

An entry is one request that takes turns on the line. The poller calls its methods, which `Entry` describes.
A device is a set of tags that the PLC reaches under one unit id. Its node is the slave on the line that holds them.
"""

import math
import struct
import sys
from typing import Any

from gatewayd.config.devices import DeviceConfig
from gatewayd.config.source import READ_FUNCTIONS
from gatewayd.engine.host import Host
from gatewayd.formats.modbus_codes import ExceptionCode
from gatewayd.image import tags
from gatewayd.modbus.master.errors import MasterError
from gatewayd.modbus.master.master import Master
from gatewayd.modbus.master.request import Request
from gatewayd.polling import conversion
from gatewayd.polling.conversion import NoScaleFactor, NoValue
from gatewayd.polling.entry import WAITING, WAITING_FOR_THE_PLC, Entry
from gatewayd.polling.planner import REASONS_TO_SPLIT, Read, SourcedTag, plan_reads, sourced_tags, split_read
from gatewayd.polling.turns import Node, Turn

# An entry's name lists at most this many of its tags.
_MAX_NAMED_TAGS = 3
_SCALE_FACTOR_RETRY_S = 1.0


class PolledDevice:
    """Holds a device's entries, and sums up their outcomes in `row`."""

    def __init__(self, host: Host, name: str, config: DeviceConfig, node: Node) -> None:
        self.host = host
        self.name = name
        self.config = config
        self.node = node
        self.image = host.device_images[name]
        self.row: dict[str, Any] = {
            "name": name,
            "node": config.node,
            "unit": config.unit_id,
            "outcome": WAITING,
            "requests": 0,
            "errors": 0,
            "reply_ms": 0,
            "problem": "",
        }
        self.entries: list[DeviceEntry] = []
        self.entries += [ReadEntry(self, read) for read in plan_reads(config)]
        self._reads_anything = bool(self.entries)
        self.entries += [WriteEntry(self, sourced) for sourced in sourced_tags(config, "out")]
        node.on_presence.append(self._show_presence)
        self._show_presence()
        self.update_row()

    def _show_presence(self) -> None:
        """Shows in the image and the row whether the device is present. If it is not, the PLC's reads are refused.

        A device is present while its node answers. One that is only written to may never be asked, so it counts as
        present until it is found dead.
        """
        is_presumed_present = not self._reads_anything and not self.node.is_dead
        is_present = self.node.is_answering or is_presumed_present
        self.image.commit()  # The PLC gets the pending values before it sees the presence change.
        self.image.set_present(is_present)
        self.row["present"] = is_present

    def update_row(self) -> None:
        """The row shows the first entry that has a problem, or else the first that is not good."""
        started = [entry for entry in self.entries if entry.outcome != WAITING_FOR_THE_PLC]
        shown = [entry for entry in started if entry.problem]
        if not shown:
            shown = [entry for entry in started if entry.outcome != "good"]
        if shown:
            self.row["outcome"] = shown[0].outcome
            self.row["problem"] = shown[0].problem
        else:
            self.row["outcome"] = "good" if started else WAITING_FOR_THE_PLC
            self.row["problem"] = ""


class DeviceEntry(Entry):
    """What a device's reads and writes have in common: a name made of their tags, and the device's row."""

    def __init__(self, device: PolledDevice, tag_names: list[str], period_s: float) -> None:
        config = device.config
        host = device.host
        more = f" and {len(tag_names) - _MAX_NAMED_TAGS} more" if len(tag_names) > _MAX_NAMED_TAGS else ""
        # The devices of one profile share this text.
        self._tag_names = sys.intern(", ".join(tag_names[:_MAX_NAMED_TAGS]) + more)
        timeout_s = (config.timeout_ms or host.config.serial.timeout_ms) / 1000
        turn = Turn(period_s, host.clock.now())
        name = f"{device.name} ({self._tag_names})"
        super().__init__(name, device.image, device.node, turn, timeout_s, config.pause_ms / 1000, device.row)
        self._device = device
        self._messages = host.master.messages
        self.problem = ""

    def _set_problem(self, problem: str) -> None:
        self.problem = problem
        self._device.update_row()

    def _show_failure(self, error: MasterError | None, problem: str) -> None:
        """Sets the problem, with the tags' names in front if the node has refused this request.

        A refusal is an exception, or a reply of an unexpected shape. Any other failure is about the whole node.
        """
        is_refusal = error is not None and error.is_refusal
        self._set_problem(f"{self._tag_names}: {problem}" if is_refusal else problem)


class ReadEntry(DeviceEntry):
    """Reads one run of addresses, and fills the tags that lie in it."""

    reads = True

    def __init__(self, device: PolledDevice, read: Read) -> None:
        super().__init__(device, [sourced.name for sourced in read.tags], read.every_ms / 1000)
        self._read = read
        self._addresses = read.addresses
        self.request = self._messages.read(self.node.id, read.function, self._addresses.start, len(self._addresses))

    def replacements(self, error: MasterError, now: float) -> list[Entry]:
        """Returns two reads of half the tags each, if the device has refused this read's range.

        A half that is refused is split in turn, until only the tags that the device lacks stay bad.
        """
        halves = split_read(self._read) if error.code in REASONS_TO_SPLIT else None
        if halves is None:
            return []
        self.fail(error, explain=False)
        parts = [ReadEntry(self._device, half) for half in halves]
        place = self._device.entries.index(self)
        self._device.entries[place : place + 1] = parts
        self._device.update_row()
        return list(parts)

    def _store(self, reply: bytes, read_at: float, lease_s: float) -> None:
        count = len(self._addresses)
        registers = struct.pack(f">{count}H", *self._messages.values(reply, count))
        for sourced in self._read.tags:
            try:
                self.image.put_tag(sourced.tag, self._converted(sourced, registers), read_at, lease_s)
            except NoValue as reason:
                self.image.set_bad(sourced.tag.registers)
                self._report_no_value(sourced, reason)
        self._set_problem("")

    def _report_no_value(self, sourced: SourcedTag, reason: NoValue) -> None:
        kind, cure = conversion.rejection_for(reason)
        cause = f'tag "{sourced.name}" of device "{self._device.name}" is bad, as {reason}'
        self._device.host.rejections.note(kind, cause, cure)

    def _converted(self, sourced: SourcedTag, registers: bytes) -> bytes:
        """Returns a tag's registers for the PLC, given the device's `registers`. Raises NoValue."""
        value = conversion.value_in(sourced.source, self._addresses.start, registers)
        data = tags.encode(sourced.tag, value)
        if data is None:
            shown = f"a text of {len(value)} bytes" if isinstance(value, bytes) else f"{value:.14g}"
            raise NoValue(f"{shown} does not fit the tag's {sourced.tag.type}")
        return data

    def _make_bad(self, error: MasterError | None, problem: str) -> None:
        for sourced in self._read.tags:
            self.image.set_bad(sourced.tag.registers)
        self._show_failure(error, problem)


class WriteEntry(DeviceEntry):
    """Writes one tag whenever the PLC changes it, and also regularly if the tag has `every_ms`."""

    writes = True
    sends_changes = True

    def __init__(self, device: PolledDevice, sourced: SourcedTag) -> None:
        every_ms = sourced.tag.every_ms
        super().__init__(device, [sourced.name], math.inf if every_ms is None else every_ms / 1000)
        self._tag_name = sourced.name
        self._tag = sourced.tag
        self._source = sourced.source
        self._plc_registers = b""  # These are the tag's registers, as the PLC has written them.
        # A single value is written with function 5 or 6. Many meters know only 15 and 16, which write several values,
        # so `replacements` changes to those when the node refuses the function.
        self._writes_several = len(self._source.addresses) > 1
        self._lacks_scale_factor = False  # The latest attempt has found no scale factor, and so has written nothing.
        self.outcome = WAITING_FOR_THE_PLC

    def follow_plc(self, now: float) -> None:
        """Prepares a write if the PLC has changed the tag.

        Nothing is sent until the PLC has written the whole tag. A register that it has not written holds zero, which
        the device may take for a command.
        """
        plc_registers = self.image.get_registers(self._tag.registers)
        if plc_registers == self._plc_registers or not self.image.all_written(self._tag.registers):
            return
        self._plc_registers = plc_registers
        try:
            self.request = self._first_request()
        except NoValue as reason:
            self._refuse(reason)
            return
        if self.outcome in (WAITING_FOR_THE_PLC, "refused"):
            self.outcome = WAITING
            self._set_problem("")
        self.turn.bring_forward(now)

    def _first_request(self) -> Request:
        """If the write needs the device's present registers, the first request reads them. Raises NoValue."""
        source = self._source
        if conversion.needs_reading(source):
            return self._messages.read(self.node.id, READ_FUNCTIONS[source.table], source.span.start, len(source.span))
        return self._write_request(b"")

    def _write_request(self, device_registers: bytes) -> Request:
        """Builds the write. `device_registers` is empty unless they had to be read first. Raises NoValue."""
        source = self._source
        value = conversion.written_value(self._tag, self._plc_registers)
        data = conversion.registers_for(source, value, source.span.start, device_registers)
        function = source.write_function(self._writes_several)
        return self._messages.write(self.node.id, function, source.address, struct.unpack(f">{len(data) // 2}H", data))

    def ask(self, master: Master, brief_s: float | None) -> bytes:
        """Sends the write. A bit field, or a value whose scale factor is in the device, needs a read before it.

        `brief_s` is a shorter timeout for the first request, or None for the usual one.
        """
        if not conversion.needs_reading(self._source):
            return super().ask(master, brief_s)
        count = len(self._source.span)
        try:
            reply = super().ask(master, brief_s)
        except MasterError as error:
            if error.kind == "unexpected" or error.code == ExceptionCode.ACKNOWLEDGE:
                # After these two errors, the poller takes a write to have arrived and does not repeat it. Here only
                # the read has been sent, so the error is changed to a kind after which the poller tries again.
                raise MasterError("corrupt", error.cause, error.cure) from None
            raise
        try:
            request = self._write_request(struct.pack(f">{count}H", *self._messages.values(reply, count)))
        except NoScaleFactor as reason:
            self._postpone(reason)
            return reply
        except NoValue as reason:
            self._refuse(reason)
            return reply
        self._lacks_scale_factor = False
        return master.ask(request)

    def _postpone(self, reason: NoScaleFactor) -> None:
        """Keeps the value for a later turn. A device may have no scale factor only while it starts."""
        if not self._lacks_scale_factor or self.outcome != "refused":
            self._report_unsent(reason, "it is sent once the device has a scale factor, so check scale_address")
        self._lacks_scale_factor = True
        self.turn.bring_forward(self._device.host.clock.now() + _SCALE_FACTOR_RETRY_S)

    def _refuse(self, reason: NoValue) -> None:
        """Reports a value that can't be sent. An older, unsent value is dropped too, as the PLC no longer wants it."""
        self.request = None
        cure = "keep the PLC's value within the device's range, or check the source's type, scale and offset"
        self._report_unsent(reason, cure)

    def _report_unsent(self, reason: NoValue, cure: str) -> None:
        cause = f'the PLC\'s value for tag "{self._tag_name}" of device "{self._device.name}" is not sent, as {reason}'
        self._device.host.rejections.note("write_refused", cause, cure)
        self.outcome = "refused"
        self._set_problem(f"{cause}; {cure}")

    def replacements(self, error: MasterError, now: float) -> list[Entry]:
        """If the node does not know the function that writes one value, this tries the one that writes several."""
        if error.code != ExceptionCode.ILLEGAL_FUNCTION or self._writes_several:
            return []
        self._writes_several = True
        self.request = self._first_request()
        self.turn.bring_forward(now)
        return [self]

    def succeed(self, reply: bytes, received_at: float, read_at: float, lease_s: float) -> None:
        if self.request and not self._lacks_scale_factor:  # Otherwise only the read has succeeded.
            super().succeed(reply, received_at, read_at, lease_s)

    def reset(self) -> None:
        if self.outcome != "refused":
            super().reset()

    def _store(self, reply: bytes, read_at: float, lease_s: float) -> None:
        self._set_problem("")

    def _make_bad(self, error: MasterError | None, problem: str) -> None:
        self._show_failure(error, problem)
