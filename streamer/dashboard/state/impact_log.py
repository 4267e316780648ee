"""Seven days of impacts and every open alert, joined from messages that may repeat and come in any order."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from schemas.messages import Ack, Alert, ImpactSummary, Review, RigStatus
from schemas.roster import Roster
from streamer.report.formats import midnight
from streamer.report.reported_impact import Exposure, ReportedImpact

HISTORY_S = 7 * 86400
MAX_ENTRIES = 20_000
RECENT_ACKS = 3
FOLLOW_UP_S = 12 * 3600
"""How long an impact or an assessment keeps its athlete at the top of the squad's page."""

_midnight = lru_cache(maxsize=1)(midnight)  # one refresh asks hundreds of times


def nobody(rig: str) -> str:
    """The key that stands in for an athlete's id where a rig had no wearer. No id has a slash."""
    return f"rig/{rig}"


def wearer_key(roster: Roster, impact: ReportedImpact) -> str:
    """Whose impact this is. Messages that were stored before athletes had ids go by the assignments."""
    if impact.athlete_id:
        return impact.athlete_id
    athlete = roster.wearer(impact.rig, impact.time)
    return athlete.id if athlete else nobody(impact.rig)


@dataclass(slots=True)
class Entry:
    """All that was heard under one id. That may be no more than a status that lists it."""

    id: str
    rig: str
    wearer: str
    """The athlete's id, or `nobody(rig)`."""
    alert: Alert | None = None
    impact: ImpactSummary | None = None
    ack: Ack | None = None
    review: Review | None = None
    reported: ReportedImpact | None = None
    alerted: bool = False
    """Once raised, an alert stands, whatever a later revision measures."""
    listed: bool = False
    """The rig's latest status has it among the open alerts."""
    heard_s: float = field(default_factory=time.monotonic)

    @property
    def is_open(self) -> bool:
        return self.ack is None and (self.alerted if self.reported else self.listed)

    @property
    def time(self) -> float:
        """An alert without details counts as the newest, so that it is shown first."""
        return self.reported.time if self.reported else float("inf")


def acknowledged_at(impact: ReportedImpact) -> float:
    return (impact.ack and impact.ack.time) or impact.time


class Tally:
    """One wearer's impacts at one moment. Exposure is added up only for a page that shows it, never before an alert."""

    def __init__(self, impacts: list[ReportedImpact], now_s: float) -> None:
        self._impacts = impacts
        self._week_s, self._midnight_s = now_s - HISTORY_S, _midnight(now_s)
        true = [each for each in impacts if not each.is_false]
        self.today = [each for each in true if each.time >= self._midnight_s]
        self.alerts_today = sum(each.alerted for each in self.today)
        self.hardest_today = max(self.today, key=lambda each: each.severity, default=None)
        last = max(true, key=lambda each: each.time, default=None)
        self.last = last if last and last.time >= self._week_s else None
        self.recent = [each for each in true if acknowledged_at(each) >= now_s - FOLLOW_UP_S]
        """The impacts that may still need following up."""
        self.acknowledged = sorted((each for each in impacts if each.ack), key=acknowledged_at)[-RECENT_ACKS:]
        """The alerts most recently acknowledged."""

    @cached_property
    def exposure_today(self) -> Exposure:
        return Exposure.of(each for each in self._impacts if each.time >= self._midnight_s)

    @cached_property
    def exposure_this_week(self) -> Exposure:
        return Exposure.of(each for each in self._impacts if each.time >= self._week_s)


class ImpactLog:
    """An alert whose details are known is closed by an acknowledgement and by nothing else."""

    def __init__(self, max_entries: int = MAX_ENTRIES) -> None:
        self.open: dict[str, Entry] = {}
        self.dropped_before = 0.0
        """Impacts up to this time may have been forgotten for lack of room."""
        self.changes = 0
        self._max_entries = max_entries
        self._roster = Roster()
        self._entries: dict[str, Entry] = {}
        self._by_wearer: dict[str, dict[str, Entry]] = {}
        self._listed: dict[str, set[str]] = {}
        self._versions: dict[str, int] = {}
        self._tallies: dict[str, tuple[tuple[float, ...], Tally]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, entry_id: str) -> Entry | None:
        return self._entries.get(entry_id)

    def version(self, wearer: str) -> int:
        """A number that changes whenever one of the wearer's entries does."""
        return self._versions.get(wearer, 0)

    def impacts(self, wearer: str | None = None) -> Iterator[ReportedImpact]:
        entries = self._entries if wearer is None else self._by_wearer.get(wearer, {})
        return (entry.reported for entry in entries.values() if entry.reported)

    def tally(self, wearer: str, now_s: float) -> Tally:
        """It is kept until the wearer's impacts change or a minute has passed."""
        # Each wearer's minute ends at another second, so that no alert waits while a whole squad is gone through.
        key = self.version(wearer), (now_s + hash(wearer) % 60) // 60, _midnight(now_s)
        if wearer not in self._tallies or self._tallies[wearer][0] != key:
            self._tallies[wearer] = key, Tally(list(self.impacts(wearer)), now_s)
        return self._tallies[wearer][1]

    def add_alert(self, alert: Alert) -> None:
        entry = self._entry(alert.id, alert.rig)
        if entry.alert is None or alert.revision > entry.alert.revision:
            entry.alert = alert
            self._update(entry)

    def add_impact(self, impact: ImpactSummary) -> None:
        entry = self._entry(impact.id, impact.rig)
        if entry.impact is None or impact.revision > entry.impact.revision:
            entry.impact = impact
            self._update(entry)

    def add_ack(self, rig: str, ack: Ack) -> None:
        """As in the store, the first acknowledgement keeps its name and time, and a later one can only set the note."""
        entry = self._entry(ack.id, rig)
        if entry.rig != rig:
            return  # the worker will not take it either
        if entry.ack:
            ack = entry.ack.model_copy(update={"note": ack.note or entry.ack.note})
        if ack != entry.ack:
            entry.ack = ack
            self._update(entry)

    def add_review(self, review: Review) -> None:
        entry = self._entry(review.id, review.rig)
        if entry.review is None or (review.time >= entry.review.time and review != entry.review):
            entry.review = review
            self._update(entry)

    def add_status(self, status: RigStatus) -> None:
        before, listed = self._listed.get(status.rig, set()), set(status.open_alerts)
        self._listed[status.rig] = listed
        for entry_id in [*status.open_alerts, *(before - listed)]:
            entry = self._entry(entry_id, status.rig)
            if entry.listed != (entry_id in listed):
                entry.listed = not entry.listed
                self._update(entry)

    def set_roster(self, roster: Roster) -> None:
        """Follow the assignments, and forget the impacts under an id that has gone.

        That athlete was erased, or has a new id. In the second case open alerts stay, and are soon revised.
        """
        before, self._roster = self._roster, roster
        for athlete in before.athletes:
            if not roster.athlete(athlete.id):
                for entry in list(self._by_wearer.get(athlete.id, {}).values()):
                    if not (entry.is_open and roster.wearer(entry.rig, entry.time)):
                        self._remove(entry)
        if roster.assignments != before.assignments:
            for entry in self._entries.values():
                if self._wearer(entry) != entry.wearer:
                    self._update(entry)

    def forget_before(self, time_s: float) -> None:
        for entry in list(self._entries.values()):
            if entry.time < time_s and not entry.is_open:
                self._remove(entry)

    def _entry(self, entry_id: str, rig: str) -> Entry:
        if entry_id not in self._entries:
            if len(self._entries) >= self._max_entries:
                self._make_room()
            entry = self._entries[entry_id] = Entry(entry_id, rig, nobody(rig))
            self._by_wearer.setdefault(entry.wearer, {})[entry_id] = entry
        return self._entries[entry_id]

    def _wearer(self, entry: Entry) -> str:
        if entry.reported:
            return wearer_key(self._roster, entry.reported)
        # With no time to go by, a rig that has changed hands must not be blamed on whoever wears it now.
        wearers = {span.athlete_id for span in self._roster.assignments_of(entry.rig)}
        return wearers.pop() if len(wearers) == 1 else nobody(entry.rig)

    def _update(self, entry: Entry) -> None:
        if entry.alert or entry.impact:
            entry.reported = ReportedImpact.join(entry.alert, entry.impact, entry.ack, entry.review)
            entry.alerted |= entry.reported.alerted
        if (wearer := self._wearer(entry)) != entry.wearer:
            self._by_wearer.setdefault(wearer, {})[entry.id] = self._by_wearer[entry.wearer].pop(entry.id)
            self._changed(entry.wearer)
            entry.wearer = wearer
        if entry.is_open:
            self.open[entry.id] = entry
        else:
            self.open.pop(entry.id, None)
        self._changed(entry.wearer)

    def _make_room(self) -> None:
        """Forget a tenth: what has no details first, then the oldest, and open alerts last."""
        ranked = sorted(self._entries.values(), key=lambda entry: (entry.is_open, bool(entry.reported), entry.time))
        for entry in ranked[: self._max_entries // 10 + 1]:
            self._remove(entry)
            if entry.reported:
                self.dropped_before = max(self.dropped_before, entry.time)

    def _remove(self, entry: Entry) -> None:
        del self._entries[entry.id], self._by_wearer[entry.wearer][entry.id]
        self.open.pop(entry.id, None)
        self._changed(entry.wearer)

    def _changed(self, wearer: str) -> None:
        self.changes += 1
        self._versions[wearer] = self.changes
