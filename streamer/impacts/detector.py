"""Opens a window at each trigger, raises its alert at once, and hands the window over when it closes."""

from dataclasses import dataclass, replace

from firmware_bridge.block import BURST_S, INDEX_MODULUS, Block
from schemas import flags
from schemas.levels import NO_FILTER, Levels
from schemas.messages import Alert, AppliedLevels
from schemas.rig import Rig
from schemas.units import Floats
from streamer.impacts.buffer import SIGNALS, SampleBuffer
from streamer.impacts.suspect import Circumstances
from streamer.impacts.trigger import ACTIVE, CLIPPED, PASSED_ANGULAR, PASSED_LINEAR, Trigger
from streamer.impacts.window import Origin, Window
from streamer.motion.result import Motion

BEFORE_S = 0.05
AFTER_S = 0.15

TAIL_S = 0.025
"""A window stays open this long after the signal was last above a trigger."""

SUSTAINED_S = 1.0
"""A window this long holds no single impact, and the triggers rise."""

LONGEST_S = 1.25
"""A window closes this long after its trigger, whatever the signal does."""

SLACK_S = 0.02
"""How far a device's own trigger may be from ours before its burst counts as cut short."""

_WHOLE_BURST_S = BURST_S - 0.005
"""A run that is this long, and began no longer than this before the trigger, is a device's whole burst."""

_STILL_ACTIVE_S = 0.005
_SAMPLES_AT_ONCE = 768  # bounds the buffer, which would otherwise grow just when a worker is behind
_REASONS = {PASSED_LINEAR: "linear_g", PASSED_ANGULAR: "angular_accel_rad_s2", CLIPPED: flags.SATURATED}
_BOTH = PASSED_LINEAR | PASSED_ANGULAR


class Detector:
    """One rig's alerts and windows. Neither depends on how the stream is cut into blocks.

    A window with `alert` set always follows exactly one alert of the same id.
    """

    def __init__(self, rig_id: str, athlete: str, rig: Rig, method: str, levels: Levels) -> None:
        self.levels = levels
        """They may be replaced between blocks. A window that is open keeps those that opened it."""
        self._origin = Origin(rig_id, athlete, method, rig.widest_range_g, _applied(levels))
        self._sensors_centre = rig.positions().mean(axis=0)
        self._run: _Run | None = None

    @property
    def undecided(self) -> int:
        """How many of the newest samples lie in an open window, or may yet open one."""
        return self._run.undecided if self._run else 0

    @property
    def burst_complete(self) -> bool:
        """The open window began with its run of samples, and `flush` would close it whole."""
        return self._run is not None and self._run.burst_complete

    def feed(self, block: Block, motion: Motion) -> list[Alert | Window]:
        """The alerts that this block raises and the windows that it closes, in order."""
        run, detections = self._run, []
        if run is None or block.restart or block.first_sample != run.buffer.end or block.boot_id != run.boot_id:
            detections = self.flush()
            run = self._run = _Run(self._origin, self.levels, self._sensors_centre, block)
        run.feed(block, motion, self.levels, detections)
        return detections

    def flush(self) -> list[Alert | Window]:
        """The stream has stopped: judge its last samples and close what is open. Feeding may go on afterwards."""
        return self._run.flush() if self._run else []


def _applied(levels: Levels) -> AppliedLevels:
    return AppliedLevels(**levels.model_dump())


@dataclass(slots=True)
class _Open:
    """A window that has not closed yet."""

    first: int
    trigger: int
    suspect_reasons: tuple[str, ...]
    passed: int = 0
    alerted: bool = False
    sustained: bool = False


class _Run:
    """The detector's state over one unbroken run of samples."""

    def __init__(self, origin: Origin, levels: Levels, sensors_centre: Floats, block: Block) -> None:
        self.boot_id = block.boot_id
        self.buffer = SampleBuffer(block.first_sample)
        self._origin = replace(origin, levels=_applied(levels))
        self._trigger = Trigger(levels, origin.range_g, self.buffer, block.period_s)
        self._circumstances = Circumstances(self.buffer, sensors_centre)
        self._open: _Open | None = None
        self._corrected = False
        self._first_sample = self._flushed_at = block.first_sample
        self._unclaimed = block.first_sample
        """A window reaches back no further, so that it cannot take the peak of the one before for its own."""

    @property
    def undecided(self) -> int:
        if self._open:
            return self.buffer.end - self._open.first
        last_loud, unjudged = self.buffer.last_loud, max(self._trigger.cursor, self._flushed_at)
        return self.buffer.end - unjudged if last_loud is not None and last_loud >= unjudged else 0

    @property
    def burst_complete(self) -> bool:
        window, last_loud = self._open, self.buffer.last_loud
        if window is None or (last_loud is not None and last_loud >= self._trigger.cursor):
            return False
        return self._is_whole_burst(window)

    def feed(self, block: Block, motion: Motion, levels: Levels, detections: list[Alert | Window]) -> None:
        buffer, trigger = self.buffer, self._trigger
        if levels is not trigger.levels and self._open is None:
            self._origin = replace(self._origin, levels=_applied(levels))
            trigger.set_levels(levels)
            buffer.last_loud = buffer.end - 1  # what was quiet by the old triggers need not be by the new
        trigger.tune(block.period_s, keep_filter=self._open is not None)
        self._corrected = motion.angular_velocity_sd is not None
        count = len(motion.quality)
        for first in range(0, count, _SAMPLES_AT_ONCE):
            stop = min(count, first + _SAMPLES_AT_ONCE)
            if not buffer.has_room(stop - first):
                buffer.make_room(stop - first, self._oldest_needed())
            buffer.append(block, motion, first, stop, trigger.loud)
            self._circumstances.take_in(block, stop - first)
            self._judge(buffer.end - trigger.lookahead, detections)

    def flush(self) -> list[Alert | Window]:
        detections: list[Alert | Window] = []
        cursor, end = self._trigger.cursor, self.buffer.end
        if end == self._flushed_at:
            return detections
        self._flushed_at = end
        self._judge(end, detections)
        if self._open:
            detections.append(self._close(self._open, cut_short=self._ends_too_soon(self._open)))
            self._unclaimed = end
        elif not detections:
            # Should the stream go on, its last samples are judged again, with their true neighbours.
            self._trigger.cursor = cursor
        return detections

    def _oldest_needed(self) -> int:
        trigger = self._trigger
        first = self._open.first if self._open else trigger.cursor - trigger.samples(BEFORE_S)
        return min(first - trigger.filter.reach, trigger.oldest_needed)

    def _judge(self, stop: int, detections: list[Alert | Window]) -> None:
        trigger = self._trigger
        while trigger.cursor < stop:
            window = self._open
            if window is not None:
                wanted = 0 if window.alerted else (_BOTH | CLIPPED) & ~window.passed
                shown = trigger.advance(min(stop, self._next_decision(window)), wanted)
            elif trigger.idle:
                trigger.cursor = stop
                return
            else:
                shown = trigger.advance(stop, ACTIVE)
                if not shown & ACTIVE:
                    continue
                window = self._open = self._begin()

            window.passed |= shown & ~ACTIVE
            if not window.alerted and self._calls_for_alert(window.passed):
                window.alerted = True
                detections.append(self._alert(window))
            if trigger.cursor >= self._closes_at(window):
                detections.append(self._close(window, cut_short=False))
            elif not window.sustained and trigger.cursor >= window.trigger + trigger.samples(SUSTAINED_S):
                window.sustained = True
                trigger.raise_above_background()

    def _begin(self) -> _Open:
        trigger = self._trigger
        trigger.restart_peaks()
        sample = trigger.cursor - 1
        earliest = max(self._unclaimed, trigger.last_passed_before + 1, self.buffer.base)
        first = min(sample, max(sample - trigger.samples(BEFORE_S), earliest))
        return _Open(first, sample, self._circumstances.reasons(first, sample))

    def _closes_at(self, window: _Open) -> int:
        """The sample after the window's last, unless the signal passes a trigger again before then."""
        trigger = self._trigger
        last = max(window.trigger + trigger.samples(AFTER_S), trigger.last_active + trigger.samples(TAIL_S))
        return min(last, window.trigger + trigger.samples(LONGEST_S)) + 1

    def _next_decision(self, window: _Open) -> int:
        closes_at = self._closes_at(window)
        return closes_at if window.sustained else min(closes_at, window.trigger + self._trigger.samples(SUSTAINED_S))

    def _calls_for_alert(self, passed: int) -> bool:
        # Clipping may have hidden either peak, so it stands for both.
        if passed & CLIPPED:
            return True
        return passed == _BOTH if self._origin.levels.rule == "both" else passed != 0

    def _ends_too_soon(self, window: _Open) -> bool:
        trigger = self._trigger
        last = trigger.cursor - 1
        too_short = last - window.trigger < trigger.samples(AFTER_S - SLACK_S) and not self._is_whole_burst(window)
        return too_short or last - trigger.last_active < trigger.samples(_STILL_ACTIVE_S)

    def _is_whole_burst(self, window: _Open) -> bool:
        """A device times its burst from a trigger of its own, which may have come well before ours."""
        trigger, end = self._trigger, self.buffer.end
        spans_a_burst = window.trigger <= self._first_sample + trigger.samples(_WHOLE_BURST_S) <= end
        return spans_a_burst and end - trigger.last_active > trigger.samples(TAIL_S)

    def _flags(self, window: _Open, stop: int, cut_short: bool) -> set[str]:
        words = self.buffer.flags(window.first, stop)
        if cut_short or window.trigger - self._first_sample < self._trigger.samples(BEFORE_S - SLACK_S):
            words |= {flags.TRUNCATED, flags.GAP}
        if self._trigger.filter.name == NO_FILTER != self._trigger.levels.filter:
            words.add(flags.UNFILTERED)
        if window.suspect_reasons:
            words.add(flags.SUSPECT)
        return words

    def _alert(self, window: _Open) -> Alert:
        trigger, origin = self._trigger, self._origin
        sample = trigger.cursor - 1
        linear_g, angular_rad_s2 = trigger.peaks
        seen = min(trigger.cursor + trigger.lookahead, self.buffer.end, self._closes_at(window))
        return Alert(
            id=origin.impact_id(self.boot_id, window.trigger),
            rig=origin.rig_id,
            athlete=origin.athlete,
            time=self.buffer.time(sample),
            sample=sample % INDEX_MODULUS,
            reasons=[name for bit, name in _REASONS.items() if window.passed & bit],
            linear_g=linear_g,
            angular_accel_rad_s2=angular_rad_s2,
            flags=sorted(self._flags(window, seen, cut_short=False)),
            levels=origin.levels,
            suspect_reasons=list(window.suspect_reasons),
        )

    def _close(self, window: _Open, cut_short: bool) -> Window:
        buffer, trigger = self.buffer, self._trigger
        self._open = None
        self._unclaimed = trigger.last_active + 1
        first = max(buffer.base, window.first - trigger.filter.reach)
        stop = min(buffer.end, trigger.cursor + trigger.filter.reach)
        return Window(
            origin=self._origin,
            boot_id=self.boot_id,
            first_sample=window.first,
            trigger_sample=window.trigger,
            last_sample=trigger.cursor - 1,
            time=buffer.time(window.trigger),
            period_s=trigger.period_s,
            alert=window.alerted,
            flags=frozenset(self._flags(window, trigger.cursor, cut_short)),
            suspect_reasons=window.suspect_reasons,
            filter=trigger.filter,
            signals=buffer.between(first, stop)[:, :SIGNALS].copy(),
            signals_first_sample=first,
            corrected=self._corrected,
        )
