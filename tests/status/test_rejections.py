import pytest

from gatewayd.config.tags import Tag
from gatewayd.hardware.wire import RxError
from gatewayd.messages.rejections import MAX_KINDS, Rejections, RejectionTotals
from tests.rig import until
from tests.status.test_status import metrics

REJECTS_EACH_LINE = r"""
local line = gw.receive { terminator = "\n", timeout_ms = 0 }
if line then gw.reject("bad_sum", "a line has a wrong sum", "check the cable", line) end
if line == "fault" then error("gave up") end
"""


def counted(gateway, kind):
    return gateway.status("main")["rejections"].get(kind, {}).get("count")


def test_rejections_reach_status_the_metrics_and_once_the_log(gateway):
    device = gateway.channel(REJECTS_EACH_LINE)
    plc = gateway.start()
    plc.inputs(12)
    assert "nothing is wrong" in gateway.cli("status").stdout
    device.write(b"one\ntwo\n\x1b[2J\n")
    until(lambda: counted(gateway, "bad_sum") == 3)

    lines = gateway.cli("status").stdout.splitlines()
    assert lines[0] == "1 of 1 channels live"
    assert lines[1].startswith('WARNING  main: a line has a wrong sum: "\\x1b[2J" (3 times, 10 bytes, last ')
    assert lines[2].strip() == "Check the cable."
    assert any(line.startswith("  rejected    bad_sum: 3 times") for line in lines)
    samples = metrics(gateway.cli("status", "--format", "prometheus").stdout)
    assert ("rejections_total", {"channel": "main", "kind": "bad_sum"}, 3) in samples
    assert ("rejected_bytes_total", {"channel": "main", "kind": "bad_sum"}, 10) in samples
    assert gateway.log.count("a line has a wrong sum") == 1


def test_counts_go_on_across_a_fault_and_include_the_last_before_it(gateway):
    device = gateway.channel(REJECTS_EACH_LINE)
    gateway.start()
    device.write(b"one\nfault\n")
    until(lambda: gateway.status("main")["restarts"] == 1)
    gateway.wait_for("running")
    device.write(b"three\n")
    until(lambda: counted(gateway, "bad_sum") == 3)


def test_kinds_are_limited_and_nothing_goes_uncounted():
    logged, totals = [], RejectionTotals()
    for worker in ("first", "second"):
        rejections = Rejections(lambda: 0, logged.append)
        for number in range(100):
            rejections.note(f"{worker}_{number}", "cause", "cure")
        for kind, news in rejections.take_news().items():
            totals.add(kind, news)
        assert rejections.take_news() == {}
    assert len(totals.by_kind) == MAX_KINDS + 1
    assert sum(one.times for one in totals.by_kind.values()) == 200
    assert len(logged) == 2 * (MAX_KINDS + 1)


@pytest.mark.parametrize("kind", ["nil", '"Bad Sum"', 'string.rep("a", 41)'])
def test_a_kind_must_be_a_plain_word(gateway, kind):
    gateway.channel(f'gw.reject({kind}, "cause", "cure")')
    gateway.start(state="faulted")
    assert "gw.reject's kind" in until(lambda: gateway.status("main")["last_error"])["message"]


def test_bytes_lost_to_overflow_or_damaged_are_counted(desk):
    d = desk(serial={"rx_buffer": 16})
    d.arrive(b"x", RxError.PARITY)
    d.arrive(b"", RxError.BREAK)
    d.arrive(b"x" * 20)
    d.arrive(b"x" * 7)
    counts = {kind: (one.times, one.size) for kind, one in d.host.rejections.by_kind.items()}
    assert counts == {"line_error": (1, 1), "overflow": (2, 12)}
    assert len(d.logged) == 2


@pytest.mark.parametrize(("waiting", "kinds"), [(b"late", ["unasked_bytes"]), (b"\n", [])])
@pytest.mark.parametrize("request_", ['gw.ask("?", 1)', 'PortOpen():PortExchange("?", 1)'])
def test_bytes_discarded_before_a_request_are_counted(desk, request_, waiting, kinds):
    d = desk()
    d.lua("local uart = PortOpen() function PortOpen() return uart end")
    d.arrive(waiting)
    d.lua(request_)
    assert list(d.host.rejections.by_kind) == kinds


def test_each_value_that_does_not_fit_is_counted(desk):
    d = desk(tags={"level": Tag(12)})
    d.lua('gw.set("level", -1) gw.set("level", 70000) gw.set("level", nil)')
    misfit = d.host.rejections.by_kind["misfit"]
    assert (misfit.times, "70000 does not fit" in misfit.cause, len(d.logged)) == (2, True, 1)
