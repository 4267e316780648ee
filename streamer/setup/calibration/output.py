"""A calibration as a rig file, and as a few lines to read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tomlkit

from schemas.errors import InputError
from schemas.files import replacing
from schemas.rig import Rig
from streamer.setup.calibration.fit import twist_deg
from streamer.setup.calibration.solve import CONSISTENT_SCATTER, Calibration

ERROR_KEYS = ("noise_g_per_root_hz", "offset_g", "gain_error", "alignment_deg")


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
