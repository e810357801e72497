"""Drives the LEDs from the channels' states."""

import contextlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from gatewayd.config import pins
from gatewayd.config.gateway import Config
from gatewayd.config.leds import LedsConfig
from gatewayd.formats.image_layout import Led, State
from gatewayd.hardware import gpio
from gatewayd.image.plc_side import PlcSide
from gatewayd.messages.account import own_user
from gatewayd.system.loop import Loop, Timer

SYSFS = Path("/sys/class/leds")

_TICK_S = 0.05
_BLINK_S = 0.5


class _SysfsLed:
    """An LED in /sys/class/leds. Its trigger, such as the SD card's activity, is off until `close` restores it."""

    def __init__(self, name: str) -> None:
        self._folder = SYSFS / name
        self._max_brightness = (self._folder / "max_brightness").read_text().strip()
        self._trigger = "none"
        with contextlib.suppress(FileNotFoundError):
            chosen = re.search(r"\[(.*?)\]", (self._folder / "trigger").read_text())
            self._trigger = chosen[1] if chosen else "none"
            (self._folder / "trigger").write_text("none")

    def set(self, level: bool) -> None:
        (self._folder / "brightness").write_text(self._max_brightness if level else "0")

    def close(self) -> None:
        with contextlib.suppress(OSError):
            (self._folder / "trigger").write_text(self._trigger)


def open_led(config: LedsConfig, led: int | str) -> gpio.Pin | _SysfsLed:
    """Opens one of the table's LEDs. Raises OSError or GpioError."""
    if isinstance(led, str):
        return _SysfsLed(led)
    return gpio.Pin(led, True, config.active_low, config.gpio_chip, config.library)


def explain_failure(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}; check its name in {SYSFS}, and that {own_user()} may write there"
    return str(error)


class _Panel:
    """The LEDs of one table in the configuration. They show the state of all channels that share that table."""

    def __init__(self, config: LedsConfig, warn: Callable[[str], None]) -> None:
        self._config = config
        self._warn = warn
        self.images: list[PlcSide] = []
        self._leds: dict[str, gpio.Pin | _SysfsLed] = {}
        self._shown: dict[str, bool] = {}
        self._traffic = {"rx": 0, "tx": 0}
        self._logged_reasons: set[str] = set()
        for role, led in config.by_role.items():
            try:
                self._leds[role] = open_led(config, led)
            except (OSError, gpio.GpioError) as error:
                self._warn_of_failure(role, error)

    def _warn_of_failure(self, role: str, error: Exception) -> None:
        why = explain_failure(error)
        if why not in self._logged_reasons:  # A missing chip is one fault, however many LEDs it has.
            self._logged_reasons.add(why)
            self._warn(f"the {role} LED stays dark: {why}")

    def tick(self, now: float) -> None:
        wanted = dict.fromkeys(self._leds, False)
        traffic = {"rx": 0, "tx": 0}
        for image in self.images:
            image.refresh(now)
            counters = image.counters(now)
            traffic["rx"] += counters.received
            traffic["tx"] += counters.sent
            if image.state is State.RUNNING:
                wanted |= {name.lower(): True for name, led in Led.__members__.items() if counters.leds & led}
        if any(image.state is not State.RUNNING for image in self.images):
            is_blink_on = now % (2 * _BLINK_S) < _BLINK_S
            wanted |= {"run": False, "error": is_blink_on}
        # A traffic LED is lit if its counter has moved since the last tick.
        wanted |= {role: count != self._traffic[role] for role, count in traffic.items()}
        self._traffic = traffic
        self._show(wanted)

    def _show(self, wanted: Mapping[str, bool]) -> None:
        for role, led in list(self._leds.items()):
            if wanted[role] != self._shown.get(role):
                self._shown[role] = wanted[role]
                try:
                    led.set(wanted[role] != self._config.active_low)
                except (OSError, gpio.GpioError) as error:
                    self._leds.pop(role).close()
                    self._warn_of_failure(role, error)

    def close(self) -> None:
        self._show(dict.fromkeys(self._leds, False))
        for led in self._leds.values():
            led.close()


class Leds:
    def __init__(self, loop: Loop, warn: Callable[[str], None]) -> None:
        self._loop = loop
        self._warn = warn
        self._panels: dict[LedsConfig, _Panel] = {}
        self._timer: Timer | None = None
        self._conflicts: list[pins.Conflict] = []  # The log has been told of these.

    def configure(self, config: Config, images: Mapping[str, PlcSide]) -> None:
        """Opens and closes LEDs to match the configuration. It is called at the start, and after each reload."""
        conflicts = pins.conflicts(config, pins.board_model())
        for conflict in conflicts:
            if conflict not in self._conflicts:
                self._warn(conflict.message)
        self._conflicts = conflicts
        images_by_table: dict[LedsConfig, list[PlcSide]] = {}
        for image in images.values():
            leds = image.config.leds or config.leds
            if leds.by_role:
                images_by_table.setdefault(leds, []).append(image)
        for leds in self._panels.keys() - images_by_table:
            self._panels.pop(leds).close()
        for leds, table_images in images_by_table.items():
            if leds not in self._panels:
                self._panels[leds] = _Panel(leds, self._warn)
            self._panels[leds].images = table_images
        if self._panels and not self._timer:
            self._timer = self._loop.every(_TICK_S, self.tick)

    def tick(self) -> None:
        for panel in self._panels.values():
            panel.tick(self._loop.now)

    def close(self) -> None:
        while self._panels:
            self._panels.popitem()[1].close()
