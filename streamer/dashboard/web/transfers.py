"""Files to and from the browser: reports, tables and waveforms made from what the workers send, and a club's list."""

import asyncio
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from fastapi import APIRouter, Request
from starlette.responses import PlainTextResponse, Response

from schemas.roster import Athlete, Session
from schemas.roster_changes import MAX_SPREADSHEET_BYTES, Change, ImportRoster
from schemas.roster_queries import MAX_RECORDS, Selection
from streamer.dashboard.state.faults import history_gap, name_some
from streamer.dashboard.state.impact_log import HISTORY_S, wearer_key
from streamer.dashboard.state.medic_link import Found
from streamer.dashboard.state.monitor import Monitor
from streamer.dashboard.state.squad import Squad
from streamer.dashboard.web.gate import read_body, visitor_of
from streamer.report.background import Background
from streamer.report.document import Digest, render
from streamer.report.formats import midnight, who
from streamer.report.reported_impact import ReportedImpact
from streamer.report.tables import ImpactTable, waveform_name, write_waveform

MAX_IMPACTS = 20_000
IMPORT_PATH = "/roster/import"

Span = Literal["today", "week"]
File = Literal["report.html", "impacts.csv"]
_TITLES = {"today": "Head impacts today", "week": "Head impacts of the last seven days"}


@dataclass(frozen=True)
class _Contents:
    title: str
    background: Background
    impacts: list[ReportedImpact]
    caveats: list[str]

    def placed(self) -> Iterator[ReportedImpact]:
        """Oldest first, each under its athlete's present name and in its session."""
        roster = self.background.roster
        for impact in sorted(self.impacts, key=lambda impact: impact.time):
            yield impact.placed(roster.athlete(wearer_key(roster, impact)), roster.session_at(impact.time))

    def digest(self) -> Digest:
        digest = Digest(self.background)
        for impact in self.placed():
            digest.add(impact)
        return digest

    def table(self) -> str:
        file = io.StringIO(newline="")
        table = ImpactTable(file)
        for impact in self.placed():
            table.add(impact)
        return file.getvalue()


def download_routes(monitor: Monitor) -> APIRouter:
    router = APIRouter(prefix="/download")
    # The work is done on a thread, and one job at a time, so that alerts go on being drawn.
    turn = asyncio.Lock()

    async def from_store(request: Request, file: str, athlete: Athlete | None, session: Session | None) -> Response:
        async with turn:
            try:
                contents = await _stored(monitor, athlete, session, medic=visitor_of(request).is_medic)
            except ConnectionError as error:
                return PlainTextResponse(f"The record cannot be fetched: {error}.", 503)
            return await _respond(monitor, contents, file, inline=True)

    @router.get("/impact/{impact_id:path}")
    async def waveform(impact_id: str) -> Response:
        try:
            impact = await monitor.history.impact(impact_id)
        except ConnectionError as error:
            return PlainTextResponse(f"The waveform cannot be fetched: {error}.", 503)
        if impact is None:
            return PlainTextResponse("No impact is stored under this id.", 404)
        file = io.StringIO(newline="")
        write_waveform(file, impact.waveform)
        return _file(file.getvalue(), waveform_name(impact_id), "text/csv")

    @router.get("/session/{session_id}/{file}")
    async def of_session(request: Request, session_id: str, file: File) -> Response:
        if (session := monitor.roster.session(session_id)) is None:
            return PlainTextResponse("There is no such session.", 404)
        return await from_store(request, file, None, session)

    @router.get("/athlete/{athlete_id}/{file}")
    async def of_athlete(
        request: Request, athlete_id: str, file: Literal["report.html", "impacts.csv", "hand-over.html"]
    ) -> Response:
        if file == "hand-over.html" and not visitor_of(request).is_medic:
            return PlainTextResponse("Only a medic may read a hand-over.", 403)
        if (athlete := monitor.roster.athlete(athlete_id)) is None:
            return PlainTextResponse("There is no such athlete.", 404)
        return await from_store(request, file, athlete, None)

    @router.get("/{span}/{file}")
    async def of_span(request: Request, span: Span, file: File) -> Response:
        async with turn:
            contents = await _recent(monitor, span, file, medic=visitor_of(request).is_medic)
            return await _respond(monitor, contents, file)

    return router


async def _stored(monitor: Monitor, athlete: Athlete | None, session: Session | None, *, medic: bool) -> _Contents:
    select = Selection(athlete_id=athlete.id if athlete else None, session_id=session.id if session else None)
    found = await monitor.medic.find(select, MAX_IMPACTS, assessments=medic, unmonitored=True)
    caveats = [f"Impacts may be missing: {found.problem.rstrip('.')}."] if found.problem else []
    if found.count > MAX_IMPACTS:
        caveats.append(f"These are the newest {MAX_IMPACTS:,} of {found.count:,} impacts; export has them all.")
    background = Background(
        monitor.roster, athlete, session, assessments=found.assessments, unmonitored=found.unmonitored
    )
    title = who(athlete) if athlete else session.name if session else ""
    return _Contents(title, background, found.impacts, caveats)


async def _recent(monitor: Monitor, span: Span, file: File, *, medic: bool) -> _Contents:
    """The impacts come from the log, so that there is a report even while the service is down."""
    now_s = monitor.rigs.now()
    since_s = midnight(now_s) if span == "today" else now_s - HISTORY_S
    squad = Squad(monitor, {})
    unheard = [
        squad.wearer_of(rig.id).name
        for rig in squad.rigs.values()
        if squad.link(rig) == "unknown" or rig.id not in monitor.history.loaded
    ]
    caveats = [f"Impacts of {name_some(unheard)} may be missing: the service could not be asked."] if unheard else []
    caveats += filter(None, [history_gap(monitor)])
    found = Found()
    if file == "report.html":
        try:
            found = await monitor.medic.find(Selection(since=since_s), assessments=medic, unmonitored=True)
        except ConnectionError as error:
            caveats.append(f"Assessments and unmonitored time are missing: {error}.")
    background = Background(monitor.roster, since=since_s, assessments=found.assessments, unmonitored=found.unmonitored)
    impacts = [impact for impact in monitor.impact_log.impacts() if impact.time >= since_s]
    return _Contents(_TITLES[span], background, impacts, caveats)


async def _respond(monitor: Monitor, contents: _Contents, file: str, *, inline: bool = False) -> Response:
    """A report that is `inline` opens in the browser, ready to print."""
    if file == "impacts.csv":
        name = "impacts-incomplete.csv" if contents.caveats else file
        return _file(await asyncio.to_thread(contents.table), name, "text/csv")
    digest = await asyncio.to_thread(contents.digest)
    plotted, caveats = [], list(contents.caveats)
    if len(contents.background.assessments) >= MAX_RECORDS:
        caveats.append(f"These are the newest {MAX_RECORDS} assessments; export has them all.")
    try:
        for each in digest.plotted():
            plotted.append(replace(each, impact=await monitor.history.impact(each.id) or each.impact))
    except ConnectionError as error:
        caveats.append(f"Waveforms are missing: {error}.")
    hand_over = file == "hand-over.html"
    text = await asyncio.to_thread(render, digest, plotted, title=contents.title, caveats=caveats, hand_over=hand_over)
    return _file(text, file, "text/html", "inline" if inline else "attachment")


def _file(text: str, name: str, media_type: str, disposition: str = "attachment") -> Response:
    return Response(text, media_type=media_type, headers={"Content-Disposition": f'{disposition}; filename="{name}"'})


def upload_routes(monitor: Monitor) -> APIRouter:
    """The spreadsheet is passed on to the service, which reads it."""
    router = APIRouter()

    @router.post(IMPORT_PATH)
    async def import_roster(request: Request, name: str = "roster.csv") -> Response:
        visitor = visitor_of(request)
        if not visitor.is_medic:
            return PlainTextResponse("Only a medic may change the roster.", 403)
        content = await read_body(request, MAX_SPREADSHEET_BYTES)
        if content is None:
            limit = f"{MAX_SPREADSHEET_BYTES / 2**20:.2g} MB"
            return PlainTextResponse(f"The file is larger than {limit}. Save the roster's sheet alone, as CSV.", 413)
        change = Change(action=ImportRoster(file_name=name[-255:], content=content), by=visitor.name)
        try:
            outcome = await monitor.medic.change(change)
        except ConnectionError as error:
            return PlainTextResponse(f"Not imported: {error}. Try again.", 503)
        return PlainTextResponse(outcome.text, 200 if outcome.done else 422)

    return router
