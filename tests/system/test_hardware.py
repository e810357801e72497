"""Direction control, line errors and LEDs on the real kernel's drivers."""

import pytest

from tests.system.image import SYSFS_LED_PIN
from tests.system.pi import eventually
from tests.system.service import BY_NEWLINE, IDLE

PIN = 17
UART_DATA, UART_CONTROL = 0x3F201000, 0x3F201030
GPIO_SET, GPIO_CLEAR = 0x3F20001C, 0x3F200028
RTS_BIT = 1 << 11  # the pin is its inverse

RS485 = {
    "kernel": 'mode = "rs485"\ndirection = "kernel"',
    "rts": 'mode = "rs485"\ndirection = "rts"',
    "gpio": f'mode = "rs485"\ndirection = "gpio"\ndirection_pin = {PIN}',
}


def direction_level(pi, direction):
    return pi.level(PIN) if direction == "gpio" else int(not pi.peek(UART_CONTROL) & RTS_BIT)


def story(writes, direction, level):
    """What an oscilloscope would show: the data, with / for a rising edge and \\ for a falling one."""
    told = ""
    for address, value in writes:
        before = level
        if address == UART_DATA:
            told += chr(value)
        elif direction == "gpio" and address in (GPIO_SET, GPIO_CLEAR) and value >> PIN & 1:
            level = int(address == GPIO_SET)
        elif direction != "gpio" and address == UART_CONTROL:
            level = int(not value & RTS_BIT)
        told += {(0, 1): "/", (1, 0): "\\"}.get((before, level), "")
    return told


@pytest.mark.parametrize(("active", "told"), [("high", "/ask\\"), ("low", "\\ask/")])
@pytest.mark.parametrize("direction", RS485)
def test_driver_is_on_for_just_the_data(pi, service, direction, active, told):
    plc = service.start(serial=f'{RS485[direction]}\ndirection_active = "{active}"', tables=BY_NEWLINE)
    service.wait_for_entry(f"({direction})")
    plc.enable()
    idle = int(active == "low")
    assert direction_level(pi, direction) == idle
    with pi.recording() as writes:
        plc.send(b"ask")
        assert pi.uart.read(3) == b"ask"
        eventually(lambda: len(story(writes(), direction, idle)) >= len(told), "the release")
        assert story(writes(), direction, idle) == told
    pi.uart.write(b"reply\n")
    assert plc.receive() == b"reply\n"


def test_auto_prefers_the_kernel(service):
    service.start(serial='mode = "rs485"')
    service.wait_for_entry("direction by the kernel")


@pytest.mark.parametrize("direction", ["rts", "gpio"])
def test_worker_killed_in_mid_send_frees_the_bus(pi, service, direction):
    # QEMU sends at once, but the driver is held for the 68 s that this takes at 150 baud.
    plc = service.start(keys='restart = "never"', serial=f"{RS485[direction]}\nbaudrate = 150")
    plc.enable()
    plc.send(bytes(1024))
    pi.uart.read(1024)
    assert direction_level(pi, direction) == 1
    pi.run(f"kill -9 {service.worker()}")
    service.wait_for_entry("stays faulted")
    assert direction_level(pi, direction) == 0


def test_break_reaches_the_script_on_a_7e1_port_that_nobody_else_can_open(pi, service):
    script = """
    uart = uart or PortOpen{baudrate = 19200, databits = 7, paritymode = port.PARITY_EVEN, charmode = true}
    local _, damage = uart:PortGetChar()
    if damage then print("damage", damage == port.ERR_BREAK_DETECTED) end
    """
    service.start(script)
    assert {"cs7", "parenb", "-parodd", "19200", "parmrk"} <= set(pi.run("stty -aF /dev/ttyAMA0").split())
    assert "busy" in pi.attempt("setpriv --reuid=gatewayd --groups=dialout stty -F /dev/ttyAMA0").stderr
    pi.uart.send_break()
    service.wait_for_entry("damage true")


def test_mini_uart_is_named_by_doctor(pi, service):
    service.configure(device="/dev/ttyS1", serial='parity = "even"')
    pi.run("systemctl stop gatewayd")
    found = pi.attempt("gatewayd doctor").stdout
    assert "mini UART, which has no parity" in found and "console" in found


def test_an_upgrade_names_the_polarity_of_rts_on_the_mini_uart(pi, service):
    service.configure(IDLE, device="/dev/ttyS1", serial='mode = "rs485"\ndirection = "rts"')
    pi.run("mv /dev/ttyS1 /dev/console-uart")  # The service must not take the port that is the guest's console.
    try:
        assert "main: on the mini UART" in pi.run("gatewayd install")
    finally:
        pi.run("systemctl stop gatewayd && mv /dev/console-uart /dev/ttyS1")


def test_scripts_led_changes_the_gpio_level_and_a_fault_blinks_red(pi, service):
    script = "local order = gw.get('order') assert(order < 2) util.SetLed('run', order == 1)"
    tables = f'[channel.main.tags]\norder = {{register = 12, direction = "out"}}\n[leds]\nrun = {PIN}\nerror = 27'
    plc = service.start(script, keys='restart = "never"', tables=tables)
    for order in (1, 0):
        plc.write(12, order)
        eventually(lambda order=order: (pi.level(PIN), pi.level(27)) == (order, 0), "the run LED")
    plc.write(12, 2)
    for level in (1, 0, 1):
        eventually(lambda level=level: pi.level(27) == level, "the error LED")


def test_led_in_sysfs(pi, service):
    service.start("util.SetLed('run')", tables='[leds]\nrun = "panel"')
    eventually(lambda: pi.level(SYSFS_LED_PIN) == 1, "the LED")
    pi.run("systemctl stop gatewayd")
    assert pi.level(SYSFS_LED_PIN) == 0


def test_scriptbasic_drives_a_gpio_line(pi, service):
    program = "WHILE 1\n  r = SETREG(501, GETREG(1, 199, 0), 200, 0)\n  SLEEP(0.2)\nWEND\n"
    line = f'[[channel.main.basic.io]]\nregister = 501\ngpio = {PIN}\ndirection = "out"'
    plc = service.start(program, path="/etc/gatewayd/main.sb", tables=line)
    for level in (1, 0):
        plc.write(0, level)
        eventually(lambda level=level: pi.level(PIN) == level, "the output")
