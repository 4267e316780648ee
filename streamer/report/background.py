"""What a report knows beside its impacts: whom and when it is about, assessments, and the time without coverage."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from schemas.messages import UnmonitoredSpan
from schemas.roster import Assessment, Athlete, Roster, Session
from streamer.report import formats

NO_DEVICE = "No device was assigned"

Interval = tuple[float, float]


@dataclass(frozen=True)
class Background:
    """`athlete`, `session`, `since` and `until` are what the impacts were narrowed to. Assessments are oldest first."""

    roster: Roster = field(default_factory=Roster)
    athlete: Athlete | None = None
    session: Session | None = None
    since: float = 0
    until: float = math.inf
    assessments: Sequence[Assessment] = ()
    unmonitored: Sequence[UnmonitoredSpan] = ()

    def name(self, key: str) -> str:
        """Of an athlete's id, or of a rig that nobody wore."""
        athlete = self.roster.athlete(key)
        return formats.who(athlete) if athlete else key

    def uncovered(self) -> list[UnmonitoredSpan]:
        """When a hit could have gone unseen, and to whom, oldest first.

        Where there are sessions, only the time of their line-ups counts: nobody is monitored at night or at home.
        """
        period = self.since, min(self.until, time.time())
        begun = [each for each in ([self.session] if self.session else self.roster.sessions) if each.start is not None]
        windows = [(each.line_up, *cut) for each in begun for cut in _overlap((each.start or 0, each.until), period)]
        playing = {athlete_id for line_up, *_ in windows for athlete_id in line_up}
        spans = [part for span in self.unmonitored for part in self._by_wearer(span)]
        for athlete_id in sorted(playing & {self.athlete.id} if self.athlete else playing):
            spans += self._without_device(athlete_id)
        spans = [span for span in spans if not self.athlete or span.athlete_id == self.athlete.id]
        counted = (
            span.model_copy(update={"start": max(span.start, first), "end": min(span.end, last)})
            for line_up, first, last in windows or ([] if self.session else [((), *period)])
            for span in spans
            if span.start < last and first < span.end and (not line_up or span.athlete_id in line_up)
        )
        return sorted(counted, key=lambda span: span.start)

    def _by_wearer(self, span: UnmonitoredSpan) -> Iterator[UnmonitoredSpan]:
        """A rig may change hands during a span. Its time with nobody counts only if it never had a wearer."""
        assignments = self.roster.assignments_of(span.rig)
        if not assignments:
            yield span
        for each in assignments:
            for start, end in _overlap((span.start, span.end), (each.start, each.until)):
                yield span.model_copy(update={"start": start, "end": end, "athlete_id": each.athlete_id})

    def _without_device(self, athlete_id: str) -> Iterator[UnmonitoredSpan]:
        worn = ((each.start, each.until) for each in self.roster.assignments if each.athlete_id == athlete_id)
        for start, end in _between(worn, (0, time.time())):
            yield UnmonitoredSpan(rig="", start=start, end=end, cause=NO_DEVICE, athlete_id=athlete_id)


NO_BACKGROUND = Background()


def _overlap(one: Interval, other: Interval) -> list[Interval]:
    start, end = max(one[0], other[0]), min(one[1], other[1])
    return [(start, end)] if start < end else []


def _between(intervals: Iterable[Interval], period: Interval) -> Iterator[Interval]:
    """The parts of the period that no interval covers."""
    covered_to = period[0]
    for start, end in sorted(intervals):
        yield from _overlap((covered_to, start), period)
        covered_to = max(covered_to, end)
    yield from _overlap((covered_to, math.inf), period)
