"""An impact on its way to the wire, whose waveform is still in arrays.

Making Python floats of a waveform's thousands of numbers would cost more than all the measuring.
"""

from dataclasses import dataclass

import msgpack
import numpy as np
from pydantic import Field, InstanceOf

from schemas.messages import Impact, ImpactSummary, Waveform, pack_map
from schemas.units import Floats

_ZERO_VECTOR = msgpack.packb((0.0, 0.0, 0.0))
_PACKED_VECTOR = np.dtype({"names": ["x", "y", "z"], "formats": [">f8"] * 3, "offsets": [2, 11, 20]})
"""In msgpack a vector is a byte, then a byte and a big-endian double for each axis. So numpy can fill in a signal."""


@dataclass(frozen=True, slots=True, eq=False)
class Signals:
    """What `Waveform` holds, with each signal as a finite (n, 3) array under its key."""

    rate_hz: float
    start_s: float
    vectors: dict[str, Floats]

    def waveform(self) -> Waveform:
        lists = {key: list(zip(*signal.T.tolist(), strict=True)) for key, signal in self.vectors.items()}
        # Checking each vector would double the cost.
        return Waveform.model_construct(None, rate_hz=self.rate_hz, start_s=self.start_s, **lists)

    def pack(self) -> bytes:
        packer = msgpack.Packer(buf_size=64)
        parts = [packer.pack_map_header(2 + len(self.vectors))]
        parts += map(packer.pack, ("rate_hz", self.rate_hz, "start_s", self.start_s))
        for key, signal in self.vectors.items():
            packed = bytearray(_ZERO_VECTOR) * len(signal)
            vectors = np.frombuffer(packed, _PACKED_VECTOR)
            vectors["x"], vectors["y"], vectors["z"] = signal.T
            parts += packer.pack(key), packer.pack_array_header(len(signal)), packed
        return b"".join(parts)


class MeasuredImpact(ImpactSummary):
    """As a message it is the summary. With its `signals` it makes the impact."""

    signals: InstanceOf[Signals] = Field(exclude=True)

    def impact(self) -> Impact:
        keys = {key: getattr(self, key) for key in self.model_fields_set - {"signals"}}
        return Impact(**keys, waveform=self.signals.waveform())

    def payloads(self) -> tuple[bytes, bytes]:
        """Those of the impact and of its summary."""
        keys = self.model_dump(exclude_none=True)
        all_but_the_waveform = pack_map(keys | {"waveform": None})[:-1]  # nil is one byte
        return all_but_the_waveform + self.signals.pack(), pack_map(keys)
