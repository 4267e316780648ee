"""What screens show at one moment, as plain data. It is worked out once for the medics and once for the viewers."""

import time
from functools import cached_property

from schemas.flags import meaning
from streamer.dashboard.pages import rows
from streamer.dashboard.pages.rows import View, act, ago, badge, impact_path, row, wearer_path
from streamer.dashboard.state.faults import NO_SESSION, Fault, find_faults, name_some
from streamer.dashboard.state.impact_log import (
    FOLLOW_UP_S,
    HISTORY_S,
    RECENT_ACKS,
    Entry,
    Tally,
    acknowledged_at,
    nobody,
)
from streamer.dashboard.state.monitor import Monitor
from streamer.dashboard.state.squad import Squad, Wearer
from streamer.report import formats
from streamer.report.reported_impact import ReportedImpact, share

MAX_CARDS = 200
MAX_FAULTS = 6
MAX_UNLISTED = 5
RECENT_S = 3600
MEASURING_S = 3


def gauges(impact: ReportedImpact) -> list[View]:
    """The two peaks against their alert levels."""
    levels = impact.levels
    below = "May be over" if impact.may_be_low else "Under"
    return [
        {
            "name": name,
            "value": formats.peak(impact, peak),
            "unit": unit,
            "level": "" if level is None else f"{'▲ Over' if peak >= level else below} {level:,g}",
            "over": level is not None and peak >= level,
            "share": None if level is None else round(share(peak, level), 2),
        }
        for name, peak, unit, level in (
            ("Linear", impact.linear_g, "g", levels.linear_g if levels else None),
            ("Angular", impact.angular_accel_rad_s2, "rad/s²", levels.angular_accel_rad_s2 if levels else None),
        )
    ]


class ViewModel:
    """Only a model for a `medic` is given the assessments, so no page can show one to a viewer."""

    def __init__(self, monitor: Monitor, *, medic: bool = False) -> None:
        self.monitor = monitor
        self.medic = medic
        self.roster = monitor.roster
        self.now_s = monitor.rigs.now()

    @cached_property
    def squad(self) -> Squad:
        return Squad(self.monitor, self.monitor.medic.assessments if self.medic else {})

    @cached_property
    def open_alerts(self) -> list[Entry]:
        """Newest first."""
        return sorted(self.monitor.impact_log.open.values(), key=lambda entry: (entry.time, entry.id), reverse=True)

    @cached_property
    def faults(self) -> list[Fault]:
        return find_faults(self.monitor, self.squad)

    @cached_property
    def struck_again(self) -> dict[str, list[ReportedImpact]]:
        """The hits of any size that athletes have taken since their last assessment, unless that is long closed."""
        hits = {
            wearer.key: [impact for impact in self.tally(wearer.key).recent if impact.time > entry.time]
            for wearer in self.squad.athletes
            if (entry := wearer.assessment) and (entry.state != "returned" or self.now_s - entry.time < FOLLOW_UP_S)
        }
        return {key: impacts for key, impacts in hits.items() if impacts}

    @cached_property
    def bar(self) -> View:
        """The strips that stay at the top of every page."""
        names = list({entry.wearer: self._name(entry) for entry in self.open_alerts}.values())
        grave = [fault for fault in self.faults if fault.is_grave]
        wearers = self.squad.wearers.values()
        counted = [each for each in wearers if each.expected] or self.squad.athletes or list(wearers)
        heard = sum(wearer.coverage == "streaming" for wearer in counted)
        return {
            "alert_ids": [entry.id for entry in self.open_alerts[:MAX_CARDS]],
            "alert_count": formats.count(len(self.open_alerts), "open alert"),
            "alert_names": name_some(names, 8),
            "struck_again": name_some([self.squad.name(key) for key in self.struck_again]),
            # The low tone sounds when this list gains a member.
            "concerns": [
                *(key for fault in grave for key in fault.uncovered),
                *(f"hit {key}" for key, hits in self.struck_again.items() if not all(hit.alerted for hit in hits)),
            ],
            "outage": any(fault.outage for fault in grave),
            "fault": ". ".join(fault.headline for fault in grave),
            "calm": f"No open alerts. Monitoring {heard} of {formats.count(len(counted), 'athlete')}",
            "unease": self._unease(),
        }

    def _unease(self) -> str:
        """What keeps the strip from being green, as the end of its sentence."""
        headlines = [fault.headline for fault in self.faults if not fault.is_grave]
        warnings = sum(headline != NO_SESSION for headline in headlines)
        waiting = sum(each["tone"] != "off" for each in self.follow_ups)
        parts = {
            f", with {formats.count(warnings, 'warning')}": warnings,
            f". {waiting} to follow up": waiting,
            f". {NO_SESSION}": NO_SESSION in headlines,
        }
        return "".join(words for words, applies in parts.items() if applies)

    @cached_property
    def fault_list(self) -> list[View]:
        faults = self.faults[:MAX_FAULTS]
        if hidden := len(self.faults) - len(faults):
            faults.append(Fault(formats.count(hidden, "more warning"), "The roster's and athletes' pages have them."))
        just_above = None if self.open_alerts else self.bar["fault"]
        return [
            {"headline": "" if each.headline == just_above else each.headline, "detail": each.detail}
            | {"grave": each.is_grave}
            for each in faults
        ]

    @cached_property
    def unlisted(self) -> list[View]:
        return [
            row(rig, f"New device {rig}", tone="warned", buttons=[act("Adopt", "adopt", rig, primary=True)])
            for rig in self.monitor.rigs.unlisted()
        ]

    @cached_property
    def squad_alerts(self) -> View:
        return self.alerts()

    def alerts(self, wearer: str | None = None, alert_id: str | None = None) -> View:
        """The cards of the open alerts, of everyone or only of those named."""
        entries = [each for each in self.open_alerts if wearer in (None, each.wearer) and alert_id in (None, each.id)]
        return {"open": [self._card(each) for each in entries[:MAX_CARDS]], "hidden": max(len(entries) - MAX_CARDS, 0)}

    @cached_property
    def follow_ups(self) -> list[View]:
        """Who needs a medic although no alert of theirs is open, the most pressing first."""
        alerted = {entry.wearer for entry in self.open_alerts}
        wearers = [wearer for wearer in self.squad.athletes if self.medic and wearer.key not in alerted]
        found = [each for wearer in wearers if (each := self._follow_up(wearer))]
        if self.medic and self.roster.athletes:
            for rig in self.monitor.rigs.known:
                if alerts := [impact for impact in self.tally(nobody(rig)).recent if impact.ack]:
                    who = act("Who wore it?", "move_impact", alerts[-1].id, primary=True)
                    line, path = f"An alert under nobody: {self._hit(alerts[-1])}", impact_path(alerts[-1].id)
                    found.append(row(nobody(rig), f"Device {rig}", line, path=path, tone="urgent", buttons=[who]))
        return sorted(found, key=lambda each: ("urgent", "warned", "off").index(each["tone"]))

    @cached_property
    def acknowledgements(self) -> list[View]:
        """The alerts that were last acknowledged."""
        keys = {*self.squad.wearers, *map(nobody, self.monitor.rigs.known)}
        done = [(acknowledged_at(each), each.id) for key in keys for each in self.tally(key).acknowledged]
        recent = [alert_id for time_s, alert_id in sorted(done, reverse=True) if self.now_s - time_s < RECENT_S]
        return [shown for alert_id in recent[:RECENT_ACKS] for shown in self.acknowledgement(alert_id)]

    def acknowledgement(self, alert_id: str) -> list[View]:
        """The row that says who acknowledged an alert, if anybody has."""
        entry = self.monitor.impact_log.get(alert_id)
        if not (entry and entry.ack and (impact := entry.reported)):
            return []
        unsaved = entry.listed or entry.id in self.monitor.acknowledger.notes
        outcome = f"✓ {formats.outcome(impact)}{' (not saved yet)' if unsaved else ''}"
        note = act("Edit note" if entry.ack.note else "Add note", "note", entry.id)
        return [
            row(entry.id, self._name(entry), self._hit(impact), outcome, path=impact_path(entry.id), buttons=[note])
        ]

    @cached_property
    def tiles(self) -> tuple[list[View], list[View]]:
        """The line-up, or everybody while no session runs; and the rest. A spare has a tile once it has been hit."""
        alerted = {entry.wearer for entry in self.open_alerts}
        running = self.roster.running
        playing = {wearer.key for wearer in self.squad.line_up(running)} if running else None
        tiles: tuple[list[View], list[View]] = [], []
        for wearer in self.squad.wearers.values():
            belongs = wearer.athlete.active if wearer.athlete else wearer.expected or not self.roster.athletes
            if belongs or wearer.key in alerted or self.tally(wearer.key).today:
                outside = playing is not None and wearer.key not in playing
                tiles[outside].append(self._tile(wearer, wearer.key in alerted))
        return tiles

    def tally(self, wearer: str) -> Tally:
        return self.monitor.impact_log.tally(wearer, self.now_s)

    def has_history(self, wearer: Wearer) -> bool:
        loaded = self.monitor.history.loaded
        return wearer.rig.id in loaded if wearer.rig else bool(loaded)

    def state_line(self, wearer: Wearer) -> str:
        entry = wearer.assessment
        return f"{formats.STATES[entry.state]}, {ago(self.now_s - entry.time)}" if entry else ""

    def state_badges(self, wearer: Wearer) -> list[View]:
        """A return to play is shown for the rest of the day's play, and any other state until it is changed."""
        entry = wearer.assessment
        shown = entry and (entry.state != "returned" or self.now_s - entry.time < FOLLOW_UP_S)
        return [rows.state_badge(entry)] if entry and shown else []

    def _ago(self, impact: ReportedImpact) -> str:
        return ago(self.monitor.rigs.now(impact.rig) - impact.time)

    def _hit(self, impact: ReportedImpact) -> str:
        return f"{formats.peaks(impact)}, {self._ago(impact)}"

    def _name(self, entry: Entry) -> str:
        return self.squad.name(entry.wearer, entry.reported)

    def _card(self, entry: Entry) -> View:
        impact, acknowledger = entry.reported, self.monitor.acknowledger
        if impact is None:
            caution = f"The details of alert {entry.id} have not arrived yet."
        else:
            caution = formats.caution(impact, measuring=time.monotonic() - entry.heard_s < MEASURING_S)
        return {
            "id": entry.id,
            "athlete": self._name(entry),
            "athlete_path": wearer_path(entry.wearer),
            "path": impact_path(entry.id),
            "age": self._ago(impact) if impact else "time unknown",
            "gauges": gauges(impact) if impact else [],
            "warning": self._warning(entry),
            "caution": caution,
            "sending": acknowledger.is_sending(entry.id),
            "failed": entry.id in acknowledger.failed,
        }

    def _warning(self, entry: Entry) -> str:
        """What makes an alert more pressing than its figures."""
        if entry.reported and entry.wearer == nobody(entry.rig) and self.roster.athletes:
            return "Nobody was assigned to this device. Find out who wore it."
        wearer = self.squad.wearers.get(entry.wearer)
        last = wearer.assessment if wearer else None
        if not (wearer and last) or (last.state == "returned" and self.now_s - last.time > HISTORY_S):
            return ""
        return f"{'Hit again' if entry.time > last.time else 'Assessed since'}. {self.state_line(wearer)}"

    def _follow_up(self, wearer: Wearer) -> View | None:
        last, recent = wearer.assessment, self.tally(wearer.key).recent
        unassessed = [impact for impact in recent if impact.ack and (last is None or impact.time > last.time)]
        running = self.roster.running
        tone: rows.Tone
        if hits := self.struck_again.get(wearer.key) or unassessed:
            cause = max(hits, key=lambda impact: impact.rank)
            news = formats.count(len(hits), "new hit") if wearer.key in self.struck_again else "Not assessed yet"
            line, impact_id, tone = f"{news}: {self._hit(cause)}", cause.id, "urgent"
        elif last and last.state == "under_assessment":
            line, impact_id, tone = f"Since {ago(self.now_s - last.time)}", last.impact_id or "", "warned"
        elif (
            last
            and wearer.is_off
            and (self.now_s - last.time < FOLLOW_UP_S or (running and wearer.key in running.line_up))
        ):
            line, impact_id, tone = f"By {last.by}, {ago(self.now_s - last.time)}", last.impact_id or "", "off"
        else:
            return None
        assess = act("Assess", "assess", wearer.key, impact_id, primary=tone != "off")
        path, badges = wearer_path(wearer.key), self.state_badges(wearer)
        return row(wearer.key, wearer.name, line, path=path, tone=tone, badges=badges, buttons=[assess])

    def _tile(self, wearer: Wearer, alerted: bool) -> View:
        tally = self.tally(wearer.key)
        today = len(tally.today)
        known = self.has_history(wearer)
        none = "none" if known else "unknown"
        last = tally.last if known or today else None
        alert = [badge("▲ Assess", "alerted")] if alerted else []
        return {
            "id": wearer.key,
            "rig": wearer.rig and wearer.rig.id,
            "athlete": wearer.name,
            "path": wearer_path(wearer.key),
            "coverage": wearer.coverage,
            "expected": wearer.expected,
            "state": wearer.assessment and wearer.assessment.state,
            "badges": [*rows.device_badges(wearer), *self.state_badges(wearer), *alert],
            "alerted": alerted,
            "count": f"{today:,}" if known else f"≥{today:,}" if today else none,
            "alerts": formats.count(tally.alerts_today, "alert") if tally.alerts_today else "",
            "hardest": formats.peaks(tally.hardest_today) if tally.hardest_today else none,
            "last": f"{formats.peak(last, last.linear_g)}\u00a0g, {self._ago(last)}" if last else none,
            "caution": formats.sentences(map(meaning, wearer.status.flags)) if wearer.status else "",
        }
