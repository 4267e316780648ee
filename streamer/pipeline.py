"""One rig's way from blocks of samples to motion, alerts and impacts. `serve`, `demo` and `analyze` all run it."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial

from firmware_bridge.block import Block, Lane
from schemas.levels import Levels
from schemas.messages import Alert
from schemas.rig import Rig
from streamer.impacts.buffer import GLITCH
from streamer.impacts.detector import Detector
from streamer.impacts.glitches import GlitchFilter, Mended
from streamer.impacts.window import Window
from streamer.motion.estimator import Estimator
from streamer.motion.result import Motion

Detection = Alert | Window
MotionSink = Callable[[Block, Motion], None]


class _Stage:
    """A glitch filter, an estimator and a detector that see one stream of blocks, in order."""

    def __init__(self, estimator: Estimator, detector: Detector) -> None:
        self.glitch_filter = GlitchFilter(estimator.rig)
        self.estimator = estimator
        self.detector = detector
        self._started = False

    def run(self, mended: list[Mended], on_motion: MotionSink) -> list[Detection]:
        detections: list[Detection] = []
        for block, replaced in mended:
            # The first block keeps the initial state that the caller gave.
            if block.restart and self._started:
                self.estimator.restart()
            self._started = True
            motion = self.estimator.update(block.samples, block.period_s, block.temperature_c)
            if replaced is not None:
                motion.quality[replaced] |= GLITCH
            detections += self.detector.feed(block, motion)
            on_motion(block, motion)
        return detections

    def flush(self, on_motion: MotionSink) -> list[Detection]:
        return self.run(self.glitch_filter.flush(), on_motion) + self.detector.flush()


class Pipeline:
    """Backfill takes a lane of its own, so that old samples are searched for impacts and live ones are undisturbed."""

    def __init__(
        self,
        rig_id: str,
        athlete: str,
        rig: Rig,
        method: str,
        levels: Levels,
        angular_velocity: Sequence[float] | None = None,
    ) -> None:
        self.on_motion: MotionSink = lambda block, motion: None
        """Is given every sample once, in order, with its motion. The blocks are those that were fed, with glitches
        replaced, except that a last sample which may be a glitch follows later in a block of its own."""
        self._new_detector = partial(Detector, rig_id, athlete, rig, method, levels)
        self._live = _Stage(Estimator(rig, method, angular_velocity), self._new_detector())
        self._backfill: _Stage | None = None

    @property
    def window_open(self) -> bool:
        """If the stream stops now, `flush` may have something to return."""
        return any(stage.detector.window_open or stage.glitch_filter.holding for stage in self._stages())

    @property
    def faulty_sensors(self) -> tuple[int, ...]:
        return self._live.estimator.faulty_sensors

    @property
    def glitches(self) -> int:
        """The samples in which a bad reading has been replaced."""
        return sum(stage.glitch_filter.count for stage in self._stages())

    def burst_complete(self, lane: Lane) -> bool:
        """The lane's open window looks like a whole burst, so there is little to gain by waiting for more samples."""
        stage = self._live if lane is Lane.LIVE else self._backfill
        return stage is not None and stage.detector.burst_complete

    def feed(self, block: Block, levels: Levels | None = None) -> list[Detection]:
        """The alerts that the block raises and the windows that it closes. Its motion goes to `on_motion`.

        `levels` replace those of the block's lane, from this block on or once the lane's open window has closed.
        """
        stage = self._stage(block)
        if levels is not None:
            stage.detector.levels = levels
        return stage.run(stage.glitch_filter.feed(block), self.on_motion)

    def flush(self) -> list[Detection]:
        """Close what is open, because the stream has stopped."""
        return self.flush_live() + self.flush_backfill()

    def flush_live(self) -> list[Detection]:
        """Close what is open among the newest samples, while old ones may still be coming."""
        return self._live.flush(self.on_motion)

    def flush_backfill(self) -> list[Detection]:
        """Close what is open among the old samples, while the live stream goes on."""
        return self._backfill.flush(self.on_motion) if self._backfill else []

    def shelve(self) -> None:
        """Take less memory until the next block. No result changes."""
        for stage in self._stages():
            stage.estimator.shelve()

    def _stages(self) -> list[_Stage]:
        return [self._live, self._backfill] if self._backfill else [self._live]

    def _stage(self, block: Block) -> _Stage:
        if not block.backfill:
            return self._live
        if self._backfill is None:
            # The copy brings the learnt offsets along.
            self._backfill = _Stage(deepcopy(self._live.estimator), self._new_detector())
            self._backfill.estimator.restart()
        return self._backfill
