"""The one keeper of a rig's frames, from their arrival until nothing can need them again.

It has the timeline put them in order, and makes the blocks of both streams. A frame may be needed again in three ways.

- *Backfill.* A late frame is of little use alone: its hit began before it, or ended after. So the frames on both sides
  of every hole are kept. When late ones join them, the whole run is delivered again, on the backfill stream. An impact
  may thus be found twice, the second time whole.
- *A fault in the pipeline.* The frames that were inside it are delivered again, in the same way.
- *A restart.* Frames that are saved in the *journal*, a table of the store, are taken up by the next start.

Each stream's samples are counted as they are delivered, and the caller says up to which count they are *analysed*: the
pipeline has returned from them, and their impacts are published. A frame is *settled* once it is analysed with enough
of its neighbours, and any hit that it belongs to is whole and stored. A stream settles about 0.1 s behind its newest
frame, so one with frames of the usual length hardly touches the disk.
"""

import math
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter, gt

from firmware_bridge.block import BURST_S, Block, Stream
from firmware_bridge.timeline.block_builder import STALL_S, BlockBuilder, FrameSamples
from firmware_bridge.timeline.boot import HOLD_S, Released
from firmware_bridge.timeline.timeline import Timeline
from firmware_bridge.wire.frames import Frame, FrameError
from schemas.rig import Rig
from streamer.live.entries import Entries, Entry, Journal
from streamer.live.hits import Completeness, Hit, Hits, Mark

CONTEXT_S = 0.4
"""What is delivered on each side of a late frame: an impact's window, and as long again for the estimator to settle."""

BEFORE_HOLE_S = 0.1
AFTER_HOLE_S = 0.5
"""Frames this close to missing samples do not settle, since the window of a hit among those would reach them."""

RETRY_AFTER_S = (0.0, 1.0, 8.0)
"""The waits after each fault in a frame's analysis. Then it is given up, or tried whenever its device sends it."""

KEEP_S = 24 * 3600.0
JOURNAL_SPARE_S = 10.0
"""How long frames wait for their neighbours. Those without a receipt or a broken impact leave the journal sooner."""

NEEDED_BYTES = 8 * 2**20
CONTEXT_BYTES = 2 * 2**20
"""Two budgets: for the frames of impacts that are or may be broken, and for all others. Past one, its oldest go."""

MAX_BYTES = 12 * 2**20
"""With the frames that await analysis. Past it, the log is `full`."""

_SLACK_BYTES = CONTEXT_BYTES // 4
_LONGEST_HOLD_S = 10.0  # far longer than the timeline holds a frame that it will release
_EXPIRE_EVERY_S = 5.0
_ROUNDING_S = 0.1


def _mark(frame: Frame) -> Mark:
    return frame.first_index, len(frame.counts), zlib.crc32(frame.counts.tobytes(), frame.clock_us & 0xFFFFFFFF)


class FrameLog:
    """Times are on the caller's steady clock. Those of the blocks have `epoch_s` added."""

    def __init__(self, rig: Rig) -> None:
        self.epoch_s = 0.0
        self.timeline = Timeline(rig)
        self.hits = Hits(self.timeline.device_boot_id, self._marks)
        self._rate_hz = rig.sample_rate_hz
        self.journal = Journal()
        self._entries = Entries()
        self._dormant = self._lost_in_replay = 0
        self._held: dict[Entry, float] = {}
        """By the timeline, and since when."""
        self._for_backfill: dict[Entry, float] = {}
        """For the backfill stream, and when they are due."""
        self._backfill_due_s = math.inf
        self._delivered: list[deque[tuple[int, int, Entry]]] = [deque() for _ in Stream]
        """For each stream, what is not yet analysed, with the stream's count before and after it."""
        self._counts = [0 for _ in Stream]
        self._builders = [BlockBuilder(rig, stream) for stream in Stream]
        self._built_s = [-math.inf for _ in Stream]
        self._backfill_until = -math.inf
        """Up to this index, live samples are the context of late ones, and so go on both streams."""
        self._to_settle: dict[Entry, None] = {}
        self._settle_at_s = -math.inf
        self._expire_at_s, self._expire_at_bytes = 0.0, CONTEXT_BYTES

    @property
    def full(self) -> bool:
        return self._entries.bytes > MAX_BYTES

    @property
    def lost_samples(self) -> int:
        return max(0, self.timeline.lost_samples - self._lost_in_replay)

    @property
    def due_s(self) -> float:
        """When `poll` will next have blocks, even if no more frames come."""
        return min(self.timeline.due_s, self._backfill_due_s)

    # From frames to blocks

    def add(self, frame: Frame, arrival_s: float) -> tuple[Entry | None, list[Block]]:
        """The frame's entry, unless it is a heartbeat, and the blocks that are ready. It may raise `FrameError`."""
        self.timeline.check(frame)
        blocks = self.poll(arrival_s) if self.due_s <= arrival_s else []
        if not len(frame.counts):
            return None, blocks + self._take(self.timeline.push(frame, arrival_s), arrival_s)
        entry = self._enter(frame, arrival_s)
        if self._for_backfill:
            self._try_again(entry, arrival_s)
        for each in self._wake(entry) if self._dormant else (entry,):
            blocks += self._order(each, arrival_s)
        if self.hits.unfinished and any(hit.broken for hit in self._hits_near(entry)):
            self.journal.save(entry)
        return entry, blocks

    def push(self, frame: Frame, arrival_s: float) -> list[Block]:
        """`add`, for a reader that takes every block as analysed and saves nothing."""
        _, blocks = self.add(frame, arrival_s)
        if arrival_s >= self._settle_at_s or self.full:
            self._settle_at_s = arrival_s + CONTEXT_S
            self.settle(arrival_s, self._counts)
        return blocks

    def poll(self, now_s: float) -> list[Block]:
        """The blocks that have waited long enough. `poll(math.inf)` gives all."""
        blocks = []
        # Each wait ends at its own deadline, so the blocks do not depend on how often this is called.
        while (due_s := self.due_s) <= now_s and due_s < math.inf:
            blocks += self._take(self.timeline.poll(due_s), due_s)
            if self._backfill_due_s <= due_s:
                blocks += self._backfill(due_s)
        return blocks

    def retry(self, passed: Sequence[int], now_s: float) -> None:
        """The pipeline has failed. Deliver again what is not analysed, of each stream up to its count in `passed`."""
        failed: dict[Entry, None] = {}
        for delivered, count in zip(self._delivered, passed, strict=True):
            while delivered and delivered[0][0] < count:
                failed[entry := delivered.popleft()[2]] = None
                entry.jobs -= 1
        for entry in failed:
            if not entry.kept or entry in self._for_backfill:
                continue
            if entry.faults < len(RETRY_AFTER_S):
                self._plan_backfill(entry, now_s + RETRY_AFTER_S[entry.faults])
            elif entry.frame.wants_receipt:
                self._plan_backfill(entry, math.inf)
            else:
                self._to_settle[entry] = None
            entry.faults += 1

    def _enter(self, frame: Frame, arrival_s: float) -> Entry:
        """The entry of a frame that is here already, or a new one, which supersedes those that it contradicts."""
        place = self._entries.place(frame.boot_id, frame.first_index)
        entry = Entry(frame, arrival_s, place, place[1] + len(frame.counts))
        for other in self._overlapping(entry):
            if other.superseded:
                continue
            if entry.contradicts(other):
                other.superseded = True
                self.journal.delete(other)
                if not other.jobs:
                    self._forget(other)
            elif (other.place, other.end) == (entry.place, entry.end):
                return other
        self._entries.add(entry)
        return entry

    def _wake(self, entry: Entry) -> list[Entry]:
        """An entry among the dormant ones that touch it, in order. The detector needs them now, as its context."""
        if self.timeline.has_reused(entry.place[0]) and not entry.dormant:
            return [entry]
        run = self._entries.run(entry, lambda each: each.dormant)
        for each in run:
            self._dormant -= each.dormant
            each.dormant = False
        return run

    def _try_again(self, entry: Entry, now_s: float) -> None:
        """A device has sent a frame again, which may be one of those on which the pipeline keeps failing."""
        for each in self._around(entry):
            if self._for_backfill.get(each) == math.inf:
                each.arrival_s = now_s
                self._plan_backfill(each, now_s + HOLD_S)

    def _order(self, entry: Entry, arrival_s: float) -> list[Block]:
        if entry not in self._held and not entry.parts:
            self._held[entry] = arrival_s
            entry.jobs += 1
        return self._take(self.timeline.push(entry.frame, arrival_s), arrival_s)

    def _take(self, released: list[Released], now_s: float) -> list[Block]:
        blocks = []
        for each in released:
            frame = each if isinstance(each, Frame) else each.frame
            entry = self._entries.by_frame.get(frame) or self._enter(frame, now_s)
            if isinstance(each, FrameSamples):
                each.frame = entry.frame
                entry.parts.append(each)
                add = self._add_backfill if each.backfill else self._add_live
                blocks += add(entry, each, now_s)
            if self._held.pop(entry, None) is not None:
                self._done(entry)
        return blocks

    def _add_live(self, entry: Entry, part: FrameSamples, now_s: float) -> list[Block]:
        last, waited_s = self._builders[Stream.LIVE].last, now_s - self._built_s[Stream.LIVE]
        block = self._deliver(part, Stream.LIVE, now_s)
        if block.restart:
            self._backfill_until = -math.inf
        elif part.start < self._backfill_until and self._backfill_goes_on(part, now_s):
            return [block, self._deliver(part, Stream.BACKFILL, now_s)]
        # If the live stream stopped or stalled just here, or the backfill stream was called away, the detector has not
        # seen the two sides together.
        broke = last is None or block.restart or waited_s > STALL_S + (last.end - last.start) * block.period_s
        broke = broke or part.start < self._backfill_until
        if broke and any(each.end == part.start and part.continues(each) for each in self._context([entry])):
            self._plan_backfill(entry, now_s + HOLD_S)
        return [block]

    def _add_backfill(self, entry: Entry, part: FrameSamples, now_s: float) -> list[Block]:
        """Wait a moment for the rest of a run, unless the backfill stream is in that run already."""
        at_once = self.full or (self._backfill_goes_on(part, now_s) and self._backfill_due_s > now_s + HOLD_S)
        self._plan_backfill(entry, now_s + HOLD_S)
        return self._backfill(now_s) if at_once else []

    def _plan_backfill(self, entry: Entry, due_s: float) -> None:
        entry.jobs += entry not in self._for_backfill
        self._for_backfill[entry] = min(due_s, self._for_backfill.get(entry, due_s))
        self._backfill_due_s = min(self._backfill_due_s, due_s)

    def _backfill(self, now_s: float) -> list[Block]:
        """Deliver each run of late samples that is due, with its context."""
        entries = [entry for entry, due_s in self._for_backfill.items() if due_s <= now_s + HOLD_S]
        late, parts, blocks = {part for entry in entries for part in entry.parts}, self._context(entries), []
        for entry in entries:
            del self._for_backfill[entry]
            entry.jobs -= 1
        self._backfill_due_s = min(self._for_backfill.values(), default=math.inf)
        for first, new in enumerate(parts):
            if new not in late:
                continue
            context = CONTEXT_S / new.clock.period_s
            while (afresh := not self._backfill_goes_on(parts[first], now_s)) and first:
                if parts[first].start <= new.start - context or not parts[first].continues(parts[first - 1]):
                    break
                first -= 1
            until = new.end + context
            for at in range(first, len(parts)):
                part = parts[at]
                if at > first and not (part.start < until and part.continues(parts[at - 1])):
                    break
                if part in late:
                    late.remove(part)
                    until = part.end + context
                if part is self._builders[Stream.LIVE].last:
                    self._backfill_until = until
                blocks.append(self._deliver(part, Stream.BACKFILL, now_s, afresh=afresh and at == first))
        return blocks

    def _backfill_goes_on(self, part: FrameSamples, now_s: float) -> bool:
        last = self._builders[Stream.BACKFILL].last
        recent = last is not None and now_s - self._built_s[Stream.BACKFILL] < STALL_S
        return recent and last is not None and part.start == last.end and part.continues(last)

    def _context(self, entries: Iterable[Entry]) -> list[FrameSamples]:
        """The samples of these entries and of those around them, in order."""
        near = {each for entry in entries for each in self._around(entry)}
        return sorted((part for entry in near for part in entry.parts), key=attrgetter("boot_id", "start"))

    def _deliver(self, part: FrameSamples, stream: Stream, now_s: float, *, afresh: bool = False) -> Block:
        block = self._builders[stream].append(part, self.epoch_s, afresh=afresh)
        part.after_loss = False  # it is reported once
        entry, count = self._entries.by_frame[part.frame], self._counts[stream]
        entry.jobs += 1
        self._counts[stream] = entry.counts[stream] = count + len(block.samples)
        self._delivered[stream].append((count, self._counts[stream], entry))
        self._built_s[stream] = now_s
        return block

    # Letting go of frames

    def settle(self, now_s: float, analysed: Sequence[int]) -> None:
        """Each stream is analysed up to its count in `analysed`. Let go of the frames that can no longer be needed."""
        for delivered, count in zip(self._delivered, analysed, strict=True):
            while delivered and delivered[0][1] <= count:
                self._done(delivered.popleft()[2])
        # The timeline drops a frame without a word if it stays in doubt. Should it come after all, it enters again.
        for entry, since_s in list(self._held.items()):
            if self.full or now_s - since_s > _LONGEST_HOLD_S:
                self._forget(entry)
        entries, self._to_settle = self._to_settle, {}
        for run in self._analysed_runs(entries):
            self._settle_run(run)
        if now_s >= self._expire_at_s or self._entries.bytes > self._expire_at_bytes:
            self._expire(now_s)

    def has_passed(self, entry: Entry, passed: Sequence[int]) -> bool:
        """Whether the pipeline has returned from a frame's samples, which may first have come in other frames."""
        return not any(
            each in self._held or each in self._for_backfill or any(map(gt, each.counts, passed))
            for each in (entry, *self._overlapping(entry))
        )

    def _done(self, entry: Entry) -> None:
        entry.jobs -= 1
        if not entry.superseded:
            self._to_settle[entry] = None
        elif entry.kept and not entry.jobs:
            self._forget(entry)

    def _settle_run(self, run: list[Entry]) -> None:
        rate_hz, unfinished = self._rate_hz, self.hits.unfinished
        first = run[0].place[1] + (0 if run[0].after_settled else AFTER_HOLE_S * rate_hz)
        end = math.inf if run[-1].before_settled else run[-1].end
        for at, entry in enumerate(run):
            if entry.place[1] < first or entry.end > end - BEFORE_HOLE_S * rate_hz:
                continue
            if unfinished and not unfinished.isdisjoint(self._hits_near(entry)):
                continue
            entry.settled = True
            if entry.end <= end - CONTEXT_S * rate_hz:
                if at:
                    run[at - 1].before_settled = True
                if at + 1 < len(run):
                    run[at + 1].after_settled = True
                self._forget(entry)

    def _expire(self, now_s: float) -> None:
        needed: list[Entry] = []
        context: list[Entry] = []
        next_s = now_s + KEEP_S
        for run in self._analysed_runs(self._entries):
            whole_burst = run[-1].end - run[0].place[1] >= 1.25 * BURST_S * self._rate_hz  # not just its quiet end
            for entry in run:
                hits, wants_receipt = list(self._hits_near(entry)), entry.frame.wants_receipt
                if not self.hits.unfinished.isdisjoint(hits) or (wants_receipt and not hits and not whole_burst):
                    needed.append(entry)
                    continue
                context.append(entry)
                if not wants_receipt and entry.key in self.journal.rows:
                    if now_s < (until_s := entry.arrival_s + JOURNAL_SPARE_S):
                        next_s = min(next_s, until_s)
                    elif entry.dormant:
                        self._forget(context.pop())
                    else:
                        self.journal.delete(entry)
        failed = [entry for entry, due_s in self._for_backfill.items() if due_s == math.inf]
        for entries, budget in ((needed, NEEDED_BYTES), (context, CONTEXT_BYTES), (failed, math.inf)):
            excess = sum(entry.size for entry in entries) - (budget - _SLACK_BYTES)
            for entry in sorted(entries, key=lambda each: (each.frame.wants_receipt, each.arrival_s)):
                if excess > 0 or now_s >= entry.arrival_s + KEEP_S:
                    excess -= entry.size
                    self._forget(entry)
                else:
                    next_s = min(next_s, entry.arrival_s + KEEP_S)
        self._expire_at_s = max(next_s, now_s + _EXPIRE_EVERY_S)
        self._expire_at_bytes = max(CONTEXT_BYTES, self._entries.bytes + _SLACK_BYTES)

    def _forget(self, entry: Entry) -> None:
        self._entries.remove(entry)
        self._dormant -= entry.dormant
        self._held.pop(entry, None)
        self._for_backfill.pop(entry, None)
        self.journal.delete(entry)

    # Commits and restarts

    def unanalysed_from_s(self, now_s: float) -> float:
        """Every frame that arrived before this is analysed."""
        entries = [*self._held, *self._for_backfill, *(entry for each in self._delivered for _, _, entry in each)]
        return min((entry.arrival_s for entry in entries), default=now_s)

    def save_frames_of(self, hits: Iterable[Hit]) -> None:
        """Those of the broken ones, whether or not anything is owed for them."""
        for hit in hits:
            for entry in self._frames_of(hit) if hit.broken else ():
                self.journal.save(entry)

    def committed(self, hits: Sequence[Hit], *, saved: bool) -> None:
        self.hits.committed(hits, saved=saved)
        for entry in self.journal.committed(saved=saved):
            if not entry.frame.wants_receipt:
                self._expire_at_s = min(self._expire_at_s, entry.arrival_s + JOURNAL_SPARE_S + _EXPIRE_EVERY_S)
        for hit in hits:
            self._to_settle |= dict.fromkeys(self._frames_of(hit))

    def restore(self, frames: Iterable[tuple[Frame, float]], unanalysed_from_s: float, now_s: float) -> list[Block]:
        """Take up an earlier run's journal, after its hits and boots. Returns the blocks that it had yet to analyse."""
        entries = []
        for frame, arrival_s in frames:
            try:
                self.timeline.check(frame)
            except FrameError:
                self.journal.obsolete[frame.boot_id, frame.first_index] = None
            else:
                entry = self.journal.rows[frame.boot_id, frame.first_index] = self._enter(frame, min(arrival_s, now_s))
                entries += [entry] if entry.frame is frame else []
        entries = [entry for entry in entries if entry.kept]
        for entry in entries:
            measured = all(hit.completeness is not Completeness.UNMEASURED for hit in self._hits_near(entry))
            entry.dormant = measured and entry.arrival_s < unanalysed_from_s - _ROUNDING_S
            self._dormant += entry.dormant
        for entry in entries:
            if not entry.dormant:
                self._wake(entry)
        self._expire_at_s, lost = now_s, self.timeline.lost_samples
        blocks = [block for entry in entries if not entry.dormant for block in self._order(entry, entry.arrival_s)]
        blocks += self.poll(math.inf)
        self._lost_in_replay = self.timeline.lost_samples - lost
        return blocks

    # Finding frames

    def _overlapping(self, entry: Entry) -> list[Entry]:
        return self._entries.between(*entry.place, entry.end)

    def _around(self, entry: Entry) -> list[Entry]:
        context = round(CONTEXT_S / entry.parts[0].clock.period_s if entry.parts else CONTEXT_S * self._rate_hz)
        return self._entries.between(entry.place[0], entry.place[1] - context, entry.end + context)

    def _marks(self, hit: Hit) -> list[Mark]:
        """Frames of an earlier boot under the same id may still lie where the hit's own have yet to come."""
        device_boot_id, trigger = self._entries.place(hit.device_boot_id, hit.trigger)
        entries = self._entries.between(device_boot_id, trigger + hit.first, trigger + hit.ends + 1)
        own = [each for each in entries if any(hit.boot_id in (part.boot_id, None) for part in each.parts)]
        return [_mark(each.frame) for each in own]

    def _frames_of(self, hit: Hit) -> list[Entry]:
        boot_id, trigger = self._entries.place(hit.device_boot_id, hit.trigger)
        margin = round(BEFORE_HOLE_S * self._rate_hz)
        return self._entries.between(boot_id, trigger + hit.begins - margin, trigger + hit.ends + margin + 1)

    def _hits_near(self, entry: Entry) -> Iterator[Hit]:
        return self.hits.near(*entry.key, len(entry.frame.counts), round(BEFORE_HOLE_S * self._rate_hz))

    def _analysed_runs(self, entries: Iterable[Entry]) -> Iterator[list[Entry]]:
        seen: set[Entry] = set()
        for entry in entries:
            if entry.kept and not entry.jobs and entry not in seen:
                seen.update(run := self._entries.run(entry, lambda each: not each.jobs))
                yield run
