"""A serial device or pty, opened and set up through pyserial."""

import contextlib
import errno
import os
import termios
import time
from collections.abc import Callable
from typing import Any

import serial

from gatewayd.config.serial import Framing, Mode, SerialConfig
from gatewayd.hardware import drivers, uart
from gatewayd.hardware.direction import Direction, rts_while_sending
from gatewayd.hardware.gpio import GpioError
from gatewayd.hardware.marks import UartInput
from gatewayd.hardware.port import Port, PortLost
from gatewayd.hardware.wire import SettingRefused, Signal
from gatewayd.messages.account import own_user

_PTY_MAJORS = range(136, 144)
_BAUD_TOLERANCE = 0.03
# A USB adapter may hold bytes for a frame or two after the kernel has passed them on.
_USB_SLACK_S = 0.002
# When the port must be opened anew, other processes get this long to close their descriptors of it.
_LAST_CLOSE_S = 2
_LAST_CLOSE_POLL_S = 0.01
_SIZES = {termios.CS5: 5, termios.CS6: 6, termios.CS7: 7, termios.CS8: 8}
_PARITIES = {0: "even", termios.PARODD: "odd", uart.CMSPAR: "space", uart.CMSPAR | termios.PARODD: "mark"}

IN_USE = "another program has it open; `sudo gatewayd doctor` names it"
_OPEN_CURES = {
    errno.ENOENT: "plug it in, or correct serial.device; `gatewayd doctor` lists the ports",
    errno.EACCES: "add {user} to the port's group, usually dialout; `sudo gatewayd doctor` looks further",
    errno.EBUSY: IN_USE,
    errno.EAGAIN: IN_USE,
}
_KERNEL_MODE_WAS_ON = (
    "an earlier program had left the kernel's RS-485 mode on, and it has been turned off; "
    'if RTS switches an RS-485 driver, set mode = "rs485" and direction = "kernel"'
)


def ignored_setting(wanted: Framing, flags: int, baudrate: int | None) -> str:
    """Returns the setting that the UART did not take, with the cure, or "" if it took them all.

    `flags` and `baudrate` are the control flags and the speed as they were read back from the port.
    """
    parity = _PARITIES[flags & (termios.PARODD | uart.CMSPAR)] if flags & termios.PARENB else "none"
    use_other_port = "use a port that has it, such as the Pi's /dev/ttyAMA0 or a USB adapter"
    if parity != wanted.parity:
        use_full_uart = "The Pi's mini UART has none: add dtoverlay=disable-bt and use /dev/ttyAMA0"
        cure = use_full_uart if parity == "none" else use_other_port.capitalize()
        return f'parity "{wanted.parity}". {cure}'
    differences = {
        f"{wanted.databits} data bits": _SIZES[flags & termios.CSIZE] != wanted.databits,
        f"{wanted.stopbits} stop bits": bool(flags & termios.CSTOPB) != (wanted.stopbits == 2),
        "RTS/CTS": bool(flags & termios.CRTSCTS) != (wanted.mode == "rs232-rtscts"),
        f"{wanted.baudrate} baud": baudrate and abs(baudrate / wanted.baudrate - 1) > _BAUD_TOLERANCE,
    }
    for setting, differs in differences.items():
        if differs:
            return f"{setting}; {use_other_port}"
    return ""


def _settings(framing: Framing, is_pty: bool) -> dict[str, Any]:
    """Returns the settings under pyserial's names. A pty ignores or refuses all but the speed and the stop bits."""
    settings: dict[str, Any] = {"baudrate": framing.baudrate, "stopbits": framing.stopbits}
    if not is_pty:
        settings |= {"parity": framing.parity[0].upper(), "bytesize": framing.databits}
        settings["rtscts"] = framing.mode == "rs232-rtscts"
    return settings


def _is_pty(fd: int) -> bool:
    return os.major(os.fstat(fd).st_rdev) in _PTY_MAJORS


class _Serial(serial.Serial):
    def _reset_input_buffer(self) -> None:
        """pyserial discards waiting bytes on opening, but after a restart they may be a telegram.

        pyserial has no documented way to keep them. So pyproject.toml allows only the release that has this method,
        and `gatewayd check` tests that the bytes are kept.
        """


class Tty(Port):
    def __init__(
        self,
        config: SerialConfig,
        framing: Framing,
        held: int | None = None,
        close_copies: Callable[[], None] = lambda: None,
    ) -> None:
        """Raises PortLost.

        `held` is a descriptor by which the daemon has kept the port open. `close_copies` must have that one closed,
        and every copy of this port's own.
        """
        super().__init__(config)
        self.driver = drivers.driver_of(config.device)
        self._close_copies = close_copies
        self._framing: Framing | None = None
        self._serial = _Serial(timeout=0, exclusive=True)
        self._serial.port = config.device
        if held is not None:  # Bytes may be arriving, so the port must never have pyserial's default settings.
            self._serial.apply_settings(_settings(framing, _is_pty(held)))
            uart.unlock(held)
        if framing.mode == "rs485" and config.direction not in ("gpio", "none") and config.direction_pin is None:
            self._serial.rts = not rts_while_sending(config)
        self._open()
        self.direction = Direction(config, self.fd)
        try:
            self.apply(framing)
        except (SettingRefused, GpioError, PortLost) as error:
            self.close()
            raise PortLost(str(error)) from None
        except (OSError, termios.error):
            self.close()
            raise PortLost(f"{config.device} {self.lost}") from None

    def _open(self) -> None:
        """Raises PortLost."""
        try:
            self._serial.open()
            self.fd = self._serial.fileno()
            self.is_pty = _is_pty(self.fd)
            if not self.is_pty and uart.is_exclusive(self.fd):  # The kernel lets root open such a port.
                raise OSError(errno.EBUSY, "")
        except (OSError, termios.error, ValueError) as error:
            self._serial.close()
            number = getattr(error, "errno", None) or 0
            cure = _OPEN_CURES.get(number, "check that serial.device is a serial port").format(user=own_user())
            raise PortLost(f"can't open {self.config.device} ({os.strerror(number or errno.ENOTTY)}); {cure}") from None
        if not self.is_pty:
            uart.set_exclusive(self.fd)  # On a pty, this would outlive a killed worker.
            self.marks = UartInput(self.fd, self.driver)
        uart.undo_leftovers(self.fd)
        uart.set_low_latency(self.fd)
        # Most USB adapters' drivers can't tell whether the last bit has left.
        is_usb = not self.is_pty and uart.is_shifted_out(self.fd) is None
        self.slack_s = _USB_SLACK_S if is_usb else 0

    def _open_anew(self, mode: Mode) -> None:
        """Closes the port in every process, and opens it again. Raises PortLost.

        The PL011's driver may leave its transmitter off when RS-485 mode ends, and turns it on only at a first
        opening. The port is closed while it is still exclusive, so it opens again only after the very last close.
        """
        self._close_copies()
        self.direction.free_bus(mode)
        self.drop_output()
        self._serial.close()
        give_up_at = time.monotonic() + _LAST_CLOSE_S
        while True:
            try:
                self._open()
            except PortLost as error:
                if IN_USE not in str(error) or time.monotonic() > give_up_at:
                    raise
                time.sleep(_LAST_CLOSE_POLL_S)
            else:
                self.direction.fd = self.fd
                return

    @property
    def switch(self) -> Callable[[bool], None] | None:
        return self.direction.switch

    @property
    def switches_rts(self) -> bool:
        return self.direction.way == "rts"

    def apply(self, framing: Framing) -> None:
        before = self._framing
        if framing == before:
            return
        try:
            self._configure(framing, changes_mode=before is None or framing.mode != before.mode)
        except SettingRefused:
            if before:
                self._configure(before, changes_mode=framing.mode != before.mode)
            raise

    def _configure(self, framing: Framing, changes_mode: bool) -> None:
        # The mode comes first, since the PL011's driver drops RTS/CTS while its RS-485 mode is on.
        if changes_mode:
            self._change_mode(framing.mode)
        for name, value in _settings(framing, self.is_pty).items():
            # Reading the settings back gives a better message.
            with contextlib.suppress(termios.error, ValueError, OSError):
                if getattr(self._serial, name) != value:
                    setattr(self._serial, name, value)
        try:
            flags = self._mark_errors()
        except termios.error:
            return  # The port has just been unplugged. The next read reports that, and reopening applies the settings.
        if not self.is_pty and (ignored := ignored_setting(framing, flags, uart.baudrate(self.fd))):
            raise SettingRefused(f"{self.config.device} ignored {ignored}")
        self.char_s = 0 if self.is_pty else framing.char_s
        if self.marks:
            self.marks.has_parity = framing.parity != "none"
        self._describe(framing)
        self._framing = framing

    def _change_mode(self, mode: Mode) -> None:
        try:
            self.direction.choose(mode)
        finally:
            # Even after a refusal, the port must be able to send, and must leave the bus free when it is closed.
            if self.direction.has_left_kernel_mode:
                self._open_anew(mode)
            self.direction.free_bus(mode)

    def _describe(self, framing: Framing) -> None:
        device = self.config.device
        real = os.path.realpath(device)
        name = real if real == device else f"{device} ({real})"
        self.description = f"{name} at {framing}"
        if self.direction.way:
            self.description += f", {self.direction}"
        found = drivers.shortcomings(self.driver, device, framing)
        self.description += "".join(f"; {one.what}" for one in found if not one.is_serious)
        warnings = [f"{one.what}; {one.cure}" for one in found if one.is_serious]
        was_left_to_board = self.direction.way == "none" or not (self.direction.way or self.config.mode)
        if self._framing is None and self.direction.has_left_kernel_mode and was_left_to_board:
            warnings.append(_KERNEL_MODE_WAS_ON)
        self.warnings = warnings

    def _mark_errors(self) -> int:
        """Has the kernel mark damaged bytes, which pyserial turns off at each change. Returns the control flags.

        All other processing of the bytes is turned off, including the flags that pyserial leaves as it finds them.
        """
        settings = termios.tcgetattr(self.fd)
        settings[uart.INPUT_FLAGS] = 0 if self.is_pty else termios.INPCK | termios.PARMRK
        settings[uart.OUTPUT_FLAGS] = settings[uart.LOCAL_FLAGS] = 0
        settings[uart.CONTROL_CHARACTERS][termios.VMIN] = 1  # With this, an empty read can only mean a hang-up.
        termios.tcsetattr(self.fd, termios.TCSANOW, settings)
        return int(settings[uart.CONTROL_FLAGS])

    def set_signal(self, signal: Signal, level: bool) -> None:
        assert self._framing
        if signal == "rts" and (self.direction.way in ("kernel", "rts") or self._framing.mode == "rs232-rtscts"):
            raise SettingRefused('the line\'s mode uses RTS itself; set direction = "none" or mode = "rs232"')
        uart.set_modem_line(self.fd, termios.TIOCM_RTS if signal == "rts" else termios.TIOCM_DTR, level)

    def has_queued(self) -> bool:
        return not self.is_pty and uart.queued(self.fd) > 0

    def is_shifting(self) -> bool:
        return uart.is_shifted_out(self.fd) is False

    def drop_output(self) -> None:
        if not self.is_pty:  # On a pty, a flush would take back what the far end has not read yet.
            uart.flush(self.fd, termios.TCOFLUSH)

    def drop_input(self) -> None:
        uart.flush(self.fd, termios.TCIFLUSH)

    def leave(self) -> None:
        self.drop_output()  # Closing would otherwise wait for the output, for 30 s if CTS is off.
        self.direction.close()

    def close(self) -> None:
        if not self._serial.is_open:  # It could not be opened anew.
            self.direction.close_pin()
            return
        self.leave()
        uart.unlock(self.fd)  # The line's thread, or the daemon, may keep the file open for a moment.
        with contextlib.suppress(OSError):
            self._serial.close()
