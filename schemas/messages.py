"""Every payload but `raw`: msgpack maps with string keys, defined by these models."""

from typing import Literal, Self

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from schemas.errors import InputError
from schemas.topics import NAME_PATTERN

Vector = tuple[float, float, float]

_ZERO_VECTOR = msgpack.packb((0.0, 0.0, 0.0))
_PACKED_VECTOR = np.dtype({"names": ["x", "y", "z"], "formats": [">f8"] * 3, "offsets": [2, 11, 20]})
"""In msgpack a vector is a byte, then a byte and a big-endian double for each axis. So numpy can fill in a signal."""


def pack_map(keys: dict[str, object]) -> bytes:
    payload: bytes = msgpack.Packer(buf_size=1024).pack(keys)  # the default sets aside 256 KiB for each message
    return payload


class Part(BaseModel):
    """A map inside a message. Readers ignore keys that they do not know."""

    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)


class Message(Part):
    v: Literal[1] = 1

    def pack(self) -> bytes:
        return pack_map(self.model_dump(exclude_none=True))

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        """Decode a payload, or raise `InputError`."""
        try:
            return cls.model_validate(msgpack.unpackb(payload))
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"])) or "payload"
            raise InputError(f"not a valid {cls.__name__} message: {key}: {first['msg']}") from error
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise InputError(f"not a valid {cls.__name__} message: the payload is not a msgpack map") from error


class MotionSample(Message):
    """The head's motion at one sample. The heading in `orientation` has no reference and drifts."""

    rig: str
    time: float
    sample: int
    orientation: tuple[float, float, float, float]
    angular_velocity_rad_s: Vector
    angular_accel_rad_s2: Vector
    linear_g: Vector
    flags: list[str] = []
    angular_velocity_sd_rad_s: Vector | None = None
    tilt_sd_deg: float | None = None


class AppliedLevels(Part):
    """The levels that were in force."""

    trigger_g: float
    trigger_rad_s2: float
    linear_g: float
    angular_accel_rad_s2: float
    rule: str
    filter: str | None = None


class Alert(Message):
    """A level was passed. `time` and `sample` say where; the magnitudes are the largest so far.

    Of two alerts or two impacts with one id, that with the higher `revision` holds.
    """

    id: str
    rig: str
    athlete: str
    time: float
    sample: int
    reasons: list[str]
    linear_g: float
    angular_accel_rad_s2: float
    flags: list[str] = []
    levels: AppliedLevels | None = None
    athlete_id: str | None = None
    suspect_reasons: list[str] = []
    revision: int = 0


class Criteria(Part):
    hic15: float
    hic36: float
    gsi: float
    gambit: float
    bric: float
    ubric: float
    damage: float
    harm: float
    combined_probability: float
    hic15_cfc1000: float | None = None
    hic36_cfc1000: float | None = None


class Waveform(Part):
    """The filtered signals of an impact's window. `start_s` is relative to the impact's `time`."""

    rate_hz: float
    start_s: float
    linear_g: list[Vector]
    angular_velocity_rad_s: list[Vector]
    angular_accel_rad_s2: list[Vector]

    def pack(self) -> bytes:
        """A signal may also be an (n, 3) array. Those of an impact take 11 µs to pack, against 247 as Python floats."""
        packer = msgpack.Packer(buf_size=64)
        parts = [packer.pack_map_header(len(vars(self)))]
        for key, value in vars(self).items():
            if isinstance(value, np.ndarray):
                packed = bytearray(_ZERO_VECTOR) * len(value)
                vectors = np.frombuffer(packed, _PACKED_VECTOR)
                vectors["x"], vectors["y"], vectors["z"] = value.T
                parts += packer.pack(key), packer.pack_array_header(len(value)), packed
            else:
                parts += packer.pack(key), packer.pack(value)
        return b"".join(parts)


class Processing(Part):
    """How an impact was measured, as studies are asked to report it."""

    sample_rate_hz: float
    range_g: float
    before_s: float
    after_s: float
    filter: str
    method: str
    version: str


class ImpactSummary(Message):
    """An impact without its waveform. `time` and `sample` are those of the trigger."""

    id: str
    rig: str
    athlete: str
    time: float
    sample: int
    peak_linear_g: float
    peak_angular_accel_rad_s2: float
    peak_angular_velocity_rad_s: float
    direction: Vector
    location: str
    criteria: Criteria
    alert: bool
    flags: list[str] = []
    levels: AppliedLevels | None = None
    athlete_id: str | None = None
    suspect_reasons: list[str] = []
    revision: int = 0
    processing: Processing | None = None


class Impact(ImpactSummary):
    waveform: Waveform

    def pack(self) -> bytes:
        return self.pack_with_summary()[0]

    def pack_with_summary(self) -> tuple[bytes, bytes]:
        """The payloads of the impact and of its `ImpactSummary`."""
        keys = self.model_dump(exclude_none=True, exclude={"waveform"})
        all_but_the_waveform = pack_map(keys | {"waveform": None})[:-1]  # nil is one byte
        return all_but_the_waveform + self.waveform.pack(), pack_map(keys)


class Ack(Message):
    """Someone has dealt with an alert. Sending it again with a note adds the note."""

    id: str = Field(min_length=1, max_length=128)
    by: str = Field(max_length=200)
    note: str = Field(default="", max_length=2000)
    time: float | None = None


Verdict = Literal["confirmed", "false"]


class Review(Message):
    """Someone has judged the impact with this `id`. The newest review holds; one without a `verdict` withdraws it."""

    id: str
    rig: str
    by: str
    time: float
    verdict: Verdict | None = None


class RigStatus(Message):
    rig: str
    athlete: str
    worker: str
    time: float
    state: Literal["streaming", "silent"]
    rate_hz: float
    frames: int
    bad_frames: int
    lost_samples: int
    open_alerts: list[str]
    flags: list[str] = []
    shed_samples: int = 0
    problems: list[str] = []
    athlete_id: str | None = None
    battery_percent: int | None = None
    temperature_c: float | None = None
    worn: bool | None = None
    glitches: int = 0
    unmonitored_since: float | None = None


class UnmonitoredSpan(Part):
    """A time in which a hit to this rig's wearer could have gone unseen. `cause` is in plain words."""

    rig: str
    start: float
    end: float
    cause: str
    athlete_id: str | None = None


class WorkerStatus(Message):
    online: bool
    version: str
    rigs: list[str] = []
    problems: list[str] = []
    unlisted_rigs: list[str] = []


class HistoryRequest(Message):
    """Asks each worker for its rigs' open alerts and all that is stored from `since` on, or for one `id`."""

    token: str = Field(pattern=NAME_PATTERN)
    since: float = 0
    rig: str | None = Field(default=None, max_length=64)
    id: str | None = Field(default=None, max_length=128)
    waveforms: bool = False


class HistoryPage(Message):
    """Part of one worker's answer: `summaries`, or `impacts` if waveforms were asked for.

    Pages count from 0. On the `last`, `problem` says why the answer is incomplete, if it is.
    """

    worker: str
    page: int = 0
    alerts: list[Alert] = []
    acks: list[Ack] = []
    reviews: list[Review] = []
    summaries: list[ImpactSummary] = []
    impacts: list[Impact] = []
    unmonitored: list[UnmonitoredSpan] = []
    last: bool = False
    problem: str | None = None
