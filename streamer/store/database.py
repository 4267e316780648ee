"""The impact store's SQLite file: opening it, and its records of alerts and impacts.

Each statement lets go of the interpreter and takes it back from the event loop, as does each row of `executemany`. So
what happens for every hit is done in few statements.
"""

import json
import sqlite3
import stat
from collections.abc import Iterator, Sequence, Sized
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import msgpack

from schemas import platform
from schemas.errors import InputError
from schemas.messages import Ack, Alert, Impact, ImpactSummary, Review, pack_map
from streamer.report.reported_impact import ReportedImpact
from streamer.store.migrations import MIGRATIONS, Step, figures, migrate

FILE_NAME = "impacts.sqlite3"

Kind = Literal["alert", "impact"]


@dataclass(frozen=True, slots=True)
class PackedMessage:
    """An alert or an impact as it is published."""

    kind: Kind
    id: str
    rig: str
    time: float
    payload: bytes
    summary: bytes = b""
    revision: int = 0

    @classmethod
    def of(cls, message: Alert | Impact) -> "PackedMessage":
        if isinstance(message, Alert):
            return cls("alert", message.id, message.rig, message.time, message.pack(), b"", message.revision)
        return cls("impact", message.id, message.rig, message.time, *message.pack_with_summary(), message.revision)


@dataclass(frozen=True, slots=True)
class Row:
    """One record, as payloads. `impact` is a summary unless waveforms were asked for."""

    place: tuple[float, int]
    id: str
    alert: bytes | None
    impact: bytes | None
    ack: bytes | None
    review: bytes | None


class _Attribution(NamedTuple):
    """Whose a record is now."""

    rig: str
    athlete_id: str | None
    name: str | None
    corrections: int

    def stamp(self, payload: bytes) -> bytes:
        if self.athlete_id is None and not self.corrections:
            return payload
        keys = msgpack.unpackb(payload)
        if self.athlete_id is None:
            keys.pop("athlete_id", None)
            keys["athlete"] = self.rig
        else:
            keys |= {"athlete_id": self.athlete_id, "athlete": self.name or keys["athlete"]}
        return pack_map(keys | {"revision": keys.get("revision", 0) + self.corrections})


_ATTRIBUTION = "rig, athlete_id, (SELECT name FROM athletes WHERE athletes.id = athlete_id), corrections"
_WHOLE_IMPACT = "(SELECT impact FROM impacts WHERE impacts.id = records.id)"

_ROWS_AT_ONCE = 16  # each number of rows is a statement of its own, and a connection keeps 128 prepared

START = (float("-inf"), 0)


def make_private(folder: Path) -> None:
    """Create the data folder if need be, and close it to all but its owner: it holds health data."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # SQLite syncs the folder that holds its files, but a power cut could take the folder itself.
    for each in new:
        platform.sync_folder(each.parent)
    mode = folder.stat().st_mode
    # A sticky folder such as /tmp belongs to everyone. The files in it are private all the same.
    if mode & 0o077 and not mode & stat.S_ISVTX:
        folder.chmod(0o700)


def placeholders(values: Sized) -> str:
    return ", ".join("?" * len(values))


@cache
def _upsert(*columns: str) -> str:
    """Sets these columns of a record. One that is new also takes the id, rig, time and athlete that come first."""
    settings = ", ".join(f"{column} = excluded.{column}" for column in columns)
    return (
        f"INSERT INTO records (id, rig, time, athlete_id, {', '.join(columns)})"
        f" VALUES (?, ?, ?, ?, {placeholders(columns)}) ON CONFLICT (id) DO UPDATE SET {settings}"
    )


class Database:
    """One connection, for one thread. Workers on one machine may share the file."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    @classmethod
    def open(cls, data_dir: Path, migrations: Sequence[Step] = MIGRATIONS, wait_s: float = 2) -> "Database":
        """Open for writing, and bring the schema up to date in one transaction. A lock is awaited for `wait_s`."""
        path = data_dir / FILE_NAME
        path.touch(mode=0o600)
        connection = sqlite3.connect(path, timeout=wait_s)
        try:
            _version(connection, path, len(migrations))
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA fullfsync = ON")  # macOS otherwise leaves it in the drive's cache
            connection.execute("PRAGMA cache_size = -512")  # KiB. Waveforms are written once and seldom read
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                migrate(connection, migrations[_version(connection, path, len(migrations)) :])
                connection.execute(f"PRAGMA user_version = {len(migrations)}")
        except BaseException:
            connection.close()
            raise
        return cls(connection)

    @classmethod
    def open_read_only(cls, data_dir: Path) -> "Database":
        """A file of an older version stays as it is, and is brought up to date in memory."""
        path = (data_dir / FILE_NAME).absolute()
        try:
            return cls(_connect_read_only(path, "mode=ro", "NORMAL"))
        except sqlite3.OperationalError:
            # A full or read-only disk has no room for the index that readers of a write-ahead log share.
            log = path.with_name(f"{FILE_NAME}-wal")
            pending = log.exists() and log.stat().st_size > 0
            return cls(_connect_read_only(path, "mode=ro" if pending else "immutable=1", "EXCLUSIVE"))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and nobody else writes meanwhile."""
        with self.connection:
            self.connection.execute("BEGIN IMMEDIATE")
            yield

    def close(self) -> None:
        self.connection.close()

    def insert(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        """Run a statement for all the rows, which take the place of its `{rows}`."""
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            marks = ", ".join([f"({placeholders(some[0])})"] * len(some))
            self.connection.execute(statement.format(rows=marks), [value for row in some for value in row])

    def add(self, message: PackedMessage) -> None:
        """Keep a message as unsent. One that is already there gives way only to a higher revision."""
        run, kind = self.connection.execute, message.kind
        column, payload = ("alert", message.payload) if kind == "alert" else ("summary", message.summary)
        stored = run(
            f"SELECT {column} IS NOT NULL AND {kind}_revision >= ?, {'summary' if kind == 'alert' else 'alert'},"
            " athlete_id, corrections FROM records WHERE id = ?",
            (message.revision, message.id),
        ).fetchone()
        is_known, other, *whose = stored or (False, None)
        if is_known:
            return
        new: Alert | ImpactSummary
        if kind == "alert":
            new = Alert.unpack(payload)
            hit = ReportedImpact.join(new, ImpactSummary.unpack(other) if other else None)
        else:
            new = ImpactSummary.unpack(payload)
            hit = ReportedImpact.join(Alert.unpack(other) if other else None, new)
        news: dict[str, object] = {column: payload, f"{kind}_revision": message.revision, f"{kind}_unsent": 1}
        news |= figures(hit)
        run(_upsert(*news), (message.id, message.rig, message.time, new.athlete_id, *news.values()))
        if kind == "impact":
            run("INSERT OR REPLACE INTO impacts VALUES (?, ?)", (message.id, message.payload))
        # An alert and its impact are one person's, even if the rig changed hands between the two.
        if stored and whose != [new.athlete_id, 0]:
            self.attribute(message.id, whose[0])

    def attribute(self, impact_id: str, athlete_id: str | None) -> None:
        """Make a record an athlete's, or nobody's, and have it published again."""
        self.connection.execute(
            "UPDATE records SET athlete_id = ?, corrections = corrections + 1,"
            " alert_unsent = alert IS NOT NULL, impact_unsent = summary IS NOT NULL WHERE id = ?",
            (athlete_id, impact_id),
        )
        self.connection.execute("UPDATE counters SET corrections = corrections + 1")

    def restate_corrected(self) -> None:
        """Take out of each corrected record's payloads the name of the athlete whom it was first given to."""
        run = self.connection.execute
        for (impact_id,) in run("SELECT id FROM records WHERE corrections").fetchall():
            query = f"SELECT alert, summary, {_WHOLE_IMPACT}, rig FROM records WHERE id = ?"
            *stored, rig = run(query, (impact_id,)).fetchone()
            alert, summary, impact = bare = [payload and _nobodys(payload, rig) for payload in stored]
            if bare != stored:
                run("UPDATE records SET alert = ?, summary = ? WHERE id = ?", (alert, summary, impact_id))
                run("UPDATE impacts SET impact = ? WHERE id = ?", (impact, impact_id))

    def delete_records(self, clause: str, values: Sequence[object]) -> int:
        """Returns how many there were. `clause` is as for `rows_where`."""
        ids = self.connection.execute(f"SELECT id FROM records WHERE {clause}", values).fetchall()
        for table in ("records", "impacts", "hits"):
            self.connection.executemany(f"DELETE FROM {table} WHERE id = ?", ids)
        return len(ids)

    def empty_log(self) -> bool:
        """The write-ahead log holds earlier states of pages. False if a reader keeps it from being emptied."""
        return not self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]

    def mark_sent(self, kind: Kind, impact_id: str, revision: int = 0) -> None:
        """The broker has this revision. A newer one is still to be sent."""
        self.connection.execute(
            f"UPDATE records SET {kind}_unsent = 0 WHERE id = ? AND {kind}_revision + corrections <= ?",
            (impact_id, revision),
        )

    def acknowledge(self, rig: str, ack: Ack) -> None:
        """The first acknowledgement keeps its name and time. A later one can only set the note."""
        run, key = self.connection.execute, (ack.id, rig)
        if run("UPDATE records SET ack = ? WHERE id = ? AND rig = ? AND ack IS NULL", (ack.pack(), *key)).rowcount:
            return
        if ack.note and (row := run("SELECT ack FROM records WHERE id = ? AND rig = ?", key).fetchone()):
            noted = Ack.unpack(row[0]).model_copy(update={"note": ack.note})
            run("UPDATE records SET ack = ? WHERE id = ?", (noted.pack(), ack.id))

    def acknowledged(self, ids: Sequence[str]) -> list[str]:
        """Those of these alerts that someone has acknowledged."""
        query = "SELECT json_group_array(id) FROM records WHERE id IN (SELECT value FROM json_each(?)) AND ack NOTNULL"
        found: list[str] = json.loads(self.connection.execute(query, (json.dumps(ids),)).fetchone()[0])
        return found

    def lately_acknowledged(self, records: int) -> list[str]:
        """The ids of the acknowledged alerts among so many of the newest records, oldest first."""
        newest = "SELECT id, number, ack IS NOT NULL AS closed FROM records ORDER BY number DESC LIMIT ?"
        rows = self.connection.execute(f"SELECT id FROM ({newest}) WHERE closed ORDER BY number", (records,))
        return [alert_id for (alert_id,) in rows]

    def rigs(self) -> set[str]:
        """Those that have a record."""
        return {rig for (rig,) in self.connection.execute("SELECT DISTINCT rig FROM records")}

    def rig_of(self, impact_id: str) -> str | None:
        row = self.connection.execute("SELECT rig FROM records WHERE id = ?", (impact_id,)).fetchone()
        return row[0] if row else None

    def review_of(self, impact_id: str) -> Review | None:
        row = self.connection.execute("SELECT review FROM records WHERE id = ?", (impact_id,)).fetchone()
        return Review.unpack(row[0]) if row and row[0] else None

    def review(self, review: Review) -> None:
        self.connection.execute(
            "UPDATE records SET review = ?, verdict = ? WHERE id = ?", (review.pack(), review.verdict, review.id)
        )

    def unsent(self, rigs: Sequence[str], kind: Kind, limit: int) -> list[PackedMessage]:
        rows = self.connection.execute(
            f"SELECT id, time, {'alert' if kind == 'alert' else _WHOLE_IMPACT}, {kind}_revision + corrections,"
            f" {_ATTRIBUTION} FROM records INDEXED BY unsent_{kind}s"
            f" WHERE {kind}_unsent AND rig IN ({placeholders(rigs)}) ORDER BY corrections > 0, number LIMIT ?",
            (*rigs, limit),
        )
        found = []
        for impact_id, time, payload, revision, *rest in rows:
            whose = _Attribution(*rest)
            found.append(PackedMessage(kind, impact_id, whose.rig, time, whose.stamp(payload), b"", revision))
        return found

    def open_alerts(self, rig: str, limit: int) -> list[bytes]:
        """The newest alerts that nobody has acknowledged, oldest first."""
        rows = self.connection.execute(
            f"SELECT alert, {_ATTRIBUTION} FROM records INDEXED BY open_alerts"
            " WHERE alert IS NOT NULL AND ack IS NULL AND rig = ? ORDER BY number DESC LIMIT ?",
            (rig, limit),
        )
        return [_Attribution(*whose).stamp(alert) for alert, *whose in rows][::-1]

    def rows(
        self,
        *,
        after: tuple[float, int] = START,
        rigs: Sequence[str] | None = None,
        impact_id: str | None = None,
        waveforms: bool = False,
    ) -> Iterator[Row]:
        """Records in order of time, from beyond the `place` given as `after`."""
        conditions = ["(time, number) > (?, ?)"]
        values: list[object] = [*after]
        if rigs is not None:
            conditions.append(f"+rig IN ({placeholders(rigs)})")
            values += rigs
        if impact_id is not None:
            conditions.append("id = ?")
            values.append(impact_id)
        return self.rows_where(f"{' AND '.join(conditions)} ORDER BY time, number", values, waveforms=waveforms)

    def rows_where(self, clause: str, values: Sequence[object], *, waveforms: bool = False) -> Iterator[Row]:
        """Records with their athletes as they are now. `clause` is SQL, and must hold nothing that a user wrote."""
        for time, number, impact_id, alert, impact, ack, review, *rest in self.connection.execute(
            f"SELECT time, number, id, alert, {_WHOLE_IMPACT if waveforms else 'summary'}, ack, review, {_ATTRIBUTION}"
            f" FROM records WHERE {clause}",
            values,
        ):
            stamp = _Attribution(*rest).stamp
            yield Row((time, number), impact_id, alert and stamp(alert), impact and stamp(impact), ack, review)


def _nobodys(payload: bytes, rig: str) -> bytes:
    keys = msgpack.unpackb(payload)
    keys.pop("athlete_id", None)
    return pack_map(keys | {"athlete": rig})


def _connect_read_only(path: Path, access: str, locking: str) -> sqlite3.Connection:
    uri = f"{path.as_uri()}?{access}"
    with ExitStack() as stack:
        connection = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
        connection.execute(f"PRAGMA locking_mode = {locking}")
        version = _version(connection, path, len(MIGRATIONS))
        if version < len(MIGRATIONS):
            connection.close()
            connection = stack.enter_context(closing(sqlite3.connect(":memory:", uri=True)))
            connection.execute(f"PRAGMA locking_mode = {locking}")
            migrate(connection, MIGRATIONS[:version])
            if version:
                _copy_tables(connection, uri)
            migrate(connection, MIGRATIONS[version:])
        stack.pop_all()
    return connection


def _copy_tables(connection: sqlite3.Connection, uri: str) -> None:
    """Waveforms, which are most of a file, are read where they are: a table that `main` lacks is sought in `file`."""
    connection.execute("ATTACH ? AS file", (uri,))
    connection.execute("DROP TABLE main.impacts")
    for (table,) in connection.execute("SELECT name FROM main.sqlite_schema WHERE type = 'table'").fetchall():
        connection.execute(f"DELETE FROM main.{table}")
        connection.execute(f"INSERT INTO main.{table} SELECT * FROM file.{table}")
    connection.commit()


def _version(connection: sqlite3.Connection, path: Path, newest: int) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > newest:
        raise InputError(f"{path}: has schema version {version}, and this release knows {newest}; upgrade Headstream")
    return version
