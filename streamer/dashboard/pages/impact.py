"""The impact page: its review, its waveforms, where the head was struck, and the criteria."""

import asyncio
from urllib.parse import unquote

from nicegui import html, ui

from schemas.messages import Impact, ImpactSummary
from streamer.dashboard.pages.rows import (
    View,
    act,
    impact_path,
    review_buttons,
    row,
    session_path,
    verdict_badges,
    wearer_path,
)
from streamer.dashboard.pages.screen import Screen
from streamer.dashboard.pages.view_model import ViewModel, gauges
from streamer.dashboard.state.impact_log import wearer_key
from streamer.report import formats, plots
from streamer.report.reported_impact import ReportedImpact

RETRY_S = 2.0


async def impact_page(screen: Screen, quoted_id: str) -> None:
    impact_id = unquote(quoted_id)
    impact_log = screen.monitor.impact_log

    def reported(_: ViewModel) -> ReportedImpact | None:
        entry = impact_log.get(impact_id)
        return entry.reported if entry else None

    def heading(model: ViewModel) -> tuple[str, str, float] | None:
        entry = impact_log.get(impact_id)
        if entry is None or entry.reported is None:
            return None
        return model.squad.name(entry.wearer, entry.reported), wearer_path(entry.wearer), entry.time

    screen.add_part(heading, lambda parts: _add_heading(*parts))
    screen.add_alerts(lambda model: model.alerts(alert_id=impact_id), links=False)
    screen.add_part(reported, _add_peaks)
    screen.add_rows(lambda model: model.acknowledgement(impact_id), "acknowledged")
    screen.add_rows(lambda model: _handling(model, impact) if (impact := reported(model)) else [], "handling")
    waiting = ui.label("Fetching the waveforms…").classes("hint")
    waveforms = ui.element().classes("stack")
    screen.add_part(reported, _add_measures)

    drawn = -1
    while True:
        entry = impact_log.get(impact_id)
        if drawn < 0 or entry is None or (entry.impact and entry.impact.revision > drawn):
            try:
                impact = await screen.monitor.history.impact(impact_id)
            except ConnectionError as error:
                waiting.text = f"The waveforms cannot be fetched: {error}. Trying again."
            else:
                missing = "No waveform is stored for this alert." if entry else "No impact is stored under this id."
                waiting.text = "" if impact else missing
                with waveforms.clear():
                    if impact:
                        drawn = impact.revision
                        _add_waveforms(impact)
        await asyncio.sleep(RETRY_S)


def _add_heading(name: str, path: str, time_s: float) -> None:
    with ui.element().classes("title"):
        with html.h1():
            ui.link(name, path)
        ui.label(f"Impact at {formats.moment(time_s)}")


def _handling(model: ViewModel, impact: ReportedImpact) -> list[View]:
    """The review, the time in the video, and whose impact it is."""
    review = formats.verdict(impact) or "Not reviewed yet"
    found = [row("review", "Review", review, badges=verdict_badges(impact), buttons=review_buttons(impact))]
    if session := model.roster.session_at(impact.time):
        video_s = session.video_time_s(impact.time)
        line = (
            "The time in the video is not set" if video_s is None else f"At {formats.video_time(video_s)} in the video"
        )
        fix = act("Set video time", "set_video_time", session.id, repr(impact.time))
        found.append(row("video", session.name, line, path=session_path(session), buttons=[fix]))
    wearer = model.squad.wearers.get(wearer_key(model.roster, impact))
    assess = [act("Assess", "assess", wearer.key, impact.id, primary=True)] if wearer and wearer.athlete else []
    move = act("Wrong athlete?" if assess else "Who wore it?", "move_impact", impact.id)
    state = model.state_line(wearer) if wearer else ""
    return [row("athlete", f"Device {impact.rig}", state, buttons=[*assess, move]), *found]


def _add_waveforms(impact: Impact) -> None:
    with ui.element().classes("plots"):
        reported = ReportedImpact.join(None, impact)
        for plot in (*plots.waveform_plots(reported, impact.waveform), plots.strike_plot(impact)):
            ui.html(plot, sanitize=False).classes("panel")
    with ui.element().classes("title"):
        link = html.a("Download the waveform (CSV)").classes("button")
        link.props.update(href=f"/download{impact_path(impact.id)}", download="")
        ui.label("Axes: x forward, y right, z down.").classes("hint")


def _add_measures(reported: ReportedImpact) -> None:
    if reported.impact:
        with ui.element().classes("record wide"):
            _add_criteria(reported.impact)
            _add_method(reported)


def _add_peaks(reported: ReportedImpact) -> None:
    figures = [
        (f"{gauge['name']} acceleration", f"{gauge['value']}\u00a0{gauge['unit']}", gauge["level"])
        for gauge in gauges(reported)
    ]
    if reported.impact:
        turning = formats.peak(reported, reported.impact.peak_angular_velocity_rad_s, 1)
        figures += [
            ("Angular velocity", f"{turning}\u00a0rad/s", ""),
            ("Struck", formats.place(reported.impact.location), ""),
        ]
    with ui.element().classes("figures"):
        for name, value, level in figures:
            with ui.element().classes("panel"):
                ui.label(name)
                html.b(value)
                if level:
                    ui.label(f"{level}, the alert level").classes("hint")
    if caution := formats.caution(reported):
        ui.label(f"! {caution}").classes("caution")


def _add_criteria(impact: ImpactSummary) -> None:
    with html.section():
        html.h2("Injury criteria")
        ui.label("These compare impacts with one another. None of them shows or rules out an injury.").classes("hint")
        for criterion in formats.criteria_of(impact.criteria):
            with ui.element().classes("criterion"):
                html.strong(criterion.name)
                with html.span():
                    html.b(criterion.value(impact.criteria))
                    html.small(criterion.unit)
                ui.label(f"{criterion.meaning}.").classes("hint")


def _add_method(reported: ReportedImpact) -> None:
    with html.section():
        html.h2("How it was measured")
        with html.table().classes("facts"):
            for name, value in (formats.method(reported) | {"Rig": reported.rig, "Id": reported.id}).items():
                with html.tr():
                    html.th(name)
                    html.td(value)
