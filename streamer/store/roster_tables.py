"""The roster and the assessments in the store. Whoever writes holds a transaction."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from schemas.roster import AdoptedRig, Assessment, Assignment, Athlete, Roster, Session
from schemas.roster_changes import Outcome
from streamer.store.database import Database, placeholders

OUTCOMES_KEPT_S = 7 * 86400
"""For this long, a change that is sent again is known to have been made."""


class Counters(NamedTuple):
    """Each but `store`, which tells one store from another, changes whenever what it is named after does."""

    store: str
    roster: int
    corrections: int
    erasures: int
    assessments: int
    records: int


class RosterTables:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._run = database.connection.execute

    def counters(self) -> Counters:
        others = "(SELECT count(*) FROM assessments), (SELECT ifnull(max(number), 0) FROM records)"
        return Counters(*self._run(f"SELECT store, roster, corrections, erasures, {others} FROM counters").fetchone())

    def load(self) -> Roster:
        run = self._run
        # So that the tables are read as of one moment, whoever else writes.
        run("SAVEPOINT roster")
        try:
            athletes = run("SELECT athlete FROM athletes ORDER BY rowid")
            assignments = run("SELECT rig, athlete_id, start, end FROM assignments ORDER BY rig, start")
            sessions = run("SELECT session FROM sessions ORDER BY rowid")
            adopted = run("SELECT id, file FROM adopted_rigs ORDER BY rowid")
            counters = self.counters()
            return Roster(
                revision=counters.roster,
                erasures=counters.erasures,
                athletes=tuple(Athlete.model_validate_json(text) for (text,) in athletes),
                assignments=tuple(Assignment(rig=a, athlete_id=b, start=c, end=d) for a, b, c, d in assignments),
                sessions=tuple(Session.model_validate_json(text) for (text,) in sessions),
                adopted=tuple(AdoptedRig(id=rig, file=file) for rig, file in adopted),
            )
        finally:
            run("RELEASE roster")

    def save(self, before: Roster, after: Roster) -> int:
        """Write what differs, and have the impacts follow the assignments. Returns how many changed their athlete."""
        run = self._run
        if before == after:
            return 0
        for table, old, new in (
            ("athletes", before.athletes, after.athletes),
            ("sessions", before.sessions, after.sessions),
            ("adopted_rigs", before.adopted, after.adopted),
        ):
            for gone in {each.id for each in old} - {each.id for each in new}:
                run(f"DELETE FROM {table} WHERE id = ?", (gone,))
            unchanged = set(old)
            for each in new:
                if each not in unchanged:
                    self._put(table, each)
        was, now = set(before.assignments), set(after.assignments)
        for span in was - now:
            run("DELETE FROM assignments WHERE rig = ? AND start = ?", (span.rig, span.start))
        for span in now - was:
            run("INSERT INTO assignments VALUES (?, ?, ?, ?)", (span.rig, span.athlete_id, span.start, span.end))
        run("UPDATE counters SET roster = roster + 1")
        since: dict[str, float] = {}
        for span in was ^ now:
            since[span.rig] = min(span.start, since.get(span.rig, math.inf))
        return sum(self._reattribute(after, "rig = ? AND time >= ?", *each) for each in since.items())

    def replace_id(self, old: str, new: str) -> None:
        """The athlete is the same, so only open alerts are published again."""
        still_open = "SELECT id FROM records WHERE athlete_id = ? AND alert IS NOT NULL AND ack IS NULL"
        for (impact_id,) in self._run(still_open, (old,)).fetchall():
            self._database.attribute(impact_id, new)
        self._run("UPDATE records SET athlete_id = ?2 WHERE athlete_id = ?1", (old, new))
        self._run(
            "UPDATE assessments SET athlete_id = ?2, assessment = json_set(assessment, '$.athlete_id', ?2)"
            " WHERE athlete_id = ?1",
            (old, new),
        )

    def check_records(self, roster: Roster, rigs: set[str], after_number: int) -> None:
        """Correct the newest records of these rigs, which a worker may have attributed before it heard of a change."""
        assigned = [rig for rig in rigs if roster.assignments_of(rig)]
        self._reattribute(roster, f"number > ? AND +rig IN ({placeholders(assigned)})", after_number, *assigned)

    def site_digests(self) -> dict[str, str]:
        return dict(self._run("SELECT rig, digest FROM site_athletes"))

    def save_site_digests(self, digests: Mapping[str, str]) -> None:
        for entry in digests.items() - self.site_digests().items():
            self._run("INSERT OR REPLACE INTO site_athletes VALUES (?, ?)", entry)

    def add_assessment(self, entry: Assessment) -> None:
        self._run(
            "INSERT OR IGNORE INTO assessments (id, athlete_id, time, assessment) VALUES (?, ?, ?, ?)",
            (entry.id, entry.athlete_id, entry.time, entry.model_dump_json()),
        )

    def latest_assessments(self) -> list[Assessment]:
        rows = self._run("SELECT assessment, max(number) FROM assessments GROUP BY athlete_id")
        return [Assessment.model_validate_json(text) for text, _ in rows]

    def outcome(self, change_id: str) -> Outcome | None:
        row = self._run("SELECT done, text FROM outcomes WHERE id = ?", (change_id,)).fetchone()
        return Outcome(id=change_id, done=row[0], text=row[1]) if row else None

    def add_outcome(self, outcome: Outcome, time: float) -> None:
        self._run("DELETE FROM outcomes WHERE time < ?", (time - OUTCOMES_KEPT_S,))
        self._run("INSERT INTO outcomes VALUES (?, ?, ?, ?)", (outcome.id, time, outcome.done, outcome.text))

    def _put(self, table: str, value: Athlete | Session | AdoptedRig) -> None:
        row: dict[str, object]
        match value:
            case Athlete():
                row = {"name": value.name, "athlete": value.model_dump_json(exclude_defaults=True)}
            case Session():
                row = {"start": value.start, "end": value.end, "session": value.model_dump_json()}
            case AdoptedRig():
                row = {"file": value.file}
        self._run(
            f"INSERT INTO {table} (id, {', '.join(row)}) VALUES (?, {placeholders(row)})"
            f" ON CONFLICT (id) DO UPDATE SET {', '.join(f'{key} = excluded.{key}' for key in row)}",
            (value.id, *row.values()),
        )

    def _reattribute(self, roster: Roster, condition: str, *values: object) -> int:
        moved = 0
        rows = self._run(f"SELECT id, rig, time, athlete_id FROM records WHERE {condition}", values).fetchall()
        for impact_id, rig, time, athlete_id in rows:
            wearer = roster.wearer(rig, time)
            if (wearer_id := wearer.id if wearer else None) != athlete_id:
                self._database.attribute(impact_id, wearer_id)
                moved += 1
        return moved
