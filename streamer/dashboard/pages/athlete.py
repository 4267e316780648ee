"""The athlete page: state, exposure, impacts, the record of devices and of unmonitored time, and live motion."""

import asyncio
from collections.abc import Callable, Iterator

from nicegui import html, ui
from nicegui.elements.mixins.text_element import TextElement

from schemas.flags import meaning
from schemas.roster_queries import Selection, Totals
from streamer.dashboard.pages import rows
from streamer.dashboard.pages.live import LiveMotion
from streamer.dashboard.pages.rows import View, act, link, period, row
from streamer.dashboard.pages.screen import Pager, Screen, StoreQuery
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.impact_log import nobody
from streamer.dashboard.state.medic_link import Found
from streamer.dashboard.state.squad import Wearer
from streamer.report import formats
from streamer.report.background import Background
from streamer.report.reported_impact import Exposure, ReportedImpact

MOTION_AFTER_S = 1.0
"""Live motion comes after the figures, because a browser takes a while to load and start its 3D library."""

ASK_AGAIN_S = 10
"""No message tells of an unmonitored span that was stored, or that late data has filled."""

_SPANS = "Today", "7 days", "All"
_FIGURES: dict[str, Callable[[Totals], str]] = {
    "Impacts": lambda totals: formats.whole(totals.impacts),
    "Alerts": lambda totals: formats.whole(totals.alerts),
    "Highest linear (g)": lambda totals: formats.peak(totals, totals.highest_g),
    "Highest angular (rad/s²)": lambda totals: formats.peak(totals, totals.highest_rad_s2),
    "Sum of linear peaks (g)": lambda totals: formats.peak(totals, totals.summed_g),
    "Sum of angular peaks (rad/s²)": lambda totals: formats.peak(totals, totals.summed_rad_s2),
}


def athlete_page(screen: Screen, athlete_id: str) -> None:
    _show(screen, lambda model: athlete_id if athlete_id in model.squad.wearers else "")


def rig_page(screen: Screen, rig: str) -> None:
    """The page of whoever wears a rig now."""
    _show(screen, lambda model: model.squad.wearer_of(rig).key if rig in model.squad.rigs else "")


def device_page(screen: Screen, rig: str) -> None:
    """What a rig measured while it was assigned to nobody."""
    _show(screen, lambda model: nobody(rig) if rig in model.monitor.rigs.known else "")


def _show(screen: Screen, choose_key: Callable[[ViewModel], str]) -> None:
    def draw(key: str) -> None:
        if key:
            _Page(screen, key).draw()
        else:
            html.h1("No such athlete")
            ui.link("Back to the squad", "/").classes("button")

    screen.add_part(choose_key, draw)


class _Page:
    """Today and the week come from the impact log, so they are there while the service is not."""

    def __init__(self, screen: Screen, key: str) -> None:
        self._screen = screen
        self._key = key
        self._is_athlete = screen.monitor.roster.athlete(key) is not None
        self._impact_pages = Pager(screen)
        self._stored = StoreQuery(screen.monitor, self._fetch)

    def draw(self) -> None:
        screen = self._screen
        heading = screen.add_text("h1", lambda model: self._wearer(model).name)
        if self._is_athlete:
            screen.keep(heading, self._ask_store)
        screen.add_alerts(lambda model: model.alerts(wearer=self._key))
        screen.add_rows(self._state, "plain state")
        screen.add_text("p", self._caution).classes("caution")
        screen.add_buttons(self._buttons)
        screen.add_text("p", lambda _: self._stored.caution).classes("caution")
        with ui.element().classes("record"):
            with html.section().classes("stack"):
                if self._is_athlete and screen.visitor.is_medic:
                    self._add_list("Assessments", "assessments", self._assessments)
                self._add_exposure()
            with html.section().classes("stack"):
                html.h2("Impacts")
                screen.add_rows(self._impacts, "impacts")
                self._impact_pages.add_button("Show older impacts", self._count)
                if self._is_athlete:
                    self._add_list("Not monitored", "unmonitored", self._unmonitored)
                    self._add_list("Devices worn", "assignments", self._assignments)
                    screen.add_buttons(lambda _: self._record_buttons())
        with ui.element().classes("stack"):
            ui.timer(MOTION_AFTER_S, lambda: screen.add_part(self._rig_id, self._add_motion), once=True)

    def _wearer(self, model: ViewModel) -> Wearer:
        return model.squad.wearers.get(self._key) or Wearer(self._key, model.squad.name(self._key), None)

    def _rig_id(self, model: ViewModel) -> str | None:
        return rig.id if (rig := self._wearer(model).rig) else None

    def _ask_store(self, model: ViewModel) -> None:
        wearer = self._wearer(model)
        changes = model.monitor.impact_log.version(self._key), model.roster.revision, wearer.assessment
        self._stored.refresh(*changes, wearer.unmonitored_since, self._impact_pages.limit, model.now_s // ASK_AGAIN_S)

    async def _fetch(self) -> Found:
        monitor, medic = self._screen.monitor, self._screen.visitor.is_medic
        select = Selection(athlete_id=self._key)
        found = await monitor.medic.find(
            select, self._impact_pages.limit, totals=["all"], assessments=medic, unmonitored=True
        )
        background = Background(monitor.roster, monitor.roster.athlete(self._key), unmonitored=found.unmonitored)
        found.unmonitored = await asyncio.to_thread(background.uncovered)
        return found

    def _state(self, model: ViewModel) -> list[View]:
        wearer = self._wearer(model)
        facts = rows.device_facts(wearer)
        if status := wearer.status:
            facts += (
                f", {status.rate_hz:,.0f} Hz, {formats.count(status.lost_samples + status.shed_samples, 'sample')} lost"
            )
        left = [rows.badge("Has left the squad", "quiet")] if wearer.athlete and not wearer.athlete.active else []
        badges = [*model.state_badges(wearer), *left, *rows.device_badges(wearer)]
        return [row("state", "", facts, badges=badges)] if wearer.athlete or wearer.rig else []

    def _caution(self, model: ViewModel) -> str:
        wearer = self._wearer(model)
        status = wearer.rig.status if wearer.rig and wearer.coverage != "unknown" else None
        caution = status and (" ".join(status.problems) or formats.sentences(map(meaning, status.flags)))
        return f"! {caution}" if caution else ""

    def _buttons(self, model: ViewModel) -> list[View]:
        if self._is_athlete:
            last = model.tally(self._key).acknowledged[-1:]
            cause = [impact.id for impact in last if impact in model.tally(self._key).recent]
            return [
                act("Assess", "assess", self._key, *cause, primary=True),
                act("Swap device", "swap_device", self._key),
                act("Edit", "edit_athlete", self._key),
            ]
        return [act("Hand over", "hand_over", rig.id)] if (rig := self._wearer(model).rig) else []

    def _record_buttons(self) -> Iterator[View]:
        folder = f"/download/athlete/{self._key}"
        yield act("Add a missed swap", "correct_assignment", self._key)
        yield link("Print the season", f"{folder}/report.html", "tab")
        if self._screen.visitor.is_medic:
            yield link("Print a hand-over", f"{folder}/hand-over.html", "tab")
        yield link("Download the table", f"{folder}/impacts.csv", "download")

    def _add_list(self, heading: str, name: str, choose: Callable[[ViewModel], list[View]]) -> None:
        pager = Pager(self._screen, 5)
        html.h2(heading)
        self._screen.add_rows(lambda model: choose(model)[: pager.limit] or [row("none", "", self._none())], name)
        pager.add_button("Show older ones", lambda model: len(choose(model)))

    def _none(self) -> str:
        return "None is on record." if self._stored.found else "Not known yet."

    def _assessments(self, model: ViewModel) -> list[View]:
        entries = {each.id: each for each in (self._stored.found.assessments if self._stored.found else ())}
        if latest := self._wearer(model).assessment:
            entries[latest.id] = latest
        return [
            row(each.id, formats.STATES[each.state], f"{rows.when(each.time)}, by {each.by}", each.note)
            for each in reversed(entries.values())
        ]

    def _unmonitored(self, model: ViewModel) -> list[View]:
        """Newest first. The store has as much of a span that is still open as had passed when it was asked."""
        since = self._wearer(model).unmonitored_since
        spans = self._stored.found.unmonitored if self._stored.found else []
        found = [
            row(str(number), formats.duration(span.end - span.start), period(span.start, span.end), span.cause)
            for number, span in enumerate(spans)
            if since is None or span.end <= since
        ]
        if since is not None:
            worn = (each.start for each in model.roster.assignments if each.athlete_id == self._key and not each.end)
            found.append(row("now", "Now", period(max(since, min(worn, default=0)), None), tone="warned"))
        return found[::-1]

    def _assignments(self, model: ViewModel) -> list[View]:
        found = []
        spans = [span for span in model.roster.assignments if span.athlete_id == self._key]
        for span in sorted(spans, key=lambda span: span.start, reverse=True):
            correct = act("Correct", "correct_assignment", self._key, span.rig, repr(span.start))
            found.append(row(f"{span.rig} {span.start}", span.rig, period(span.start, span.end), buttons=[correct]))
        return found

    def _known_impacts(self, model: ViewModel) -> dict[str, ReportedImpact]:
        """The log has the last word, since it hears of a change before the store is asked again."""
        log = model.monitor.impact_log
        stored = self._stored.found.impacts if self._stored.found else []
        older = (each for each in stored if not ((entry := log.get(each.id)) and entry.reported))
        return {impact.id: impact for impact in (*older, *log.impacts(self._key))}

    def _count(self, model: ViewModel) -> int:
        return max(len(self._known_impacts(model)), self._stored.found.count if self._stored.found else 0)

    def _impacts(self, model: ViewModel) -> list[View]:
        impacts = sorted(self._known_impacts(model).values(), key=lambda impact: impact.time, reverse=True)
        found = [rows.impact_row(impact) for impact in impacts[: self._impact_pages.limit]]
        return found or [row("none", "", "None is known.")]

    def _exposures(self, model: ViewModel) -> list[Exposure | None]:
        tally = model.tally(self._key)
        return [
            tally.exposure_today,
            tally.exposure_this_week,
            self._stored.found.exposure if self._stored.found else None,
        ]

    def _add_exposure(self) -> None:
        def missing(model: ViewModel) -> str:
            known = model.has_history(self._wearer(model))
            return "" if known else "! Earlier impacts have not been loaded, so these figures may be too low."

        def left_out(model: ViewModel) -> str:
            widest = next(filter(None, reversed(self._exposures(model))))
            false = f"Left out as false: {widest.false_impacts:,}. " if widest.false_impacts else ""
            return f"{false}Suspect: {widest.suspect:,}. A suspect impact does not look like a head's motion."

        def add_without_suspect(_: bool) -> None:
            html.h3("Without suspect impacts")
            self._add_table(lambda exposure: exposure.without_suspect, "without-suspect")

        html.h2("Exposure")
        self._add_table(lambda exposure: exposure, "with-suspect")
        self._screen.add_text("p", missing).classes("caution")
        self._screen.add_text("p", left_out).classes("hint")
        self._screen.add_part(
            lambda model: any(each and each.suspect for each in self._exposures(model)) or None, add_without_suspect
        )

    def _add_table(self, choose: Callable[[Exposure], Totals], name: str) -> None:
        cells = {}
        with html.table().classes(f"exposure {name}") as table:
            with html.tr():
                for heading in ("", *_SPANS):
                    html.th(heading)
            for label in _FIGURES:
                with html.tr():
                    html.th(label)
                    cells[label] = [TextElement(tag="td", text="") for _ in _SPANS]

        def paint(model: ViewModel) -> None:
            for column, exposure in enumerate(self._exposures(model)):
                for label, read in _FIGURES.items():
                    cell, text = cells[label][column], read(choose(exposure)) if exposure else "–"
                    if cell.text != text:
                        cell.set_text(text).classes(replace="" if exposure else "unknown")

        self._screen.keep(table, paint)

    def _add_motion(self, rig: str) -> None:
        html.h2("Live motion")
        LiveMotion(self._screen, rig)
        hint = "Axes: x forward, y right, z down. The live plots are too coarse to show an impact's peak."
        ui.label(hint).classes("hint")
