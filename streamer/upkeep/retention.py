"""Deleting what is older than the site's retention period."""

import asyncio
import logging
import time
from functools import partial
from pathlib import Path
from typing import NoReturn

from streamer.store.database import Database, placeholders
from streamer.store.journal import forget_frames
from streamer.store.roster_tables import RosterTables
from streamer.store.store import Store, StoreError

log = logging.getLogger(__name__)

EVERY_S = 3600.0
BATCH = 100
"""Records to a transaction, so that no receipt waits long behind one."""


async def keep_for(days: int, store: Store) -> NoReturn:
    while True:
        try:
            await expire(time.time() - days * 86400, store)
        except (StoreError, OSError) as error:
            log.warning("data older than %d days could not all be deleted: %s", days, error)
        await asyncio.sleep(EVERY_S)


async def expire(before: float, store: Store) -> None:
    """What somebody must still act on stays: an open alert, and the newest entry of an athlete who has not returned."""
    await asyncio.to_thread(_expire_raw, before, store.data_dir / "raw")
    total = 0
    while deleted := await store.transact(partial(_expire_records, before)):
        total += deleted
    await store.transact(partial(_expire_the_rest, before))
    await store.read(Database.empty_log)
    if total:
        log.info("%d impacts had passed the retention period, and were deleted", total)


def _expire_raw(before: float, folder: Path) -> None:
    for path in folder.rglob("headstream-*.mcap"):
        try:
            if path.stat().st_mtime < before:
                path.unlink()
        except FileNotFoundError:
            continue
        except OSError as error:  # on Windows, it is enough that another program has it open
            log.warning("%s has passed the retention period, but cannot be deleted yet: %s", path, error.strerror)


def _expire_records(before: float, database: Database) -> int:
    database.connection.execute("PRAGMA secure_delete = ON")
    return database.delete_records("time < ? AND (alert IS NULL OR ack IS NOT NULL) LIMIT ?", [before, BATCH])


def _expire_the_rest(before: float, database: Database) -> None:
    run, tables = database.connection.execute, RosterTables(database)
    roster = tables.load()
    active = {athlete.id for athlete in roster.athletes if athlete.active}
    kept = [each.id for each in tables.latest_assessments() if each.state != "returned" and each.athlete_id in active]
    run(f"DELETE FROM assessments WHERE time < ? AND id NOT IN ({placeholders(kept)})", (before, *kept))
    run("DELETE FROM unmonitored WHERE stop < ?", (before,))
    run("DELETE FROM outcomes WHERE time < ?", (before,))
    forget_frames(before, database)

    named = {each for (each,) in run("SELECT athlete_id FROM records UNION SELECT athlete_id FROM assessments")}
    oldest = dict(run("SELECT rig, min(time) FROM records GROUP BY rig"))
    assignments = [span for span in roster.assignments if span.until > min(before, oldest.get(span.rig, before))]
    sessions = [session for session in roster.sessions if session.until >= before]
    named |= {span.athlete_id for span in assignments} | {each for session in sessions for each in session.line_up}
    athletes = [athlete for athlete in roster.athletes if athlete.active or athlete.id in named]
    tables.save(roster, roster.replace(athletes=athletes, assignments=assignments, sessions=sessions))
