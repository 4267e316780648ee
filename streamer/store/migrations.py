"""The store's schema, as the steps that lead to it, and which figures of a record have columns of their own."""

import sqlite3
from collections.abc import Callable, Sequence

from schemas.flags import SUSPECT
from schemas.messages import Alert, ImpactSummary
from schemas.roster import MAX_NAME_LENGTH, digest, tidy
from streamer.report.reported_impact import ReportedImpact

Step = str | Callable[[sqlite3.Connection], None]

_IMPACTS = """
    CREATE TABLE records (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        rig TEXT NOT NULL,
        time REAL NOT NULL,
        alert BLOB,
        summary BLOB,
        ack BLOB,
        alert_unsent INTEGER NOT NULL DEFAULT 0,
        impact_unsent INTEGER NOT NULL DEFAULT 0
    );
    CREATE TABLE impacts (id TEXT PRIMARY KEY, impact BLOB NOT NULL);
    CREATE INDEX records_by_time ON records (time, number);
    CREATE INDEX unsent_alerts ON records (rig) WHERE alert_unsent;
    CREATE INDEX unsent_impacts ON records (rig) WHERE impact_unsent;
    CREATE INDEX open_alerts ON records (rig) WHERE alert IS NOT NULL AND ack IS NULL;
"""

# A record's payloads stay as they were first published, and its columns say whose it is now. A payload goes
# out with its own revision, which counts measurements, plus the record's `corrections`: its changes of athlete.
# `counters` has one row, which workers watch. `site_athletes` holds a digest of each rig's `athlete` in the site file,
# to tell when it changes without keeping a name.
_ROSTER = """
    ALTER TABLE records ADD COLUMN athlete_id TEXT;
    ALTER TABLE records ADD COLUMN corrections INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN alert_revision INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN impact_revision INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN review BLOB;
    ALTER TABLE records ADD COLUMN verdict TEXT;
    ALTER TABLE records ADD COLUMN alerted INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN flagged INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN suspect INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN may_be_low INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN linear_g REAL NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN angular_accel_rad_s2 REAL NOT NULL DEFAULT 0;
    ALTER TABLE records ADD COLUMN severity REAL NOT NULL DEFAULT 0;
    CREATE TABLE athletes (id TEXT PRIMARY KEY, name TEXT NOT NULL, athlete TEXT NOT NULL);
    CREATE TABLE assignments (
        rig TEXT NOT NULL, athlete_id TEXT NOT NULL, start REAL NOT NULL, end REAL, PRIMARY KEY (rig, start)
    );
    CREATE TABLE sessions (id TEXT PRIMARY KEY, start REAL, end REAL, session TEXT NOT NULL);
    CREATE TABLE adopted_rigs (id TEXT PRIMARY KEY, file TEXT NOT NULL);
    CREATE TABLE site_athletes (rig TEXT PRIMARY KEY, digest TEXT NOT NULL);
    CREATE TABLE assessments (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        athlete_id TEXT NOT NULL,
        time REAL NOT NULL,
        assessment TEXT NOT NULL
    );
    CREATE TABLE outcomes (id TEXT PRIMARY KEY, time REAL NOT NULL, done INTEGER NOT NULL, text TEXT NOT NULL);
    CREATE TABLE counters (
        store TEXT NOT NULL, roster INTEGER NOT NULL, corrections INTEGER NOT NULL, erasures INTEGER NOT NULL
    );
    INSERT INTO counters VALUES (lower(hex(randomblob(8))), 0, 0, 0);
"""

_DELIVERY = """
    CREATE TABLE journal (
        rig TEXT NOT NULL,
        boot_id INTEGER NOT NULL,
        first_index INTEGER NOT NULL,
        arrival REAL NOT NULL,
        encoding TEXT NOT NULL,
        frame BLOB NOT NULL,
        UNIQUE (rig, boot_id, first_index)
    );
    CREATE TABLE hits (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, rig TEXT NOT NULL, hit BLOB NOT NULL);
    CREATE INDEX hits_by_rig ON hits (rig, number);
    CREATE TABLE unmonitored (
        rig TEXT NOT NULL, start REAL NOT NULL, stop REAL NOT NULL, cause TEXT NOT NULL, PRIMARY KEY (rig, start)
    ) WITHOUT ROWID;
    CREATE TABLE last_watched (
        rig TEXT PRIMARY KEY, time REAL NOT NULL, cause TEXT, clocks BLOB NOT NULL
    ) WITHOUT ROWID;
"""

# Totals are added up from the first index alone.
_ROSTER_INDEXES = """
    CREATE INDEX records_by_athlete ON records (
        athlete_id, time, verdict, alerted, flagged, suspect, may_be_low, linear_g, angular_accel_rad_s2, severity
    );
    CREATE INDEX records_by_rig ON records (rig, time);
    CREATE INDEX sessions_by_start ON sessions (start);
    CREATE INDEX assessments_by_athlete ON assessments (athlete_id);
    CREATE INDEX outcomes_by_time ON outcomes (time);
"""


def figures(hit: ReportedImpact) -> dict[str, float]:
    """By column. With these a season adds up without being decoded."""
    return {
        "alerted": hit.alerted,
        "flagged": bool(hit.flags),
        "suspect": SUSPECT in hit.flags,
        "may_be_low": hit.may_be_low,
        "linear_g": hit.linear_g,
        "angular_accel_rad_s2": hit.angular_accel_rad_s2,
        "severity": hit.severity,
    }


def _write_figures(connection: sqlite3.Connection, impact_id: str) -> ReportedImpact:
    """Fill them in from the record's payloads, as a report would read them."""
    alert, summary = connection.execute("SELECT alert, summary FROM records WHERE id = ?", (impact_id,)).fetchone()
    hit = ReportedImpact.join(alert and Alert.unpack(alert), summary and ImpactSummary.unpack(summary))
    columns = figures(hit)
    settings = ", ".join(f"{column} = ?" for column in columns)
    connection.execute(f"UPDATE records SET {settings} WHERE id = ?", (*columns.values(), impact_id))
    return hit


def _to_version_2(connection: sqlite3.Connection) -> None:
    """Each stored name becomes an athlete, who wore a rig from their first impact on it until another's first."""
    run = connection.execute
    _run(connection, _ROSTER + _DELIVERY)
    names: dict[str, str] = {}
    wearers: dict[str, str | None] = {}
    for impact_id, rig, time in run("SELECT id, rig, time FROM records ORDER BY time, number").fetchall():
        name = tidy(_write_figures(connection, impact_id).athlete)[:MAX_NAME_LENGTH]
        # A rig without an athlete went by its own id.
        athlete_id = None if name in ("", rig) else digest(name)
        if athlete_id:
            names[athlete_id] = name
        run("UPDATE records SET athlete_id = ? WHERE id = ?", (athlete_id, impact_id))
        if athlete_id != wearers.get(rig):
            run("UPDATE assignments SET end = ? WHERE rig = ? AND end IS NULL", (time, rig))
            if athlete_id:
                start = time if rig in wearers else min(time, 0)
                run("INSERT OR REPLACE INTO assignments VALUES (?, ?, ?, NULL)", (rig, athlete_id, start))
        wearers[rig] = athlete_id
    connection.executemany("INSERT INTO athletes VALUES (?1, ?2, json_object('id', ?1, 'name', ?2))", names.items())
    _run(connection, _ROSTER_INDEXES)


MIGRATIONS: tuple[Step, ...] = (_IMPACTS, _to_version_2)
"""Step n takes a file from schema version n to n + 1. Add steps; never edit one that was released."""


def migrate(connection: sqlite3.Connection, steps: Sequence[Step]) -> None:
    for step in steps:
        if isinstance(step, str):
            _run(connection, step)
        else:
            step(connection)


def _run(connection: sqlite3.Connection, script: str) -> None:
    # `executescript` would commit the transaction.
    for statement in script.split(";"):
        connection.execute(statement)
