"""What the store holds of each rig so that a restart can go on: its journal, hits, clocks and unmonitored spans."""

import json
from contextlib import suppress
from itertools import groupby
from operator import itemgetter

import msgpack

from firmware_bridge.raw import encoding
from firmware_bridge.timeline.boot import BootMemory
from firmware_bridge.wire.frames import FrameError
from streamer.live.coverage import MAX_SPANS, Span
from streamer.live.events import RigState
from streamer.live.hits import MAX_HITS
from streamer.store.database import Database

_VERSION = 1


def read_state(rig: str, database: Database) -> RigState:
    run = database.connection.execute
    spans = run(
        "SELECT start, stop, cause FROM unmonitored WHERE rig = ? ORDER BY start DESC LIMIT ?", (rig, MAX_SPANS)
    )
    state = RigState(rig, spans=[Span(*row) for row in spans][::-1])
    state.hits = dict(run("SELECT id, hit FROM hits WHERE rig = ? ORDER BY number", (rig,)).fetchall())
    for arrival, kind, data in run(
        "SELECT arrival, encoding, frame FROM journal WHERE rig = ? ORDER BY arrival, rowid", (rig,)
    ):
        with suppress(FrameError, KeyError):
            state.frames.append((encoding.UNPACKERS[kind](data), arrival))
    if row := run("SELECT time, clocks FROM last_watched WHERE rig = ?", (rig,)).fetchone():
        state.judged_until = row[0]
        with suppress(ValueError, TypeError):
            version, unanalysed_from, boots = msgpack.unpackb(row[1])
            if version == _VERSION:
                state.unanalysed_from, state.boots = unanalysed_from, [BootMemory(*boot) for boot in boots]
    return state


def write_state(state: RigState, database: Database) -> None:
    rig, run = state.rig, database.connection.execute
    for boot_id, keys in groupby(state.obsolete_frames, itemgetter(0)):
        run(
            "DELETE FROM journal WHERE rig = ? AND boot_id = ? AND first_index IN (SELECT value FROM json_each(?))",
            (rig, boot_id, json.dumps([first_index for _, first_index in keys])),
        )
    database.insert(
        "INSERT OR REPLACE INTO journal VALUES {rows}",
        [(rig, frame.boot_id, frame.first_index, arrival, *encoding.pack(frame)) for frame, arrival in state.frames],
    )
    if state.hits:
        database.insert(
            "INSERT INTO hits (id, rig, hit) VALUES {rows} ON CONFLICT (id) DO UPDATE SET hit = excluded.hit",
            [(hit_id, rig, hit) for hit_id, hit in state.hits.items()],
        )
        run(
            "DELETE FROM hits WHERE rig = ?1 AND number <="
            " (SELECT number FROM hits WHERE rig = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2)",
            (rig, MAX_HITS),
        )
    if state.judged_until is not None:
        for span in state.obsolete_spans:
            run("DELETE FROM unmonitored WHERE rig = ? AND start = ?", (rig, span.start))
        database.insert("INSERT OR REPLACE INTO unmonitored VALUES {rows}", [(rig, *span) for span in state.spans])
        run(
            "INSERT OR REPLACE INTO last_watched (rig, time, clocks) VALUES (?, ?, ?)",
            (rig, state.judged_until, msgpack.packb((_VERSION, state.unanalysed_from, state.boots))),
        )


def forget_frames(before: float, database: Database) -> None:
    """Delete every frame that arrived before a Unix time, also those of rigs that nobody serves any more."""
    database.connection.execute("DELETE FROM journal WHERE arrival < ?", (before,))
