"""The athletes at one moment: what each wears, who is meant to be monitored, and who is not ready.

Silence is a fault only where data is expected:

| The site has            | Expected                                                                 |
|-------------------------|--------------------------------------------------------------------------|
| a running session       | its line-up                                                              |
| sessions, none running  | nobody                                                                   |
| no session at all       | every athlete with a device, and every rig that was never assigned       |
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from schemas.flags import IMPLAUSIBLE, SENSOR_FAULT, meaning
from schemas.messages import RigStatus
from schemas.roster import Assessment, Athlete, Session
from streamer.dashboard.state.impact_log import nobody
from streamer.dashboard.state.monitor import Monitor
from streamer.dashboard.state.rigs import KnownRig, LinkState
from streamer.report.formats import who
from streamer.report.reported_impact import ReportedImpact

LOW_BATTERY_PERCENT = 25
OFF_THE_PITCH = ("removed", "referred")

Coverage = LinkState | Literal["no_device"]
_BEST_FIRST: tuple[LinkState, ...] = ("streaming", "silent", "unknown")


@dataclass(slots=True)
class Wearer:
    """An athlete, or a rig that has none and so stands for whoever may be wearing it."""

    key: str
    name: str
    athlete: Athlete | None
    rig: KnownRig | None = None
    """Of several, the one that is best heard."""
    coverage: Coverage = "no_device"
    expected: bool = False
    assessment: Assessment | None = None

    @property
    def status(self) -> RigStatus | None:
        """The rig's status, while its data is arriving."""
        return self.rig.status if self.rig and self.coverage == "streaming" else None

    @property
    def unmonitored_since(self) -> float | None:
        return self.rig.status.unmonitored_since if self.rig and self.rig.status else None

    @property
    def is_off(self) -> bool:
        """A medic has taken this athlete off, and has not returned them."""
        return self.assessment is not None and self.assessment.state in OFF_THE_PITCH

    @property
    def low_battery(self) -> str:
        percent = self.status.battery_percent if self.status else None
        return f"Low battery ({percent}%)" if percent is not None and percent < LOW_BATTERY_PERCENT else ""

    def shortfalls(self) -> list[str]:
        """Why a hit to this athlete might go unseen or be measured wrongly."""
        if not (status := self.status):
            words = {"no_device": "No device", "silent": "The device is silent", "unknown": "No news from the service"}
            return [words[self.coverage]]
        faulty = [meaning(flag) for flag in status.flags if flag in (SENSOR_FAULT, IMPLAUSIBLE)]
        found = ["Not worn" if status.worn is False else "", self.low_battery]
        return [*filter(None, found), *([problem.rstrip(".") for problem in status.problems] or faulty)]


class Squad:
    """For a viewer there are no `assessments`, so nothing that is worked out from here can give one away."""

    def __init__(self, monitor: Monitor, assessments: Mapping[str, Assessment]) -> None:
        self.roster = roster = monitor.roster
        self.rigs = monitor.rigs.current()
        self._monitor = monitor
        labels = Counter(map(who, roster.athletes))
        self.wearers: dict[str, Wearer] = {}
        """Athletes in order of number, those who have left included, and then the rigs that nobody wears."""
        for athlete in sorted(roster.athletes, key=_by_number):
            name = who(athlete) if labels[who(athlete)] == 1 else f"{who(athlete)} ({athlete.id})"
            self.wearers[athlete.id] = Wearer(athlete.id, name, athlete, assessment=assessments.get(athlete.id))
        for rig in self.rigs.values():
            if not roster.wearer(rig.id):
                self.wearers[nobody(rig.id)] = Wearer(nobody(rig.id), self._rig_name(rig.id, rig.name), None)
            wearer, link = self.wearer_of(rig.id), self.link(rig)
            if wearer.coverage == "no_device" or _BEST_FIRST.index(link) < _BEST_FIRST.index(wearer.coverage):
                wearer.rig, wearer.coverage = rig, link
        if roster.running:
            expected = self.line_up(roster.running)
        elif roster.sessions:
            expected = []
        else:
            assigned = {span.rig for span in roster.assignments}
            expected = [
                each for each in self.wearers.values() if each.rig and (each.athlete or each.rig.id not in assigned)
            ]
        for wearer in expected:
            wearer.expected = not wearer.is_off

    @property
    def athletes(self) -> list[Wearer]:
        """Those who are in the squad now."""
        return [wearer for wearer in self.wearers.values() if wearer.athlete and wearer.athlete.active]

    def link(self, rig: KnownRig) -> LinkState:
        return self._monitor.rigs.link(rig) if self._monitor.link.connected else "unknown"

    def line_up(self, session: Session) -> list[Wearer]:
        """A session that names nobody is taken to mean everybody who has a device."""
        if named := set(session.line_up):
            return [wearer for wearer in self.athletes if wearer.key in named]
        return [wearer for wearer in self.athletes or self.wearers.values() if wearer.rig]

    def wearer_of(self, rig: str) -> Wearer:
        athlete = self.roster.wearer(rig)
        return self.wearers[athlete.id if athlete else nobody(rig)]

    def name(self, key: str, impact: ReportedImpact | None = None) -> str:
        """What to call a wearer. An impact may be under somebody whom the roster does not have, or not yet."""
        if (wearer := self.wearers.get(key)) and (wearer.athlete or not impact):
            return wearer.name
        if impact and impact.athlete_id:
            return impact.athlete
        return self._rig_name(key.removeprefix(nobody("")), impact.athlete if impact else "")

    def _rig_name(self, rig: str, told: str) -> str:
        """Until a roster has come, the site file or the service may know who wears a rig."""
        return f"Device {rig}" if self.roster.athletes else told or rig


def _by_number(athlete: Athlete) -> tuple[bool, int, str]:
    """Those without a number keep the order in which they were added."""
    return not athlete.number, len(athlete.number), athlete.number
