"""Meters on a bus: a round beside the wire's time, and what a full bus of 247 costs beside a small one."""

import contextlib
import itertools
import multiprocessing
import os
import select
import statistics
import struct
import time
from typing import NamedTuple

from gatewayd.config.load import load
from gatewayd.config.profiles import built_in_profiles
from gatewayd.daemon.client import call
from gatewayd.polling.planner import plan_reads
from tests.bench.footprint import cpu_s, pss_mb
from tests.bench.parts import gateway_in
from tests.bench.rows import Row
from tests.bench.stalls import AS_A_SERVICE, reading_clients, slowest_ms, slowest_row
from tests.modbus.bus import sealed
from tests.rig import PATIENCE_S, until

METERS_IN_A_ROUND = 32
SMALL_BUS, FULL_BUS = 31, 247
# These are the meters' usual speed, and the highest that most of them have.
USUAL_BAUDRATE, HIGH_BAUDRATE = 9600, 38400
# The cost of one device may be this many times higher on the full bus than on the small one.
LINEAR = 1.25
STATUS_CALLS = 21
REPEATS = 3
IDLE_S = 10
_ONCE_AN_HOUR_MS = 3_600_000
_REQUEST_BYTES = 8
_SPIN_S = 0.0003
# A bus of one make has this profile, which is the one with the most tags.
_LARGEST_PROFILE = "eastron-sdm630"


def add_meters(gateway, count, profiles, baudrate, keys):
    """Adds meters at the nodes from 1 on, which take the profiles in turn. Returns the far end of their line."""
    tables = [
        f'[.devices.meter{node}]\nnode = {node}\nprofile = "{profile}"\n{keys}'
        for node, profile in zip(range(1, count + 1), itertools.cycle(profiles))
    ]
    serial = f'baudrate = {baudrate}\ndatabits = 8\nparity = "none"\nstopbits = 1'
    return gateway.channel(serial=serial, tables="\n".join(tables))


def reply_to(request, number):
    """Every register holds a small number, which is a reading in any type, and differs from reply to reply."""
    node, function, _, count = struct.unpack(">BBHH", request[:-2])
    return sealed(struct.pack(">BBB", node, function, 2 * count) + struct.pack(">H", number % 9) * count)


@contextlib.contextmanager
def nodes_at_work(serve, *arguments):
    process = multiprocessing.get_context("fork").Process(target=serve, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


# The time of a round.


class Wire(NamedTuple):
    """The times of a line with 10 bits to the character, by the Modbus specification."""

    baudrate: int

    @property
    def gap_s(self):
        return max(3.5 * 10 / self.baudrate, 0.00175)

    def exchange_s(self, request):
        """Returns the time from the start of a request to the end of its reply."""
        return (len(request) + len(reply_to(request, 0))) * 10 / self.baudrate + self.gap_s


def _serve_paced(fd, wire, request_count, results):
    """Answers as early as the wire allows, and then reports each request with the time at which it started."""
    with contextlib.suppress(PermissionError):  # A wire is never late.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    heard = []
    free_at = 0
    while len(heard) < request_count and select.select([fd], [], [], PATIENCE_S)[0]:
        started = max(time.monotonic(), free_at)
        request = os.read(fd, 256)
        heard.append((started, request))
        reply = reply_to(request, len(heard))
        due = started + wire.exchange_s(request)
        time.sleep(max(due - time.monotonic() - _SPIN_S, 0))
        while time.monotonic() < due:
            pass
        free_at = due + wire.gap_s
        os.write(fd, reply)
    results.send(heard)


def _planned_requests(devices):
    return [
        sealed(struct.pack(">BBHH", device.node, read.function, read.addresses.start, len(read.addresses)))
        for device in devices
        for read in plan_reads(device)
    ]


def round_row(folder, baudrate):
    wire = Wire(baudrate)
    ours, theirs = multiprocessing.Pipe()
    with gateway_in(folder) as gateway:
        line = add_meters(gateway, METERS_IN_A_ROUND, built_in_profiles(), baudrate, "every_ms = 0\npause_ms = 0")
        planned = _planned_requests(load(gateway.write_config()).channel["main"].devices.values())
        with nodes_at_work(_serve_paced, line.fd, wire, (1 + REPEATS) * len(planned) + 1, theirs):
            gateway.start(state=None)
            assert ours.poll(10 * PATIENCE_S), "the nodes have reported nothing"
            heard = ours.recv()
    # The first round is left out, as the daemon is still starting during it.
    times, requests = zip(*heard[len(planned) :], strict=True)
    assert sorted(requests[:-1]) == sorted(REPEATS * planned), "the rounds did not make each planned request once"
    round_s = statistics.median(end - start for start, end in itertools.pairwise(times[:: len(planned)]))
    wire_s = sum(wire.exchange_s(request) + wire.gap_s for request in planned)
    work = f"a round of {METERS_IN_A_ROUND} meters, {len(planned)} requests at {baudrate} baud"
    return Row(work, round(round_s, 3), "s", "the wire", round(wire_s, 3), at_most=1.05)


# The cost of a bus.


def _serve_at_once(fd):
    for number in itertools.count():
        os.write(fd, reply_to(os.read(fd, _REQUEST_BYTES), number))


class MeasuredBus:
    """A daemon whose meters are read once after each start of the worker, and then left alone."""

    def __init__(self, gateway, count, profiles):
        self.gateway = gateway
        self._count = count
        self._profiles = profiles
        self._editions = itertools.count()
        self.line = self._configure()

    def _configure(self):
        """Each call changes every meter's period, so that a reload restarts the channel."""
        keys = f"pause_ms = 0\nevery_ms = {_ONCE_AN_HOUR_MS + next(self._editions)}"
        return add_meters(self.gateway, self._count, self._profiles, 115200, keys)

    def start(self):
        self.gateway.start(state=None, **AS_A_SERVICE)
        self._wait_for_all_meters()

    def reload(self):
        self._configure()
        result = self.gateway.reload()
        assert result.returncode == 0, result.stdout + result.stderr
        self._wait_for_all_meters()

    def _wait_for_all_meters(self):
        """It asks seldom, and by Modbus, so that the waiting adds little to the daemon's processor time."""
        plc = self.gateway.plc(self._count)
        until(lambda: time.sleep(0.1) or plc.refusal() is None, "the last meter", timeout=4 * PATIENCE_S)
        time.sleep(0.5)

    @property
    def pids(self):
        daemon = self.gateway.process.pid
        with open(f"/proc/{daemon}/task/{daemon}/children") as children:
            return [daemon, *map(int, children.read().split())]

    def cpu_s(self):
        return sum(map(cpu_s, self.pids))

    def memory_mb(self):
        return sum(map(pss_mb, self.pids))

    def images_mb(self):
        return sum(512 * path.stat().st_blocks for path in self.gateway.folder.glob("run/*.image")) / 1e6

    def reload_s(self):
        """Returns the processor time of the daemon, and that of the new worker up to the end of its first round."""
        before = cpu_s(self.gateway.process.pid)
        self.reload()
        return self.cpu_s() - before

    def status_s(self):
        """One call is too short to be measured well, and the first one fills caches."""
        return statistics.median(self._one_status_s() for _ in range(STATUS_CALLS))

    def _one_status_s(self):
        before = cpu_s(self.gateway.process.pid)
        devices = call(self.gateway.config, "status")["channels"]["main"]["devices"]
        assert len(devices) == self._count and all(device["live"] for device in devices.values())
        return cpu_s(self.gateway.process.pid) - before

    def idle_percent(self):
        before = self.cpu_s()
        time.sleep(IDLE_S)
        return round(100 * (self.cpu_s() - before) / IDLE_S, 2)


@contextlib.contextmanager
def running_bus(folder, count, profiles=(_LARGEST_PROFILE,)):
    with gateway_in(folder) as gateway:
        bus = MeasuredBus(gateway, count, profiles)
        with nodes_at_work(_serve_at_once, bus.line.fd):
            bus.start()
            yield bus


def memory_rows(folder):
    with running_bus(folder / "one meter", 1) as bus:
        one_mb = bus.memory_mb()
    for name, profiles in (("one make", [_LARGEST_PROFILE]), ("every make", list(built_in_profiles()))):
        with running_bus(folder / name, FULL_BUS, profiles) as bus:
            more_mb = bus.memory_mb() - one_mb
            images_mb = bus.images_mb()
        yield Row(f"memory for {FULL_BUS} meters of {name}, beyond that for one", round(more_mb, 1), "MB", at_most=10)
    yield Row("their images in the runtime directory, which that memory includes", round(images_mb, 1), "MB")


def growth_rows(folder):
    """The cost with one meter is taken off, since a fixed cost would hide a growth that is faster than linear."""
    costs_s = {}
    for count in (1, SMALL_BUS, FULL_BUS):
        runs = []
        for number in range(REPEATS):
            with running_bus(folder / f"{count} meters, run {number}", count) as bus:
                runs.append({"start-up": bus.cpu_s(), "status": bus.status_s(), "a reload": bus.reload_s()})
        costs_s[count] = {work: statistics.median(costs[work] for costs in runs) for work in runs[0]}
    for work, fixed_s in costs_s[1].items():
        small_ms, full_ms = (1000 * (costs_s[count][work] - fixed_s) / (count - 1) for count in (SMALL_BUS, FULL_BUS))
        name = f"processor time of {work}, for each further meter of {FULL_BUS}"
        yield Row(name, round(full_ms, 3), "ms", f"of {SMALL_BUS}", round(small_ms, 3), at_most=LINEAR)


def full_bus_rows(folder):
    with running_bus(folder / "full bus", FULL_BUS) as bus:
        yield Row(f"the daemon and its worker, with {FULL_BUS} idle meters", bus.idle_percent(), "% of a core")
        with reading_clients(folder, bus.gateway) as clients:
            for client in clients:
                slowest_ms(client)
            for _ in range(REPEATS):
                bus.reload()
            yield slowest_row(f"a reload of {FULL_BUS} meters", *map(slowest_ms, clients))


def run(folder):
    yield from memory_rows(folder)
    yield from growth_rows(folder)
    yield from full_bus_rows(folder)
    for baudrate in (USUAL_BAUDRATE, HIGH_BAUDRATE):
        yield round_row(folder / f"{baudrate} baud", baudrate)
