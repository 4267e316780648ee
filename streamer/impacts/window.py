"""The samples of one impact, and the message that is measured from them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_bridge.block import INDEX_MODULUS
from schemas import flags
from schemas.messages import AppliedLevels, Impact, Processing, Vector, Waveform
from schemas.units import Floats
from schemas.version import __version__
from streamer.impacts.buffer import ALPHA, LINEAR, OMEGA
from streamer.impacts.cfc import Filter, design
from streamer.impacts.criteria import HIC_LIMITS_S, assess, hic, resultant
from streamer.impacts.suspect import WAVEFORM_FILTER, waveform_reasons

SMOOTHING_LAG_S = 0.03

UNKNOWN = "unknown"

_WEAKEST_G = 3.0  # below this, gravity and running decide the direction as much as the blow does
_STRUCK_WHEN_PUSHED_ALONG = (("back", "front"), ("left", "right"), ("top", "bottom"))


def smooth_with_fixed_lag(omega: Floats, alpha: Floats, period_s: float) -> Floats:
    """`omega` (n, 3), with each correction of a Kalman filter brought forward by SMOOTHING_LAG_S.

    The centripetal force reveals an error in ω only once the head is turning fast, which is too late for the peak.
    A correction is any change in ω that `alpha` does not account for.
    """
    integral = (np.cumsum(alpha, axis=0) - alpha / 2) * period_s
    later = np.arange(len(omega)) + round(SMOOTHING_LAG_S / period_s)
    mended: Floats = integral + (omega - integral).take(later, axis=0, mode="clip")
    return mended


def locate(linear_g: Vector) -> tuple[Vector, str]:
    """The unit vector of an acceleration in head axes (zero for none), and the side of the head opposite to it."""
    size_g = math.hypot(*linear_g)
    x, y, z = (part / size_g if size_g else 0.0 for part in linear_g)
    if size_g < _WEAKEST_G:
        return (x, y, z), UNKNOWN
    axis = max(range(3), key=lambda index: abs(linear_g[index]))
    return (x, y, z), _STRUCK_WHEN_PUSHED_ALONG[axis][linear_g[axis] < 0]


@dataclass(frozen=True, slots=True)
class Origin:
    """What all the impacts of one rig have in common."""

    rig_id: str
    athlete: str
    method: str
    range_g: float
    levels: AppliedLevels

    def impact_id(self, boot_id: int, trigger_sample: int) -> str:
        return f"{self.rig_id}-{boot_id:08x}-{trigger_sample % INDEX_MODULUS}"


@dataclass(frozen=True, slots=True, eq=False)
class Window:
    """A closed window. It owns its samples, so it can be measured at any later time, on any thread.

    Sample indices count on through a wrap, as those of blocks do, and `last_sample` is included.
    """

    origin: Origin
    boot_id: int
    first_sample: int
    trigger_sample: int
    last_sample: int
    time: float
    period_s: float
    alert: bool
    flags: frozenset[str]
    suspect_reasons: tuple[str, ...]
    """Those known when the window opened. `measure` adds what the waveform shows."""

    filter: Filter

    signals: Floats
    """Raw, in the columns of `SampleBuffer`, with as much on each side as the filter reaches and the stream had."""

    signals_first_sample: int

    corrected: bool
    """Whether the angular velocity comes from a Kalman filter."""

    @property
    def id(self) -> str:
        return self.origin.impact_id(self.boot_id, self.trigger_sample)

    def measure(self, *, to_pack: bool = False) -> Impact:
        """Filter the window, and find its peaks and criteria.

        An impact that is only `to_pack` keeps arrays in its waveform, since lists cost more than all the measuring.
        """
        before = self.first_sample - self.signals_first_sample
        after = self.signals_first_sample + len(self.signals) - 1 - self.last_sample
        signals = self.signals
        # What a lost filter corrects is no small error from just before, and would take ω past its physical bound.
        if self.corrected and flags.ESTIMATE_LOST not in self.flags:
            signals = signals.copy(order="F")  # numpy is slow along rows of three
            omega, alpha = (signals[:, first : first + 3] for first in (OMEGA, ALPHA))
            omega[:] = smooth_with_fixed_lag(omega, alpha, self.period_s)
        filtered = self.filter.apply(signals, before, after)
        linear_g, omega, alpha = (filtered[:, first : first + 3] for first in (LINEAR, OMEGA, ALPHA))
        size_g = resultant(linear_g)
        direction, location = locate(tuple(linear_g[size_g.argmax()].tolist()))
        criteria = assess(linear_g, omega, alpha, self.period_s)
        if (cfc1000 := design("CFC 1000", 1 / self.period_s)).reach:
            wideband_g = resultant(cfc1000.apply(signals[:, LINEAR : LINEAR + 3], before, after))
            criteria.hic15_cfc1000, criteria.hic36_cfc1000 = hic(wideband_g, self.period_s, HIC_LIMITS_S)
        screening = design(WAVEFORM_FILTER, 1 / self.period_s)
        screened = filtered if screening.name == self.filter.name else screening.apply(signals, before, after)
        suspect_reasons = [*self.suspect_reasons, *waveform_reasons(screened, self.period_s)]
        before_s = (self.trigger_sample - self.first_sample) * self.period_s
        vectors: dict[str, Any] = {"linear_g": linear_g, "angular_velocity_rad_s": omega, "angular_accel_rad_s2": alpha}
        if not to_pack:
            vectors = {key: list(zip(*signal.T.tolist(), strict=True)) for key, signal in vectors.items()}
        # Checking each vector would double the cost.
        waveform = Waveform.model_construct(None, rate_hz=1 / self.period_s, start_s=-before_s, **vectors)
        return Impact(
            id=self.id,
            rig=self.origin.rig_id,
            athlete=self.origin.athlete,
            time=self.time,
            sample=self.trigger_sample % INDEX_MODULUS,
            peak_linear_g=float(size_g.max()),
            peak_angular_accel_rad_s2=float(resultant(alpha).max()),
            peak_angular_velocity_rad_s=float(resultant(omega).max()),
            direction=direction,
            location=location,
            criteria=criteria,
            alert=self.alert,
            flags=sorted(self.flags | {flags.SUSPECT} if suspect_reasons else self.flags),
            suspect_reasons=suspect_reasons,
            levels=self.origin.levels,
            processing=Processing(
                sample_rate_hz=1 / self.period_s,
                range_g=self.origin.range_g,
                before_s=before_s,
                after_s=(self.last_sample - self.trigger_sample) * self.period_s,
                filter=self.filter.name,
                method=self.origin.method,
                version=__version__,
            ),
            waveform=waveform,
        )
