"""Writing a recording in many forms, and reading one back whole."""

from dataclasses import dataclass

import numpy as np
import pytest

from firmware_bridge.raw import encoding
from firmware_bridge.raw.writer import RawFile
from firmware_bridge.wire.emulator import Emulator
from schemas.errors import InputError
from schemas.units import G
from streamer.recordings import open_recording
from streamer.simulation.presets import mouthguard

RIG = mouthguard()
RATE_HZ = 3200
MCAP_START_S = 1_780_000_000
NAMES = [f"{sensor}{axis}[g]" for sensor in "1234" for axis in "XYZ"]
HEADER = ["Time[s]", *NAMES]


def noise_g(count=600, seed=0):
    """(count, 12) readings that all differ, so that a misplaced one shows."""
    return np.random.default_rng(seed).normal(0, 3, (count, 12)).round(4)


def smooth_g(times):
    """Twelve different waves, slow enough to interpolate."""
    return 5 * np.sin(2 * np.pi * np.outer(times, np.linspace(20, 75, 12)) + np.arange(12))


def even(count=600, rate_hz=RATE_HZ):
    return np.arange(count) / rate_hz


def cells(times, readings, time_format="{:.7f}", reading_format="{:.4f}"):
    """Rows of text. `times` may be None."""
    rows = [[reading_format.format(value) for value in row] for row in np.asarray(readings).tolist()]
    return rows if times is None else [[time_format.format(t), *row] for t, row in zip(times, rows, strict=True)]


def text(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def save(folder, content, name="recording.csv"):
    """Write bytes, text or rows."""
    content = content if isinstance(content, str | bytes) else text(content)
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def save_mcap(path, rig, streams, lost=()):
    """Write each rig's arrays of samples as frames of 128, leaving out the frames numbered in `lost`."""
    file = RawFile(path)
    for rig_id, arrays in streams.items():
        device = Emulator(rig, boot_id=7)
        parts = (samples[first : first + 128] for samples in arrays for first in range(0, len(samples), 128))
        for number, frame in enumerate(map(device.frame, parts)):
            if number not in lost:
                file.add(rig_id, MCAP_START_S + device.clock_s, *encoding.pack(frame))
            if number % 6 == 5:
                file.flush()  # about as often as the service does
    file.finish()
    return path


@dataclass
class Read:
    blocks: list
    description: str
    warnings: str

    @property
    def g(self):
        return np.concatenate([block.samples.reshape(len(block.samples), -1) for block in self.blocks]) / G

    @property
    def times(self):
        return np.concatenate([b.start_time + np.arange(len(b.samples)) * b.period_s for b in self.blocks])

    @property
    def indices(self):
        return np.concatenate([block.first_sample + np.arange(len(block.samples)) for block in self.blocks])

    @property
    def restarts(self):
        return [block.first_sample for block in self.blocks if block.restart]

    @property
    def flagged(self):
        return [b.first_sample + at for b in self.blocks if "gap" in b.flags for at in range(len(b.samples))]

    def assert_clean(self, times, readings, time_error_s=1e-9):
        """One sample for each row, unchanged, in one unflagged run."""
        assert (self.restarts, self.flagged) == ([0], [])
        np.testing.assert_array_equal(self.indices, np.arange(len(readings)))
        np.testing.assert_allclose(self.g, readings, rtol=0, atol=1e-9)
        np.testing.assert_allclose(self.times, times, rtol=0, atol=time_error_s)


def read(paths, rig=RIG, **options):
    recording = open_recording(paths if isinstance(paths, list) else [paths], rig, **options)
    blocks = list(recording.blocks())
    return Read(blocks, "\n".join(recording.description), "\n".join(recording.warnings))


def assert_refused(paths, *phrases, rig=RIG, **options):
    with pytest.raises(InputError) as caught:
        read(paths, rig, **options)
    for phrase in phrases:
        assert phrase in str(caught.value)
