"""The record that the kernel works on, and what it holds before the first sample."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schemas.geometry import spreads_mm
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.motion.fused import tuning
from streamer.motion.fused.layout import (
    ALPHA,
    ATTITUDE,
    CACHE_LINE,
    FILTER,
    OFFSETS,
    OMEGA,
    READINGS,
    TILT,
    UNKNOWNS,
    VELOCITY,
)
from streamer.motion.fused.simd import SIMD_WIDTH
from streamer.motion.result import FASTEST_RAD_S, WARMING_UP

# Error figures of zero are not believed.
_LEAST_NOISE = 1e-8
_LEAST_OFFSET_G = 0.01
_LEAST_GAIN_ERROR = 0.001

_WORDS_OF = {name: slice(at // 8, (at + kind.itemsize) // 8) for name, (kind, at, *_) in (FILTER.fields or {}).items()}


class State:
    """The record of one filter, with a view of each part that the consistency check works on."""

    def __init__(self, rig: Rig) -> None:
        self.channels = channels = 3 * len(rig.sensors)
        self.readings = slice(READINGS, READINGS + channels)
        self.offsets = slice(OFFSETS, OFFSETS + channels)
        self.rates = slice(self.offsets.stop, self.offsets.stop + channels)
        self.shape = slice(self.rates.stop, self.rates.stop + 4 * channels)
        self.per_degree = slice(self.shape.stop, self.shape.stop + channels)
        self.directions = rig.directions().reshape(-1, 3)
        self._state_prior(rig)
        self._weigh_channels(rig)
        others = set(vars(self))
        self._attach()
        self._views = vars(self).keys() - others
        self.forget_sensors()

    def _state_prior(self, rig: Rig) -> None:
        """What the rig file says of each part of the estimate, and how surely. `Drift` sees to the rest."""
        positions, sensors = rig.positions(), len(rig.sensors)
        gain = np.maximum(rig.per_channel("gain_error"), _LEAST_GAIN_ERROR) ** 2
        self.gain_variance: Floats = gain.ravel()
        self.warming_rates: Floats = tuning.DRIFT_PER_C * tuning.WARMING_C_S * G * rig.per_channel("range_g").ravel()
        self.worn_s = 0.0
        """For how long the sensors may have been drifting at those rates."""
        place = np.full((sensors, 3), tuning.PLACEMENT_M**2)  # the rig file has no figure for it

        self.nominal, self.prior = np.zeros((2, self.per_degree.stop))
        self.nominal[self.offsets] = rig.zeros().ravel()
        self.nominal[self.shape] = np.hstack([positions, self.directions.reshape(sensors, 9)]).ravel()
        self.prior[self.offsets] = (np.maximum(rig.per_channel("offset_g"), _LEAST_OFFSET_G).ravel() * G) ** 2
        self.prior[self.shape] = np.hstack([place, gain, gain, gain]).ravel()
        # Sensors that are all turned alike see their positions turned the other way.
        turned = np.cross(math.radians(rig.alignment_deg) * np.eye(3)[:, None], positions)
        self._turned = np.concatenate([turned, np.zeros((3, sensors, 9))], axis=2).reshape(3, -1)
        self.prior[self.shape] += np.square(self._turned).sum(0)

    def _weigh_channels(self, rig: Rig) -> None:
        present, count, limits = rig.present().ravel(), rig.count_sizes().ravel(), rig.clip_limits().ravel()
        hiss = (rig.per_channel("noise_g_per_root_hz").ravel() * G) ** 2 / 2
        hiss_counts = np.sqrt(hiss * rig.sample_rate_hz) / count
        # Rounding errors average out only where there is noise enough to stir them.
        rounding_s = 1 / rig.sample_rate_hz + 0.1 * np.exp(-20 * hiss_counts**2)
        noise = np.maximum(hiss + count**2 / 12 * rounding_s, _LEAST_NOISE)
        self.noise = float(noise[present].max())
        self.weight: Floats = np.where(present, np.sqrt(self.noise / noise), 0.0)
        self.variance: Floats = present * noise / self.noise
        self.residuals = int(present.sum()) - UNKNOWNS
        self.offset_variance = float(np.mean((self.weight**2 * self.prior[self.offsets])[present]))

        # The first six rows take readings to q and α by weighted least squares. The next span what that leaves over.
        model = (rig.rigid_model().reshape(-1, UNKNOWNS) * self.weight[:, None])[present]
        self._projection = np.zeros((self.channels, self.channels))
        self._projection[: len(model), present] = np.vstack([np.linalg.pinv(model), np.linalg.svd(model)[0].T[6:]])
        self._projection *= self.weight
        self.to_force: Floats = np.linalg.pinv(self.directions * self.weight[:, None]) * self.weight
        """(3, channels): the acceleration that all the channels feel alike."""

        self.middles: Floats = rig.middles().ravel()
        self.whole_sensors: list[int] = np.flatnonzero(rig.present().all(axis=1)).tolist()
        widest = limits[present].max()
        # Two sensors read a spin ω² times the distance between them across its axis apart, or more.
        across_m = 2 * math.hypot(*spreads_mm(rig.positions())[1:])
        self._channel = {
            "weight": self.weight,
            "variance": self.variance,
            "middle": self.middles,
            "clip_limit": limits,
            "loud": np.where(present, tuning.LOUD_M_S2 + 4 * count * hiss_counts, math.inf),
            "tick": np.maximum(4.5 * count, 0.02 * G) ** 2,
            "patience": np.where(present, np.where(hiss_counts > 1, 4, 16), math.inf),
        }
        self._rig = {
            "channels": self.channels,
            "absent": _bits(~present),
            "widest": _bits(present & (limits > 0.9 * widest)),
            "residuals": max(self.residuals, 1),
            "first_shape": self.shape.start,
            "term_width": _padded(self.readings.stop),
            "state_stride": _padded(self.per_degree.stop),
            "noise": self.noise,
            "flex": tuning.FLEX**2 + 12 * self.gain_variance.max(),
            "range": widest,
            "fastest_rad_s": min(FASTEST_RAD_S, math.sqrt(2 * math.sqrt(3) * widest / across_m)),
        }

    def _attach(self) -> None:
        """Make an empty record, and its views. Its end, which only a larger rig needs, is never touched."""
        states, stride, terms = len(self.nominal), _padded(len(self.nominal)), self.readings.stop
        room = np.empty(FILTER.itemsize + CACHE_LINE, np.uint8)
        room = room[-room.ctypes.data % CACHE_LINE :]  # so that no SIMD vector straddles two cache lines
        self.record = room[: FILTER.itemsize].view(FILTER)
        self._words = room[: 8 * (_WORDS_OF["covariance_room"].start + states * stride)].view(np.uint64)
        self._words[:] = 0
        fields = self.record[0]
        self.estimate: Floats = fields["estimate"][:states]
        packed = fields["covariance_room"][: states * stride]
        self.covariance: Floats = packed.reshape(states, stride)[:, :states]
        self.variances: Floats = packed[:: stride + 1]
        self.equations: Floats = fields["equations"][: UNKNOWNS + self.residuals, :terms]
        self.taps: Floats = fields["taps"][:, : self.channels]
        self.still_readings: Floats = fields["still_readings"][: self.channels]
        self.now: Floats = fields["now"][:terms]
        self.means: Floats = fields["means"][:terms]
        self.slow: Floats = fields["slow"][:terms]
        self.rig, self.sensors, self.head = fields["rig"], fields["sensors"], fields["head"]
        self.health, self.delay_fit = fields["health"], fields["delay_fit"]

    def shelve(self) -> None:
        """Give the record back, and keep only what is not zero in it. Nothing may be used until `unshelve`."""
        kept = self._words != 0
        self._shelved = np.packbits(kept), self._words[kept]
        # A view would keep the record alive.
        for name in self._views:
            delattr(self, name)

    def unshelve(self) -> None:
        kept, words = self._shelved
        del self._shelved
        self._attach()
        self._words[np.unpackbits(kept, count=len(self._words)).view(bool)] = words

    def __getstate__(self) -> dict[str, Any]:
        """A deep copy would part the views from the record, so it takes only the words, and makes them again."""
        return {name: value for name, value in vars(self).items() if name not in self._views - {"_words"}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_words" in state:
            self._attach()
            self._words[:] = state["_words"]

    def false_alpha(self) -> float:
        """The standard deviation, rad/s², that the uncertainty of the offsets gives α about a typical axis."""
        by_channel = self.equations[ALPHA:UNKNOWNS, self.readings]
        return math.sqrt(abs(np.vdot(by_channel @ self.covariance[self.offsets, self.offsets], by_channel)) / 3)

    def use_states(self, count: int) -> None:
        """Have the kernel work on the first `count` parts of the estimate. The rest must be zero."""
        self.rig["states"], self.rig["state_width"] = count, _padded(count)

    def clear(self, *parts: str) -> None:
        """Set these fields of the record to zero, in a fraction of the time that numpy takes for a nested one."""
        for part in parts:
            self._words[_WORDS_OF[part]] = 0

    def forget_sensors(self) -> None:
        """Go back to the rig file. `forget_motion`, `Drift.forget` and `Delays.forget` must follow."""
        self._words[:] = 0
        fields = self.record[0]
        for name, value in self._rig.items():
            self.rig[name] = value
        for name in ("clip_limit", "loud", "tick", "patience"):  # the padding beyond the last channel passes no limit
            fields["channel"][name] = math.inf
        for name, values in self._channel.items():
            fields["channel"][name][: self.channels] = values
        fields["projection"][: self.channels, : self.channels] = self._projection
        self.estimate[:] = self.nominal
        self.covariance[self.shape, self.shape] = self._turned.T @ self._turned
        self.variances[:] = self.prior
        self.sensors["noise"], self.sensors["offset_variance"] = self.noise, self.offset_variance
        self.sensors["warming_up"] = WARMING_UP

    def forget_motion(self, angular_velocity: Floats | None = None) -> None:
        self.clear("step", "head", "health", "now", "total", "means", "slow", "clip_history")
        self.head["quiet_s"] = self.head["impact_s"] = 1e3
        self.head["omega_noise"] = tuning.OMEGA_NOISE_FLOOR + tuning.OMEGA_NOISE_SHARE
        self.head["tilt_sd"] = math.pi / 2
        self.now[ATTITUDE] = 1
        self.estimate[:OFFSETS] = 0
        if angular_velocity is not None:
            self.estimate[OMEGA:TILT] = angular_velocity
        self.reset_deviation(OMEGA, tuning.START_RAD_S if angular_velocity is None else tuning.GIVEN_RAD_S)
        self.reset_deviation(TILT, 1.0)
        self.reset_deviation(VELOCITY, tuning.START_M_S)

    def reset_deviation(self, first: int, deviation: float) -> None:
        """Forget how well the three parts of the estimate from `first` on were known."""
        parts = slice(first, first + 3)
        self.covariance[parts] = self.covariance[:, parts] = 0
        self.variances[parts] = deviation**2


def _bits(channels: NDArray[np.bool_]) -> int:
    return sum(1 << int(channel) for channel in np.flatnonzero(channels))


def _padded(width: int) -> int:
    return -(-width // SIMD_WIDTH) * SIMD_WIDTH
