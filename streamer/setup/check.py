"""Checking a site or rig file: its mistakes, and the likely slips that loading lets through."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from firmware_bridge.wire.frames import frame_bytes
from schemas.errors import InputError
from schemas.rig import Rig, Vector, skew
from schemas.site import Site, SiteRig
from schemas.toml_files import Document, Key, likeness, nearest, validate
from schemas.units import LARGEST_COUNT, Floats
from streamer.plausibility.explanations import unlike_a_head
from streamer.setup.resolution import Resolution, describe, outline

SLOWEST_HZ = 1000

BITS_PER_BYTE = 10
"""On a serial line, with the start and stop bits."""
TYPICAL_FRAME_SAMPLES = 64
TEXT_BYTES_PER_NUMBER = 5.5
"""As in `-0.05,`, with a sign on half of them."""
BAUD_RATES = (115_200, 230_400, 460_800, 921_600, 2_000_000, 3_000_000)


@dataclass
class CheckResult:
    document: Document
    mistakes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
    site: Site | None = None
    """None for a rig file."""

    def mistake(self, key: Key, text: str) -> None:
        self.mistakes.append(self.document.at(key, text))

    def warn(self, key: Key, text: str) -> None:
        self.warnings.append(self.document.at(key, text))


def check_file(path: Path) -> CheckResult:
    """Check a file of either kind. One that does not load raises `InputError`."""
    document = Document(path)
    result = CheckResult(document)
    site_keys, rig_keys = likeness(Site, document), likeness(Rig, document)
    if site_keys == rig_keys == 0:
        raise InputError(
            f"{path}: neither a site file, which has [[rigs]], nor a rig file, which has [[sensors]]; "
            "`headstream init` writes examples of both"
        )
    if site_keys > rig_keys:
        _check_site(result)
    else:
        rig = _check_rig(document, result)
        result.summary += [f"{path}: a rig of {outline(rig)}", "", *describe(rig), ""]
    return result


def _check_rig(document: Document, result: CheckResult) -> Rig:
    rig = validate(Rig, document)
    result.warnings += [document.at(key, text) for key, text in _rig_warnings(rig)]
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


def _check_site(result: CheckResult) -> None:
    site = result.site = validate(Site, result.document)
    _check_settings(site, result)
    rigs: dict[Path, Rig | None] = {}
    for index, entry in enumerate(site.rigs):
        _check_entry(site, index, result)
        if entry.file not in rigs:
            rigs[entry.file] = _check_named_rig(entry.file, ("rigs", index, "file"), result)
        if rig := rigs[entry.file]:
            _check_entry_with_rig(site, index, rig, result)
            result.summary.append(f"{entry.id}: {entry.label!r}, by {entry.source}; {outline(rig)}")


def _check_named_rig(path: Path, key: Key, result: CheckResult) -> Rig | None:
    if not path.is_file():
        meant = nearest(path.name, (each.name for each in path.parent.glob("*.toml*")))
        remedy = f"did you mean {meant}?" if meant else "give the rig file's path, relative to the site file"
        result.mistake(key, f"there is no file {path}; {remedy}")
        return None
    try:
        return _check_rig(Document(path), result)
    except InputError as error:
        # Several mistakes come as a heading and then an indented line each.
        first, *others = str(error).split("\n  ")
        result.mistakes += others or [first]
        return None


def _check_settings(site: Site, result: CheckResult) -> None:
    for key, table in _tables(site):
        for name in ("cert_file", "key_file", "ca_file"):
            if (path := getattr(table, name, None)) and not (path.is_file() and os.access(path, os.R_OK)):
                result.mistake((*key, name), f"there is no readable file {path}; correct the path or its permissions")
        variable = getattr(table, "password_env", None)
        if variable is not None and not os.environ.get(variable):
            # Anything unlike a variable's name may be the password itself.
            shown = variable if re.fullmatch(r"[A-Z]+(_[A-Z0-9]+)+", variable) else "the variable that it names"
            result.mistake((*key, "password_env"), f"{shown} is not set in the environment; set it to the password")
    if site.data_dir.exists() and not site.data_dir.is_dir():
        result.mistake(("data_dir",), f"{site.data_dir} is a file; name a folder")
    for index, user in enumerate(site.users):
        if user.role == "device" and all(user.name != entry.id for entry in site.rigs):
            text = f"the device {user.name!r} matches no rig; unless it is a spare, name it after its rig's id"
            result.warn(("users", index, "name"), text)
    _check_ports(site, result)
    _check_ble(site, result)


def _check_ble(site: Site, result: CheckResult) -> None:
    for index, text in site.shared_devices().items():
        result.mistake(("rigs", index, "address" if site.rigs[index].address else "name"), text)
    if any(entry.adapter for entry in site.rigs):
        for index, entry in enumerate(site.rigs):
            if entry.source == "ble" and not entry.adapter:
                text = "other rigs name an adapter, and this one's scans may hold theirs up; give it an adapter too"
                result.warn(("rigs", index, "source"), text)


def _tables(site: Site) -> Iterator[tuple[Key, object]]:
    yield from (((name,), getattr(site, name)) for name in ("broker", "dashboard"))
    yield from ((("users", index), user) for index, user in enumerate(site.users))


def _check_ports(site: Site, result: CheckResult) -> None:
    listeners = {("dashboard", "port"): (site.dashboard.host, site.dashboard.port)}
    if site.metrics:
        listeners["metrics", "port"] = site.metrics.host, site.metrics.port
    if site.broker.url:
        for name in sorted(site.broker.model_fields_set & {"host", "port", "websocket_port"}):
            result.warn(("broker", name), "ignored, since url names a broker of your own; remove one of the two")
    else:
        listeners["broker", "port"] = site.broker.host, site.broker.port
        if site.broker.websocket_port:
            listeners["broker", "websocket_port"] = site.broker.host, site.broker.websocket_port
    owners: dict[tuple[str, int], tuple[str, str]] = {}
    for key, address in listeners.items():
        if (owner := owners.setdefault(address, key)) != key:
            result.mistake(key, f"{address[1]} is also {'.'.join(owner)}; give each its own port")


def _check_entry(site: Site, index: int, result: CheckResult) -> None:
    entry = site.rigs[index]
    for trigger, level in ("trigger_g", "linear_g"), ("trigger_rad_s2", "angular_accel_rad_s2"):
        (trigger_key, low), (level_key, high) = _level(site, index, trigger), _level(site, index, level)
        if low > high:
            text = f"{trigger} ({low:g}) is above {level} ({high:g}), so lighter impacts go unrecorded; lower it"
            result.warn(max(trigger_key, level_key, key=len), text)
    if entry.source == "serial" and entry.port and entry.port.startswith("/") and not Path(entry.port).exists():
        result.warn(("rigs", index, "port"), f"{entry.port} is not there now; plug the device in, or correct it")


def _check_entry_with_rig(site: Site, index: int, rig: Rig, result: CheckResult) -> None:
    entry, resolution = site.rigs[index], Resolution.of(rig)
    name = entry.file.name
    if entry.source == "serial" and entry.baud < (needed := _baud_needed(entry, rig)):
        enough = next((rate for rate in BAUD_RATES if rate >= needed), round(needed))
        text = (
            f"{entry.baud} baud is too low: {len(rig.sensors)} sensors at {rig.sample_rate_hz:g} Hz need about "
            f"{round(needed, -2):.0f} as {entry.format}; use {enough} here and in the device, or sample more slowly"
        )
        result.mistake(("rigs", index, "baud"), text)
    if resolution.flat and site.method != "fused":
        text = f'the sensors of {name} lie in one plane, which "{site.method}" cannot use; set method = "fused"'
        result.mistake(("method",), text)
    elif not rig.present().all() and site.method != "fused":
        result.mistake(("method",), f'"{site.method}" needs all three axes of each sensor of {name}; set it to "fused"')
    key, level_g = _level(site, index, "linear_g")
    if rig.widest_range_g < level_g:
        text = f"the sensors of {name} clip at {rig.widest_range_g:g} g, short of {level_g:g} g; fit a wider range"
        result.warn(key, text)
    for trigger, noise in ("trigger_g", resolution.linear_noise_g), ("trigger_rad_s2", resolution.angular_noise_rad_s2):
        key, value = _level(site, index, trigger)
        if value < (floor := 6 * noise.max() + (trigger == "trigger_g")):
            result.warn(key, f"{name} will pass this at rest; raise it above {floor:.3g}, or use quieter sensors")


def _level(site: Site, index: int, name: str) -> tuple[Key, float]:
    """A rig's level, and the key that sets it."""
    own = site.rigs[index].alerts
    if name in own.model_fields_set:
        return ("rigs", index, "alerts", name), getattr(own, name)
    return ("alerts", name), getattr(site.alerts, name)


def _baud_needed(entry: SiteRig, rig: Rig) -> float:
    if entry.format == "text":
        bytes_per_sample = TEXT_BYTES_PER_NUMBER * 3 * len(rig.sensors)
    else:
        bytes_per_sample = frame_bytes(TYPICAL_FRAME_SAMPLES, len(rig.sensors)) / TYPICAL_FRAME_SAMPLES
    return bytes_per_sample * BITS_PER_BYTE * rig.sample_rate_hz
