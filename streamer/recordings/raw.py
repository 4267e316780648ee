"""A raw recording in MCAP files, ordered, dated and mended as live frames are."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from firmware_bridge.block import Block
from firmware_bridge.raw import raw_rigs, read_raw
from firmware_bridge.wire.frames import FrameError
from schemas.errors import InputError
from schemas.rig import Rig
from streamer.live.batcher import Batch, FrameBatcher
from streamer.live.frame_log import FrameLog
from streamer.recordings.repairs import Repairs, listing, quoted


class RawRecording:
    """Blocks keep the device's boot id and sample indices, so impacts get the ids that they had live."""

    def __init__(self, paths: Sequence[Path], rig: Rig, rig_id: str | None) -> None:
        self._paths = paths
        self._rig = rig
        self._title = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        self._repairs = Repairs()
        rigs = raw_rigs(paths)
        if not rigs:
            raise InputError(f"{self._title}: holds no rig's frames; give a recording made by `serve` or `record`")
        if rig_id not in rigs and (rig_id is not None or len(rigs) > 1):
            problem = "holds several rigs" if rig_id is None else f"holds no rig {quoted(rig_id)}"
            raise InputError(f"{self._title}: {problem}; give --id one of {listing(rigs, 100)}")
        self._recorded_id = rig_id or rigs[0]
        self.rig_id: str | None = self._recorded_id
        self.sensor_labels: tuple[str, ...] = ()
        self.fraction_read = 0.0
        scales = " or ".join(f"{each:g}" for each in np.unique(rig.per_channel("g_per_count")))
        self.description = [
            f"{self._title}: raw frames of rig {quoted(self._recorded_id)}, at {scales} g a count, "
            "timed by the device's clock in Unix seconds"
        ]

    @property
    def warnings(self) -> list[str]:
        return self._repairs.lines()

    def blocks(self) -> Iterator[Block]:
        repairs = self._repairs = Repairs()
        log, batcher = FrameLog(self._rig), FrameBatcher(self._rig)
        timeline = log.timeline
        refusal, samples, latest_s = None, 0, -math.inf

        def note_damage(text: str) -> None:
            repairs.count(self._title, "damaged parts, skipped", 1, f"case: {text}")

        def note_progress(fraction: float) -> None:
            self.fraction_read = fraction

        def in_order(batches: list[Batch]) -> Iterator[Block]:
            for batch in batches:
                yield from log.push(batch.frame, batch.arrival_s)
                if problem := timeline.problem:
                    repairs.remark("clock", f"{self._title}: {problem}")

        for arrival_s, frame in read_raw(self._paths, self._recorded_id, on_progress=note_progress, warn=note_damage):
            # The timeline needs a clock that never steps back. A step of the recorder's goes into the epoch.
            if arrival_s - latest_s < log.epoch_s:
                yield from in_order(batcher.take())
                log.epoch_s = arrival_s - latest_s
            latest_s = arrival_s - log.epoch_s
            try:
                timeline.check(frame)
            except FrameError as error:
                refusal = str(error)
                repairs.count(self._title, "frames that do not suit the rig, skipped", 1, f"case: {error}")
                continue
            samples += len(frame.counts)
            # The period is found soonest from frame to frame, as it was live.
            yield from in_order(batcher.add((frame, latest_s, None), timeline.period_s))
        yield from in_order(batcher.take())
        yield from log.poll(math.inf)
        if not samples:
            raise InputError(f"{self._title}: {refusal or 'holds no samples of this rig; check that it was sending'}")
        if timeline.lost_samples:
            repairs.remark("lost", f"{self._title}: samples that never arrived: {timeline.lost_samples:,}")
