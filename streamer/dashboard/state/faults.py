"""Everything that stands between an impact and this page, in sentences."""

from collections.abc import Sequence
from typing import NamedTuple

from streamer.dashboard.state.monitor import Monitor
from streamer.dashboard.state.squad import Squad, Wearer
from streamer.report.formats import count, moment

NO_SESSION = "No session is running"
MAX_NAMES = 4
MAX_NAMES_IN_DETAIL = 15


class Fault(NamedTuple):
    headline: str
    detail: str
    uncovered: tuple[str, ...] = ()
    """The keys of the wearers whose impacts go unseen because of it."""
    outage: bool = False
    """The broker or the service is at fault, and not one athlete's rig."""

    @property
    def is_grave(self) -> bool:
        return self.outage or bool(self.uncovered)


def name_some(names: Sequence[str], limit: int = MAX_NAMES) -> str:
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def _names(wearers: Sequence[Wearer], limit: int = MAX_NAMES) -> str:
    return name_some([wearer.name for wearer in wearers], limit)


def _keys(wearers: Sequence[Wearer]) -> tuple[str, ...]:
    return tuple(wearer.key for wearer in wearers)


def find_faults(monitor: Monitor, squad: Squad) -> list[Fault]:
    """The gravest first."""
    if not monitor.link.connected:
        cause = f" ({monitor.link.problem})" if monitor.link.problem else ""
        detail = f"No alert can reach this page. Watch the players yourself. Trying again{cause}."
        return [Fault("Broker lost: nobody is being monitored", detail, tuple(squad.wearers), outage=True)]
    return [*_outages(monitor, squad), *_uncovered(squad), *_warnings(monitor, squad)]


def _outages(monitor: Monitor, squad: Squad) -> list[Fault]:
    """A service that is down is a fault in or out of a session."""
    equipped = [wearer for wearer in squad.wearers.values() if wearer.rig]
    equipped = [wearer for wearer in equipped if wearer.athlete or wearer.expected] or equipped
    unknown: dict[str | None, list[Wearer]] = {}
    for wearer in equipped:
        if wearer.rig and wearer.coverage == "unknown":
            unknown.setdefault(monitor.rigs.stopped_worker(wearer.rig), []).append(wearer)
    faults = []
    for worker, wearers in unknown.items():
        cause = "Service stopped" if worker else "No news from the service"
        remedy = f"Start it again on “{worker}”." if worker else "Check that it runs and can reach the broker."
        whom = "anyone" if len(wearers) == len(equipped) else _names(wearers, MAX_NAMES_IN_DETAIL)
        detail = f"No alert can come for {whom}. Watch the players yourself. {remedy}"
        faults.append(Fault(f"{cause}: {count(len(wearers), 'athlete')} not monitored", detail, _keys(wearers), True))
    return faults


def _uncovered(squad: Squad) -> list[Fault]:
    faults = []
    expected = [wearer for wearer in squad.wearers.values() if wearer.expected]
    if silent := [wearer for wearer in expected if wearer.coverage == "silent"]:
        whose = f" from {_names(silent, MAX_NAMES_IN_DETAIL)}" if len(silent) > MAX_NAMES else ""
        detail = f"No data is arriving{whose}, so an impact would go unseen. Check device, battery and link."
        faults.append(Fault(f"{count(len(silent), 'rig')} silent: {_names(silent)}", detail, _keys(silent)))
    if bare := [wearer for wearer in expected if wearer.coverage == "no_device"]:
        detail = "An impact would go unseen. On the session's page, give each a device or change the line-up."
        faults.append(Fault(f"No device: {_names(bare)}", detail, _keys(bare)))
    return faults


def _warnings(monitor: Monitor, squad: Squad) -> list[Fault]:
    workers = (monitor.rigs.workers.get(name) for name in monitor.rigs.serving())
    told = {problem for worker in workers if worker for problem in worker.problems}
    problems: dict[str, list[Wearer]] = {}
    for wearer in squad.wearers.values():
        if status := wearer.status:
            found = [problem for problem in status.problems if problem not in told]
            if wearer.expected and wearer.low_battery:
                found.append(f"{wearer.low_battery}: swap in a spare.")
            if status.worn and not (wearer.athlete or wearer.expected):
                found.append("It is being worn, but is assigned to nobody. Hand it over on the roster's page.")
            for problem in found:
                problems.setdefault(problem, []).append(wearer)
    faults = [Fault("Service", problem) for problem in sorted(told)]
    faults += [Fault(_names(wearers), problem) for problem, wearers in problems.items()]
    if squad.roster.sessions and not squad.roster.running:
        faults.append(Fault(NO_SESSION, "Alerts still come, but a silent device is not reported."))
    if (link := monitor.medic.link).problem and not link.connected:
        faults.append(Fault("Roster", f"Changes and assessments cannot pass the broker: {link.problem}."))
    if gap := history_gap(monitor):
        faults.append(Fault("History", gap))
    return faults


def history_gap(monitor: Monitor) -> str | None:
    """Why the last seven days are not all there, if they are known not to be."""
    if monitor.history.problem:
        return f"Earlier impacts may be missing: {monitor.history.problem}."
    if dropped_before := monitor.impact_log.dropped_before:
        return f"Impacts up to {moment(dropped_before)} are too many to hold here; export has them all."
    return None
