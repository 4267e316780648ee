"""The pages of sessions: who is not ready before the start, and the impacts to review after it."""

from collections.abc import Awaitable, Iterator

from nicegui import html, ui

from schemas.roster import Session
from schemas.roster_queries import Selection
from streamer.dashboard.pages import rows
from streamer.dashboard.pages.rows import View, act, link, row, session_path
from streamer.dashboard.pages.screen import Pager, Screen, StoreQuery
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.impact_log import wearer_key
from streamer.dashboard.state.medic_link import Found
from streamer.dashboard.state.squad import Wearer
from streamer.report import formats


def sessions_page(screen: Screen) -> None:
    """The running session, or else the one last planned, above all the others."""

    def current(model: ViewModel) -> str | None:
        planned = [session for session in model.roster.sessions if session.start is None]
        return session.id if (session := model.roster.running or next(reversed(planned), None)) else None

    def others(model: ViewModel) -> list[Session]:
        shown = current(model)
        return [session for session in newest_first(model) if session.id != shown]

    def buttons(model: ViewModel) -> list[View]:
        return [act("New session", "edit_session", primary=current(model) is None)]

    pager = Pager(screen)
    screen.add_part(current, lambda session_id: _add_controls(screen, session_id, linked=True))
    screen.add_part(
        lambda model: "h2" if current(model) else "h1", lambda tag: screen.add_text(tag, lambda _: "Sessions")
    )
    screen.add_buttons(buttons)
    screen.add_rows(
        lambda model: [row(s.id, s.name, describe(s), path=session_path(s)) for s in others(model)[: pager.limit]],
        "sessions",
    )
    pager.add_button("Show older sessions", lambda model: len(others(model)))


def session_page(screen: Screen, session_id: str) -> None:
    def draw(stage: str) -> None:
        if stage == "missing":
            html.h1("No such session")
            ui.link("All sessions", "/sessions").classes("button")
            return
        _add_controls(screen, session_id)
        if stage == "begun":
            _add_review(screen, session_id)

    def stage(model: ViewModel) -> str:
        session = model.roster.session(session_id)
        return "missing" if session is None else "planned" if session.start is None else "begun"

    screen.add_part(stage, draw)


def newest_first(model: ViewModel) -> list[Session]:
    """Those that are only planned come before all that have begun."""
    return sorted(model.roster.sessions, key=lambda session: (session.start is None, session.start), reverse=True)


def describe(session: Session) -> str:
    if session.start is None:
        return "Planned, and not started yet"
    return f"{'' if session.end else 'Running. '}{rows.period(session.start, session.end)}"


def shortfalls(model: ViewModel, wearer: Wearer) -> list[str]:
    """Why an athlete of a line-up is not ready."""
    unfit = wearer.assessment and wearer.assessment.state != "returned"
    return [*([model.state_line(wearer)] if unfit else []), *wearer.shortfalls()]


def _add_controls(screen: Screen, session_id: str, *, linked: bool = False) -> None:
    def session(model: ViewModel) -> Session:
        return model.roster.session(session_id) or Session(id=session_id, name="Deleted")

    def line_up(model: ViewModel) -> list[Wearer]:
        return [] if session(model).end else model.squad.line_up(session(model))

    def not_ready(model: ViewModel) -> Iterator[View]:
        for wearer in line_up(model):
            if reasons := shortfalls(model, wearer):
                swap = [rows.swap_button(wearer)] if wearer.athlete and wearer.shortfalls() else []
                path = rows.wearer_path(wearer.key)
                yield row(wearer.key, wearer.name, formats.sentences(reasons), path=path, tone="warned", buttons=swap)

    def readiness(model: ViewModel) -> str:
        size, short = len(line_up(model)), len(list(not_ready(model)))
        return "" if not size else f"! Not ready: {short} of {size}" if short else f"✓ Ready: all {size}"

    screen.add_text("h1", lambda model: session(model).name)
    screen.add_text("p", lambda model: describe(session(model))).classes("hint")
    screen.add_buttons(lambda model: _buttons(model, session(model), linked))
    screen.add_text("h2", readiness).classes("readiness")
    screen.add_rows(not_ready, "not-ready")


def _buttons(model: ViewModel, session: Session, linked: bool) -> Iterator[View]:
    if session.start is None:
        yield act("Start session", "start_session", session.id, primary=True)
    elif session.end is None:
        yield act("End session", "end_session", session.id)
    else:
        yield link("Print the summary", f"/download/session/{session.id}/report.html", "tab", primary=True)
    yield act("Edit" if session.end else "Line-up", "edit_session", session.id)
    if linked and session.start is not None:
        yield link("Review", session_path(session))
    if session.end and session.end == max(each.until for each in model.roster.sessions if each.start is not None):
        yield act("Resume", "resume_session", session.id)
    if session != model.roster.running:
        yield act("Delete", "delete_session", session.id)


def _add_review(screen: Screen, session_id: str) -> None:
    def fetch() -> Awaitable[Found]:
        return screen.monitor.medic.find(Selection(session_id=session_id), pager.limit, totals=["all"], order="hardest")

    def totals(model: ViewModel) -> str:
        stored.refresh(model.monitor.impact_log.changes, model.roster.revision, pager.limit)
        if stored.found is None:
            return ""
        exposure = stored.found.exposure
        counts = f"{formats.count(exposure.impacts, 'impact')} and {formats.count(exposure.alerts, 'alert')}"
        return f"{counts}. Suspect: {exposure.suspect:,}. Left out as false: {exposure.false_impacts:,}."

    def impacts(model: ViewModel) -> Iterator[View]:
        session = model.roster.session(session_id)
        for impact in sorted(stored.found.impacts if stored.found else (), key=lambda each: each.rank, reverse=True):
            video_s = session.video_time_s(impact.time) if session else None
            video = "" if video_s is None else f"video {formats.video_time(video_s)}"
            name = model.squad.name(wearer_key(model.roster, impact), impact)
            yield rows.impact_row(impact, video, name=name, buttons=rows.review_buttons(impact))

    pager = Pager(screen)
    stored = StoreQuery(screen.monitor, fetch)
    folder = f"/download/session/{session_id}"
    html.h2("Impacts to review")
    screen.add_text("p", totals).classes("totals")
    screen.add_text("p", lambda _: stored.caution).classes("caution")
    screen.add_buttons(
        lambda _: [
            act("Set video time", "set_video_time", session_id),
            link("Download the table", f"{folder}/impacts.csv", "download"),
        ]
    )
    screen.add_rows(impacts, "impacts")
    pager.add_button("Show lighter impacts", lambda _: stored.found.count if stored.found else 0)
