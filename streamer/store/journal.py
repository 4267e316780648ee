"""What the store holds of each rig so that a restart can go on where the service stopped."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter

import msgpack

from firmware_bridge.raw import encoding
from firmware_bridge.timeline.boot import BootMemory
from firmware_bridge.wire.frames import Frame, FrameError
from streamer.impacts.identity import MAX_HITS
from streamer.store.database import Database
from streamer.store.unmonitored import Span, newest_spans, replace_spans

_VERSION = 1


@dataclass(slots=True)
class RigState:
    """All that is saved of a rig or, to `write`, what is new."""

    rig: str
    frames: list[tuple[Frame, float]] = field(default_factory=list)
    """Each with the Unix time of its arrival."""
    hits: dict[str, bytes] = field(default_factory=dict)
    spans: list[Span] = field(default_factory=list)
    judged_until: float | None = None
    """The spans are complete up to this Unix time."""
    boots: list[BootMemory] = field(default_factory=list)
    unexamined_from: float = 0.0
    """The impacts of all frames that arrived before this Unix time are stored. Both are saved with `judged_until`."""
    obsolete_frames: list[tuple[int, int]] = field(default_factory=list)
    """By boot id and first index."""
    obsolete_spans: list[Span] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.frames or self.hits or self.obsolete_frames or self.judged_until is not None)

    @property
    def size(self) -> int:
        return sum(frame.counts.nbytes for frame, _ in self.frames)

    @classmethod
    def read(cls, rig: str, most_spans: int, database: Database) -> "RigState":
        run = database.connection.execute
        state = cls(rig, spans=newest_spans(database, rig, most_spans))
        state.hits = dict(run("SELECT id, hit FROM hits WHERE rig = ? ORDER BY number", (rig,)).fetchall())
        for arrival, kind, data in run(
            "SELECT arrival, encoding, frame FROM journal WHERE rig = ? ORDER BY arrival, rowid", (rig,)
        ):
            with suppress(FrameError, KeyError):
                state.frames.append((encoding.UNPACKERS[kind](data), arrival))
        if row := run("SELECT time, clocks FROM last_watched WHERE rig = ?", (rig,)).fetchone():
            state.judged_until = row[0]
            with suppress(ValueError, TypeError):
                version, unexamined_from, boots = msgpack.unpackb(row[1])
                if version == _VERSION:
                    state.unexamined_from, state.boots = unexamined_from, [BootMemory(*boot) for boot in boots]
        return state

    def write(self, database: Database) -> None:
        rig, run = self.rig, database.connection.execute
        for boot_id, keys in groupby(self.obsolete_frames, itemgetter(0)):
            run(
                "DELETE FROM journal WHERE rig = ? AND boot_id = ? AND first_index IN (SELECT value FROM json_each(?))",
                (rig, boot_id, json.dumps([first_index for _, first_index in keys])),
            )
        database.insert(
            "INSERT OR REPLACE INTO journal VALUES {rows}",
            [(rig, frame.boot_id, frame.first_index, arrival, *encoding.pack(frame)) for frame, arrival in self.frames],
        )
        if self.hits:
            database.insert(
                "INSERT INTO hits (id, rig, hit) VALUES {rows} ON CONFLICT (id) DO UPDATE SET hit = excluded.hit",
                [(hit_id, rig, hit) for hit_id, hit in self.hits.items()],
            )
            run(
                "DELETE FROM hits WHERE rig = ?1 AND number <="
                " (SELECT number FROM hits WHERE rig = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2)",
                (rig, MAX_HITS),
            )
        if self.judged_until is not None:
            replace_spans(database, rig, self.obsolete_spans, self.spans)
            run(
                "INSERT OR REPLACE INTO last_watched (rig, time, clocks) VALUES (?, ?, ?)",
                (rig, self.judged_until, msgpack.packb((_VERSION, self.unexamined_from, self.boots))),
            )


def forget_frames(before: float, database: Database) -> None:
    """Delete every frame that arrived before a Unix time, also those of rigs that nobody serves any more."""
    database.connection.execute("DELETE FROM journal WHERE arrival < ?", (before,))
