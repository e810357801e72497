"""What several benchmarks need."""

import contextlib
import subprocess
from pathlib import Path

from tests.rig import Gateway

HERE = Path(__file__).parent

# Changes 125 registers in every cycle.
BUSY_SCRIPT = """
bus, n = bus or BusIOOpen{directmode = true}, (n or 0) % 65535 + 1
bus:BusIOWriteDirect(0, util.NumToBin(n, util.UINT16):rep(125))
"""


def compiled(folder, name, *libraries):
    subprocess.run(["cc", "-O2", "-pthread", "-o", folder / name, HERE / f"{name}.c", *libraries], check=True)
    return folder / name


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen(list(map(str, command)), **{"stdout": subprocess.PIPE, **options}) as process:
        try:
            yield process
        finally:
            process.kill()


def gateway_in(folder):
    folder.mkdir(exist_ok=True)
    return contextlib.closing(Gateway(folder))


def all_pids(gateway):
    """Returns the daemon and its children."""
    pid = gateway.process.pid
    return [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def reads_per_s(client, port, seconds=1):
    """Runs the compiled `client` with one connection, and one request at a time."""
    return float(subprocess.check_output([client, str(port), "1", "1", str(seconds)]))


def p99(values):
    return sorted(values)[int(len(values) * 0.99)]
