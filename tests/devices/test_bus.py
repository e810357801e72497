"""Devices on a bus, in simulated time."""

import struct

import pytest

from gatewayd.formats.modbus_codes import Rejected
from tests.modbus.bus import sealed
from tests.polling.site import table


class Unit:
    """The PLC's view of one device."""

    def __init__(self, site, name):
        self._plc = site.world.plc_of(site.world.channels["c"].config.device_units[name])
        self.good = self._plc.is_good

    def read(self, register, layout):
        return struct.unpack(layout, self._plc.read(register, struct.calcsize(layout) // 2))

    def write(self, register, layout, *values):
        self._plc.write(register, struct.pack(layout, *values))

    def refusal(self):
        try:
            self._plc.read(12, 1)
        except Rejected as rejected:
            return rejected.code
        return None


def rows(site):
    return {row["name"]: row for row in site.world.host.details["devices"]}


def requests(site):
    return [struct.unpack(">BBHH", request[:6]) for _, request in site.bus.heard]


TWO = """[channel.c.devices.a]
node = 3
tags.t = { register = 12, type = "float32", source = { table = "input", address = 100, scale = 0.5, offset = -40 } }
tags.n = { register = 14, source = { table = "input", address = 101, invalid = [0x8000] } }
tags.on = { register = 15, type = "bool", source = { table = "coil", address = 9 }, every_ms = 100 }
[channel.c.devices.b]
node = 4
unit = 40
tags.t = { register = 12, type = "float32", source = { table = "input", address = 7 } }"""


@table(TWO)
def test_each_device_has_its_own_image_and_periods(site):
    a, b = Unit(site, "a"), Unit(site, "b")
    site.nodes[3].bits[9] = 1
    yield 1.95
    assert a.read(12, ">fHH") == (10, 101, 1) and b.read(12, ">fH") == (7, 0)
    assert [a.good(15), b.good(13), b.good(14)] == [True, True, False]
    assert [requests(site).count(one) for one in ((3, 4, 100, 2), (3, 1, 9, 1), (4, 4, 7, 1))] == [2, 20, 2]
    site.nodes[3].registers[101] = 0x8000
    yield 1
    assert (a.read(14, ">H"), a.good(14), a.good(12)) == ((101,), False, True)


@table(TWO)
def test_a_device_is_refused_until_it_answers_and_while_it_is_dead(site):
    a, b = Unit(site, "a"), Unit(site, "b")
    site.nodes[4].delay_s = 0.2
    yield 0.1
    assert (a.refusal(), b.refusal()) == (None, 0x0B)
    yield 0.2
    site.nodes[4].dead = True
    yield 3.3
    assert (a.refusal(), b.refusal(), b.good(12), b.read(9000, ">HH")) == (None, 0x0B, False, (1, 2))
    assert "b: node 4 does not answer" in site.log and rows(site)["b"]["outcome"] == "timeout"
    site.nodes[4].dead, site.nodes[4].delay_s, site.nodes[4].registers[7] = False, 0.002, 8
    yield 6
    assert b.read(12, ">f") == (8,) and b.good(12) and rows(site)["b"]["problem"] == ""


@table(TWO)
def test_devices_share_their_lines_fate(site):
    b = Unit(site, "b")
    yield 0.1
    site.world.wire.plug(False)
    assert b.refusal() == 0x0B
    yield 0.1
    site.nodes[4].delay_s = 0.1
    site.world.wire.plug(True)
    yield 0.05
    assert b.refusal() == 0x0B
    yield 0.2
    assert b.good(12)
    site.world.channels["c"].worker.freeze(True)
    yield 3.7
    assert not b.good(12)
    site.world.channels["c"].worker.kill()
    assert b.refusal() == 0x04
    yield 2
    assert b.good(12)


def eight_tags():
    lines = [f't{n} = {{ register = {12 + n}, source = {{ table = "holding", address = {2 * n} }} }}' for n in range(8)]
    return "\n".join(["[channel.c.devices.a]\nnode = 1\nmax_gap = 1\n[channel.c.devices.a.tags]", *lines])


@pytest.mark.parametrize("code", [2, 3])
def test_a_refused_read_is_cut_until_only_the_missing_tag_is_bad(tmp_path, code):
    @table(eight_tags())
    def steps(site):
        node, execute = site.nodes[1], site.nodes[1].execute
        node.execute = lambda pdu: bytes([0x83, code]) if pdu[2] <= 10 < pdu[2] + pdu[4] else execute(pdu)
        a = Unit(site, "a")
        yield 0.5
        assert [a.good(12 + n) for n in range(8)] == [n != 5 for n in range(8)]
        assert a.read(12, ">8H") == (0, 2, 4, 6, 8, 0, 12, 14)
        assert rows(site)["a"]["problem"].startswith(f"t5: node 1 answers with exception 0{code}")
        assert len(site.log.splitlines()) == 1
        site.bus.heard.clear()
        yield 1
        assert len(site.bus.heard) == 4

    steps(tmp_path)


@table("""[channel.c.devices.a]
node = 1
tags.small = { register = 12, type = "int16", source = { table = "holding", address = 900, scale = 100 } }""")
def test_a_reading_that_does_not_fit_its_tag_is_bad_and_reported(site):
    yield 0.1
    assert not Unit(site, "a").good(12)
    assert 'tag "small" of device "a" is bad, as 90000 does not fit' in site.log


@table("""[channel.c.devices.a]
node = 1
tags.level = { register = 12, source = { table = "holding", address = 900, invalid = [900] } }""")
def test_a_value_that_means_no_reading_is_named(site):
    yield 0.1
    assert not Unit(site, "a").good(12) and site.rejected == {"no_reading": 1}
    assert 'tag "level" of device "a" is bad, as the device sends 0x0384' in site.log


@table("""[channel.c.devices.a]
node = 1
tags.limit = { register = 12, direction = "out", source = { table = "holding", address = 5, scale_address = 6 } }""")
def test_a_write_waits_for_the_devices_scale_factor(site):
    node = site.nodes[1]
    node.registers[6] = 0x8000
    Unit(site, "a").write(12, ">H", 50)
    yield 5
    assert (node.registers[5], rows(site)["a"]["outcome"], site.rejected) == (5, "refused", {"write_refused": 1})
    node.registers[6] = 1
    node.registers[5] = 0
    yield 5
    assert (node.registers[5], rows(site)["a"]["outcome"]) == (5, "good")
    assert [request for request in requests(site) if request[1] == 6] == [(1, 6, 5, 5)]


OUTPUTS = """[channel.c.devices.a]
node = 1
[channel.c.devices.a.tags]
rpm = { register = 12, type = "float32", direction = "out", source = { table = "holding", address = 50, scale = 0.1 } }
mode = { register = 14, direction = "out", source = { table = "holding", address = 60, bits = [4, 5] } }
run = { register = 15, type = "bool", direction = "out", source = { table = "coil", address = 7 } }"""


@table(OUTPUTS)
def test_a_write_is_converted_sent_once_and_refused_if_it_does_not_fit(site):
    a, node = Unit(site, "a"), site.nodes[1]
    a.write(12, ">H", 0x4148)
    yield 1
    assert not site.bus.heard and rows(site)["a"]["outcome"] == "waiting for the PLC"
    for value, raw, outcome in [(12.5, 125, "good"), (7000, 125, "refused"), (-1, 125, "refused"), (1, 10, "good")]:
        a.write(12, ">f", value)
        yield 2
        assert (node.registers[50], rows(site)["a"]["outcome"]) == (raw, outcome)
    assert requests(site) == [(1, 6, 50, 125), (1, 6, 50, 10)]
    assert site.rejected == {"write_refused": 2} and "the raw value 70000 does not fit uint16" in site.log


@table("""[channel.c.devices.a]
node = 1
[channel.c.devices.a.tags]
small = { register = 12, type = "byte", direction = "out", source = { table = "holding", address = 50 } }
trim.register = 13
trim.type = "sbyte"
trim.direction = "out"
trim.source = { table = "holding", address = 51, type = "int16" }""")
def test_a_value_that_fits_the_source_but_not_the_tag_is_not_sent(site):
    a = Unit(site, "a")
    a.write(12, ">Hh", 256, -129)
    yield 2
    assert not requests(site) and rows(site)["a"]["outcome"] == "refused"
    assert "256 does not fit the tag's byte" in site.log
    a.write(12, ">Hh", 255, -128)
    yield 2
    assert requests(site) == [(1, 6, 50, 255), (1, 6, 51, 0xFF80)]


@table(OUTPUTS)
def test_a_field_and_a_coil_are_written(site):
    a, node = Unit(site, "a"), site.nodes[1]
    node.registers[60] = 0xFFFF
    a.write(14, ">HH", 1, 1)
    yield 1
    assert (node.registers[60], node.bits[7]) == (0xFFDF, 1)
    a.write(14, ">H", 4)
    yield 3
    assert node.registers[60] == 0xFFDF and rows(site)["a"]["outcome"] == "refused"
    a.write(14, ">H", 2)
    yield 1
    assert node.registers[60] == 0xFFEF and rows(site)["a"]["outcome"] == "good"


@table(OUTPUTS)
def test_a_device_that_lacks_function_6_is_written_with_16(site):
    node, execute = site.nodes[1], site.nodes[1].execute
    node.execute = lambda pdu: b"\x86\1" if pdu[0] == 6 else execute(pdu)
    for value in (1, 2):
        Unit(site, "a").write(12, ">f", value)
        yield 0.1
    assert node.registers[50] == 20 and [function for _, function, _, _ in requests(site)] == [6, 16, 16]


@table("poll = [{ node = 3, address = 5, every_ms = 60000 }]\n" + TWO)
def test_devices_share_a_line_and_its_doubts_with_a_poll_table(site):
    yield 0.05
    assert site.inputs(12) == [5] and Unit(site, "b").good(12)
    site.bus.send(sealed(b"\4\4\2\0\x63"))
    yield 0.05
    assert site.good(12) and not Unit(site, "b").good(12)
    yield 0.6
    assert Unit(site, "b").good(12)
