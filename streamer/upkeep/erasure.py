"""Erasing one person from a site's data folder, and from what an external broker retains.

The order matters. Their rigs are taken from them first, so that nothing more is recorded as theirs. The raw frames go
next, because only the store can say which are theirs. The store goes last, so an erasure that is cut short can be run
again.
"""

import asyncio
import json
import re
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgpack

from firmware_bridge.links.mqtt import connect
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import Ack, Alert, ImpactSummary, pack_map
from schemas.roster import Assessment, Athlete, LatestAssessments, Roster, folded
from schemas.roster_changes import SaveAthlete
from schemas.site import Site
from streamer.roster.changes import COMMAND_WAIT_S, edit_roster
from streamer.store.database import FILE_NAME, Database
from streamer.store.roster_tables import RosterTables
from streamer.upkeep.raw_frames import Burst, OwnFrames, erase_frames

SERVICE_LAG_S = 2.0
"""A running service has taken up a change by this time, and written what it attributed before."""

QUIET_S = 1.0
"""MQTT does not mark the last retained message, so they are taken to have all come after a pause this long."""

ERASED = "[erased]"

_LARGEST_SEARCHED_BYTES = 256 * 2**20


@dataclass
class Erased:
    impacts: int = 0
    assessments: int = 0
    frames: int = 0
    failures: list[str] = field(default_factory=list)
    """What should have been erased and was not, with what to do about it."""


def erase_athlete(site: Site, athlete: Athlete, advance: Callable[[float], None]) -> Erased:
    path, erased = site.data_dir / FILE_NAME, Erased()
    if shutil.disk_usage(site.data_dir).free < 2 * path.stat().st_size:
        raise InputError(f"{path}: rewriting it takes twice its size in free space; free some, then erase again")
    with edit_roster(site) as editor:
        editor.change(SaveAthlete(athlete=athlete.model_copy(update={"active": False})))
    # SQLite removes its log when the last connection closes.
    lag_s = SERVICE_LAG_S if path.with_name(f"{FILE_NAME}-wal").exists() else 0
    time.sleep(lag_s)
    try:
        with closing(Database.open(site.data_dir, wait_s=COMMAND_WAIT_S)) as database:
            database.connection.execute("PRAGMA secure_delete = ON")
            own = _own_frames(database, athlete)
            erased.frames, erased.failures = erase_frames(site.data_dir / "raw", own, advance)
            with database.transaction():
                _erase_rows(database, athlete, own, erased)
            if lag_s:
                # A late burst may have been given to them just before the service heard of this.
                time.sleep(lag_s)
                with database.transaction():
                    _erase_rows(database, athlete, own, erased)
            erased.failures += _rewrite_file(database, path)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be changed ({error}); mend that, then erase again") from error
    return erased


def files_that_name(athlete: Athlete, site: Site, site_file: Path) -> Iterator[Path]:
    """The site file, and what others have put in the data folder, if the name is in it as plain text."""
    own = (site.data_dir / "raw", *(site.data_dir / f"{FILE_NAME}{end}" for end in ("", "-wal", "-shm")))
    for path in dict.fromkeys([site_file.absolute(), *sorted(site.data_dir.rglob("*"))]):
        if path.is_file() and not any(map(path.is_relative_to, own)) and path.stat().st_size < _LARGEST_SEARCHED_BYTES:
            content = path.read_bytes()
            texts = (content.decode(encoding, "replace") for encoding in ("utf-8", "cp1252", "utf-16"))
            if any(map(_mention(athlete).search, texts)):
                yield path


def _mention(athlete: Athlete) -> re.Pattern[str]:
    words = r"\s+".join(map(re.escape, athlete.name.split()))
    return re.compile(rf"(?<!\w){words}(?!\w)", re.IGNORECASE)


def _own_frames(database: Database, athlete: Athlete) -> OwnFrames:
    worn = [span for span in RosterTables(database).load().assignments if span.athlete_id == athlete.id]
    rows = database.rows_where("athlete_id = ?", [athlete.id])
    hits = (ImpactSummary.unpack(row.impact) if row.impact else Alert.unpack(row.alert or b"") for row in rows)
    return OwnFrames(worn, filter(None, map(Burst.around, hits)))


def _erase_rows(database: Database, athlete: Athlete, own: OwnFrames, erased: Erased) -> None:
    run, tables = database.connection.execute, RosterTables(database)
    before = tables.load()
    erased.impacts += database.delete_records("athlete_id = ?", [athlete.id])
    erased.assessments += run("DELETE FROM assessments WHERE athlete_id = ?", (athlete.id,)).rowcount
    for number, *frame in run("SELECT rowid, rig, arrival, substr(frame, 1, 32) FROM journal").fetchall():
        if own.has(*frame):
            run("DELETE FROM journal WHERE rowid = ?", (number,))
    for span in before.assignments:
        if span.athlete_id == athlete.id:
            run(
                "DELETE FROM unmonitored WHERE rig = ? AND start >= ? AND stop <= ?", (span.rig, span.start, span.until)
            )
    # The ids stay, so that no change is made again.
    run("UPDATE outcomes SET text = iif(done, 'That was done.', 'That was refused.')")
    database.restate_corrected()
    after = before.replace(
        athletes=[each for each in before.athletes if each.id != athlete.id],
        assignments=[span for span in before.assignments if span.athlete_id != athlete.id],
        sessions=[
            session.model_copy(update={"line_up": tuple(each for each in session.line_up if each != athlete.id)})
            for session in before.sessions
        ],
    )
    # A name that another athlete has too cannot be told to mean this one.
    if all(folded(each.name) != folded(athlete.name) for each in after.athletes):
        after = _erase_mentions(database, after, _mention(athlete))
    tables.save(before, after)
    run("UPDATE counters SET roster = roster + 1, erasures = erasures + 1")


def _erase_mentions(database: Database, roster: Roster, name: re.Pattern[str]) -> Roster:
    """In what was written about others, such as "clashed heads with …"."""
    run = database.connection.execute
    for impact_id, payload in run("SELECT id, ack FROM records WHERE ack IS NOT NULL").fetchall():
        if name.search((ack := Ack.unpack(payload)).note):
            ack.note = name.sub(ERASED, ack.note)[:2000]
            run("UPDATE records SET ack = ? WHERE id = ?", (ack.pack(), impact_id))
    for (text,) in run("SELECT assessment FROM assessments").fetchall():
        if name.search((entry := Assessment.model_validate_json(text)).note):
            entry = entry.model_copy(update={"note": name.sub(ERASED, entry.note)})
            run("UPDATE assessments SET assessment = ? WHERE id = ?", (entry.model_dump_json(), entry.id))
    sessions = [each.model_copy(update={"name": name.sub(ERASED, each.name)[:200]}) for each in roster.sessions]
    return roster.replace(sessions=sessions)


def _rewrite_file(database: Database, path: Path) -> list[str]:
    """Pages that were freed long ago, and the log, hold earlier copies of what was deleted."""
    try:
        database.connection.execute("VACUUM")
        if database.empty_log():
            return []
        cause = "another program keeps reading it"
    except sqlite3.Error as error:
        cause = str(error)
    return [
        f"Old pages of {path} could not be overwritten ({cause}). Back the site up, restore it, and delete this one."
    ]


async def clear_retained(endpoint: Endpoint, athlete: Athlete, roster: Roster, latest: LatestAssessments) -> None:
    """Overwrite each retained message that names them. A failing broker raises `InputError` or `ConnectionError`."""
    retained: dict[str, bytes] = {}

    def take(topic: str, payload: bytes, is_retained: bool) -> None:
        if is_retained:
            retained[topic] = payload

    statuses = topics.rig("+", "status")
    stored = {topics.ROSTER: roster, topics.ASSESSMENTS: latest}
    wanted = dict.fromkeys((statuses, topics.json_mirror(statuses), *stored), 0)
    async with connect(endpoint, subscriptions=wanted, on_message=take) as link:
        count = -1
        while count < len(retained):
            count = len(retained)
            await asyncio.sleep(QUIET_S)
        for topic, payload in retained.items():
            if fresh := stored[topic].pack() if topic in stored else _without(athlete, topic, payload):
                await link.publish(topic, fresh, qos=1, retain=True)


def _without(athlete: Athlete, topic: str, payload: bytes) -> bytes | None:
    """A rig's status under the rig's id, if it was theirs. One from release 0.1.0 has only their name."""
    as_json = topic.startswith(f"{topics.JSON_ROOT}/")
    with suppress(ValueError, TypeError, KeyError, AttributeError, msgpack.UnpackException):
        keys: dict[str, Any] = json.loads(payload) if as_json else msgpack.unpackb(payload)
        athlete_id = keys.pop("athlete_id", None)
        if athlete_id == athlete.id or (athlete_id is None and keys["athlete"] == athlete.name):
            keys |= {"athlete": keys["rig"], "open_alerts": []}
            return json.dumps(keys).encode() if as_json else pack_map(keys)
    return None
