"""The rig file: where the sensors are, and how far to trust them."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer, model_validator

from schemas.geometry import layout_mistakes, rigid_model, undetermined_motion
from schemas.toml_files import Document, TomlTable, validate
from schemas.units import LARGEST_COUNT, Floats, G

Component = Annotated[float, Field(ge=-10_000, le=10_000)]
Vector = tuple[Component, Component, Component]
Matrix = tuple[Vector, Vector, Vector]
IDENTITY: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))

Range = Annotated[float, Field(ge=1, le=100_000)]
Scale = Annotated[float, Field(gt=0)]
NoiseDensity = Annotated[float, Field(ge=0, lt=1)]
OffsetError = Annotated[float, Field(ge=0, le=20)]
GainError = Annotated[float, Field(ge=0, le=0.5)]
Figure = Literal["range_g", "g_per_count", "noise_g_per_root_hz", "offset_g", "gain_error"]
"""The keys that a rig file gives for all its sensors, and may give again for one."""

CLIP_FRACTION = 0.99
"""Parts clip a count or two short of their nominal range, so a reading this near to it counts as clipped."""
LONGEST_DELAY_PERIODS = 2
MOST_SKEW = 0.1
"""How far the products of a sensor's axes may be from 0 and 1: about 6° off square, or 5% off in length."""
FEWEST_STEPS = 16
"""How many counts the range must hold."""


def skew(axes: Matrix) -> Floats:
    """(3, 3): how far each product of two rows is from that of orthonormal rows."""
    rows = np.array(axes)
    departure: Floats = np.abs(rows @ rows.T - np.eye(3))
    return departure


class Sensor(TomlTable):
    """One accelerometer. Row i of `axes` is its axis i in head axes. A figure that is None is the rig's."""

    position_mm: Vector
    axes: Matrix = IDENTITY
    zero_g: Vector = (0.0, 0.0, 0.0)
    gain: Matrix = IDENTITY
    channels: str = "xyz"
    delay_us: float | None = None
    range_g: Range | None = None
    g_per_count: Scale | None = None
    noise_g_per_root_hz: NoiseDensity | None = None
    offset_g: OffsetError | None = None
    gain_error: GainError | None = None

    @model_serializer(mode="wrap")
    def _as_in_a_file(self, dump: SerializerFunctionWrapHandler) -> dict[str, object]:
        return {key: value for key, value in dump(self).items() if value is not None}

    @field_validator("channels")
    @classmethod
    def _named_axes(cls, channels: str) -> str:
        if channels.lower() not in ("x", "y", "z", "xy", "xz", "yz", "xyz"):
            raise ValueError('name the axes that this sensor has, once each and in the order x, y, z, as in "xz"')
        return channels.lower()

    @field_validator("axes")
    @classmethod
    def _orthonormal(cls, axes: Matrix) -> Matrix:
        remedy = "each row is one of the sensor's axes in head axes, so make them of length 1 and at right angles"
        departure = skew(axes)
        for row in range(3):
            if departure[row, row] > MOST_SKEW:
                raise ValueError(f"not orthonormal: row {row + 1} has length {math.hypot(*axes[row]):.3g}; {remedy}")
        if departure.max() > MOST_SKEW:
            first, second = sorted(divmod(int(departure.argmax()), 3))
            raise ValueError(f"not orthonormal: rows {first + 1} and {second + 1} are not at right angles; {remedy}")
        return axes

    @field_validator("gain")
    @classmethod
    def _invertible(cls, gain: Matrix) -> Matrix:
        largest, _, smallest = np.linalg.svd(np.array(gain), compute_uv=False)
        if smallest < max(largest / 10, 1e-3):
            raise ValueError(
                "singular or nearly so: it loses one direction; a gain is close to [[1, 0, 0], [0, 1, 0], [0, 0, 1]], "
                "so remove it or let `headstream calibrate` write it"
            )
        return gain


class Rig(TomlTable):
    """Four to eight accelerometers fixed to one head."""

    version: Literal[1] = 1
    sample_rate_hz: float = Field(ge=1, le=200_000)
    range_g: Range = 200
    g_per_count: Scale = 0.049
    noise_g_per_root_hz: NoiseDensity = 0.005
    offset_g: OffsetError = 0.05
    gain_error: GainError = 0.003
    alignment_deg: float = Field(default=0, ge=0, le=15)
    centre_of_gravity_mm: Vector = (0.0, 0.0, 0.0)
    sensors: tuple[Sensor, ...] = Field(min_length=4, max_length=8)

    @model_validator(mode="after")
    def _usable_layout(self) -> Self:
        positions_mm = np.array([sensor.position_mm for sensor in self.sensors])
        if 3 <= len(positions_mm) <= 8 and (mistakes := "\n".join(layout_mistakes(positions_mm))):
            raise ValueError(mistakes)
        if not self.present().all() and (motion := undetermined_motion(self.rigid_model())):
            raise ValueError(
                f"sensors: the channels that exist cannot determine the motion, because none of them feels {motion}; "
                "add a channel that does, or correct `channels` and `axes`"
            )
        return self

    @model_validator(mode="after")
    def _usable_scale(self) -> Self:
        for number, sensor in enumerate(self.sensors, 1):
            range_g, g_per_count = sensor.range_g or self.range_g, sensor.g_per_count or self.g_per_count
            if g_per_count * FEWEST_STEPS > range_g:
                place = f"sensors[{number}]." if sensor.range_g or sensor.g_per_count else ""
                raise ValueError(
                    f"{place}g_per_count: {g_per_count:g} g a count is too coarse for a range of {range_g:g} g; "
                    "give it in g, so that a data sheet's 49 mg/LSB is 0.049 and its 20.5 LSB/g is 1/20.5"
                )
        return self

    @model_validator(mode="after")
    def _usable_delays(self) -> Self:
        longest_us = LONGEST_DELAY_PERIODS * 1e6 / self.sample_rate_hz
        for number, sensor in enumerate(self.sensors, 1):
            if abs(sensor.delay_us or 0) > longest_us:
                raise ValueError(
                    f"sensors[{number}].delay_us: over {LONGEST_DELAY_PERIODS} sample periods ({longest_us:g} µs); "
                    "give it in microseconds, and have the firmware make up any whole samples of delay"
                )
        return self

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a rig file, or raise `InputError`."""
        return validate(cls, Document(Path(path)))

    def positions(self) -> Floats:
        """(sensors, 3): metres from the centre of gravity, in head axes."""
        positions_mm = np.array([sensor.position_mm for sensor in self.sensors])
        positions: Floats = (positions_mm - self.centre_of_gravity_mm) / 1000
        return positions

    def zeros(self) -> Floats:
        """(sensors, 3): what each sensor reads at no acceleration, m/s²."""
        zeros: Floats = np.array([sensor.zero_g for sensor in self.sensors]) * G
        return zeros

    def to_head(self) -> Floats:
        """(sensors, 3, 3): `to_head()[s] @ (reading - zeros()[s])` is calibrated and in head axes."""
        return np.array([np.linalg.inv(sensor.axes) @ np.array(sensor.gain) for sensor in self.sensors])

    def directions(self) -> Floats:
        """(sensors, 3, 3): less its zero, a channel reads `directions()[s, c] @ acceleration`, in head axes."""
        return np.linalg.inv(self.to_head()).astype(np.float64)

    def present(self) -> NDArray[np.bool_]:
        """(sensors, 3): the channels that exist. Whatever a block holds for the others means nothing."""
        return np.array([[axis in sensor.channels for axis in "xyz"] for sensor in self.sensors])

    def rigid_model(self) -> Floats:
        """(sensors, 3, 6): how each channel responds to the linear and the angular acceleration. 0 if it is absent."""
        return rigid_model(self.positions(), self.directions() * self.present()[..., None])

    def per_channel(self, key: Figure) -> Floats:
        """(sensors, 3): a figure of the rig file, which is the sensor's own where it has one."""
        own = [getattr(sensor, key) for sensor in self.sensors]
        return np.array([[getattr(self, key) if value is None else value] * 3 for value in own], np.float64)

    def count_sizes(self) -> Floats:
        """(sensors, 3): m/s² for each count of a frame."""
        return self.per_channel("g_per_count") * G

    def middles(self) -> Floats:
        """(sensors, 3), m/s²: the middle of each channel's range.

        It is 0, except for a converter that counts up from 0, which is known by a zero of half the range or more.
        """
        zeros = self.zeros()
        return np.where(np.abs(zeros) >= self.per_channel("range_g") * G / 2, zeros, 0.0)

    def clip_limits(self) -> Floats:
        """(sensors, 3), m/s²: a reading this far from `middles()` has clipped. Infinite for an absent channel."""
        middles = np.abs(self.middles())
        reach = np.where(middles > 0, middles, LARGEST_COUNT * self.count_sizes())
        return np.where(self.present(), CLIP_FRACTION * np.minimum(self.per_channel("range_g") * G, reach), np.inf)

    def delays_s(self) -> Floats:
        """(sensors,): how long after the sample's instant each sensor is read. NaN where the file does not say."""
        return np.array([math.nan if sensor.delay_us is None else sensor.delay_us / 1e6 for sensor in self.sensors])

    @property
    def widest_range_g(self) -> float:
        """The range of the rig as a whole. Sensors of a smaller range are left out while they clip."""
        return max(sensor.range_g or self.range_g for sensor in self.sensors)
