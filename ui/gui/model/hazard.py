"""A safe state that failed. It is remembered from one start of the program to the next."""

import contextlib
import json
from pathlib import Path

from lidarctl.acquisition.bench.instruments import SafeState
from lidarctl.storage.files import replacing
from lidarctl.storage.runs.contents import now

_DAMAGED = "An earlier safe state failed, and the record of why cannot be read."


class Hazard:
    """True until the devices confirm their rest, or the operator does."""

    def __init__(self, path: Path) -> None:
        self._path, self.state, self.real = path, SafeState(), False
        self.earlier = ""
        """When it arose, if that was before this start."""
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            self.state = SafeState(problems=tuple(map(str, stored["problems"])))
            self.real, self.earlier = bool(stored["real"]), stored["time"][:16].replace("T", " ")
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            self.state, self.real = SafeState(problems=(_DAMAGED,)), True

    def __bool__(self) -> bool:
        return bool(self.state.problems)

    def __str__(self) -> str:
        return f"Since {self.earlier}: " * bool(self.earlier) + " ".join(self.state.problems)

    def note(self, state: SafeState, real: bool) -> None:
        """Take in what a rig confirmed. A simulated one never changes a real one's hazard.

        Raises `OSError` if a new hazard cannot be recorded. It is in force all the same.
        """
        if self and self.real and not real:
            return
        if state.problems:
            self.state, self.real, self.earlier = state, real, ""
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self._path) as scratch:
                record = {"problems": state.problems, "real": real, "time": now()}
                scratch.write_text(json.dumps(record), encoding="utf-8")
        elif state.parked and self:
            self.clear()

    def clear(self) -> None:
        self.state, self.earlier = SafeState(), ""
        with contextlib.suppress(OSError):  # The next start would then only warn once too often.
            self._path.unlink()
