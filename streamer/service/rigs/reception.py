"""Where one rig's payloads become frames, and are counted and recorded, whichever link brings them."""

import time
from collections.abc import Callable

from firmware_bridge.raw import RawRecorder
from firmware_bridge.timeline.timeline import Timeline
from firmware_bridge.wire.frames import MAX_FRAME_BYTES, Frame, FrameError, decode_frame, decode_run
from streamer.service.rigs.gatherer import Gatherer, Run
from streamer.service.rigs.journal import Confirm, Reply
from streamer.service.rigs.problems import Problems

Take = Callable[[Frame, float, Reply | None, Confirm | None], bool]
"""Takes a frame with its arrival, and sees to its promises unless it raises. Returns whether to record it."""


class Reception:
    """Frames go to `take` in the order of their arrival. `on_gathered` is told the arrival of one that waits."""

    def __init__(
        self,
        rig_id: str,
        gatherer: Gatherer,
        timeline: Timeline,
        problems: Problems,
        recorder: RawRecorder | None,
        take: Take,
        on_gathered: Callable[[float], None],
    ) -> None:
        self.frames = self.bad_frames = 0
        self._rig_id = rig_id
        self._gatherer = gatherer
        self._timeline = timeline
        self._problems = problems
        self._recorder = recorder
        self._take = take
        self._on_gathered = on_gathered

    def take_payload(self, payload: bytes, confirm: Confirm | None = None, reply: Reply | None = None) -> None:
        if self._gatherer.add(payload, now_s := time.monotonic(), confirm):
            self._on_gathered(now_s)
        else:
            self.take_gathered()
            self._decode(payload, now_s, confirm, reply)

    def take_frame(self, frame: Frame, arrival_s: float, reply: Reply | None = None) -> None:
        self.take_gathered()
        try:
            self._pass_on(frame, arrival_s, None, reply, None)
        except FrameError as error:
            self._refuse(error)

    def take_gathered(self, *, open_too: bool = True) -> None:
        for run in self._gatherer.take(open_too=open_too):
            if len(run) == 1 or not self._take_as_one(run):
                for payload, arrival_s, confirm in run:
                    self._decode(payload, arrival_s, confirm, None)

    def _decode(self, payload: bytes, arrival_s: float, confirm: Confirm | None, reply: Reply | None) -> None:
        try:
            if len(payload) > MAX_FRAME_BYTES:
                raise FrameError(f"a message is longer than the largest frame, {MAX_FRAME_BYTES} bytes")
            self._pass_on(decode_frame(payload), arrival_s, payload, reply, confirm)
            confirm = None
        except FrameError as error:
            self._refuse(error)
        finally:
            if confirm:
                confirm()

    def _pass_on(
        self, frame: Frame, arrival_s: float, payload: bytes | None, reply: Reply | None, confirm: Confirm | None
    ) -> None:
        if self._take(frame, arrival_s, reply, confirm) and self._recorder:
            self._recorder.write(self._rig_id, frame, arrival_s + self._timeline.epoch_s, payload)
        self.frames += 1

    def _take_as_one(self, run: Run) -> bool:
        """Unless a frame is damaged, or is owed a promise of its own. The recording keeps them as they came."""
        payloads, arrivals_s, confirms = zip(*run, strict=True)
        if any(confirms):
            return False
        try:
            frame = decode_run(payloads)
        except FrameError:
            return False
        if self._take(frame, arrivals_s[-1], None, None) and self._recorder:
            arrivals = [each + self._timeline.epoch_s for each in arrivals_s]
            self._recorder.write_run(self._rig_id, frame.version, arrivals, payloads)
        self.frames += len(run)
        return True

    def _refuse(self, error: FrameError) -> None:
        self.bad_frames += 1
        self._problems.note("bad_frames", time.monotonic(), f"Frames are being refused: {error}", flag=False)
