"""Reads the ellipsoid that the paper's authors simulated. Their files are not part of this project."""

import math
import re
from pathlib import Path

import numpy as np

from schemas.errors import InputError
from schemas.files import detect_encoding
from schemas.units import Floats
from streamer.validation.ellipsoid import RATE_HZ, to_sensor_axes
from streamer.validation.experiment import Trial

_SENSOR_FILES = ("Acc1.txt", "Acc2.txt", "Acc3.txt", "Acc4.txt")
_TRUTH_FILE = "Acc5_lab_frame.csv"
_FOURTH_SENSOR_AXES = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])  # the other three files are in body axes
_ROWS = RATE_HZ + 1
_MOST_BYTES = 2**23
_REMEDY = "use the authors' files unchanged, as docs/method.md describes them"


def authors_trial(folder: Path) -> Trial:
    """The first second of the files in `folder`, or `InputError`."""
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; give --data the folder that holds Acc1.txt, or leave --data out")
    if missing := [name for name in (*_SENSOR_FILES, _TRUTH_FILE) if not (folder / name).is_file()]:
        raise InputError(f"{folder}: has no {', '.join(missing)}; {_REMEDY}, or leave --data out")
    readings = np.stack([_first_second(folder / name) for name in _SENSOR_FILES], axis=1)
    readings[:, 3] = readings[:, 3] @ _FOURTH_SENSOR_AXES
    truth = _first_second(folder / _TRUTH_FILE)
    if not truth.any():
        raise InputError(f"{folder / _TRUTH_FILE}: every acceleration is zero; {_REMEDY}")
    return Trial(to_sensor_axes(readings), truth)


def _first_second(path: Path) -> Floats:
    """Rows of time, x, y and z, after any lines of heading."""
    with path.open("rb") as file:
        head = file.read(_MOST_BYTES)
    rows: list[list[float]] = []
    for number, line in enumerate(head.decode(detect_encoding(head), "replace").splitlines(), start=1):
        cells = re.findall(r'[^\s,;"]+', line)
        if not cells or not (rows or _numbers(cells[:1])):
            continue
        values = _numbers(cells)
        if len(values) != 4:
            raise InputError(f"{path}, line {number}: not four numbers (time, x, y, z) with decimal points; {_REMEDY}")
        if abs(values[0] * RATE_HZ - len(rows)) > 0.1:
            raise InputError(
                f"{path}, line {number}: the time is {values[0]:g}, not {len(rows) / RATE_HZ:g}; {_REMEDY}"
            )
        rows.append(values[1:])
        if len(rows) == _ROWS:
            return np.array(rows)
    raise InputError(f"{path}: has {len(rows)} rows of numbers, and one second takes {_ROWS}; {_REMEDY}")


def _numbers(cells: list[str]) -> list[float]:
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []
