"""What the MQTT process keeps in files, since it must outlast the process and the daemon."""

import contextlib
from pathlib import Path

from gatewayd.mqtt.sparkplug import SEQUENCE_NUMBERS
from gatewayd.status.finding import Finding
from gatewayd.system.durable import replace_file

_MAX_TOPIC_BYTES = 65535
# A broker has saved a deletion to its disk after this long. By default, mosquitto saves every half hour.
_SAVED_AFTER_S = 3600


class RetainedTopics:
    """The topics under which the broker may hold a message of this gateway, one on each line of a file.

    A topic is listed before it is first published, and stays listed until the broker must have saved its deletion. So
    a removed tag is deleted even if the daemon or the broker was down, or if the broker crashes and restores the tag.
    """

    def __init__(self, state_dir: Path, present: set[str]) -> None:
        self._path = state_dir / "mqtt-topics.txt"
        self.problem: Finding | None = None
        listed = self._read()
        # A status is deleted last, as a gateway that still uses that topic then publishes everything again.
        self.stale = sorted(listed - present, key=lambda topic: (topic.endswith("/status"), topic))
        if not present <= listed:
            self._write(listed | present)

    def forget_stale(self, deleted_for_s: float) -> None:
        """`deleted_for_s` is how long the connection has lasted since the stale topics were deleted on it."""
        if self.stale and deleted_for_s >= _SAVED_AFTER_S:
            self._write(self._read().difference(self.stale))
            self.stale.clear()

    def _read(self) -> set[str]:
        try:
            lines = self._path.read_bytes().decode(errors="replace").split("\n")
        except (FileNotFoundError, NotADirectoryError):
            return set()
        except OSError as error:
            self._note_problem(f"can't be read ({error.strerror})")
            return set()
        topics = {line for line in lines if _is_topic(line)}
        if any(line and line not in topics for line in lines):
            self._note_problem("is damaged")
        return topics

    def _write(self, topics: set[str]) -> None:
        try:
            replace_file(self._path, "".join(f"{topic}\n" for topic in sorted(topics)).encode())
        except OSError as error:
            self._note_problem(f"can't be written ({error.strerror})")

    def _note_problem(self, cause: str) -> None:
        what = f"{self._path} {cause}, so a removed tag may stay on the broker"
        cure = "Check the disk and daemon.state_dir, delete old topics on the broker, and restart the service."
        self.problem = Finding("warning", "topic_list", what, cure)


def _is_topic(line: str) -> bool:
    has_foreign_characters = not line.isprintable() or "+" in line or "#" in line
    return 0 < len(line.encode()) <= _MAX_TOPIC_BYTES and not has_foreign_characters


class BirthDeathNumber:
    """Sparkplug's bdSeq. It goes on across restarts, so that a late death can't be taken for that of a new birth."""

    def __init__(self, runtime_dir: Path) -> None:
        self._path = runtime_dir / "mqtt.bdseq"
        self.value = 0
        with contextlib.suppress(OSError, ValueError):
            self.value = int(self._path.read_text()) % SEQUENCE_NUMBERS

    def advance(self) -> None:
        self.value = (self.value + 1) % SEQUENCE_NUMBERS
        with contextlib.suppress(OSError):
            self._path.write_text(str(self.value))
