"""Lets the quiet frames of a steady stream wait for each other, so that Python is paid once for several. No I/O.

A frame that may hold a hit ends its run at once, and takes those before it along. So gathering delays motion, and no
alert. All that a frame costs until its run is taken is one compiled glance at its bytes.

A run that has ended goes on growing until it is taken, so a sample costs less while the worker is behind.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.block import INDEX_MODULUS
from firmware_bridge.timeline.block_builder import STALL_S
from firmware_bridge.timeline.clocks import JITTER_S
from firmware_bridge.wire.frames import CHECKSUM_BYTES, HEADER, HEADER_RECORD, MAX_SAMPLES, STATE_BYTES, WANTS_RECEIPT
from schemas.rig import Rig
from schemas.units import Floats
from streamer.compiled import kernel
from streamer.service.rigs.journal import Confirm

AFTER_LOUD_S = 0.04
"""Frames do not wait for this long after a loud one, since the slowest filter needs them to judge its last samples."""

MAX_RUNS = 8
MAX_RUN_FRAMES = 64
MAX_UNCONFIRMED = 4
"""Of frames at QoS 1, since a broker stops sending while 20 are unconfirmed."""

Run = list[tuple[bytes, float, Confirm | None]]
"""Payloads that could have been sent as one frame, each with its arrival and what confirms it."""

_LONG_HEADER_BYTES = HEADER_RECORD.itemsize
_LONGEST_RUN_S = STALL_S / 2  # a run arrives with its last frame, and the wait for that must not look like a stall
_LONGEST_SPAN = 640  # samples. With the frame that ends it, a run is never too long for a frame

# The entries of `state`: what the next frame has to show, how long it has been quiet, the settings, and how much of
# the current span has passed.
_KIND, _BOOT, _INDEX, _CLOCK_S, _QUIET_S, _PERIOD_S, _GATHER_S, _PHASE = range(8)

_REFUSED, _FOLLOWS, _ENDS_RUN, _LOUD = -1, 1, 2, 4


@kernel
def _glance(payload: bytes, state: Floats, bounds: NDArray[np.int32]) -> int:
    """Of a message, which may be anything: `_REFUSED` unless it looks like a frame of a stream, and else its bits."""
    data, channels = np.frombuffer(payload, np.uint8), bounds.shape[1]
    if len(data) < _LONG_HEADER_BYTES + CHECKSUM_BYTES:
        return _REFUSED
    header = data[:_LONG_HEADER_BYTES].view(HEADER_RECORD)[0]
    samples, has_state = int(header["samples"]), header["version"] > 1
    first, flags = _LONG_HEADER_BYTES - STATE_BYTES * (not has_state), header["flags"] * has_state
    if 3 * header["sensors"] != channels or len(data) != first + 2 * samples * channels + CHECKSUM_BYTES:
        return _REFUSED

    kind, clock_s, length_s = header["version"] + 256 * flags, header["clock_us"] / 1e6, samples * state[_PERIOD_S]
    follows = (state[_KIND], state[_BOOT], state[_INDEX]) == (kind, header["boot_id"], header["first_index"])
    follows &= abs(clock_s - state[_CLOCK_S]) < JITTER_S / 10 and samples <= MAX_SAMPLES - _LONGEST_SPAN
    calm = state[_QUIET_S] >= AFTER_LOUD_S
    state[_KIND], state[_BOOT], state[_CLOCK_S] = kind, header["boot_id"], clock_s + length_s
    state[_INDEX] = (header["first_index"] + samples) % INDEX_MODULUS

    counts, loud = data[first:-CHECKSUM_BYTES].view(np.int16).reshape(samples, channels), False
    for sample in range(samples):
        for channel in range(channels):
            loud |= (counts[sample, channel] < bounds[0, channel]) | (counts[sample, channel] > bounds[1, channel])
    state[_QUIET_S] = 0.0 if loud else state[_QUIET_S] + length_s
    span = min(max(np.rint(state[_GATHER_S] / state[_PERIOD_S]), 1.0), _LONGEST_SPAN)
    share = state[_PHASE] + samples / span
    state[_PHASE], waits = share % 1, follows and calm and not loud and share < 1
    # Frames that want a receipt are kept and mended one by one.
    if not samples or flags & WANTS_RECEIPT:
        return _REFUSED
    return _FOLLOWS * follows | _ENDS_RUN * (not waits) | _LOUD * loud


class Gatherer:
    """`phase`, from 0 to 1, keeps the runs of a squad's rigs from all ending at the same frame."""

    def __init__(self, rig: Rig, phase: float) -> None:
        self.runs: list[Run] = []
        """Those that have ended."""
        self.loud = False
        """One of those may hold a hit."""
        self.open_run: Run = []
        self.gather_s = self._most_samples = 0.0
        self._rig = rig
        self._state = np.zeros(_PHASE + 1)
        self._state[_PHASE] = phase

    def __len__(self) -> int:
        return sum(map(len, self.runs), len(self.open_run))

    def set_pace(self, period_s: float, gather_s: float) -> None:
        """Runs are to last `gather_s` on average. While that is 0, nothing is gathered."""
        self.gather_s, self._most_samples = gather_s, min(MAX_SAMPLES, _LONGEST_RUN_S / period_s)
        self._state[_PERIOD_S], self._state[_GATHER_S] = period_s, gather_s

    def set_loud(self, loud: float) -> None:
        """A reading is loud if it is further from its zero than this, in m/s²."""
        rig = self._rig
        bounds = (rig.zeros() + np.multiply.outer([-1, 1], np.where(rig.present(), loud, np.inf))) / rig.count_sizes()
        self._bounds = np.clip(bounds, -(2**16), 2**16).astype(np.int32).reshape(2, -1)

    def add(self, payload: bytes, arrival_s: float, confirm: Confirm | None) -> bool:
        """Returns False for a message that may not wait. The caller then takes what does, and that message."""
        bits = _glance(payload, self._state, self._bounds) if self.gather_s else _REFUSED
        if bits == _REFUSED or len(self.runs) >= MAX_RUNS:
            return False
        if not bits & _FOLLOWS:
            self._end_run()
        elif self.runs and not self.open_run and self._has_room(payload):
            self.open_run, self._state[_PHASE], bits = self.runs.pop(), 0.0, bits | _ENDS_RUN
        self.open_run.append((payload, arrival_s, confirm))
        if bits & _ENDS_RUN or len(self.open_run) >= (MAX_UNCONFIRMED if confirm else MAX_RUN_FRAMES):
            self._end_run()
            self.loud |= bits >= _LOUD
        return True

    def take(self, *, open_too: bool) -> list[Run]:
        if open_too:
            self._end_run()
        runs, self.runs, self.loud = self.runs, [], False
        return runs

    def _has_room(self, payload: bytes) -> bool:
        """In the run that ended last, which this frame follows."""
        run = self.runs[-1]
        samples, _, index = HEADER.unpack_from(payload)[2:5]
        samples += (index - HEADER.unpack_from(run[0][0])[4]) % INDEX_MODULUS
        return len(run) < MAX_RUN_FRAMES and samples <= self._most_samples

    def _end_run(self) -> None:
        if self.open_run:
            self.runs.append(self.open_run)
            self.open_run = []
