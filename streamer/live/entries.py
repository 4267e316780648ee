"""The frame log's entries, and two ways to find them: by their place in a boot, and by their row in the journal."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from firmware_bridge.block import Stream
from firmware_bridge.timeline.block_builder import FrameSamples
from firmware_bridge.wire.frames import Frame
from streamer.live.hits import distance

_OVERHEAD_BYTES = 600

Key = tuple[int, int]
"""A device's boot id, and an index."""

_place = attrgetter("place")


@dataclass(slots=True, eq=False)
class Entry:
    frame: Frame
    arrival_s: float
    place: Key
    end: int
    """The indices in both count on through a wrap."""
    parts: list[FrameSamples] = field(default_factory=list)
    """Those of its samples that were new to the timeline."""
    counts: list[int] = field(default_factory=lambda: [0] * len(Stream))
    """Each stream's count when it had last been delivered there."""
    jobs: int = 0
    """In how many ways it awaits analysis: held by the timeline, due for backfill, or delivered on a stream."""
    faults: int = 0
    dormant: bool = False
    """An earlier run analysed it, so it is not ordered until a neighbour comes."""
    settled: bool = False
    after_settled: bool = False
    before_settled: bool = False
    """The frame on that side has settled and gone, so its absence is no hole."""
    superseded: bool = False
    """Other samples have come under its indices, as from a new boot under the same id."""
    kept: bool = True
    """It is still in the log. One that goes before it has settled was given up."""

    @property
    def key(self) -> Key:
        """Its row in the journal."""
        return self.frame.boot_id, self.frame.first_index

    @property
    def size(self) -> int:
        return self.frame.counts.nbytes + _OVERHEAD_BYTES

    def contradicts(self, other: "Entry") -> bool:
        """Of two that overlap. They agree if they are the same samples, however they are cut."""
        first, end = max(self.place[1], other.place[1]), min(self.end, other.end)
        mine, its = [each.frame.counts[first - each.place[1] : end - each.place[1]] for each in (self, other)]
        other_clock = self.place == other.place and self.frame.clock_us != other.frame.clock_us
        return other_clock or not np.array_equal(mine, its)


class Entries:
    """In order of place."""

    def __init__(self) -> None:
        self.bytes = 0
        self.by_frame: dict[Frame, Entry] = {}
        self._sorted: list[Entry] = []
        self._longest = 0

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._sorted.copy())

    def add(self, entry: Entry) -> None:
        insort(self._sorted, entry, key=_place)
        self.by_frame[entry.frame] = entry
        self.bytes += entry.size
        self._longest = max(self._longest, len(entry.frame.counts))

    def remove(self, entry: Entry) -> None:
        del self._sorted[self._index(entry)], self.by_frame[entry.frame]
        self.bytes -= entry.size
        entry.kept = False

    def place(self, boot_id: int, index: int) -> Key:
        """Counted on from another frame of the boot, if there is one."""
        at = bisect_left(self._sorted, (boot_id + 1,), key=_place)
        other_boot_id, start = self._sorted[at - 1].place if at else (None, 0)
        return boot_id, start + distance(start, index) if other_boot_id == boot_id else index

    def between(self, boot_id: int, first: int, end: int) -> list[Entry]:
        low = bisect_right(self._sorted, (boot_id, first - self._longest), key=_place)
        high = bisect_left(self._sorted, (boot_id, end), key=_place)
        return [entry for entry in self._sorted[low:high] if entry.end > first]

    def run(self, entry: Entry, belongs: Callable[[Entry], bool]) -> list[Entry]:
        """An entry with all those that belong, and that reach it with no sample missing."""
        entries, boot_id = self._sorted, entry.place[0]

        def joins(at: int, other: Entry) -> bool:
            return other.place[0] == boot_id and entries[at].place[1] <= entries[at - 1].end and belongs(other)

        first = last = self._index(entry)
        while first and joins(first, entries[first - 1]):
            first -= 1
        while last + 1 < len(entries) and joins(last + 1, entries[last + 1]):
            last += 1
        return entries[first : last + 1]

    def _index(self, entry: Entry) -> int:
        return self._sorted.index(entry, bisect_left(self._sorted, entry.place, key=_place))


class Journal:
    """Which entries the store's journal holds, and what the next commit is to change there."""

    def __init__(self) -> None:
        self.rows: dict[Key, Entry] = {}
        """As the last commit that was saved left them."""
        self.to_save: dict[Entry, None] = {}
        self.obsolete: dict[Key, None] = {}
        self._committing: tuple[list[Entry], list[Key]] = [], []

    def is_safe(self, entry: Entry) -> bool:
        """Whether its impacts will be published even if the service is killed now."""
        row = self.rows.get(entry.key)
        return entry.settled or (row is not None and row.end >= entry.end and not entry.superseded)

    def save(self, entry: Entry) -> None:
        if entry.kept and not (entry.superseded or self.is_safe(entry)):
            self.to_save[entry] = None

    def delete(self, entry: Entry) -> None:
        self.to_save.pop(entry, None)
        if self.rows.get(entry.key) is entry:
            del self.rows[entry.key]
            self.obsolete[entry.key] = None

    def take_changes(self) -> tuple[list[Entry], list[Key]]:
        """What a commit is to save, and the rows that it is to delete first."""
        # Of frames that begin alike, the longest comes last and keeps their row.
        self._committing = sorted(self.to_save, key=attrgetter("end")), list(self.obsolete)
        self.to_save, self.obsolete = {}, {}
        return self._committing

    def committed(self, *, saved: bool) -> list[Entry]:
        """Returns the entries that were saved."""
        (saving, obsolete), self._committing = self._committing, ([], [])
        if not saved:
            self.obsolete |= dict.fromkeys(obsolete)
            for entry in saving:
                self.save(entry)
            return []
        for entry in saving:
            self.rows[entry.key] = entry
            self.obsolete.pop(entry.key, None)
            if entry.superseded or not entry.kept:
                self.delete(entry)
        return saving
