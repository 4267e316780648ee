"""One rig's way from blocks of samples to motion, alerts and impacts. `serve`, `demo` and `analyze` all run it."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial

from firmware_bridge.block import Block, Stream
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
    """A glitch filter, an estimator and a detector that see one stream of blocks, in order.

    Given a `teacher`, it begins each run of samples with the sensor offsets that this has learnt by then.
    """

    def __init__(self, estimator: Estimator, detector: Detector, teacher: Estimator | None = None) -> None:
        self.glitch_filter = GlitchFilter(estimator.rig)
        self.estimator = estimator
        self.detector = detector
        self._teacher = teacher
        self._started = False

    def run(self, mended: list[Mended], on_motion: MotionSink) -> list[Detection]:
        detections: list[Detection] = []
        for block, replaced in mended:
            if self._teacher and (block.restart or not self._started):
                self.estimator = deepcopy(self._teacher)
                self.estimator.restart()
            elif block.restart and self._started:  # the first block keeps the initial state that the caller gave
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
    """Backfill is a stream of its own, so that old samples are searched for impacts and live ones are undisturbed."""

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
        self._stages = {Stream.LIVE: _Stage(Estimator(rig, method, angular_velocity), self._new_detector())}

    @property
    def faulty_sensors(self) -> tuple[int, ...]:
        return self._stages[Stream.LIVE].estimator.faulty_sensors

    @property
    def glitches(self) -> int:
        """The samples in which a bad reading has been replaced."""
        return sum(stage.glitch_filter.count for stage in self._stages.values())

    def undecided(self, stream: Stream) -> int:
        """How many of the stream's newest samples lie in an open window, or may yet open one."""
        stage = self._stages.get(stream)
        return stage.detector.undecided + stage.glitch_filter.holding if stage else 0

    def burst_complete(self, stream: Stream) -> bool:
        """The stream's open window looks like a whole burst, so there is little to gain by waiting for more samples."""
        return stream in self._stages and self._stages[stream].detector.burst_complete

    def feed(self, block: Block, levels: Levels | None = None) -> list[Detection]:
        """The alerts that the block raises and the windows that it closes. Its motion goes to `on_motion`.

        `levels` replace those of the block's stream, from this block on or once its open window has closed.
        """
        if (stage := self._stages.get(block.stream)) is None:
            live = self._stages[Stream.LIVE].estimator
            stage = self._stages[block.stream] = _Stage(live, self._new_detector(), teacher=live)
        if levels is not None:
            stage.detector.levels = levels
        return stage.run(stage.glitch_filter.feed(block), self.on_motion)

    def flush(self, stream: Stream | None = None) -> list[Detection]:
        """Close what is open, because this stream has stopped, or both have."""
        stages = [stage for each, stage in self._stages.items() if stream in (each, None)]
        return [detection for stage in stages for detection in stage.flush(self.on_motion)]

    def shelve(self) -> None:
        """Take less memory until the next block. No result changes."""
        for stage in self._stages.values():
            stage.estimator.shelve()
