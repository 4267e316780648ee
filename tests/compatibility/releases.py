"""What the tests of each release's files share."""

import csv
import json
import re
import shutil
from pathlib import Path
from urllib.request import urlopen

from tests.support.needs import free_port


class Release:
    """The folder of files that one release wrote. `interface` lists what that release offered to other programs."""

    def __init__(self, name):
        self.folder = Path(__file__).with_name(name)
        self.interface = self.read_json("interface.json")

    def read_json(self, name):
        return json.loads((self.folder / name).read_text("utf-8"))

    def copy_and_enter(self, tmp_path, monkeypatch):
        monkeypatch.chdir(shutil.copytree(self.folder, tmp_path / "club"))
        return tmp_path / "club"

    def assert_health_and_metrics(self, port):
        assert json.loads(fetch(port, "/health")).keys() >= {"worker", "online", "problems"}
        metrics = re.findall(r"^headstream_\w+", fetch(port, "/metrics"), re.M)
        assert set(metrics) >= set(self.interface["metrics"].split())


RELEASE_0_1, RELEASE_0_2 = Release("release_0_1"), Release("release_0_2")


def move_to_free_ports(site_file):
    """Returns the ports of the broker, the dashboard and the metrics."""
    broker, dashboard, metrics = free_port(), free_port(), free_port()
    text = site_file.read_text("utf-8").replace("1883", str(broker))
    site_file.write_text(f"{text}[dashboard]\nport = {dashboard}\n[metrics]\nport = {metrics}", "utf-8")
    return broker, dashboard, metrics


def fetch(port, route):
    with urlopen(f"http://127.0.0.1:{port}{route}", timeout=60) as response:
        return response.read().decode()


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        # The local time depends on where the test runs.
        return [row | {"time_local": ""} for row in csv.DictReader(file)]


def assert_row_is_kept(old, new):
    """Columns may be added at the end."""
    assert list(new.items())[: len(old)] == list(old.items())


def assert_same_impacts(found, exported):
    """`found` is the impacts.json of `analyze`, and `exported` the table of what the release measured live."""
    then = {row["id"]: row for row in rows(exported)}
    for impact in found:
        assert impact["alert"] == (then[impact["id"]]["alert"] == "TRUE")
        for key in ("peak_linear_g", "peak_angular_accel_rad_s2", "peak_angular_velocity_rad_s"):
            assert abs(impact[key] / float(then[impact["id"]][key]) - 1) <= 0.05, key
