"""The times in which a hit to a rig's wearer could have gone unseen, as the store keeps them."""

from collections.abc import Sequence
from typing import NamedTuple

from streamer.store.database import Database

SILENT = "Nothing was heard from the device"
LOST = "Frames were lost on the way"
OVERLOADED = "Samples were dropped under overload"
NOT_WORN = "The device was not worn"
NOT_RUNNING = "The service was not running"
ASLEEP = "The computer was asleep"
HELD_UP = "The service was held up"

SHORTEST_PAUSE_S = 0.5
"""A shorter sleep is not told from the jitter of the clocks."""


class Span(NamedTuple):
    start: float
    end: float
    cause: str


def newest_spans(database: Database, rig: str, limit: int) -> list[Span]:
    rows = database.connection.execute(
        "SELECT start, stop, cause FROM unmonitored WHERE rig = ? ORDER BY start DESC LIMIT ?", (rig, limit)
    )
    return [Span(*row) for row in rows][::-1]


def replace_spans(database: Database, rig: str, old: Sequence[Span], new: Sequence[Span]) -> None:
    for span in old:
        database.connection.execute("DELETE FROM unmonitored WHERE rig = ? AND start = ?", (rig, span.start))
    database.insert("INSERT OR REPLACE INTO unmonitored VALUES {rows}", [(rig, *span) for span in new])
