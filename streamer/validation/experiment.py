"""The paper's experiment: how far each method's acceleration of a fifth particle strays as sensor errors grow.

Our results are printed beside the three tables of Wan, Fawzi and Kesari (arXiv 2101.10405).
"""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from schemas.units import Floats
from streamer.motion.paper import PaperFilter
from streamer.validation.ellipsoid import INITIAL_OMEGA, RATE_HZ, drop_ellipsoid, ellipsoid_rig

METHODS = ("sqrt-ao", "ao")
_REVERSION_PER_S = 1000.0


@dataclass(frozen=True)
class Trial:
    """One second of the ellipsoid, in m/s²."""

    readings: Floats
    """(n, 4, 3), in the sensor axes of `ellipsoid_rig`."""

    fifth_particle: Floats
    """(n, 3), in the laboratory frame."""


@dataclass(frozen=True)
class Errors:
    """The mean μ (m/s²) and diffusion σ of the Ornstein-Uhlenbeck process that is added to the readings."""

    bias: float
    noise: float


@dataclass(frozen=True)
class Score:
    """ε₂ × 1000 over the realisations. Without noise they are all alike, and there is no deviation."""

    mean: float
    deviation: float | None = None


Results = dict[Errors, tuple[Score, ...]]
"""For each set of errors, a score for each of METHODS."""


def simulated_trial() -> Trial:
    drop = drop_ellipsoid(feel_gravity=False)
    return Trial(drop.readings, _in_laboratory(drop.orientation, drop.acceleration))


def ornstein_uhlenbeck(errors: Errors, samples: int, generator: np.random.Generator) -> Floats:
    """One realisation at RATE_HZ, exact at every sample and stationary from the first."""
    kept = math.exp(-_REVERSION_PER_S / RATE_HZ)
    shocks = generator.standard_normal(samples) * errors.noise / math.sqrt(2 * _REVERSION_PER_S)
    shocks[1:] *= math.sqrt(1 - kept**2)
    process: Floats = errors.bias + lfilter([1], [1, -kept], shocks)
    return process


def run(trial: Trial, cases: list[Errors], realisations: int, seed: int, report: Callable[[float], None]) -> Results:
    """Score both methods on each case. As in the paper, one realisation is added to all twelve channels."""
    rig, generator = ellipsoid_rig(), np.random.default_rng(seed)
    unused = [PaperFilter(rig, method, INITIAL_OMEGA) for method in METHODS]  # quicker to copy than to build
    counts = {errors: realisations if errors.noise else 1 for errors in cases}
    done, total = 0, sum(counts.values())
    results: Results = {}
    for errors, count in counts.items():
        scores = np.empty((len(METHODS), count))
        for realisation in range(count):
            readings = trial.readings + ornstein_uhlenbeck(errors, len(trial.readings), generator)[:, None, None]
            for index, fresh in enumerate(unused):
                motion = deepcopy(fresh).update(readings, 1 / RATE_HZ)
                error = _in_laboratory(motion.orientation, motion.acceleration) - trial.fifth_particle
                scores[index, realisation] = 1000 * math.sqrt(np.sum(error**2) / np.sum(trial.fifth_particle**2))
            done += 1
            report(done / total)
        results[errors] = tuple(Score(row.mean(), row.std(ddof=1) if count > 1 else None) for row in scores)
    return results


def _in_laboratory(orientation: Floats, vectors: Floats) -> Floats:
    turned: Floats = Rotation.from_quat(orientation, scalar_first=True).apply(vectors)
    return turned


BIAS_TOLERANCE = 0.005

TABLES = {
    "Table 1: bias only": [Errors(bias, 0) for bias in (0, 0.1, 0.2, 0.5, 1)],
    "Table 2: noise only": [Errors(0, noise) for noise in (0, 1, 10, 50, 100)],
    "Table 3: bias and noise": [Errors(bias, 10) for bias in (0, 0.1, 0.2, 0.5, 1)],
}

PUBLISHED: Results = {
    Errors(0, 0): (Score(0.01), Score(0.02)),
    Errors(0.1, 0): (Score(8.87), Score(41.02)),
    Errors(0.2, 0): (Score(17.73), Score(83.63)),
    Errors(0.5, 0): (Score(44.22), Score(220.28)),
    Errors(1, 0): (Score(87.88), Score(471.14)),
    Errors(0, 1): (Score(1.03, 0.09), Score(1.16, 0.21)),
    Errors(0, 10): (Score(10.22, 0.64), Score(11.46, 1.80)),
    Errors(0, 50): (Score(52.79, 3.33), Score(56.87, 7.79)),
    Errors(0, 100): (Score(115.85, 10.11), Score(112.83, 15.54)),
    Errors(0.1, 10): (Score(13.42, 1.14), Score(42.61, 5.05)),
    Errors(0.2, 10): (Score(20.19, 1.43), Score(84.52, 5.57)),
    Errors(0.5, 10): (Score(45.18, 1.47), Score(221.08, 6.02)),
    Errors(1, 10): (Score(88.27, 1.44), Score(472.26, 6.47)),
}


def agrees(errors: Errors, scores: tuple[Score, ...]) -> bool | None:
    """Whether both methods are within the paper's deviation or, without noise, within BIAS_TOLERANCE of it.

    None for exact readings: the paper's figures for them have one digit.
    """
    if errors == Errors(0, 0):
        return None
    return all(
        abs(ours.mean - theirs.mean) <= (theirs.deviation or BIAS_TOLERANCE * theirs.mean)
        for ours, theirs in zip(scores, PUBLISHED[errors], strict=True)
    )


def lines(results: Results, beside_paper: bool) -> Iterator[str]:
    """The tables as plain ASCII, so that they survive any pipe."""
    headings = [name for method in METHODS for name in ((method, "paper") if beside_paper else (method,))]
    for title, cases in TABLES.items():
        yield ""
        yield title
        yield _row("mu", "sigma", headings, "")
        for errors in cases:
            ours = results[errors]
            paired = [score for pair in zip(ours, PUBLISHED[errors], strict=True) for score in pair]
            cells = [_cell(score) for score in (paired if beside_paper else ours)]
            differs = beside_paper and agrees(errors, ours) is False
            yield _row(f"{errors.bias:g}", f"{errors.noise:g}", cells, "  DIFFERS" if differs else "")


def _cell(score: Score) -> str:
    return f"{score.mean:.2f}" + ("" if score.deviation is None else f" +- {score.deviation:.2f}")


def _row(bias: str, noise: str, cells: list[str], note: str) -> str:
    return f"{bias:>4}{noise:>7}" + "".join(f" {cell:>16}" for cell in cells) + note
