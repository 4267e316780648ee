"""Noticing, while a rig runs, that its readings do not fit its rig file."""

from collections.abc import Sequence

from firmware_bridge.block import Block
from schemas.rig import Rig
from streamer.plausibility.diagnosis import Finding, Judge, Work, finished
from streamer.plausibility.evidence import Evidence


class WiringMonitor:
    """`feed` only gathers evidence. `think` judges it, in steps that are too short to hold up an alert.

    `labels` are what `--sensors` calls the rig's sensors, if the readings come from a table.
    """

    def __init__(self, rig: Rig, labels: Sequence[str] = ()) -> None:
        self.finding: Finding | None = None
        self._evidence = Evidence(rig)
        self._judge = Judge(rig, labels)
        self._judged_changes = 0
        self._work: Work[None] | None = None
        self._boot_id: int | None = None

    @property
    def problem(self) -> str | None:
        """The symptom, the likeliest cause and its remedy. It keeps its wording while the causes stay the same."""
        return self.finding.text if self.finding else None

    @property
    def busy(self) -> bool:
        """There is evidence that `think` has yet to judge."""
        return self._work is not None or self._evidence.changes != self._judged_changes

    def feed(self, block: Block) -> None:
        if block.boot_id != self._boot_id:
            if block.backfill:
                return
            self._boot_id, self._judge.rate_hz = block.boot_id, 1 / block.period_s
            if self.finding:  # new firmware may have mended it
                self._evidence.forget()
                self.finding = self._work = None
        self._evidence.feed(block)

    def think(self) -> None:
        """Do the next few tenths of a millisecond of the judging."""
        self._work = self._work or self._diagnose(complete=False)
        if next(self._work, True):
            self._work = None

    def conclude(self) -> Finding | None:
        """Judge all that there is, because the recording has ended."""
        self._evidence.flush()
        self._work = None
        finished(self._diagnose(complete=True))
        return self.finding

    def _diagnose(self, complete: bool) -> Work[None]:
        evidence, earlier = self._evidence, self.finding
        if earlier and evidence.poses and self._judge.is_mended(earlier, evidence.poses[-1]):
            evidence.forget(but=evidence.poses[-1])
        self._judged_changes = evidence.changes
        finding = yield from self._judge.diagnose(evidence.poses, evidence.turns, complete)
        if not (finding and earlier and finding.causes == earlier.causes):
            self.finding = finding
