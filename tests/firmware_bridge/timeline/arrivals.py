"""Frames with their arrivals, for testing the timeline. Each sample's counts hold its own index."""

import math

import numpy as np

from firmware_bridge.wire.frames import Frame
from schemas.units import G
from streamer.simulation.presets import mouthguard
from tests.support.ordering import Ordering

RIG = mouthguard()
RATE, SIZE = 3200, 128
BOOTED_S, DELAY_S = 500.0, 0.003


def frame(index, size=SIZE, *, boot_id=7, rate_hz=RATE, first_index=0, level=0):
    counts = np.full((size, 4, 3), level, np.int16)
    counts[:, 0, 0], counts[:, 0, 1] = divmod(np.arange(index, index + size), 2**14)
    return Frame(boot_id, (first_index + index) % 2**32, round(index / rate_hz * 1e6), counts)


def prompt(index, size=SIZE, *, booted_s=BOOTED_S, rate_hz=RATE, **options):
    """A frame that arrives just after its last sample, and that arrival."""
    return frame(index, size, rate_hz=rate_hz, **options), booted_s + (index + size - 1) / rate_hz + DELAY_S


def stream(first, stop, **options):
    """The frames with these numbers."""
    return [prompt(SIZE * number, **options) for number in range(first, stop)]


def heartbeat(clock_s, fast=1.0):
    return Frame(7, 0, round(clock_s * 1e6), np.empty((0, 4, 3), np.int16)), BOOTED_S + clock_s / fast + DELAY_S


def burst(clock_s, sent_s, first_index=None, fast=1.0):
    """200 ms of samples. A device that does not count between bursts gives its own `first_index`."""
    index = round(clock_s * RATE)
    shift = 0 if first_index is None else first_index - index
    return [(frame(index + SIZE * n, first_index=shift), BOOTED_S + sent_s / fast + 0.01 * n) for n in range(5)]


def run(arrivals, timeline=None):
    timeline = timeline or Ordering(RIG)
    blocks = [block for each in sorted(arrivals, key=lambda each: each[1]) for block in timeline.push(*each)]
    return blocks + timeline.poll(math.inf), timeline


def contents(blocks):
    counts = np.concatenate([block.samples for block in blocks])[:, 0] / (RIG.g_per_count * G)
    return np.rint(counts[:, 0] * 2**14 + counts[:, 1]).astype(int).tolist()


def of_stream(blocks, which):
    return [block for block in blocks if block.stream is which]


def marks(blocks):
    """Where the blocks restart or carry flags."""
    return [(b.first_sample, *["restart"] * b.restart, *sorted(b.flags)) for b in blocks if b.restart or b.flags]


def time_errors(blocks, rate_hz=RATE):
    return np.array([block.start_time - BOOTED_S - contents([block])[0] / rate_hz for block in blocks])
