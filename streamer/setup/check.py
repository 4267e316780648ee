"""Checking a site or rig file: its mistakes, and the likely slips that loading lets through."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from schemas.errors import InputError
from schemas.rig import Rig, Vector, skew
from schemas.site import Site
from schemas.toml_files import Document, Key, likeness, nearest, validate
from schemas.units import LARGEST_COUNT, Floats
from streamer.plausibility.explanations import unlike_a_head
from streamer.setup import site_checks
from streamer.setup.resolution import describe, outline

SLOWEST_HZ = 1000


@dataclass
class Review:
    mistakes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
    site: Site | None = None
    """None for a rig file."""


def check_file(path: Path) -> Review:
    """Review a file of either kind. One that does not load raises `InputError`."""
    document, review = Document(path), Review()
    site_keys, rig_keys = likeness(Site, document), likeness(Rig, document)
    if site_keys == rig_keys == 0:
        raise InputError(
            f"{path}: neither a site file, which has [[rigs]], nor a rig file, which has [[sensors]]; "
            "`headstream init` writes examples of both"
        )
    if site_keys > rig_keys:
        _check_site(document, review)
    else:
        rig = _check_rig(document, review)
        review.summary += [f"{path}: a rig of {outline(rig)}", "", *describe(rig), ""]
    return review


def _check_rig(document: Document, review: Review) -> Rig:
    rig = validate(Rig, document)
    review.warnings += [document.at(key, text) for key, text in _rig_warnings(rig)]
    return rig


def _rig_warnings(rig: Rig) -> Iterator[tuple[Key, str]]:
    positions_mm = rig.positions() * 1000
    if warning := unlike_a_head(rig):
        yield ("sensors",), warning
    elif (distance := math.hypot(*positions_mm.mean(axis=0))) > 300:
        yield ("centre_of_gravity_mm",), f"{distance:.0f} mm from the sensors; give it from the same origin as them"
    points: dict[Key, tuple[float, ...]] = {("centre_of_gravity_mm",): rig.centre_of_gravity_mm}
    points |= {("sensors", index, "position_mm"): sensor.position_mm for index, sensor in enumerate(rig.sensors)}
    for key, point in points.items():
        if 0 < math.hypot(*point) < 0.3:
            yield key, "this seems to be in metres; if so, multiply it by 1000"
    for index, sensor in enumerate(rig.sensors):
        if skew(sensor.axes).max() > 0.005:
            text = "not quite orthonormal, which acts as a gain error; give the rows to four decimals"
            yield ("sensors", index, "axes"), text
        if np.abs(sensor.zero_g).max() > 5 and not _is_mid_scale(sensor.zero_g, rig.per_channel("g_per_count")[index]):
            yield ("sensors", index, "zero_g"), "more than 5 g; check that it is in g, and not counts or m/s²"
    if rig.sample_rate_hz < SLOWEST_HZ:
        yield ("sample_rate_hz",), f"a 10 ms impact will read too low at this rate; sample at {SLOWEST_HZ} Hz or more"
    reaches_g = LARGEST_COUNT * rig.per_channel("g_per_count")
    if (short := reaches_g < 0.99 * rig.per_channel("range_g")).any():
        largest_g = reaches_g[short].min()
        text = f"a frame's 16-bit counts reach only {largest_g:.4g} g at this scale; raise it or lower range_g"
        yield ("g_per_count",), text


def _is_mid_scale(zero_g: Vector, g_per_count: Floats) -> bool:
    """Whether a sensor's zeros are half of the range of a converter that gives 8 to 24 bits without a sign."""
    counts = np.array(zero_g) / g_per_count
    counts = counts[counts != 0]  # a channel that does not exist may have none
    return any(np.allclose(counts, 2 ** (bits - 1), rtol=0.1) for bits in (8, 10, 12, 14, 16, 24))


def _check_site(document: Document, review: Review) -> None:
    site = review.site = validate(Site, document)
    remarks = site_checks.Remarks(document, review.mistakes, review.warnings)
    site_checks.check_settings(site, remarks)
    rigs: dict[Path, Rig | None] = {}
    for index, entry in enumerate(site.rigs):
        site_checks.check_entry(site, index, remarks)
        if entry.file not in rigs:
            rigs[entry.file] = _check_named_rig(entry.file, ("rigs", index, "file"), remarks, review)
        if rig := rigs[entry.file]:
            site_checks.check_entry_with_rig(site, index, rig, remarks)
            review.summary.append(f"{entry.id}: {entry.label!r}, by {entry.source}; {outline(rig)}")


def _check_named_rig(path: Path, key: Key, remarks: site_checks.Remarks, review: Review) -> Rig | None:
    if not path.is_file():
        meant = nearest(path.name, (each.name for each in path.parent.glob("*.toml*")))
        remedy = f"did you mean {meant}?" if meant else "give the rig file's path, relative to the site file"
        remarks.mistake(key, f"there is no file {path}; {remedy}")
        return None
    try:
        return _check_rig(Document(path), review)
    except InputError as error:
        # Several mistakes come as a heading and then an indented line each.
        first, *others = str(error).split("\n  ")
        review.mistakes += others or [first]
        return None
