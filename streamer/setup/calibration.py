"""Calibrating a rig against gravity: from its still stretches to a new rig file, and a few lines to read.

It refuses faults that it could absorb but that belong elsewhere: dead channels, wrong axes and a wrong scale.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomlkit

from schemas.errors import InputError
from schemas.files import replacing
from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.setup.pose_fit import (
    FEWEST_POSES,
    GOOD,
    USABLE,
    Fit,
    count_distinct,
    fit_poses,
    missing_poses,
    nearest_orthogonal,
    rough_ups,
    twist_deg,
    uncertainty,
    worst_uncertainty,
)
from streamer.setup.rig_file import toml_numbers
from streamer.setup.stills import Still

POSE_ERROR_FLOOR_G = 0.001
"""No average is trusted further than this, however quiet the sensor."""
UNSEEN_OFFSET_G = 0.01
UNSEEN_GAIN_ERROR = 0.002
"""Allowances for what a minute on a bench cannot show: drift, and the gain at 100 g rather than at 1 g."""
CONSISTENT_SCATTER = 1.6
MOST_OUTLIERS = 5

MOST_TWIST_DEG = 25
GAIN_LIMITS = (0.58, 1.6)

ERROR_KEYS = ("noise_g_per_root_hz", "offset_g", "gain_error", "alignment_deg")


@dataclass(frozen=True)
class Calibration:
    rig: Rig
    used: list[Still]
    outliers: list[Still]
    zero_sd_g: float
    gain_sd: float
    """These two are RMS over the sensors' axes, and from the fit alone."""
    scatter: float
    wanted_poses: list[str]
    """Empty unless more poses would make the fit much better."""


def calibrate(rig: Rig, stills: list[Still]) -> Calibration:
    """The rig with new zeros, gains and error figures, or `InputError` if the stretches do not determine them."""
    if not rig.present().all():
        raise InputError(
            "sensors.channels: calibrate needs all three axes of every sensor; "
            "copy each channel's zero and gain from its calibration sheet into zero_g and gain"
        )
    if not stills:
        raise InputError("the rig is never still for 2 s; lay it down in each of a dozen poses for 5 s, hands off")
    raw_g = np.array([still.mean_g for still in stills])
    _refuse_dead_channels(raw_g, rig)
    means_g = np.einsum("sij,psj->psi", rig.to_head(), raw_g - rig.zeros() / G)
    errors_g = np.array([_error_g(still) for still in stills])

    fit, kept = _fit_without_outliers(means_g, errors_g)
    sensors = len(rig.sensors)
    if fit is None:
        raise _too_few(rough_ups(means_g), errors_g, sensors)
    fit = _in_head_axes(fit)
    errors_g = errors_g[kept] / float(np.median(np.linalg.svd(fit.responses, compute_uv=False)))
    worst = worst_uncertainty(fit.ups, errors_g, sensors)
    if worst > USABLE or count_distinct(fit.ups) < FEWEST_POSES:
        raise _too_few(rough_ups(means_g[kept]), errors_g, sensors, len(stills) - len(kept))
    _refuse_wrong_mounting(fit, rig)
    if worst * fit.scatter > 3 * USABLE:
        raise InputError(
            f"the poses contradict each other by {fit.scatter * np.median(errors_g):.2g} g; check that no sensor is "
            "loose, let the rig warm up, and record again"
        )

    spreads = uncertainty(fit.ups, errors_g * max(fit.scatter, 1), sensors)
    gain_sd, zero_sd_g = (math.sqrt(np.square(each).mean()) for each in spreads)
    used = [stills[index] for index in kept]
    return Calibration(
        rig=_calibrated(rig, fit, used, zero_sd_g, gain_sd),
        used=used,
        outliers=[still for index, still in enumerate(stills) if index not in kept],
        zero_sd_g=zero_sd_g,
        gain_sd=gain_sd,
        scatter=fit.scatter,
        wanted_poses=missing_poses(fit.ups, errors_g, sensors) if worst > GOOD else [],
    )


def _error_g(still: Still) -> float:
    return math.sqrt(np.square(still.noise_g_per_root_hz).mean() / (2 * still.seconds) + POSE_ERROR_FLOOR_G**2)


def _fit_without_outliers(means_g: Floats, errors_g: Floats) -> tuple[Fit | None, list[int]]:
    """Leave out the pose that fits worst, one at a time, and keep the result only if it is far better."""
    kept = list(range(len(means_g)))
    best, best_kept = fit_poses(means_g, errors_g), kept
    for _ in range(min(MOST_OUTLIERS, len(kept) - FEWEST_POSES + 1)):
        if best and best.scatter < CONSISTENT_SCATTER:
            break
        subsets = ([index for index in kept if index != dropped] for dropped in kept)
        fits = [(fit, subset) for subset in subsets if (fit := fit_poses(means_g[subset], errors_g[subset]))]
        if not fits:
            break
        fit, kept = min(fits, key=lambda each: each[0].scatter)
        # No fit at all comes of a bad pose or of too little spread, and leaving out poses mends only the first.
        determined = worst_uncertainty(fit.ups, errors_g[kept], means_g.shape[1]) <= USABLE
        if fit.scatter < best.scatter / 1.5 if best else determined:
            best, best_kept = fit, kept
    return best, best_kept


def _too_few(ups: Floats, errors_g: Floats, sensors: int, outliers: int = 0) -> InputError:
    count = count_distinct(ups)
    cause = "too few" if count < FEWEST_POSES else "too alike or too short"
    left_out = f" (not counting {outliers} that did not fit)" if outliers else ""
    opening = (
        f"found {count} distinct pose{'s' * (count != 1)}{left_out}, {cause} to determine the calibration; "
        "record again with 5 s in each, adding these missing poses:"
    )
    return InputError("\n  ".join([opening, *missing_poses(ups, errors_g, sensors)]))


def _calibrated(rig: Rig, fit: Fit, used: list[Still], zero_sd_g: float, gain_sd: float) -> Rig:
    """The fit is relative to the rig's present calibration, so the two are joined."""
    to_head = rig.to_head()
    zeros_g = rig.zeros() / G + np.linalg.solve(to_head, fit.zeros_g[..., None])[..., 0]
    gains = np.array([sensor.axes for sensor in rig.sensors]) @ np.linalg.solve(fit.responses, to_head)
    powers = np.average([still.noise_g_per_root_hz**2 for still in used], 0, [still.seconds for still in used])
    sensor_powers = np.mean(gains**2 @ powers[..., None], axis=(1, 2))
    sharing = [sensor.noise_g_per_root_hz is None for sensor in rig.sensors]
    noise = math.sqrt(np.mean(sensor_powers[sharing] if any(sharing) else sensor_powers))
    sensors = [
        sensor.model_dump() | {"zero_g": (zero_g.round(4) + 0.0).tolist(), "gain": (gain.round(5) + 0.0).tolist()}
        for sensor, zero_g, gain in zip(rig.sensors, zeros_g, gains, strict=True)
    ]
    errors = {
        "noise_g_per_root_hz": noise,
        "offset_g": math.hypot(zero_sd_g, UNSEEN_OFFSET_G),
        "gain_error": math.hypot(gain_sd, UNSEEN_GAIN_ERROR),
        # The sensors are taken to be true on average, which is as uncertain as the mean of their twists.
        "alignment_deg": math.sqrt(sum(twist_deg(gain) ** 2 for gain in gains) / (3 * len(gains) * (len(gains) - 1))),
    }
    rounded = {key: float(f"{value:.2g}") for key, value in errors.items()}
    for sensor, power in zip(sensors, sensor_powers, strict=True):
        # A figure that the file gives for one sensor is replaced there.
        own = rounded | {"noise_g_per_root_hz": float(f"{math.sqrt(power):.2g}")}
        sensor |= {key: value for key, value in own.items() if key in sensor}
    return Rig.model_validate(rig.model_dump() | rounded | {"sensors": sensors})


def _refuse_dead_channels(raw_g: Floats, rig: Rig) -> None:
    """From (poses, sensors, 3): an axis that stays put although another sensor's like axis sees the poses change."""
    spreads = raw_g.std(axis=0)
    axes = np.array([sensor.axes for sensor in rig.sensors])
    along = np.einsum("sij,ptj->psti", axes, np.einsum("sji,psj->psi", axes, raw_g))
    expected = np.median(along.std(axis=0), axis=1)
    dead = (spreads < 0.02 * expected) & (expected.min() > 0.2)
    if dead.any():
        names = ", ".join(f"sensor {sensor + 1} {'xyz'[axis]}" for sensor, axis in np.argwhere(dead))
        raise InputError(f"{names}: reads the same in every pose; check the wiring, and record again")


def _in_head_axes(fit: Fit) -> Fit:
    """Settle the common rotation, which gravity cannot tell, by taking the sensors to be mounted true on average."""
    twists = nearest_orthogonal(fit.responses)
    return fit.turned(nearest_orthogonal(twists[_agreeing(twists)].sum(axis=0)))


def _agreeing(twists: Floats) -> list[int]:
    """The largest group of sensors that point the same way."""
    groups = [[other for other in range(len(twists)) if _is_slight(twists[other] @ twist.T)] for twist in twists]
    return max(groups, key=len)


def _is_slight(twist: Floats) -> bool:
    return bool(np.trace(twist) > 1 + 2 * math.cos(math.radians(MOST_TWIST_DEG)))


def _refuse_wrong_mounting(fit: Fit, rig: Rig) -> None:
    """The fit is in head axes, and relative to the rig's present calibration."""
    faults = []
    for number, (response, sensor) in enumerate(zip(fit.responses, rig.sensors, strict=True), 1):
        largest, middle, smallest = np.linalg.svd(response, compute_uv=False)
        twist = nearest_orthogonal(response)
        if smallest < middle / 2 or largest > middle * 2:
            faults.append(f"sensor {number} does not follow gravity on all three axes; check its wiring and mounting")
        elif not GAIN_LIMITS[0] < middle < GAIN_LIMITS[1]:
            faults.append(
                f"sensor {number} reads {middle:.3g} g for 1 g, which is a wrong scale and not a gain error; "
                "correct g_per_count, the sensor's range setting or --units"
            )
        elif not _is_slight(twist):
            axes = np.array(sensor.axes) @ twist
            axes = axes.round() if _is_slight(axes @ axes.round().T) and np.abs(axes.round()).sum() == 3 else axes
            faults.append(
                f"sensor {number} does not point the way the rig file says; if the others do, "
                f"give it axes = {toml_numbers((axes.round(4) + 0.0).tolist())}"
            )
    if faults:
        raise InputError("\n  ".join(["the rig needs mending before it can be calibrated:", *faults]))


def write_calibrated(original: str, rig: Rig, path: Path) -> None:
    """Write the user's rig file with the calibration put in. Its comments and every other value stay."""
    document = tomlkit.parse(original if original.endswith("\n") else f"{original}\n")
    for key in ERROR_KEYS:
        document[key] = getattr(rig, key)
    tables = document["sensors"]
    assert isinstance(tables, list)
    for table, sensor in zip(tables, rig.sensors, strict=True):
        table["zero_g"] = list(sensor.zero_g)
        table["gain"] = [list(row) for row in sensor.gain]
        for key in ERROR_KEYS:
            if key in table:
                table[key] = getattr(sensor, key)
    # The path may be the user's only rig file, so it is replaced whole or not at all.
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(path) as file:
            file.write(tomlkit.dumps(document))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give --out a place that can be written") from None


def summary(calibration: Calibration) -> Iterator[str]:
    rig, used = calibration.rig, calibration.used
    yield f"Used {len(used)} still stretches, {sum(still.seconds for still in used):.0f} s in all."
    yield ""
    yield f"{'Sensor':<8}{'zero of x, y, z (g)':>24}{'gain error of x, y, z':>27}{'twist':>9}"
    for number, sensor in enumerate(rig.sensors, 1):
        response = np.linalg.inv(sensor.gain).astype(np.float64)
        zeros = "".join(f"{zero_g:+8.3f}" for zero_g in sensor.zero_g)
        gains = "".join(f"{gain - 1:+9.1%}" for gain in np.linalg.norm(response, axis=1))
        yield f"{number:<8}{zeros}{gains}{twist_deg(response):8.1f}°"
    yield ""
    yield f"The fit is good to {calibration.zero_sd_g:.4f} g and {calibration.gain_sd:.2%} (1 sigma)."
    yield "With an allowance for drift and for the gain at high g, the new rig file says:"
    yield from (f"  {key} = {getattr(rig, key):g}" for key in ERROR_KEYS)


def warnings(calibration: Calibration) -> Iterator[str]:
    for still in calibration.outliers:
        yield f"left out {still.start_s:.1f} to {still.start_s + still.seconds:.1f} s, which does not fit the rest"
    if calibration.scatter > CONSISTENT_SCATTER:
        yield (
            f"the poses disagree {calibration.scatter:.1f} times as much as noise explains, which the error figures "
            "include; check for a loose sensor, and let the rig warm up"
        )
    if calibration.wanted_poses:
        yield f"these poses would improve the fit: {'; '.join(calibration.wanted_poses)}"
