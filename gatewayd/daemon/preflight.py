"""Reads and checks the files for a reload, in a fork of the daemon, so that the PLC never waits for it.

A fork runs the daemon's own version of the code, whatever is installed by then. It hands back one pickle for each
channel, since the whole configuration may take longer to unpickle than a PLC should wait.
"""

import contextlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gatewayd.config.credentials import Credentials
from gatewayd.config.gateway import Config
from gatewayd.config.load import load
from gatewayd.daemon.collector import freeze_live_objects
from gatewayd.daemon.forked import Forked
from gatewayd.engine import programs
from gatewayd.messages import text
from gatewayd.messages.problems import Refused
from gatewayd.system import installed
from gatewayd.system.loop import Loop, Steps

TIMEOUT_S = 60
_POLL_S = 0.02


class Findings(NamedTuple):
    """What the fork has found."""

    config: Config | None  # This is None if there are problems.
    problems: list[str]
    digests: dict[str, int]  # This has the digest of each named file that could be read, by path.
    # This has what is wrong with the certificates, keys and passwords, by the name of their table.
    unusable: dict[str, list[str]]


def _refused(problems: list[str]) -> Findings:
    return Findings(None, problems, {}, {})


def begin(loop: Loop, running: Config, files: list[str], done: Callable[[Findings], None]) -> None:
    """Starts the check, which later calls `done`. `files` are the scripts' files whose digests are wanted.

    A channel whose settings equal those in `running` gets that very object, which is quick to compare.
    """
    deadline = loop.now + TIMEOUT_S

    def refuse(problem: str) -> None:
        done(_refused([problem]))

    def has_ended(status: int) -> None:
        if status == 0:
            loop.run_steps(_read_findings(output, running, done))
        else:
            output.close()
            refuse(f"checking the files failed or took over {TIMEOUT_S} s; run `gatewayd check` to see why")

    try:
        with contextlib.ExitStack() as on_failure:
            output = on_failure.enter_context(open(os.memfd_create("findings"), "w+b"))
            process = Forked("gw-preflight", lambda: _write_findings(output, running.path, files), [output.fileno()])
            on_failure.pop_all()
    except OSError as error:
        refuse(f"can't check the files ({error.strerror}); check free memory, and the limit of descriptors")
    else:
        _wait_for_end(loop, process, deadline, has_ended)


def _wait_for_end(loop: Loop, process: Forked, deadline: float, then: Callable[[int], None]) -> None:
    """A nested function that calls itself would be a cycle, and would keep the old configuration: see collector.py."""
    status = process.poll()
    if status is not None:
        then(status)
        return
    if loop.now >= deadline:
        process.kill()
    loop.later(_POLL_S, lambda: _wait_for_end(loop, process, deadline, then))


def _read_findings(output: BinaryIO, running: Config, done: Callable[[Findings], None]) -> Steps:
    """Unpickles the fork's findings in steps, between which the loop can answer the PLC."""
    with output:
        output.seek(0)
        findings, names = pickle.load(output)
        for name in names:
            yield
            channel = pickle.load(output)
            before = running.channel.get(name)
            yield
            findings.config.channel[name] = before if channel == before else channel
            if findings.config.channel[name] is channel:
                yield
                _ = channel.device_units  # These are cached, and for a full bus they are worth a step of their own.
                yield
                freeze_live_objects()
    yield
    done(findings)


# The functions below run in the fork.


def _write_findings(output: BinaryIO, config_path: Path, files: list[str]) -> None:
    findings = _refused([installed.CHANGED]) if installed.has_changed() else _examine(config_path, files)
    channels = {}
    if findings.config:
        channels = dict(findings.config.channel)
        findings.config.channel.clear()
    pickle.dump((findings, list(channels)), output)
    for channel in channels.values():
        _ = channel.digest  # The digest is cached and pickled with the channel, which spares the daemon the work.
        pickle.dump(channel, output)
    output.flush()
    os._exit(0)


def _examine(config_path: Path, files: list[str]) -> Findings:
    try:
        config = load(config_path)
        problems = [str(problem) for channel in config.channel.values() for problem in programs.check(channel)]
    except Refused as refused:
        return _refused(list(map(str, refused.problems)))
    except installed.LibraryChanged as error:
        return _refused([str(error)])
    digests = {}
    for file in files:
        with contextlib.suppress(Refused):
            digests[file] = text.read(Path(file)).digest
    unusable = {credentials.table: _errors_in(credentials) for credentials in config.credentials}
    return Findings(None if problems else config, problems, digests, unusable)


def _errors_in(credentials: Credentials) -> list[str]:
    from gatewayd.tls.credentials import examine  # The daemon itself may have no other use for `ssl`.

    return [f"{finding.what}. {finding.cure}" for finding in examine(credentials) if finding.level == "error"]
