"""What a worker says when it loses its real-time priority."""

import itertools
from types import SimpleNamespace

import pytest

from gatewayd.engine import realtime


@pytest.mark.parametrize("has_script", [True, False])
def test_only_a_channel_with_a_script_is_told_to_mend_it(monkeypatch, has_script):
    always_busy = SimpleNamespace(monotonic=itertools.count().__next__, process_time=itertools.count().__next__)
    monkeypatch.setattr(realtime, "time", always_busy)
    monkeypatch.setattr(realtime, "_set_priority", lambda thread, priority: None)
    logged = []
    worker = realtime.Realtime(20, 0.7, lambda level, message: logged.append(message), has_script)
    worker.begin(line=1, guard=2)
    for _ in range(30):
        worker.tick(running=True)
    [warning] = logged
    assert ("script" in warning) == has_script
