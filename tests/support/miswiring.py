"""Rigs in play for the diagnosis to judge: sound ones, and ones that are wired wrongly."""

import re
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from firmware_bridge.block import Block
from schemas.geometry import spreads_mm
from schemas.rig import Rig, Sensor
from schemas.units import G
from streamer.impacts.glitches import GlitchFilter
from streamer.plausibility.wiring_monitor import WiringMonitor
from streamer.setup.guided import STEPS
from streamer.simulation import presets
from streamer.simulation.match import Hit, Match, random_hits
from streamer.simulation.poses import Poses
from streamer.simulation.sensors import DRIFT_PER_C, REALISTIC, Sensors
from streamer.simulation.truth import Gimbal
from tests.support.false_events import FALSE_EVENTS
from tests.support.trials import nine_accelerometers

LABELS = ("1", "2", "3", "4")
WRONG_ORDERS = list(permutations(range(4)))[1:]
AXES = list(np.ndindex(4, 3))


def in_play(rig, seed, seconds=30):
    truth = Match(rig.sample_rate_hz, seed).advance(round(seconds * rig.sample_rate_hz))
    return Sensors(rig, seed, faults=REALISTIC).read(truth)


def bursts(rig, samples, seed):
    """What a device that sends only 200 ms round each hit makes of `in_play`."""
    length = round(0.2 * rig.sample_rate_hz)
    for hit in random_hits(seed):
        first = round((hit.time_s - 0.05) * rig.sample_rate_hz)
        if first + length > len(samples):
            return
        yield samples[first : first + length]


def monitored(rig, runs, labels=(), monitor=None, boot_id=1, size=4096):
    """The monitor after some runs of samples, and each problem that it showed on the way."""
    monitor, glitches, seen = monitor or WiringMonitor(rig, labels), GlitchFilter(rig), []
    for run in runs:
        for start in range(0, len(run), size):
            block = Block(run[start : start + size], boot_id, start, 0.0, 1 / rig.sample_rate_hz, restart=not start)
            for mended, _ in glitches.feed(block):
                monitor.feed(mended)
            while monitor.busy:
                monitor.think()
            seen.append(monitor.problem)
    return monitor, [problem for problem in dict.fromkeys(seen) if problem]


def concluded(rig, runs, labels=LABELS):
    """What `analyze` would say."""
    monitor, _ = monitored(rig, runs, labels, size=10**9)
    monitor.conclude()
    return monitor.problem or ""


def mends_order(problem, order):
    """Whether the first remedy puts `samples[:, order]` back in order."""
    given = re.match(r"[^;]*; give --sensors ([\d,]+)", problem)
    return bool(given) and [order[int(label) - 1] for label in given[1].split(",")] == [0, 1, 2, 3]


def reversed_axis(samples, sensor, axis):
    samples = samples.copy()
    samples[:, sensor, axis] *= -1
    return samples


def mends_axis(problem, sensor, axis):
    axes = np.diag(np.where(np.arange(3) == axis, -1, 1)).tolist()
    cause = f"{'xyz'[axis]} of sensor {sensor + 1} seems reversed"
    return problem.partition(": ")[2].startswith(f"{cause}; in the rig file, set axes = {axes} for sensor {sensor + 1}")


def following(step, rate_hz, vigour=1.0):
    """The true motion of a rig whose builder does a step of the guided check: a pose, or twists and then a tap."""
    if step.up:
        return Poses(rate_hz, [step.up]).advance(round(1.2 * rate_hz))
    axis, push = {3: ((0, 0, 1), (0, 1, 0)), 4: ((0, 1, 0), (0, 0, 1)), 5: ((1, 0, 0), (0, 0, 1))}[STEPS.index(step)]
    time = np.arange(round(1.5 * rate_hz)) / rate_hz
    # Three twists a second, of up to 30° each way, and a tap of 15 g.
    angle = vigour * 0.5 * np.sin(6 * np.pi * time) * np.sin(np.pi * np.minimum(time / 1.2, 1)) ** 2
    speed = np.gradient(angle, time)
    shove, spin = Hit(1.25, 15 * vigour, 3 * vigour, 0.005).profile(time)
    rig = Gimbal.level(np.outer(push, shove))
    rig.turn(np.array(axis, float), *(np.array([angle, speed, np.gradient(speed, time)]) + spin))
    return rig.truth(time)


def random_rig(seed):
    """Sensors that point any way, in a layout from a mouthguard's size to a helmet's. Some rigs are special."""
    random = np.random.default_rng([seed, 11])
    if seed % 10 == 9:
        return nine_accelerometers()
    count, size_mm = 4 if seed % 10 < 7 else random.integers(5, 9), 20 * 5 ** random.random()
    positions = np.zeros((count, 3))
    while spreads_mm(positions)[1] < size_mm / 4 or pdist(positions).min() < 6:
        positions = random.uniform(-size_mm, size_mm, (count, 3)) * [1, 1, random.choice([0, 0.3, 1])]
    positions += random.uniform(-1, 1, 3) * (110 - size_mm)
    turns = Rotation.from_quat(random.standard_normal((count, 4))).as_matrix()
    rig = Rig(
        sample_rate_hz=random.choice([1000, 1600, 3200]),
        noise_g_per_root_hz=random.choice([0.001, 0.005]),
        offset_g=random.choice([0.02, 0.05, 0.2]),
        gain_error=random.choice([0.003, 0.015]),
        sensors=[
            Sensor(position_mm=at.tolist(), axes=axes.tolist()) for at, axes in zip(positions, turns, strict=True)
        ],
    )
    return presets.with_quiet_partners(rig) if seed % 10 == 6 else rig


def blame_of_sound_rig(seed, seconds=30):
    """All that is said of a random rig: in play, in bursts, and through false events, live and as files."""
    rig = random_rig(seed)
    # Its zeros have drifted as far as warming takes them, and every third rig's sensors have their own clocks.
    drifts_g = DRIFT_PER_C * REALISTIC.warming_c * rig.per_channel("range_g")
    drifts = np.random.default_rng([seed, 12]).normal(0, drifts_g * G) * rig.present()
    faults = replace(REALISTIC, warming_c=0, clock_error=0.02 * (seed % 3 == 0))

    def read(truth):
        samples = Sensors(rig, seed, 1.0, faults).read(truth)
        return np.where(np.abs(samples) < rig.clip_limits(), samples + drifts, samples)

    play = read(Match(rig.sample_rate_hz, seed).advance(round(seconds * rig.sample_rate_hz)))
    events = [read(event(rig, seed + more)) for event in FALSE_EVENTS.values() for more in (0, 1000)]
    around = slice(round(1.45 * rig.sample_rate_hz), round(1.65 * rig.sample_rate_hz))
    short = [*bursts(rig, play, seed), *(event[around] for event in events)]
    said = []
    for runs in [play], events, short, *([each] for each in short):
        monitor, seen = monitored(rig, runs)
        monitor.conclude()
        said += [*seen, monitor.problem]
    return [problem for problem in dict.fromkeys(said) if problem]
