"""How well `calibrate` recovers simulated sensors, and the peak errors that follow.

Run as `python -m tests.benchmarks.calibration [RIGS]`.
"""

import sys

import numpy as np

from schemas.errors import InputError
from streamer.setup.calibration import calibrate
from streamer.simulation.poses import spread_poses, uncalibrated
from streamer.simulation.presets import helmet
from tests.support.bench import calibration_errors, peak_errors, stills_of

ZERO_LIMIT_G, GAIN_LIMIT, PEAK_LIMIT = 0.02, 0.005, 0.03


def random_poses(seed):
    ups = np.random.default_rng(seed).standard_normal((12, 3))
    return ups / np.linalg.norm(ups, axis=1, keepdims=True)


def print_peaks(title, peaks):
    means = np.mean(peaks, axis=1)
    print(f"  peak errors on {len(peaks)} rigs, {title}")
    for label, values in ("mean", means.mean(0)), ("worst rig", means.max(0)), ("worst hit", np.max(peaks, (0, 1))):
        print(f"    {label}: " + ", ".join(f"{value:.2%}" for value in values))


def main(rigs):
    missed = False
    for name, poses in ("spread", spread_poses), ("random", random_poses):
        groups = {"accepted": [], "accepted with a request for more poses": []}
        refused, peaks, floor = 0, [], []
        for seed in range(rigs):
            specimen = uncalibrated(helmet(), seed)
            try:
                result = calibrate(helmet(), stills_of(specimen, poses(seed), seed))
            except InputError:
                refused += 1
                continue
            list(groups.values())[bool(result.wanted_poses)].append(calibration_errors(result.rig, specimen))
            if seed < rigs // 5:
                peaks.append(np.abs(peak_errors(result.rig, specimen, seed)))
                exact = result.rig.model_copy(update={"sensors": specimen.sensors, "alignment_deg": 0})
                floor.append(np.abs(peak_errors(exact, specimen, seed)))
        print(f"{name} poses: {refused} of {rigs} refused")
        for group, errors in groups.items():
            if errors:
                zero_g, gain, turn_deg = np.array(errors).T
                within = np.sum((zero_g < ZERO_LIMIT_G) & (gain < GAIN_LIMIT))
                print(
                    f"  {len(errors)} {group}, {within} within the limits; median and worst: "
                    f"zero {np.median(zero_g):.4f} {zero_g.max():.4f} g, gain {np.median(gain):.2%} {gain.max():.2%}, "
                    f"common rotation {np.median(turn_deg):.1f} {turn_deg.max():.1f}°"
                )
                missed |= name == "spread" and within < len(errors)
        print_peaks("calibrated", peaks)
        print_peaks("with the true zeros and gains", floor)
        missed |= bool(np.mean(peaks, axis=1).max() > PEAK_LIMIT) or (name == "spread" and refused > 0)
    print("Peaks are linear acceleration, angular acceleration and angular velocity.")
    return missed


if __name__ == "__main__":
    sys.exit(int(main(int(sys.argv[1]) if sys.argv[1:] else 100)))
