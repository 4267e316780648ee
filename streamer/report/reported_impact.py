"""One impact as a reader sees it, from whichever of its messages are at hand, and what many add up to."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

from pydantic import Field

from schemas.flags import GAP, SATURATED, SUSPECT, TRUNCATED
from schemas.levels import Levels
from schemas.messages import Ack, Alert, AppliedLevels, ImpactSummary, Review
from schemas.roster import Athlete, Session
from schemas.roster_queries import Totals

_USUAL_LEVELS = Levels()
_WINDOW_FLAGS = frozenset({GAP, SUSPECT, TRUNCATED})


@dataclass(frozen=True, slots=True)
class ReportedImpact:
    """It has an `alert`, an `impact` or both. The impact is an `Impact` if it was read with its waveform.

    An alert stands alone if the service died inside its window. Its magnitudes may then fall short of the peaks.
    """

    id: str
    rig: str
    athlete: str
    time: float
    linear_g: float
    angular_accel_rad_s2: float
    flags: tuple[str, ...]
    levels: AppliedLevels | None
    alerted: bool
    alert: Alert | None
    impact: ImpactSummary | None
    ack: Ack | None
    review: Review | None = None
    athlete_id: str | None = None
    suspect_reasons: tuple[str, ...] = ()
    number: str = ""
    session: Session | None = None

    @classmethod
    def join(
        cls, alert: Alert | None, impact: ImpactSummary | None, ack: Ack | None = None, review: Review | None = None
    ) -> Self:
        if impact:
            peaks = impact.peak_linear_g, impact.peak_angular_accel_rad_s2
        elif alert:
            peaks = alert.linear_g, alert.angular_accel_rad_s2
        else:
            raise ValueError("a record needs an alert or an impact")
        known = [message for message in (impact, alert) if message]
        first = known[0]
        # The impact has the last word on what only the whole window shows, such as whether data was missing.
        flags = tuple(dict.fromkeys([*first.flags, *(each for each in known[-1].flags if each not in _WINDOW_FLAGS)]))
        owner = max(known, key=lambda message: message.revision)
        return cls(
            first.id,
            first.rig,
            owner.athlete,
            first.time,
            *peaks,
            flags=flags,
            levels=first.levels or known[-1].levels,
            alerted=alert is not None or (impact is not None and impact.alert),
            alert=alert,
            impact=impact,
            ack=ack,
            review=review,
            athlete_id=owner.athlete_id,
            suspect_reasons=tuple(first.suspect_reasons),
        )

    def placed(self, athlete: Athlete | None, session: Session | None) -> Self:
        """Under the athlete's present name and number, and in its session."""
        if athlete is None:
            return replace(self, session=session) if session else self
        return replace(self, athlete=athlete.name, athlete_id=athlete.id, number=athlete.number, session=session)

    @property
    def is_false(self) -> bool:
        """Someone has reviewed it, and found that no head was struck."""
        return self.review is not None and self.review.verdict == "false"

    @property
    def suspect(self) -> bool:
        """It does not look like a head's motion, and no review has confirmed it."""
        return SUSPECT in self.flags and not (self.review and self.review.verdict == "confirmed")

    @property
    def video_time_s(self) -> float | None:
        return self.session.video_time_s(self.time) if self.session else None

    @property
    def may_be_low(self) -> bool:
        """The true peaks may be higher than these."""
        return self.impact is None or SATURATED in self.flags or TRUNCATED in self.flags

    @property
    def severity(self) -> float:
        """The larger of the two peaks, each as a share of its alert level. The hardest impact has the highest."""
        levels = self.levels or _USUAL_LEVELS
        return max(share(self.linear_g, levels.linear_g), share(self.angular_accel_rad_s2, levels.angular_accel_rad_s2))

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """How much it matters to a reader: alerts come first and then the hardest, but false ones last."""
        return not self.is_false, self.alerted, self.severity


class Foremost:
    """The impacts of the highest `rank`, out of any number."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._heap: list[tuple[tuple[bool, bool, float], int, ReportedImpact]] = []
        self._seen = 0

    def add(self, impact: ReportedImpact) -> None:
        self._seen += 1
        push = heapq.heappush if len(self._heap) < self._limit else heapq.heappushpop
        push(self._heap, (impact.rank, -self._seen, impact))

    def ranked(self) -> list[ReportedImpact]:
        return [impact for *_, impact in sorted(self._heap, reverse=True)]

    def by_time(self) -> list[ReportedImpact]:
        return sorted(self.ranked(), key=lambda impact: impact.time)


def share(peak: float, level: float) -> float:
    return peak / level if level > 0 else 0.0


def without_waveform(impact: ImpactSummary) -> ImpactSummary:
    return ImpactSummary.model_construct(**{name: getattr(impact, name) for name in ImpactSummary.model_fields})


class Exposure(Totals):
    """Totals that grow: by one impact, or by all that a store has added up. They keep no `last_time`."""

    without_suspect: Totals = Field(default_factory=Totals)

    @classmethod
    def of(cls, impacts: Iterable[ReportedImpact]) -> Self:
        exposure = cls()
        for impact in impacts:
            exposure.add(impact)
        return exposure

    @property
    def suspect(self) -> int:
        return self.impacts - self.without_suspect.impacts

    def add(self, event: ReportedImpact) -> None:
        if event.is_false:
            self.false_impacts += 1
            return
        for totals in (self,) if event.suspect else (self, self.without_suspect):
            totals.impacts += 1
            totals.alerts += event.alerted
            totals.flagged += bool(event.flags)
            totals.highest_g = max(totals.highest_g, event.linear_g)
            totals.highest_rad_s2 = max(totals.highest_rad_s2, event.angular_accel_rad_s2)
            totals.summed_g += event.linear_g
            totals.summed_rad_s2 += event.angular_accel_rad_s2
            totals.may_be_low |= event.may_be_low

    def add_totals(self, stored: Totals) -> None:
        self.false_impacts += stored.false_impacts
        for totals, more in ((self, stored), (self.without_suspect, stored.without_suspect or stored)):
            totals.impacts += more.impacts
            totals.alerts += more.alerts
            totals.flagged += more.flagged
            totals.highest_g = max(totals.highest_g, more.highest_g)
            totals.highest_rad_s2 = max(totals.highest_rad_s2, more.highest_rad_s2)
            totals.summed_g += more.summed_g
            totals.summed_rad_s2 += more.summed_rad_s2
            totals.may_be_low |= more.may_be_low
