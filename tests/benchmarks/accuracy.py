"""The tables of docs/accuracy.md, from simulated sensors."""

import argparse

import numpy as np
import psutil

from streamer import Estimator
from streamer.motion.estimator import METHODS
from streamer.simulation.match import Match
from streamer.simulation.presets import with_quiet_partners
from streamer.simulation.sensors import IDEAL, REALISTIC, Faults, Sensors
from tests.support.trials import (
    RIGS,
    coverage,
    ellipsoid_errors,
    game,
    knocked,
    nine_accelerometers,
    play,
    rms,
    size,
    tilt_errors,
)

SEEDS = range(1, 5)
MATCH_S = 60
PEAKS = ("Peak g, %", "Peak α, %", "Peak ω, %")


def row(*cells):
    texts = (f"{cell:.{2 if cell < 10 else 0}f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def matches(rig, faults=IDEAL):
    for seed in SEEDS:
        match = game(rig.sample_rate_hz, seed, MATCH_S)
        yield match, Sensors(rig, seed, faults=faults).read(match.truth)


def peak_percent(errors):
    """Means over the hits that were found."""
    errors = np.concatenate(errors)
    found = errors[np.isfinite(errors[:, 0])]
    return 100 * found.mean(0) if len(found) else ["none"] * 3


def methods():
    heading("Rig", "Method", "ω, rad/s", "Tilt, °", *PEAKS, "Missed", "False", "Within 2 SD, %")
    for name, rig in RIGS.items():
        trials = list(matches(rig))
        for method in METHODS[: 1 if "flat" in name else None]:
            omega, tilt, peaks, covered, reported = [], [], [], [], 0
            for match, readings in trials:
                motion, _, impacts = play(rig, readings, method)
                settled = match.truth.time > 3
                omega.append(size(motion.angular_velocity - match.truth.angular_velocity)[settled])
                tilt.append(np.degrees(tilt_errors(motion, match.truth))[settled])
                peaks.append(match.peak_errors(impacts))
                reported += len(impacts)
                if method == "fused":
                    covered.append(100 * coverage(motion, match.truth, settled))
            found = np.isfinite(np.concatenate(peaks)[:, 0])
            counts = f"{np.sum(~found)} of {len(found)}", reported - found.sum()
            row(
                name,
                f"`{method}`",
                rms(omega),
                rms(tilt),
                *peak_percent(peaks),
                *counts,
                np.mean(covered) if covered else "",
            )
    truths = [match.truth.angular_velocity for match, _ in trials]
    speeds = [
        size(match.truth.angular_velocity[match.around(time_s)]).max()
        for match, _ in trials
        for time_s in match.hit_times
    ]
    print(f"\nTrue ω: RMS {rms(size(np.array(truths))):.1f} rad/s, median peak {np.median(speeds):.0f} rad/s")


def realistic():
    heading("Rig", "Sensors", "ω, rad/s", "Tilt, °", *PEAKS, "Within 2 SD, %", "Missed, false, doubted")
    kinds = {"Ideal": IDEAL, "Realistic": REALISTIC, "Own clocks": Faults(clock_error=0.01)}
    rigs = {name: RIGS[name] for name in ("helmet", "mouthguard")}
    rigs |= {"mixed mouthguard": with_quiet_partners(RIGS["mouthguard"]), "3-2-2-2 array": nine_accelerometers()}
    for name, rig in rigs.items():
        for kind, faults in kinds.items():
            omega, tilt, peaks, covered, impacts = [], [], [], [], []
            for match, readings in matches(rig, faults):
                motion, _, found = play(rig, readings)
                settled = match.truth.time > 3
                omega.append(size(motion.angular_velocity - match.truth.angular_velocity)[settled])
                tilt.append(np.degrees(tilt_errors(motion, match.truth, every=50))[settled[::50]])
                peaks.append(match.peak_errors(found))
                covered.append(100 * coverage(motion, match.truth, settled))
                impacts += found
            seen = np.isfinite(np.concatenate(peaks)[:, 0])
            doubted = sum(bool(set(impact.flags) - {"glitch", "suspect"}) for impact in impacts)
            counts = f"{np.sum(~seen)}, {len(impacts) - seen.sum()}, {doubted}"
            row(name, kind, rms(omega), rms(tilt), *peak_percent(peaks), np.mean(covered), counts)


def ellipsoid():
    heading("μ", "σ", *(f"`{method}`" for method in METHODS))
    for bias, diffusion in ((0.1, 0), (1, 0), (0, 10), (0, 100)):
        errors = ellipsoid_errors(bias, diffusion, 200 if diffusion else 1)
        row(f"{bias:g}", diffusion, *(f"{error:.3f}" for error in errors.values()))


def long_match():
    heading("Rig", "Minutes", "ω, rad/s", "Tilt, °", "Within 2 SD, %", "Process, MB")
    for name in ("helmet", "mouthguard"):
        rig = RIGS[name]
        match, sensors, estimator = Match(rig.sample_rate_hz, 1), Sensors(rig, 1), Estimator(rig)
        for first in range(0, 120, 30):
            omega, tilt, covered = [], [], []
            for _ in range(30 * 6):
                truth = match.advance(round(10 * rig.sample_rate_hz))
                motion = estimator.update(sensors.read(truth))
                omega.append(rms(size(motion.angular_velocity - truth.angular_velocity)))
                tilt.append(rms(tilt_errors(motion, truth, every=50)))
                covered.append(100 * coverage(motion, truth))
            held_mb = psutil.Process().memory_info().rss / 1e6
            row(name, f"{first} to {first + 30}", rms(omega), np.degrees(rms(tilt)), np.mean(covered), held_mb)


def imperfect():
    heading("Rig", "Data", *PEAKS, "Missed")
    for name in ("helmet", "mouthguard"):
        rig, errors = RIGS[name], {"Whole": [], "One sensor dead": [], "Bursts only": []}
        for dead, (match, readings) in enumerate(matches(rig)):
            bursts = [match.around(time_s) for time_s in match.hit_times]
            errors["Whole"].append(match.peak_errors(play(rig, readings)[2]))
            errors["Bursts only"].append(match.peak_errors(play(rig, readings, spans=bursts)[2]))
            readings[:, dead % 4] = 0
            errors["One sensor dead"].append(match.peak_errors(play(rig, readings)[2]))
        for label, each in errors.items():
            row(name, label, *peak_percent(each), np.isinf(np.concatenate(each)[:, 0]).sum())


def knocks():
    heading("Rig", "Knocks flagged", "True hits flagged")
    for name, rig in RIGS.items():
        false = [impact for seed in SEEDS for impact in knocked(rig, seed, 50)]
        true = [impact for _, readings in matches(rig) for impact in play(rig, readings)[2]]
        row(name, *(f"{sum('not_rigid' in impact.flags for impact in each)} of {len(each)}" for each in (false, true)))


def main():
    tables = {table.__name__: table for table in (long_match, methods, realistic, ellipsoid, imperfect, knocks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=tables)
    for name in parser.parse_args().only or tables:
        tables[name]()


if __name__ == "__main__":
    main()
