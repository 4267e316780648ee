"""What is wrong with a rig just now, for its status and, sparingly, for the log."""

import logging
import math
from dataclasses import dataclass

log = logging.getLogger(__name__)

LINGER_S = 5.0
"""How long a passing problem stays in the status."""

LOG_EVERY_S = 60.0


@dataclass(slots=True)
class _Problem:
    until_s: float
    sentence: str
    flag: bool


class Problems:
    """Problems by name. A name is also a word for `flags`, unless it is noted with `flag=False`."""

    def __init__(self, rig_id: str) -> None:
        self._rig_id = rig_id
        self._current: dict[str, _Problem] = {}
        self._logged_s: dict[str, float] = {}

    def note(self, name: str, now_s: float, sentence: str = "", *, flag: bool = True) -> None:
        """Something has just happened."""
        self._current[name] = _Problem(now_s + LINGER_S, sentence, flag)
        self._log(name, now_s, sentence)

    def note_fault(self, now_s: float, error: Exception) -> None:
        self._current["fault"] = _Problem(now_s + LINGER_S, f"Processing failed and was restarted: {error!r}", False)
        self._log("fault", now_s, self._current["fault"].sentence, error)

    def hold(self, name: str, now_s: float, sentence: str | None) -> None:
        """A state that lasts until it is cleared with None."""
        if sentence is None:
            self._current.pop(name, None)
            return
        if name not in self._current:
            self._log(name, now_s, sentence)
        self._current[name] = _Problem(math.inf, sentence, flag=True)

    def flags(self, now_s: float) -> list[str]:
        return [name for name, problem in self._current.items() if problem.flag and problem.until_s > now_s]

    def sentences(self, now_s: float) -> list[str]:
        return [problem.sentence for problem in self._current.values() if problem.sentence and problem.until_s > now_s]

    def _log(self, name: str, now_s: float, sentence: str, error: Exception | None = None) -> None:
        if sentence and now_s - self._logged_s.get(name, -math.inf) >= LOG_EVERY_S:
            self._logged_s[name] = now_s
            log.log(logging.ERROR if error else logging.WARNING, "rig %s: %s", self._rig_id, sentence, exc_info=error)
