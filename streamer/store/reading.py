"""Reading the store: what it holds of one athlete, one session, one rig or a span of time.

It changes nothing on the disk, and may be done while the service runs.
"""

import math
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from schemas.errors import InputError
from schemas.messages import Ack, Alert, Impact, Review, UnmonitoredSpan
from schemas.roster import Assessment, LatestAssessments, Roster
from schemas.roster_queries import Grouping, Query, Selection, Totals
from streamer.report.reported_impact import ReportedImpact
from streamer.store.database import FILE_NAME, Database, Row
from streamer.store.roster_tables import RosterTables

EVERYTHING = Selection()

_SUMS = {
    "impacts": "count(*)",
    "alerts": "sum(alerted)",
    "flagged": "sum(flagged)",
    "highest_g": "max(linear_g)",
    "highest_rad_s2": "max(angular_accel_rad_s2)",
    "summed_g": "sum(linear_g)",
    "summed_rad_s2": "sum(angular_accel_rad_s2)",
    "may_be_low": "max(may_be_low)",
    "last_time": "max(time)",
}
_KEYS: dict[Grouping, str] = {
    "all": "NULL",
    "athlete": "athlete_id",
    "session": "(SELECT iif(end IS NULL OR time < end, id, NULL) FROM sessions"
    " WHERE start <= time ORDER BY start DESC LIMIT 1)",
    "day": "date(time, 'unixepoch', 'localtime')",
}
_ORDERS = {"newest": "time DESC, number DESC", "oldest": "time, number", "hardest": "severity DESC, number"}
_ONLY = {None: "1", "alerts": "alerted", "unreviewed": "verdict IS NULL"}

_MANY_S = 14 * 86400
"""Over more time than this, reading the whole index of figures is quicker than looking up each record."""


class Selected:
    def __init__(self, database: Database, roster: Roster, selection: Selection) -> None:
        self._database = database
        self._run = database.connection.execute
        self._roster = roster
        self._selection = selection
        self._since, self._until = selection.since, math.inf if selection.until is None else selection.until
        if selection.session_id:
            if not (session := roster.session(selection.session_id)):
                raise InputError("That session is no longer there.")
            self._since = max(self._since, math.inf if session.start is None else session.start)
            self._until = min(self._until, session.until)
        given = {key: value for key in ("athlete_id", "rig") if (value := getattr(selection, key))}
        self._where = " AND ".join(["time >= ? AND time < ?", *(f"{key} = ?" for key in given)])
        self._values = [self._since, self._until, *given.values()]

    def records(self) -> Iterator[ReportedImpact]:
        """Every record with its waveform, oldest first."""
        for row in self._database.rows_where(f"{self._where} ORDER BY time, number", self._values, waveforms=True):
            record = ReportedImpact.join(
                Alert.unpack(row.alert) if row.alert else None,
                Impact.unpack(row.impact) if row.impact else None,
                Ack.unpack(row.ack) if row.ack else None,
                Review.unpack(row.review) if row.review else None,
            )
            yield record.placed(self._roster.athlete(record.athlete_id), self._roster.session_at(row.place[0]))

    def page(self, query: Query) -> tuple[int, list[Row]]:
        """How many records the query asks about, and the summaries of those within its offset and limit."""
        chosen = f"FROM {self._source()} WHERE {self._where} AND {_ONLY[query.only]}"
        (count,) = self._run(f"SELECT count(*) {chosen}", self._values).fetchone()
        order = f"ORDER BY {_ORDERS[query.order]}"
        clause = f"number IN (SELECT number {chosen} {order} LIMIT ? OFFSET ?) {order}"
        return count, list(self._database.rows_where(clause, [*self._values, query.limit, query.offset]))

    def totals(self, grouping: Grouping) -> list[Totals]:
        """One for each group that has a record; for `all`, always one."""
        counted = self._sums(grouping, "verdict IS NOT 'false'")
        false = self._sums(grouping, "verdict IS 'false'")
        sound = self._sums(grouping, "(verdict IS 'confirmed' OR verdict IS NULL AND NOT suspect)")
        nothing = Totals()
        return [
            counted.get(key, nothing).model_copy(
                update={
                    "key": key,
                    "false_impacts": false.get(key, nothing).impacts,
                    "without_suspect": sound.get(key, nothing),
                }
            )
            for key in counted | false
        ]

    def assessments(self, limit: int = -1) -> list[Assessment]:
        """The newest entries, oldest first. A session's include those made later about one of its impacts."""
        athlete_id = self._selection.athlete_id
        rows = self._run(
            "SELECT assessment FROM assessments WHERE (?1 IS NULL OR athlete_id = ?1) AND (time >= ?2 AND time < ?3"
            " OR (SELECT records.time >= ?2 AND records.time < ?3 FROM records"
            " WHERE records.id = json_extract(assessment, '$.impact_id'))) ORDER BY number DESC LIMIT ?4",
            (athlete_id, self._since, self._until, limit),
        )
        return [Assessment.model_validate_json(text) for (text,) in rows][::-1]

    def unmonitored(self, limit: int = -1) -> list[UnmonitoredSpan]:
        """The newest spans that reach into the selection, oldest first. They are whole, whoever wore the rig."""
        rows = self._run(
            "SELECT rig, start, stop, cause FROM unmonitored"
            " WHERE (?1 IS NULL OR rig = ?1) AND stop > ?2 AND start < ?3"
            " AND (?4 IS NULL OR EXISTS (SELECT 1 FROM assignments AS worn WHERE worn.rig = unmonitored.rig"
            " AND athlete_id = ?4 AND worn.start < stop AND (worn.end IS NULL OR worn.end > unmonitored.start)))"
            " ORDER BY start DESC LIMIT ?5",
            (self._selection.rig, self._since, self._until, self._selection.athlete_id, limit),
        )
        return [UnmonitoredSpan(rig=rig, start=start, end=stop, cause=cause) for rig, start, stop, cause in rows][::-1]

    def _sums(self, grouping: Grouping, condition: str) -> dict[str | None, Totals]:
        rows = self._run(
            f"SELECT {_KEYS[grouping]} AS key, {', '.join(_SUMS.values())} FROM {self._source()}"
            f" WHERE {self._where} AND {condition} {'' if grouping == 'all' else 'GROUP BY key'}",
            self._values,
        )
        return {
            key: Totals(**{name: value for name, value in zip(_SUMS, sums, strict=True) if value is not None})
            for key, *sums in rows
        }

    def _source(self) -> str:
        # The planner cannot know how much of the store a span of time holds.
        many = min(self._until, time.time()) - self._since > _MANY_S and not self._selection.rig
        return "records INDEXED BY records_by_athlete" if many or self._selection.athlete_id else "records"


class StoreReader:
    """A command's way to the store. Open one with `read_store`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.roster = RosterTables(database).load()

    def latest_assessments(self) -> LatestAssessments:
        return LatestAssessments(assessments=RosterTables(self._database).latest_assessments())

    def rigs(self) -> set[str]:
        """Those that have a record."""
        return self._database.rigs()

    def selected(self, selection: Selection = EVERYTHING) -> Selected:
        return Selected(self._database, self.roster, selection)


@contextmanager
def read_store(data_dir: Path) -> Iterator[StoreReader]:
    """Raises `InputError` if there is no store, or if it cannot be read."""
    path = data_dir / FILE_NAME
    if not path.exists():
        raise InputError(f"{path}: there is no store yet; run `headstream serve` first, or check data_dir")
    try:
        with closing(Database.open_read_only(data_dir)) as database:
            yield StoreReader(database)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read ({error}); check its permissions, or restore a copy") from error
