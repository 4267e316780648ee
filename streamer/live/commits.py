"""A rig's commits, and what waits for them: receipts to the device, and PUBACKs to the broker.

Both let the sender forget a frame, so both wait until it is safe: settled, or saved in the journal. A receipt also
waits until the pipeline has returned from the frame. A PUBACK cannot wait for that, since a broker sends no more while
too many are missing.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

from firmware_bridge.wire.receipts import MAX_RECEIPT_SAMPLES, Receipt
from streamer.live.coverage import Coverage
from streamer.live.entries import Entry
from streamer.live.events import Acknowledge, AcknowledgeFrames, Commit, Event, Link, RigState, SendReceipt
from streamer.live.frame_log import FrameLog
from streamer.live.hits import Hit, distance

SAVE_AFTER_S = 0.3
SAVE_AT_FRAMES = 10
"""A frame for which something is owed is journalled once it is this old, or this many wait. Mosquitto stops at 20."""

SLOW_DISK_S = 0.5
BLOCKING_FRAMES = 16
"""When a commit has not been saved for this long and this many frames lack their PUBACK, the broker is about to hold
back the next one, which may be a hit. They are then acknowledged unsaved, as they always are while the disk fails."""

SPANS_EVERY_S = 5.0
_SPAN_GROUPS = 25  # the rigs of a group save their spans at one instant, and so share a transaction
_AFTER_UNSAVED_S = 1.0


def next_multiple(now_s: float, every_s: float, offset_s: float) -> float:
    """Rigs that have the same offset do their periodic work at the same instants."""
    return (math.floor((now_s - offset_s) / every_s + 0.001) + 1) * every_s + offset_s


class Commits:
    """One is under way at a time. It adds them, the receipts and the PUBACKs to `events`."""

    def __init__(
        self,
        rig_id: str,
        frames: FrameLog,
        coverage: Coverage,
        events: list[Event],
        phase: float,
        disk_fails: Callable[[], bool],
    ) -> None:
        self.restored = False
        """Until the spans and clocks of the run before are taken up, a commit would overwrite them."""
        self.finished = False
        """The last commit has returned."""
        self._disk_fails = disk_fails
        self.spans_due_s = -math.inf
        self._spans_phase = int(phase * _SPAN_GROUPS) / _SPAN_GROUPS
        self._rig_id, self._frames, self._coverage, self._events = rig_id, frames, coverage, events
        self._receipts: dict[Entry, Link] = {}
        self._pubacks: deque[tuple[Entry | None, Acknowledge, int]] = deque()
        """In order of arrival, as MQTT wants them, each with the number of messages that it stands for."""
        self._unacknowledged = 0
        self._under_way: tuple[list[Hit], bool] | None = None
        """The hits of a commit, and whether it is the last."""
        self._unsaved_since_s = math.inf
        self._not_before_s = -math.inf

    @property
    def owing(self) -> bool:
        return bool(self._receipts or self._pubacks)

    def pressing(self, now_s: float) -> bool:
        """Whether a commit should not wait for the next tick."""
        wanted = bool(self._frames.hits.changed) or self._unacknowledged >= SAVE_AT_FRAMES
        return wanted and self._under_way is None and now_s >= self._not_before_s

    def owe_receipt(self, entry: Entry, link: Link) -> None:
        self._receipts[entry] = link

    def owe_puback(self, entry: Entry | None, acknowledge: Acknowledge, messages: int = 1) -> None:
        """Without an entry, it waits only for those before it."""
        self._pubacks.append((entry, acknowledge, messages))
        self._unacknowledged += messages

    def give_pubacks(self, now_s: float) -> None:
        slow = self._unacknowledged >= BLOCKING_FRAMES and now_s - self._unsaved_since_s > SLOW_DISK_S
        last = None
        while self._pubacks:
            entry, acknowledge, messages = self._pubacks[0]
            if entry and entry.kept and not (slow or self._disk_fails() or self._frames.journal.is_safe(entry)):
                break
            self._pubacks.popleft()
            last, self._unacknowledged = acknowledge, self._unacknowledged - messages
        if last:
            self._events.append(AcknowledgeFrames(last))

    def give_receipts(self, passed: Sequence[int]) -> None:
        """One receipt serves for frames that follow each other. One that was given up gets none, and comes again."""
        due: list[SendReceipt] = []
        for entry, link in list(self._receipts.items()):
            if self._frames.journal.is_safe(entry) and self._frames.has_passed(entry, passed):
                receipt = Receipt.of(entry.frame)
                if due and due[-1].link == link and (joined := _joined(due[-1].receipt, receipt)):
                    due[-1].receipt = joined
                else:
                    due.append(SendReceipt(link, receipt))
            elif entry.kept:
                continue
            del self._receipts[entry]
        self._events += due

    def begin(self, now_s: float, *, last: bool = False) -> None:
        """Ask for a commit, if there is anything to save.

        The `last` one saves all for which something is owed. It takes the place of one that is under way.
        """
        frames, hits = self._frames, self._frames.hits
        if not last and (self._under_way or self.finished or now_s < self._not_before_s):
            return
        if self._under_way:
            hits.changed |= dict.fromkeys(self._under_way[0])
            frames.committed([], saved=False)
            self._coverage.committed(saved=False)
        if self.owing:
            self._journal_overdue(math.inf if last else now_s)
        if spans_due := self.restored and now_s >= self.spans_due_s:
            self.spans_due_s = next_multiple(now_s, SPANS_EVERY_S, self._spans_phase * SPANS_EVERY_S)
        elif not (last or hits.changed or frames.journal.to_save):
            return
        changed = hits.take_changed()
        frames.save_frames_of(changed)
        saving, obsolete = frames.journal.take_changes()
        state = RigState(self._rig_id, hits={hit.id: hits.pack(hit) for hit in changed}, obsolete_frames=obsolete)
        state.frames = [(entry.frame, entry.arrival_s + frames.epoch_s) for entry in saving]
        if self.restored and (last or saving or spans_due):
            state.obsolete_spans, state.spans = self._coverage.take_changes()
            state.judged_until, state.boots = self._coverage.until, frames.timeline.memory(frames.epoch_s)
            state.unanalysed_from = frames.unanalysed_from_s(now_s) + frames.epoch_s
        self._under_way, self._unsaved_since_s = (changed, last), min(self._unsaved_since_s, now_s)
        self._events.append(Commit(state))

    def end(self, now_s: float, *, saved: bool) -> None:
        (hits, self.finished), self._under_way = self._under_way or ([], False), None
        self._frames.committed(hits, saved=saved)
        self._coverage.committed(saved=saved)
        if saved:
            self._unsaved_since_s = math.inf
        else:
            self._not_before_s = now_s + _AFTER_UNSAVED_S

    def _journal_overdue(self, now_s: float) -> None:
        entries = [*self._receipts, *(entry for entry, _, _ in self._pubacks if entry)]
        crowded = max(len(self._receipts), self._unacknowledged) >= SAVE_AT_FRAMES
        for entry in entries:
            if crowded or now_s - entry.arrival_s >= SAVE_AFTER_S:
                self._frames.journal.save(entry)


def _joined(first: Receipt, second: Receipt) -> Receipt | None:
    follows = first.boot_id == second.boot_id and distance(first.first_index, second.first_index) == first.samples
    samples = first.samples + second.samples
    return Receipt(first.boot_id, first.first_index, samples) if follows and samples <= MAX_RECEIPT_SAMPLES else None
