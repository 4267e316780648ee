"""One hit, one id, however often the detector comes upon it.

The same samples may pass the detector several times: when late frames fill a hole, when a device sends them again, or
after a restart. Each pass is one *view* of the hit. It may find the trigger a few samples away, begin in the middle or
stop short, so the detector's id, which names the trigger, cannot tell whether the hit is new. Its place can:

| The two views | They are one hit if |
|---|---|
| Both are whole | they overlap between trigger and end |
| One is broken | the same, with the broken one lasting at least as long as any window does |
| Both are broken | the same, and one that begins in the middle may have begun a window's length earlier |

The first view gives the id. The alert goes out once, and the impact again whenever a view shows more of it.
"""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from operator import attrgetter
from typing import Self

import msgpack

from firmware_bridge.block import INDEX_MODULUS
from schemas import flags
from schemas.messages import Alert, Impact
from streamer.impacts.detector import AFTER_S, BEFORE_S, SLACK_S
from streamer.impacts.window import Window

MAX_HITS = 1000
"""Remembered for each rig. A burst that comes again after this many later hits gets the detector's id."""

_MOST_UNPACKED = 24
_VERSION = 1
_MOST_MARKS = 8
_MARK = struct.Struct("<III")
_SHELF_BITS = 16  # hits are looked up by 65,536 samples, which is longer than any window
_SHELVES = INDEX_MODULUS >> _SHELF_BITS
_ROUNDING_S = 0.005

Mark = tuple[int, int, int]
"""A frame's first index, its number of samples, and a checksum of its content."""

_Shelf = tuple[int, int]

Marks = Callable[["Hit"], Sequence[Mark]]
"""Gives the marks of the frames in a hit's window, in order."""


class Completeness(IntEnum):
    UNMEASURED = 0
    TRUNCATED = 1
    BRIDGED = 2
    WHOLE = 3


def distance(start: int, index: int) -> int:
    """Samples from `start` to `index`, the short way round the index's wrap."""
    return (index - start + INDEX_MODULUS // 2) % INDEX_MODULUS - INDEX_MODULUS // 2


@dataclass(slots=True, eq=False)
class Hit:
    """What is remembered of a hit. Its places are counted in samples from `trigger`, which is that of its best view."""

    id: str
    device_boot_id: int
    trigger: int
    first: int
    last: int
    """The window of the best view."""
    begins: int
    ends: int
    """From the earliest trigger to the latest end of all its views."""
    starts_late: bool
    """No view has seen it begin."""
    completeness: Completeness = Completeness.UNMEASURED
    peak_g: float = 0.0
    alerted: bool = False
    revision: int = -1
    marks: bytes = b""
    """Of some of its frames. They tell it from a hit at the same index in a later boot that reuses the boot id."""
    boot_id: int | None = None
    """What its blocks carry in this run of the service. Unknown for a hit that an earlier run saw."""
    discarded: bool = False
    """A message of it could not be stored. Its frames are then kept, and the next start publishes it again."""

    @property
    def whole(self) -> bool:
        return self.completeness is Completeness.WHOLE

    @property
    def broken(self) -> bool:
        """A restart would need its frames."""
        return self.discarded or not self.whole

    def pack(self) -> bytes:
        hit = replace(self, alerted=False, completeness=Completeness.UNMEASURED) if self.discarded else self
        packed: bytes = msgpack.Packer(buf_size=256).pack((_VERSION, *_stored_values(hit)))
        return packed

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        """Raises `ValueError` for anything that `pack` did not write."""
        match msgpack.unpackb(packed):
            case [version, *values] if version == _VERSION and len(values) == len(_STORED):
                hit = cls(*values)
                hit.completeness = Completeness(hit.completeness)
                return hit
        raise ValueError("not a hit of this version")


_STORED = [field.name for field in fields(Hit)[:-2]]
_stored_values = attrgetter(*_STORED)


class Hits:
    """One rig's hits. Pass it every alert and window of a pipeline, and publish what it returns.

    Only a service needs the two functions, which let it know a hit again after a restart, and notes what is stored.
    """

    def __init__(
        self, device_boot_id: Callable[[int], int] = lambda boot_id: boot_id, marks: Marks = lambda hit: ()
    ) -> None:
        self.by_id: dict[str, Hit] = {}
        """Those that are at hand, which are at least the ones around the latest view."""
        self.unfinished: set[Hit] = set()
        """Those that are broken, or whose latest message is not yet known to be stored."""
        self.changed: dict[Hit, None] = {}
        """Since the last commit began."""
        self._device_boot_id = device_boot_id
        self._marks_of = marks
        self._shelves: dict[_Shelf, list[Hit]] = {}
        self._put_away: dict[_Shelf, tuple[int, bytes]] = {}
        """Old shelves of whole hits, each as their number and all of them packed, which takes a fifth of the memory."""
        self._hits_put_away = 0

    def take_alert(self, alert: Alert, period_s: float) -> Alert | None:
        """The alert under its lasting id, or None if this hit has been judged already."""
        _, boot, trigger = alert.id.rsplit("-", 2)
        starts_late = flags.TRUNCATED in alert.flags
        view = self._view(alert.id, int(boot, 16), int(trigger), -round(BEFORE_S / period_s), 0, starts_late, period_s)
        hit = self._identify(view, period_s)
        if hit.alerted or (hit.whole and hit.first <= distance(hit.trigger, alert.sample) <= hit.last):
            return None
        hit.alerted, alert.id = True, hit.id
        return alert

    def take_window(self, window: Window, *, to_pack: bool = False) -> Impact | None:
        """The impact under its lasting id and its revision, or None if it shows no more than an earlier one did."""
        impact, trigger, period_s = window.measure(to_pack=to_pack), window.trigger_sample, window.period_s
        first, last = window.first_sample - trigger, window.last_sample - trigger
        completeness = Completeness.BRIDGED if flags.GAP in window.flags else Completeness.WHOLE
        if flags.TRUNCATED in window.flags:
            completeness = Completeness.TRUNCATED
        starts_late = completeness is Completeness.TRUNCATED and -first * period_s < BEFORE_S - SLACK_S
        view = self._view(window.id, window.boot_id, trigger, first, last, starts_late, period_s)
        view.completeness, view.peak_g = completeness, impact.peak_linear_g
        if view.whole:
            view.ends = last
        hit = self._identify(view, period_s)
        if hit is not view:
            if not _shows_more(view, hit, period_s):
                return None
            self._adopt(hit, view)
        hit.revision += 1
        impact.id, impact.alert, impact.revision = hit.id, hit.alerted, hit.revision
        return impact

    def near(self, device_boot_id: int, start: int, count: int, margin: int) -> Iterator[Hit]:
        """The hits that come within `margin` samples of those from `start` on."""
        for hit in self._around(device_boot_id, start):
            at = distance(hit.trigger, start)
            if at - margin <= hit.ends and at + count + margin > hit.begins:
                yield hit

    def pack(self, hit: Hit) -> bytes:
        """For the store. A new hit's alert does not wait for its marks, so they may be taken here."""
        if not hit.marks:
            hit.marks = _pack_marks(self._marks_of(hit))
        return hit.pack()

    def note_published(self, hit_id: str) -> Hit:
        self.changed[hit := self.by_id[hit_id]] = None
        self.unfinished.add(hit)
        return hit

    def take_changed(self) -> list[Hit]:
        hits, self.changed = list(self.changed), {}
        return hits

    def committed(self, hits: Iterable[Hit], *, saved: bool) -> None:
        for hit in hits:
            if not saved:
                hit.discarded, self.changed[hit] = True, None
            elif not hit.broken and hit not in self.changed:
                self.unfinished.discard(hit)

    def restore(self, hit: Hit) -> None:
        """Take up a hit that an earlier run stored."""
        if not self._known(hit):
            self._add(hit)

    def restore_unsaved(self, hit: Hit) -> None:
        """Take up a hit that an earlier run may have published but did not store. Only its id and revision hold."""
        if known := self._known(hit):
            known.revision = max(known.revision, hit.revision)
        else:
            hit.alerted, hit.completeness = False, Completeness.UNMEASURED
            self._add(hit)
        self.note_published(hit.id)

    def _view(self, name: str, boot_id: int, trigger: int, first: int, last: int, late: bool, period_s: float) -> Hit:
        ends = max(last, int((AFTER_S - _ROUNDING_S) / period_s))
        device_boot_id = self._device_boot_id(boot_id)
        return Hit(name, device_boot_id, trigger % INDEX_MODULUS, first, last, 0, ends, late, boot_id=boot_id)

    def _identify(self, view: Hit, period_s: float) -> Hit:
        """The hit of which this is a view, or the view itself, now remembered, if it is the first."""
        window_samples = round(AFTER_S / period_s)
        near = [hit for hit in self._around(view.device_boot_id, view.trigger) if _overlap(view, hit, window_samples)]
        if not near and view.id not in self.by_id and view.completeness is Completeness.UNMEASURED:
            self._add(view)
            return view
        marks = self._marks_of(view)
        matches = [
            hit
            for hit in near
            if hit.boot_id == view.boot_id or (hit.boot_id is None and not _contradict(marks, hit.marks))
        ]
        hit = min(matches, key=lambda each: _remoteness(view, each), default=view)
        if hit is view:
            while hit.id in self.by_id:
                rig, boot, trigger = hit.id.rsplit("-", 2)
                hit.id = f"{rig}-{zlib.crc32(repr(marks).encode(), int(boot, 16)):08x}-{trigger}"
            self._add(hit)
        elif not hit.whole:
            at = distance(hit.trigger, view.trigger)
            hit.starts_late = view.starts_late if at <= hit.begins else hit.starts_late
            hit.begins, hit.ends = min(hit.begins, at), max(hit.ends, at + view.ends)
        hit.boot_id = view.boot_id
        if marks and (hit is view or not hit.whole):
            hit.marks = _pack_marks(marks)
        return hit

    def _adopt(self, hit: Hit, view: Hit) -> None:
        self._unshelve(hit)
        at = distance(hit.trigger, view.trigger)
        hit.begins, hit.ends = (0, view.last) if view.whole else (hit.begins - at, hit.ends - at)
        hit.trigger, hit.first, hit.last = view.trigger, view.first, view.last
        hit.completeness, hit.peak_g = view.completeness, view.peak_g
        self._add(hit)

    def _known(self, hit: Hit) -> Hit | None:
        return next((each for each in self._around(hit.device_boot_id, hit.trigger) if each.id == hit.id), None)

    def _around(self, device_boot_id: int, index: int) -> Iterator[Hit]:
        for step in (-1, 0, 1):
            shelf = device_boot_id, ((index >> _SHELF_BITS) + step) % _SHELVES
            if shelf in self._put_away:
                self._take_out(shelf)
            yield from self._shelves.get(shelf, ())

    def _add(self, hit: Hit) -> None:
        if (shelf := (hit.device_boot_id, hit.trigger >> _SHELF_BITS)) in self._put_away:
            self._take_out(shelf)
        self.by_id[hit.id] = hit
        self._shelves.setdefault(shelf, []).append(hit)
        if hit.broken:
            self.unfinished.add(hit)
        elif len(self.by_id) > _MOST_UNPACKED:
            self._put_away_all_but(shelf)
        while len(self.by_id) + self._hits_put_away > MAX_HITS:
            if self._put_away:
                self._hits_put_away -= self._put_away.pop(next(iter(self._put_away)))[0]
            else:
                self._unshelve(self.by_id.pop(next(iter(self.by_id))))

    def _put_away_all_but(self, kept: _Shelf) -> None:
        for shelf, hits in list(self._shelves.items()):
            beside = shelf[0] == kept[0] and (shelf[1] - kept[1] + 1) % _SHELVES <= 2
            if not beside and self.unfinished.isdisjoint(hits):
                packed = msgpack.packb([(hit.pack(), hit.boot_id) for hit in self._shelves.pop(shelf)], buf_size=256)
                self._put_away[shelf] = len(hits), packed
                self._hits_put_away += len(hits)
                for hit in hits:
                    del self.by_id[hit.id]

    def _take_out(self, shelf: _Shelf) -> None:
        count, packed = self._put_away.pop(shelf)
        self._hits_put_away -= count
        self._shelves[shelf] = [replace(Hit.unpack(hit), boot_id=boot_id) for hit, boot_id in msgpack.unpackb(packed)]
        self.by_id |= {hit.id: hit for hit in self._shelves[shelf]}

    def _unshelve(self, hit: Hit) -> None:
        self.unfinished.discard(hit)
        shelf = hit.device_boot_id, hit.trigger >> _SHELF_BITS
        self._shelves[shelf].remove(hit)
        if not self._shelves[shelf]:
            del self._shelves[shelf]


def _overlap(view: Hit, hit: Hit, window_samples: int) -> bool:
    at = distance(hit.trigger, view.trigger)
    earlier = 0 if view.whole or hit.whole else window_samples
    return at - earlier * view.starts_late <= hit.ends and hit.begins - earlier * hit.starts_late <= at + view.ends


def _remoteness(view: Hit, hit: Hit) -> tuple[int, int]:
    at = distance(hit.trigger, view.trigger)
    return max(0, hit.begins - at, at - hit.ends), abs(at)


def _pack_marks(marks: Sequence[Mark]) -> bytes:
    return b"".join(_MARK.pack(*mark) for mark in marks[:: max(1, -(-len(marks) // _MOST_MARKS))])


def _contradict(marks: Sequence[Mark], packed: bytes) -> bool:
    """Whether other frames now hold samples of the same index. One within a longer one may have been joined into it."""
    known = set(_MARK.iter_unpack(packed))
    for start, count, _ in set(marks) - known:
        for other, other_count, _ in known:
            at = distance(other, start)
            joined = count != other_count and at * (at + count - other_count) <= 0
            if -count < at < other_count and not joined:
                return True
    return False


def _shows_more(view: Hit, hit: Hit, period_s: float) -> bool:
    if hit.completeness is Completeness.UNMEASURED:
        return True
    if not view.first <= distance(view.trigger, hit.trigger) <= view.last:
        # Of two separate parts of a hit, the one with the peak says more.
        return not hit.whole and view.peak_g > hit.peak_g
    if view.completeness != hit.completeness:
        return view.completeness > hit.completeness
    return ((view.last - view.first) - (hit.last - hit.first)) * period_s > _ROUNDING_S
