"""Drives or reads a GPIO pin through gpiod or RPi.GPIO. The library is imported only when a pin is opened."""

import errno
import glob
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from typing import Any

from gatewayd.config.leds import HEADER_CHIPS, Library
from gatewayd.messages.account import own_user

_CURES = {
    errno.EBUSY: "something else has it: `gpioinfo` names what, so free it or choose another line",
    errno.EACCES: "add {user} to the group gpio",
    errno.EPERM: "add {user} to the group gpio",
}


class GpioError(Exception):
    """A GPIO pin can't be used. The message has the cause and the cure."""


@contextmanager
def _explained(number: int) -> Iterator[None]:
    """Turns either library's errors into a GpioError."""
    try:
        yield
    except ImportError as error:
        cure = "install gatewayd from its Debian package, which has it"
        if str(error.name).startswith("RPi"):
            cure = 'install python3-rpi.gpio, or set library = "gpiod"'
        raise GpioError(f"GPIO {number} needs {error.name}; {cure}") from None
    except OSError as error:
        cure = _CURES.get(error.errno or 0, "check the line's number").format(user=own_user())
        raise GpioError(f"GPIO {number} can't be used ({error.strerror}); {cure}") from None
    except ValueError:
        raise GpioError(f"there is no GPIO {number}; give the line's BCM number, not the pin's position") from None
    except RuntimeError as error:  # RPi.GPIO raises this for most faults.
        raise GpioError(f'GPIO {number} can\'t be used ({error}); set library = "gpiod"') from None
    except Exception as error:
        if type(error).__module__ != "lgpio":  # rpi-lgpio, which stands in for RPi.GPIO on a Pi 5, lets these through.
            raise
        raise GpioError(f'GPIO {number} can\'t be used ({error}); free the line, or set library = "gpiod"') from None


def _import(library: Library) -> Any:
    """rpi-lgpio makes a FIFO in the working directory when it is imported, and the service may not write to its own."""
    if library != "RPi.GPIO" or library in sys.modules:
        return importlib.import_module(library)
    import tempfile

    try:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            return importlib.import_module(library)
    except OSError as error:
        raise GpioError(f'the library RPi.GPIO does not start ({error}); set library = "gpiod"') from None


def _find_chip(gpiod: Any, wanted: str) -> str:
    """Returns the path of the chip that has this label or path, or of the Pi's header if `wanted` is empty."""
    paths = {}
    # A chip may have several names: Raspberry Pi OS links gpiochip4 to gpiochip0.
    for path in sorted(map(os.path.realpath, glob.glob("/dev/gpiochip*"))):
        with gpiod.Chip(path) as chip:
            paths[chip.get_info().label] = path
    if wanted.startswith("/") and os.path.realpath(wanted) in paths.values():
        return wanted
    labels = (wanted,) if wanted else HEADER_CHIPS
    for label in labels:
        if label in paths:
            return paths[label]
    cure = f"set gpio_chip to one of: {', '.join(paths)}" if paths else "remove the GPIO lines from the settings"
    raise GpioError(f"this machine has no GPIO chip {wanted or 'of a Raspberry Pi'}; {cure}")


class Pin:
    """One GPIO pin, as an input or an output. Every method but `close` may raise GpioError."""

    def __init__(
        self, number: int, output: bool, level: bool = False, chip: str = "", library: Library = "gpiod"
    ) -> None:
        """An output starts at `level`. `chip` is a label or a path, where the board is no Pi."""
        self._number = number
        self._request: Any = None  # This is gpiod's hold on the pin. It stays None with RPi.GPIO.
        with _explained(number):
            self._library = lib = _import(library)
            if library == "RPi.GPIO":
                lib.setwarnings(False)
                lib.setmode(lib.BCM)
                if output:
                    lib.setup(number, lib.OUT, initial=int(level))
                else:
                    lib.setup(number, lib.IN)
            else:
                direction = lib.line.Direction.OUTPUT if output else lib.line.Direction.INPUT
                settings = lib.LineSettings(direction=direction, output_value=lib.line.Value(int(level)))
                self._request = lib.request_lines(_find_chip(lib, chip), {number: settings}, consumer="gatewayd")

    def get(self) -> bool:
        with _explained(self._number):
            if self._request is None:
                return bool(self._library.input(self._number))
            return bool(self._request.get_value(self._number).value)

    def set(self, level: bool) -> None:
        with _explained(self._number):
            if self._request is None:
                self._library.output(self._number, int(level))
            else:
                self._request.set_value(self._number, self._library.line.Value(int(level)))

    def close(self) -> None:
        with suppress(GpioError), _explained(self._number):
            if self._request is None:
                self._library.cleanup(self._number)
            else:
                self._request.release()
