"""The athletes, who wore which rig when, the sessions, and what medics found."""

import hashlib
import math
import re
import secrets
import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Annotated, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from schemas.messages import Message, Part
from schemas.topics import NAME_PATTERN

MAX_ATHLETES = 2000
MAX_SESSIONS = 5000
MAX_NAME_LENGTH = 200


def tidy(text: str) -> str:
    """One spelling of each accent, single spaces, and no control characters."""
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", unicodedata.normalize("NFC", text)).strip()


@lru_cache(2 * MAX_ATHLETES)
def folded(text: str) -> str:
    """Equal for names that differ only in letter case and spacing."""
    return tidy(text).casefold()


def digest(name: str) -> str:
    """The id of an athlete who is known by a name alone, so that every store gives them the same."""
    return hashlib.sha256(folded(name).encode()).hexdigest()[:12]


_TIDIED = BeforeValidator(lambda value: tidy(value) if isinstance(value, str) else value)

Id = Annotated[str, Field(pattern=NAME_PATTERN)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), _TIDIED]
Time = Annotated[float, Field(ge=0, lt=2.5e11)]
"""Unix seconds on the service's host."""

State = Literal["under_assessment", "returned", "removed", "referred"]


def new_id() -> str:
    """An id for an athlete, a session or a change. It says nothing of what it names."""
    return secrets.token_hex(6)


class _Value(Part):
    model_config = ConfigDict(frozen=True)


class AthleteLevels(_Value):
    """Each level that is given takes the place of the rig's and the site's."""

    trigger_g: float | None = Field(default=None, gt=0)
    trigger_rad_s2: float | None = Field(default=None, gt=0)
    linear_g: float | None = Field(default=None, gt=0)
    angular_accel_rad_s2: float | None = Field(default=None, gt=0)
    rule: Literal["either", "both"] | None = None


class Athlete(_Value):
    """`id` lasts, and all else may change. One who has left the squad is not `active`, and keeps their history."""

    id: Id
    name: Name
    number: Annotated[str, Field(max_length=16), _TIDIED] = ""
    levels: AthleteLevels = AthleteLevels()
    active: bool = True


class Assignment(_Value):
    """An athlete wore a rig from `start` until just before `end`, or wears it still."""

    rig: str
    athlete_id: str
    start: float
    end: float | None = None

    @property
    def until(self) -> float:
        return math.inf if self.end is None else self.end


class Session(_Value):
    """A match or a training. It is planned while it has no `start`, and running while it has no `end`.

    Every impact between the two belongs to it, in the line-up or not. Sessions do not overlap.
    """

    id: Id
    name: Name
    line_up: tuple[str, ...] = ()
    start: float | None = None
    end: float | None = None
    video_offset_s: float | None = None
    """How far into the video the session starts; negative if the video starts later."""

    @property
    def until(self) -> float:
        return math.inf if self.end is None else self.end

    def covers(self, time: float) -> bool:
        return self.start is not None and self.start <= time < self.until

    def video_time_s(self, time: float) -> float | None:
        """Where in the video a Unix time is, if the offset is known."""
        if self.start is None or self.video_offset_s is None:
            return None
        return time - self.start + self.video_offset_s


class AdoptedRig(_Value):
    """An MQTT rig that the site file does not list. `file` is its rig file, as a path from the data folder."""

    id: Id
    file: str


class Roster(Message):
    """Assignments are in order of rig and start, and those of one rig do not overlap. Make a new one to change it."""

    model_config = ConfigDict(frozen=True)

    revision: int = 0
    erasures: int = 0
    """It rises when someone is erased. Whoever keeps impacts should then forget those of athletes who are gone."""
    athletes: tuple[Athlete, ...] = ()
    assignments: tuple[Assignment, ...] = ()
    sessions: tuple[Session, ...] = ()
    adopted: tuple[AdoptedRig, ...] = ()

    def replace(self, **parts: object) -> "Roster":
        """Unlike `model_copy`, this leaves the indexes behind."""
        return Roster.model_validate({name: getattr(self, name) for name in Roster.model_fields} | parts)

    def athlete(self, athlete_id: str | None) -> Athlete | None:
        return self._athletes.get(athlete_id or "")

    def assignments_of(self, rig: str) -> Sequence[Assignment]:
        """Oldest first."""
        return self._assignments.get(rig, ())

    def wearer(self, rig: str, time: float = math.inf) -> Athlete | None:
        """Who wore a rig at a time, or wears it now."""
        spans = self.assignments_of(rig)
        index = bisect_right(spans, time, key=lambda span: span.start)
        if index and (spans[index - 1].end is None or time < spans[index - 1].until):
            return self.athlete(spans[index - 1].athlete_id)
        return None

    def rigs_of(self, athlete_id: str) -> list[str]:
        """What an athlete wears now."""
        newest = (spans[-1] for spans in self._assignments.values())
        return [span.rig for span in newest if span.end is None and span.athlete_id == athlete_id]

    def session(self, session_id: str | None) -> Session | None:
        return next((session for session in self.sessions if session.id == session_id), None)

    def session_at(self, time: float) -> Session | None:
        return next((session for session in self.sessions if session.covers(time)), None)

    @cached_property
    def running(self) -> Session | None:
        return next((each for each in self.sessions if each.start is not None and each.end is None), None)

    @cached_property
    def _athletes(self) -> dict[str, Athlete]:
        return {athlete.id: athlete for athlete in self.athletes}

    @cached_property
    def _assignments(self) -> dict[str, list[Assignment]]:
        by_rig: dict[str, list[Assignment]] = {}
        for span in self.assignments:
            by_rig.setdefault(span.rig, []).append(span)
        return by_rig


class Assessment(_Value):
    """One entry in an athlete's medical record. Entries are only ever added, and the newest gives the state."""

    id: str
    athlete_id: str
    state: State
    by: str
    time: float
    note: str = ""
    impact_id: str | None = None


class LatestAssessments(Message):
    """The newest entry of each athlete who has one."""

    assessments: list[Assessment] = Field(default=[])
