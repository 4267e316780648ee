"""Athletes and their data."""

import math
import re
import time
from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from schemas import platform
from schemas.errors import InputError
from schemas.topics import is_name
from streamer.cli.terminal import progress, run

if TYPE_CHECKING:
    from schemas.roster import Athlete
    from schemas.site import Site

NOBODY = "nobody"

OUT_OF_REACH = (
    "Backups, exports, printed reports, and recordings made with `headstream record`.",
    "What phones, subscribers and the devices themselves have kept, and the stores of workers on other machines.",
    "Deleted blocks of the disk itself, its snapshots, and logs that you have kept.",
)


def assign_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site whose roster is changed.")],
    rig: Annotated[str, typer.Argument(metavar="RIG", help="The rig's id.")],
    athlete: Annotated[str, typer.Argument(metavar="ATHLETE", help=f"An id or a name from the roster, or {NOBODY}.")],
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="From this earlier time, such as 15:20, until the rig next changed hands."),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="With --at: until this time instead.")] = None,
    onward: Annotated[bool, typer.Option("--onward", help="With --at: replace all later hand-overs too.")] = False,
    also: Annotated[bool, typer.Option("--also", help="The athlete keeps any other rig that they wear.")] = False,
) -> None:
    """Say who wears a rig. Stored impacts follow, and so does a running service."""
    from schemas.roster_changes import Assign
    from schemas.site import Site
    from streamer.roster.changes import edit_roster
    from streamer.roster.names import find_athlete

    site = Site.load(site_file)
    if not is_name(rig):
        raise InputError(f"{rig!r} is not a rig's id; give the rig first and then the athlete")
    if until and (onward or not at):
        raise InputError("--until goes with --at, and not with --onward")
    start = max(_unix_time("--at", at), 0) if at else None
    end = max(_unix_time("--until", until, "23:59:59.999999"), 0) if until else None
    with edit_roster(site) as editor:
        athlete_id = None if athlete.lower() == NOBODY else find_athlete(editor.roster, athlete).id
        text = editor.change(
            Assign(rig=rig, athlete_id=athlete_id, start=start, end=end, onward=onward, keep_others=also)
        )
        wearer = editor.roster.wearer(rig)
    print(text)
    if not until and athlete_id != (wearer.id if wearer else None):
        print("To replace that later hand-over too, add --onward.")


def backup_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site to copy.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The zip file to write.")],
    no_raw: Annotated[bool, typer.Option("--no-raw", help="Leave out the raw recordings, which are large.")] = False,
) -> None:
    """Copy a whole site into one file, also while it runs."""
    from streamer.report.formats import count
    from streamer.upkeep.backup import write_backup

    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with progress("Backing up") as advance:
            contents = write_backup(site_file, out, with_raw=not no_raw, advance=advance)
    except OSError as error:
        remedy = "check the permissions and the free space"
        raise InputError(f"{error.filename or out}: {error.strerror}, so no backup was made; {remedy}") from error
    print(f"Wrote {out}, with {count(contents.records, 'impact')} and {count(contents.raw_files, 'raw file')}.")
    for path in contents.missing:
        print(f"It lacks {path}, which the site names but which is not there.")
    print("It holds health data and the site file's passwords, and is not encrypted. Keep it somewhere safe.")


def erase_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site to erase them from.")],
    athlete: Annotated[str, typer.Option("--athlete", metavar="ATHLETE", help="An id or a name from the roster.")],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Erase everything about one person, for good. The service may be running."""
    from schemas.site import Site
    from streamer.report.formats import count, who
    from streamer.roster.changes import edit_roster
    from streamer.roster.names import find_athlete
    from streamer.upkeep.erasure import erase_athlete, files_that_name

    site = Site.load(site_file)
    with edit_roster(site) as editor:
        person = find_athlete(editor.roster, athlete)
    if not yes:
        question = f"Erase {who(person)} (id {person.id}), with all impacts, assessments and raw frames, for good?"
        try:
            typer.confirm(question, abort=True)
        except typer.Abort:
            raise InputError("nothing was erased; answer y, or pass --yes") from None

    with progress("Erasing") as advance:
        erased = erase_athlete(site, person, advance)
    failures = erased.failures + _clear_broker(site, person)
    counts = count(erased.impacts, "impact"), count(erased.assessments, "assessment"), count(erased.frames, "raw frame")
    print(f"Erased {who(person)}, with {counts[0]}, {counts[1]} and {counts[2]}.\nThis command cannot reach:")
    if site.broker.url:
        broker = "The broker's own files, and the messages that it keeps for subscribers who are away."
    else:
        broker = "Old messages in the memory of a broker that is running. They are dropped when the service stops."
    named = [f"{path}, which holds the name. Edit or delete it." for path in files_that_name(person, site, site_file)]
    for line in (*named, broker, *OUT_OF_REACH):
        print(f"- {line}")
    if failures:
        raise InputError("\n  ".join(["not everything could be erased", *failures]))


def _clear_broker(site: "Site", person: "Athlete") -> list[str]:
    from streamer.service.processes.broker_store import discard_store
    from streamer.store.reading import read_store
    from streamer.upkeep.erasure import clear_retained

    # The site may have used the embedded broker before.
    discard_store(site.data_dir)
    if not site.broker.url:
        return []
    with read_store(site.data_dir) as store:
        roster, latest = store.roster, store.latest_assessments()
    cause: object = None
    try:
        for endpoint in site.broker.endpoints():
            try:
                run(clear_retained(endpoint, person, roster, latest))
                return []
            except (InputError, ConnectionError) as error:
                cause = error
    except InputError as error:
        cause = error
    return [f"The broker may still retain the name, until the service has next run on it ({cause})."]


def export_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site whose store is read.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Start here: 2026-03-14 or 2026-03-14T15:00, local time.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Stop here. A date alone includes its day.")] = None,
    rig: Annotated[list[str] | None, typer.Option(metavar="ID", help="Only this rig. May be repeated.")] = None,
    athlete: Annotated[
        str | None, typer.Option("--athlete", metavar="ATHLETE", help="Only this athlete, by id or name.")
    ] = None,
    session: Annotated[str | None, typer.Option(metavar="NAME", help="Only this session, by name or id.")] = None,
    title: Annotated[str, typer.Option(help="The heading of the report.")] = "Head impact report",
    mcap: Annotated[bool, typer.Option("--mcap", help="Also write foxglove.mcap, which Foxglove plots.")] = False,
) -> None:
    """Write the stored impacts as JSON, CSV, a waveform each, and a printable report."""
    from schemas.roster_queries import Selection
    from schemas.site import Site
    from streamer.report.background import Background
    from streamer.report.export import write_export
    from streamer.report.formats import count
    from streamer.report.reported_impact import ReportedImpact
    from streamer.roster.names import find_athlete, find_session
    from streamer.roster.site_rigs import served_rigs
    from streamer.store.reading import read_store

    site = Site.load(site_file)
    since_s = _unix_time("--since", since) if since else 0
    until_s = _unix_time("--until", until, "23:59:59.999999") if until else math.inf
    if until_s < since_s:
        raise InputError("--until comes before --since; swap them")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; give --out a folder")

    def chosen(records: Iterator[ReportedImpact]) -> Iterator[ReportedImpact]:
        first_s = None
        last_s = min(until_s, time.time())
        with progress("Exporting") as advance:
            for record in records:
                first_s = first_s or record.time
                advance(min((record.time - first_s) / max(last_s - first_s, 1), 1))
                if not rig or record.rig in rig:
                    yield record

    with read_store(site.data_dir) as store:
        # Rigs that have left the site file are still in the store.
        for each in rig or ():
            if each not in served_rigs(store.roster, site) and each not in store.rigs():
                raise InputError(f"--rig {each}: not in {site_file} or its store; give the id of a rig")
        person = None if athlete is None else find_athlete(store.roster, athlete)
        occasion = None if session is None else find_session(store.roster, session)
        selection = Selection(
            athlete_id=person.id if person else None,
            session_id=occasion.id if occasion else None,
            since=since_s,
            until=math.nextafter(until_s, math.inf) if until else None,
        )
        selected = store.selected(selection)
        wearers = {span.athlete_id for span in store.roster.assignments if rig and span.rig in rig}
        assessments = [each for each in selected.assessments() if not rig or each.athlete_id in wearers]
        unmonitored = [span for span in selected.unmonitored() if not rig or span.rig in rig]
        background = Background(store.roster, person, occasion, since_s, until_s, assessments, unmonitored)
        total = write_export(out, chosen(selected.records()), title=title, background=background, mcap=mcap)
    print(f"Wrote {count(total.impacts, 'impact')} with {count(total.alerts, 'alert')}. Open {out / 'report.html'}")


def restore_command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that `headstream backup` wrote.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the site.")],
) -> None:
    """Unpack a backup as a site that is ready to serve."""
    from streamer.report.formats import count
    from streamer.upkeep.backup import restore_backup

    with progress("Restoring") as advance:
        contents = restore_backup(file, out, advance)
    print(f"Restored {count(contents.records, 'impact')} and {count(contents.raw_files, 'raw file')}.")
    print(f"Start it with: headstream serve {out / contents.site_file}")


def roster_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site whose roster is wanted.")],
    spreadsheet: Annotated[
        Path | None,
        typer.Option(
            "--import",
            metavar="FILE",
            help="Add and update athletes from CSV or xlsx: name, and optionally id, number, rig and alert levels.",
        ),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The CSV file's code page, such as cp1250, if names look wrong.")
    ] = None,
) -> None:
    """List the athletes, or add and update them from a spreadsheet."""
    from schemas.roster_changes import ImportRoster
    from schemas.site import Site
    from streamer.roster.changes import edit_roster
    from streamer.terminal_lines import in_columns

    site = Site.load(site_file)
    action = None
    if spreadsheet:
        action = ImportRoster(file_name=spreadsheet.name, content=_read_spreadsheet(spreadsheet, encoding))
    with edit_roster(site) as editor:
        outcome = editor.change(action) if action else None
        roster = editor.roster

    rows = [("id", "number", "name", "rig", "alert levels")]
    for athlete in roster.athletes:
        levels = athlete.levels.model_dump(exclude_none=True)
        rigs = ", ".join(roster.rigs_of(athlete.id)) if athlete.active else "(has left)"
        own = ", ".join(f"{key} {value:g}" if key != "rule" else f"{key} {value}" for key, value in levels.items())
        rows.append((athlete.id, athlete.number, athlete.name, rigs, own))
    if roster.athletes:
        print(*in_columns(rows), sep="\n")
    if outcome or not roster.athletes:
        print(outcome or "The roster is empty. Add athletes with --import, or on the dashboard.")


def _read_spreadsheet(path: Path, encoding: str | None) -> bytes:
    from schemas.roster_changes import MAX_SPREADSHEET_BYTES
    from streamer.roster.spreadsheet import check_size

    with path.open("rb") as file:
        content = file.read(MAX_SPREADSHEET_BYTES + 1)
    check_size(path.name, len(content))
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except (LookupError, UnicodeError):
            raise InputError(f"{path}: cannot be read as {encoding}; name another encoding, or none") from None
        check_size(path.name, len(content))
    return content


def _unix_time(option: str, text: str, time_of_day: str = "00:00") -> float:
    """A local time, unless it names its zone. A date alone is at `time_of_day`, and a time alone is today's."""
    if re.fullmatch(r"\d?\d:\d\d(:\d\d(\.\d+)?)?", text):
        whole = f"{date.today()}T{'0' * (text[1] == ':')}{text}"
    else:
        whole = f"{text}T{time_of_day}" if len(text) <= len("2026-03-14") else text
    try:
        return platform.to_unix(datetime.fromisoformat(whole))
    except (ValueError, OverflowError):
        remedy = "write it as 2026-03-14, as 2026-03-14T15:00, or as 15:00 for today"
        raise InputError(f"{option} {text}: is not a time; {remedy}") from None


COMMANDS = {
    "assign": assign_command,
    "backup": backup_command,
    "erase": erase_command,
    "export": export_command,
    "restore": restore_command,
    "roster": roster_command,
}
