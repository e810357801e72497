"""Checks for `gatewayd doctor` what a port's driver can't do, and whether the bus is free from power-on."""

from collections.abc import Iterator

from gatewayd.config import pins
from gatewayd.config.gateway import Config
from gatewayd.config.serial import SerialConfig
from gatewayd.hardware import drivers
from gatewayd.status.finding import Finding, as_sentence
from gatewayd.tools.doctor.system import System

# From power-on, the Pi pulls the GPIO pins up to this number high, and the header's others low.
_LAST_PULLED_UP = 8


def pins_with_two_jobs(system: System, config: Config) -> Iterator[Finding]:
    for conflict in pins.conflicts(config, system.model):
        what, _, cure = conflict.message.rpartition("; ")
        yield Finding("error", "pin_conflict", what, as_sentence(cure))


def driver(system: System, serial: SerialConfig) -> Iterator[Finding]:
    found = system.driver_of(serial.device)
    lacks_parity = found.name == drivers.MINI_UART and serial.parity != "none"
    if lacks_parity:
        what = f'{serial.device} is the mini UART, which has no parity, but parity is "{serial.parity}"'
        yield Finding("error", "mini_uart", what, as_sentence(drivers.USE_FULL_UART))
    else:
        for one in drivers.shortcomings(found, serial.device, serial.framing):
            yield Finding("warning" if one.is_serious else "hint", one.kind, one.what, as_sentence(one.cure))
    yield from changed_polarity(system, serial)


def changed_polarity(system: System, serial: SerialConfig) -> Iterator[Finding]:
    if serial.direction == "rts" and system.driver_of(serial.device).name == drivers.MINI_UART:
        what = f'on the mini UART, direction_active = "{serial.direction_active}" is the level at the RTS pin'
        cure = "A setting that was made for gatewayd 1.0.0, where it was the opposite level, must be reversed."
        yield Finding("hint", "rts_polarity", what, cure)


def bus_at_power_on(system: System, serial: SerialConfig) -> Iterator[Finding]:
    is_high = serial.direction_active == "high"
    pin = serial.direction_pin
    if pins.switches_driver_by_rts(serial) and is_high and system.driver_of(serial.device).is_on_header:
        what = "RTS is high from boot until gatewayd opens the port, so an RS-485 driver on it holds the bus until then"
        cure = 'Put DE on GPIO 18, and set direction = "gpio"; or direction = "none" if the HAT switches itself.'
        yield Finding("hint", "bus_at_power_on", what, cure)
    if pin is not None and "Raspberry Pi" in system.model and not serial.gpio_chip:
        is_pulled_up = pin <= _LAST_PULLED_UP
        if is_pulled_up == is_high:
            what = f"GPIO {pin} is pulled {serial.direction_active} from power-on, which turns the RS-485 driver on"
            cure = "Use a pin from GPIO 18 to 27." if is_high else "Fit a 4.7 kΩ pull-up resistor, or use GPIO 5 or 6."
            yield Finding("hint", "bus_at_power_on", what, cure)
