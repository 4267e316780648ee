"""The files that a new site starts from."""

from pathlib import Path

from schemas.errors import InputError
from streamer.setup.rig_file import rig_text
from streamer.simulation import presets

SITE = """\
# A Headstream site file. After editing it, run `headstream check` on it. Paths are relative to this file.
version = 1
data_dir = "data"                  # alerts, impacts and raw recordings; this is health data
method = "fused"                   # or "sqrt-ao" or "ao", which suit a body that keeps turning, and not a head
motion_rate_hz = 25                # how often each rig's motion is published

[broker]                           # without a url, Headstream starts its own
port = 1883
# host = "0.0.0.0"                 # lets in devices on the network; needs [[users]]
# url = "mqtts://broker.local:8883"  # a broker of yours, in place of port and host
# username = "headstream"
# password_env = "HEADSTREAM_BROKER_PASSWORD"

[dashboard]
port = 8080
# host = "0.0.0.0"                 # lets in tablets on the network; needs [[users]]

[alerts]                           # these mark an athlete for assessment; they are no diagnosis
trigger_g = 10                     # passing either trigger records an impact
trigger_rad_s2 = 1000
linear_g = 75                      # passing these raises an alert
angular_accel_rad_s2 = 4500
rule = "either"                    # or "both"

# One table for each athlete. Once calibrated, each rig has a rig file of its own.

[[rigs]]
id = "p07"                         # letters, digits, - and _
athlete = "No. 7"
file = "mouthguard.toml"
source = "mqtt"                    # the device publishes frames on headstream/rig/p07/raw

[[rigs]]
id = "p12"
athlete = "No. 12"
file = "helmet.toml"
source = "mqtt"
# alerts = { linear_g = 65 }       # levels for this rig, whoever wears it

# [[rigs]]
# id = "bench"
# file = "helmet.toml"
# source = "serial"
# port = "/dev/ttyACM0"            # or "COM3"
# baud = 921600
# format = "frames"                # or "text", for lines of numbers in g; at 1600 Hz they need baud = 2000000

# [[rigs]]
# id = "p15"
# file = "mouthguard.toml"
# source = "ble"
# name = "guard-15"                # or address = "C0:11:22:33:44:55"

# [[users]]
# name = "medic"
# role = "medic"                   # or "viewer"; or "device", named after its rig's id
# password_env = "MEDIC_PASSWORD"
"""


def write_starter(folder: Path) -> list[Path]:
    """Write all the files, the site file first in the result, or none if any is there already."""
    texts = {
        folder / "site.toml": SITE,
        folder / "helmet.toml": rig_text(presets.helmet()),
        folder / "mouthguard.toml": rig_text(presets.mouthguard()),
    }
    if present := [path.name for path in texts if path.exists() or path.is_symlink()]:
        raise InputError(f"{folder}: already holds {', '.join(present)}, so nothing was written; name another folder")
    if folder.is_file():
        raise InputError(f"{folder}: is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    return list(texts)
