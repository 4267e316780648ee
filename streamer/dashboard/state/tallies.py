"""Each athlete's exposure, added up no more often than it must be."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, lru_cache

from streamer.dashboard.state.impact_log import HISTORY_S
from streamer.dashboard.state.monitor import Monitor
from streamer.report.formats import midnight
from streamer.report.reported_impact import Exposure, ReportedImpact

RECENT_ACKS = 3
FOLLOW_UP_S = 12 * 3600
"""How long an impact or an assessment keeps its athlete at the top of the squad's page."""

_midnight = lru_cache(maxsize=1)(midnight)  # one refresh asks hundreds of times


def acknowledged_at(impact: ReportedImpact) -> float:
    return (impact.ack and impact.ack.time) or impact.time


class RunningExposure:
    """Adds up a list that changes mostly at its end, where the newest impact is alerted, measured and acknowledged."""

    def __init__(self) -> None:
        self._added: list[ReportedImpact] = []
        self._exposure = Exposure()

    def of(self, impacts: list[ReportedImpact]) -> Exposure:
        earlier = impacts[:-1]
        if earlier[: len(self._added)] != self._added:
            self._added, self._exposure = [], Exposure()
        for impact in earlier[len(self._added) :]:
            self._exposure.add(impact)
        self._added = earlier
        exposure = replace(self._exposure, without_suspect=replace(self._exposure.without_suspect))
        if impacts:
            exposure.add(impacts[-1])
        return exposure


class Tally:
    """One wearer's impacts at one moment. The week is added up only for a page that shows it, never before an alert."""

    def __init__(self, impacts: list[ReportedImpact], now_s: float, day: RunningExposure) -> None:
        self._impacts = impacts
        self._week_s, midnight_s = now_s - HISTORY_S, _midnight(now_s)
        self.today = day.of([each for each in impacts if each.time >= midnight_s])
        true = [each for each in impacts if not each.is_false]
        last = max(true, key=lambda each: each.time, default=None)
        self.last = last if last and last.time >= self._week_s else None
        self.recent = [each for each in true if acknowledged_at(each) >= now_s - FOLLOW_UP_S]
        """The impacts that may still need following up."""
        self.acknowledged = sorted((each for each in impacts if each.ack), key=acknowledged_at)[-RECENT_ACKS:]
        """The alerts most recently acknowledged."""

    @cached_property
    def week(self) -> Exposure:
        return RunningExposure().of([each for each in self._impacts if each.time >= self._week_s])


class Tallies:
    """A wearer's tally is kept until their impacts change or a minute has passed."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._kept: dict[str, tuple[tuple[float, ...], Tally]] = {}
        self._days: defaultdict[str, RunningExposure] = defaultdict(RunningExposure)

    def of(self, wearer: str, now_s: float) -> Tally:
        # Each wearer's minute ends at another second, so that no alert waits while a whole squad is added up.
        key = self._monitor.impact_log.version(wearer), (now_s + hash(wearer) % 60) // 60, _midnight(now_s)
        if wearer not in self._kept or self._kept[wearer][0] != key:
            self._kept[wearer] = key, Tally(list(self._monitor.impact_log.impacts(wearer)), now_s, self._days[wearer])
        return self._kept[wearer][1]
