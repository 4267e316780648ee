"""Whether a site's settings suit each other, its rigs and this machine."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from firmware_bridge.wire.frames import frame_bytes
from schemas.rig import Rig
from schemas.site import Site, SiteRig
from schemas.toml_files import Document, Key
from streamer.setup.resolution import Resolution

BITS_PER_BYTE = 10
"""On a serial line, with the start and stop bits."""
TYPICAL_FRAME_SAMPLES = 64
TEXT_BYTES_PER_NUMBER = 5.5
"""As in `-0.05,`, with a sign on half of them."""
BAUD_RATES = (115_200, 230_400, 460_800, 921_600, 2_000_000, 3_000_000)


@dataclass
class Remarks:
    document: Document
    mistakes: list[str]
    warnings: list[str]

    def mistake(self, key: Key, text: str) -> None:
        self.mistakes.append(self.document.at(key, text))

    def warn(self, key: Key, text: str) -> None:
        self.warnings.append(self.document.at(key, text))


def check_settings(site: Site, remarks: Remarks) -> None:
    for key, table in _tables(site):
        for name in ("cert_file", "key_file", "ca_file"):
            if (path := getattr(table, name, None)) and not (path.is_file() and os.access(path, os.R_OK)):
                remarks.mistake((*key, name), f"there is no readable file {path}; correct the path or its permissions")
        variable = getattr(table, "password_env", None)
        if variable is not None and not os.environ.get(variable):
            # Anything unlike a variable's name may be the password itself.
            shown = variable if re.fullmatch(r"[A-Z]+(_[A-Z0-9]+)+", variable) else "the variable that it names"
            remarks.mistake((*key, "password_env"), f"{shown} is not set in the environment; set it to the password")
    if site.data_dir.exists() and not site.data_dir.is_dir():
        remarks.mistake(("data_dir",), f"{site.data_dir} is a file; name a folder")
    for index, user in enumerate(site.users):
        if user.role == "device" and all(user.name != entry.id for entry in site.rigs):
            text = f"the device {user.name!r} matches no rig; unless it is a spare, name it after its rig's id"
            remarks.warn(("users", index, "name"), text)
    _check_ports(site, remarks)
    _check_ble(site, remarks)


def _check_ble(site: Site, remarks: Remarks) -> None:
    for index, text in site.shared_devices().items():
        remarks.mistake(("rigs", index, "address" if site.rigs[index].address else "name"), text)
    if any(entry.adapter for entry in site.rigs):
        for index, entry in enumerate(site.rigs):
            if entry.source == "ble" and not entry.adapter:
                text = "other rigs name an adapter, and this one's scans may hold theirs up; give it an adapter too"
                remarks.warn(("rigs", index, "source"), text)


def _tables(site: Site) -> Iterator[tuple[Key, object]]:
    yield from (((name,), getattr(site, name)) for name in ("broker", "dashboard"))
    yield from ((("users", index), user) for index, user in enumerate(site.users))


def _check_ports(site: Site, remarks: Remarks) -> None:
    listeners = {("dashboard", "port"): (site.dashboard.host, site.dashboard.port)}
    if site.metrics:
        listeners["metrics", "port"] = site.metrics.host, site.metrics.port
    if site.broker.url:
        for name in sorted(site.broker.model_fields_set & {"host", "port", "websocket_port"}):
            remarks.warn(("broker", name), "ignored, since url names a broker of your own; remove one of the two")
    else:
        listeners["broker", "port"] = site.broker.host, site.broker.port
        if site.broker.websocket_port:
            listeners["broker", "websocket_port"] = site.broker.host, site.broker.websocket_port
    owners: dict[tuple[str, int], tuple[str, str]] = {}
    for key, address in listeners.items():
        if (owner := owners.setdefault(address, key)) != key:
            remarks.mistake(key, f"{address[1]} is also {'.'.join(owner)}; give each its own port")


def check_entry(site: Site, index: int, remarks: Remarks) -> None:
    entry = site.rigs[index]
    for trigger, level in ("trigger_g", "linear_g"), ("trigger_rad_s2", "angular_accel_rad_s2"):
        (trigger_key, low), (level_key, high) = _level(site, index, trigger), _level(site, index, level)
        if low > high:
            text = f"{trigger} ({low:g}) is above {level} ({high:g}), so lighter impacts go unrecorded; lower it"
            remarks.warn(max(trigger_key, level_key, key=len), text)
    if entry.source == "serial" and entry.port and entry.port.startswith("/") and not Path(entry.port).exists():
        remarks.warn(("rigs", index, "port"), f"{entry.port} is not there now; plug the device in, or correct it")


def check_entry_with_rig(site: Site, index: int, rig: Rig, remarks: Remarks) -> None:
    entry, resolution = site.rigs[index], Resolution.of(rig)
    name = entry.file.name
    if entry.source == "serial" and entry.baud < (needed := _baud_needed(entry, rig)):
        enough = next((rate for rate in BAUD_RATES if rate >= needed), round(needed))
        text = (
            f"{entry.baud} baud is too low: {len(rig.sensors)} sensors at {rig.sample_rate_hz:g} Hz need about "
            f"{round(needed, -2):.0f} as {entry.format}; use {enough} here and in the device, or sample more slowly"
        )
        remarks.mistake(("rigs", index, "baud"), text)
    if resolution.flat and site.method != "fused":
        text = f'the sensors of {name} lie in one plane, which "{site.method}" cannot use; set method = "fused"'
        remarks.mistake(("method",), text)
    elif not rig.present().all() and site.method != "fused":
        remarks.mistake(
            ("method",), f'"{site.method}" needs all three axes of each sensor of {name}; set it to "fused"'
        )
    key, level_g = _level(site, index, "linear_g")
    if rig.widest_range_g < level_g:
        text = f"the sensors of {name} clip at {rig.widest_range_g:g} g, short of {level_g:g} g; fit a wider range"
        remarks.warn(key, text)
    for trigger, noise in ("trigger_g", resolution.linear_noise_g), ("trigger_rad_s2", resolution.angular_noise_rad_s2):
        key, value = _level(site, index, trigger)
        if value < (floor := 6 * noise.max() + (trigger == "trigger_g")):
            remarks.warn(key, f"{name} will pass this at rest; raise it above {floor:.3g}, or use quieter sensors")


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
