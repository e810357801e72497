"""The Modbus/TCP client with which `gatewayd plc` and `gatewayd demo` play the PLC. Its methods raise Failure."""

import logging
import struct
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from gatewayd.config.network import Address
from gatewayd.config.tags import Tag
from gatewayd.formats.image_layout import DATA_BYTES, FIRST_DATA_REGISTER, QUALITY_BYTES, quality_mask, swapped
from gatewayd.formats.modbus_codes import MAX_READ_REGISTERS, MAX_WRITE_REGISTERS, ExceptionCode
from gatewayd.image.handshake import ENABLES, Header, Sync, pending
from gatewayd.image.quality import is_reading
from gatewayd.image.tags import plain
from gatewayd.messages.problems import Failure
from gatewayd.modbus.slave.register_map import QUALITY

_REPLY_S = 10
_POLL_S = 0.01
_MEANINGS: dict[int, str] = {
    ExceptionCode.ILLEGAL_FUNCTION: "this machine may not write; add it to modbus.allow_write",
    ExceptionCode.ILLEGAL_ADDRESS: "there is no such register, or it is read-only; `gatewayd map` lists them",
    ExceptionCode.DEVICE_FAILURE: "the script is starting or faulted; `gatewayd status` says why",
    ExceptionCode.PATH_UNAVAILABLE: "no channel or device has this unit id; check it",
    ExceptionCode.TARGET_SILENT: "the serial device is missing, or does not answer; `gatewayd doctor` says which",
}
_FORWARDED_MEANING = "if `gatewayd status` lists no refusal for it, the node itself has answered so; see its manual"


class Reading(NamedTuple):
    value: bool | float | str | None
    is_good: bool


class Client:
    def __init__(self, address: Address, unit: int, swaps: bool = True, is_forwarded: bool = False) -> None:
        """`swaps` is for a channel whose byte order is little, where a telegram's first byte is a low one."""
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # Our own messages say more.
        self._address = address
        self.unit = unit
        self._is_forwarded = is_forwarded
        self._order: Callable[[bytes], bytes] = swapped if swaps else bytes
        self._client = ModbusTcpClient(address.host, port=address.port, timeout=_REPLY_S, retries=0)

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            reply = request(*arguments, **options, device_id=self.unit)
        except (ModbusException, OSError):
            cure = "check that the daemon runs, and that this machine is in modbus.allow"
            raise Failure(f"no answer from {self._address}; {cure}") from None
        if reply.isError():
            meaning = _FORWARDED_MEANING if self._is_forwarded else _MEANINGS.get(reply.exception_code, "try again")
            raise Failure(f"exception {reply.exception_code:02X}: {meaning}")
        return reply

    def read(self, address: int, count: int, holding: bool = False) -> bytes:
        """Returns the registers, each with its high byte first."""
        read = self._client.read_holding_registers if holding else self._client.read_input_registers
        starts = range(address, address + count, MAX_READ_REGISTERS)
        replies = [self._ask(read, at, count=min(MAX_READ_REGISTERS, address + count - at)) for at in starts]
        return b"".join(value.to_bytes(2) for reply in replies for value in reply.registers)

    def read_tags(self, tags: Mapping[str, Tag]) -> dict[str, Reading]:
        """A value is good only if it was so both before and after it was read. Otherwise it may be a held one."""
        quality = self._read_quality()
        data = {name: self.read(tag.register, len(tag.registers), tag.direction == "out") for name, tag in tags.items()}
        quality &= self._read_quality()
        readings = {}
        for name, tag in tags.items():
            if tag.direction == "out":  # No register tells a client whether it has been written.
                is_good = is_reading(tag, data[name])
            else:
                is_good = bool(quality & quality_mask(tag.registers))
            readings[name] = Reading(plain(tag, data[name]), is_good)
        return readings

    def _read_quality(self) -> int:
        """Returns all the quality bits, with that of the first data register lowest."""
        return int.from_bytes(swapped(self.read(QUALITY, QUALITY_BYTES // 2)), "little")

    def write(self, address: int, data: bytes) -> None:
        values = [value for (value,) in struct.iter_unpack(">H", data)]
        for at in range(0, len(values), MAX_WRITE_REGISTERS):
            self._ask(self._client.write_registers, address + at, values[at : at + MAX_WRITE_REGISTERS])

    # The handshake.

    def _wait_for(self, condition: Callable[[int, int], bool], timeout_s: float, what: str) -> tuple[int, Header]:
        """Enables the handshake, and waits until `condition(the PLC's bits, the gateway's)` holds."""
        give_up = time.monotonic() + timeout_s
        plc_bits = int.from_bytes(self.read(0, 1, holding=True))
        if plc_bits & ENABLES != ENABLES:
            plc_bits |= ENABLES
            self.write(0, plc_bits.to_bytes(2))
        while True:
            header = Header.unpack(self.read(0, FIRST_DATA_REGISTER))
            if header.sync & ENABLES != ENABLES:
                raise Failure("this channel's script does not use the handshake; use `plc read` and `plc write`")
            if condition(plc_bits, header.sync):
                return plc_bits, header
            if time.monotonic() >= give_up:
                raise Failure(
                    f"{what} in {timeout_s:g} s; `gatewayd monitor` shows the line, and --timeout waits longer"
                )
            time.sleep(_POLL_S)

    def send(self, telegram: bytes, timeout_s: float) -> None:
        def is_free(plc_bits: int, gateway_bits: int) -> bool:
            return not pending(Sync.TX, plc_bits, gateway_bits)

        plc_bits, _ = self._wait_for(is_free, timeout_s, "the script has not taken the telegram before this one")
        self.write(FIRST_DATA_REGISTER, self._order(telegram + bytes(len(telegram) % 2)))
        self.write(0, Header(plc_bits ^ Sync.TX, len(telegram)).pack()[:8])
        self._wait_for(is_free, timeout_s, "the telegram waits, but the script has not taken it")

    def receive(self, timeout_s: float) -> bytes:
        def is_offered(plc_bits: int, gateway_bits: int) -> bool:
            return pending(Sync.RX, plc_bits, gateway_bits)

        plc_bits, header = self._wait_for(is_offered, timeout_s, "no telegram came")
        length = min(header.length, DATA_BYTES)
        telegram = self._order(self.read(FIRST_DATA_REGISTER, (length + 1) // 2))[:length]
        self.write(0, (plc_bits ^ Sync.RX).to_bytes(2))
        return telegram
