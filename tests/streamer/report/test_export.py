import csv
import json
import subprocess
from datetime import datetime

import numpy as np
import pytest

from schemas.messages import Ack, Impact
from streamer.report.export import write_export
from streamer.report.reported_impact import ReportedImpact
from tests.support import samples
from tests.support.needs import HEADSTREAM
from tests.support.processes import write_site
from tests.support.sideline import fill_store


def rows(folder):
    with (folder / "impacts.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_files_agree_with_the_messages(tmp_path):
    record = samples.record("a", ack=Ack(id="a", by="medic", note='Said "fine",\nplayed on'))
    write_export(tmp_path, [record, ReportedImpact.join(samples.alert("b"), None)], title="Match")

    assert [Impact(**each) for each in json.loads((tmp_path / "impacts.json").read_text("utf-8"))] == [record.impact]
    whole, alone = rows(tmp_path)
    expected = {"peak_linear_g": "90.0", "direction_x": "-0.8", "hic15_s_g2.5": "413.5", "level_linear_g": "75.0"}
    assert whole.items() >= (expected | {"note": record.ack.note, "acknowledged": "TRUE", "filter": "CFC 180"}).items()
    assert alone.items() >= {"complete": "FALSE", "acknowledged": "FALSE", "bric": "", "waveform_file": ""}.items()

    table = np.genfromtxt(tmp_path / whole["waveform_file"], delimiter=",", names=True)
    waveform = record.impact.waveform
    np.testing.assert_allclose(table["time_s"], np.linspace(-0.05, 0.15, 641), atol=1e-7)
    for pattern, signal in {
        "linear_{}_g": waveform.linear_g,
        "omega_{}_rad_s": waveform.angular_velocity_rad_s,
        "alpha_{}_rad_s2": waveform.angular_accel_rad_s2,
    }.items():
        np.testing.assert_allclose(np.transpose([table[pattern.format(axis)] for axis in "xyz"]), signal, rtol=1e-6)


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1+1", " =1+1"])
def test_a_spreadsheet_is_given_no_formula(tmp_path, name):
    write_export(tmp_path, [samples.record(athlete=name, ack=Ack(id="a", by=name, note=name), samples=3)], title="")
    (row,) = rows(tmp_path)
    assert row["athlete"] == row["acknowledged_by"] == row["note"] == f"'{name}"
    assert json.loads((tmp_path / "impacts.json").read_text("utf-8"))[0]["athlete"] == name


def test_excel_is_told_the_encoding(tmp_path):
    write_export(tmp_path, [samples.record(athlete="<b>Zoë</b>", samples=3)], title="")
    assert (tmp_path / "impacts.csv").read_bytes().startswith(b"\xef\xbb\xbfid,")
    assert rows(tmp_path)[0]["athlete"] == "<b>Zoë</b>"


def test_an_id_cannot_lead_out_of_the_folder(tmp_path):
    write_export(tmp_path / "out", [samples.record("../../x:y", samples=3)], title="")
    assert [path.name for path in (tmp_path / "out/waveforms").iterdir()] == ["..%2F..%2Fx%3Ay.csv"]


def export(site, *options):
    return subprocess.run(
        [*HEADSTREAM, "export", site, "--out", site.parent / "out", *options], capture_output=True, text=True
    )


def test_the_command_picks_from_the_store(tmp_path):
    site = write_site(tmp_path, ["p01", "p02"])
    plan = {"early": ("p01", 13), "wanted": ("p01", 14), "other": ("p02", 14), "late": ("p01", 15)}
    times = {day: datetime(2026, 3, day, 20).timestamp() for _, day in plan.values()}
    fill_store(tmp_path / "data", [samples.record(name, rig, time=times[day]) for name, (rig, day) in plan.items()])

    assert "Wrote 4 impacts with 4 alerts" in export(site).stdout
    assert export(site, "--since", "2026-03-14", "--until", "2026-03-14", "--rig", "p01").returncode == 0
    assert [(row["id"], row["time_local"]) for row in rows(tmp_path / "out")] == [("wanted", "2026-03-14 20:00:00")]

    refused = export(site, "--rig", "p99")
    assert (refused.returncode, "--rig p99" in refused.stderr) == (2, True)
    assert len(rows(tmp_path / "out")) == 1


@pytest.mark.parametrize(("options", "cause"), [((), "no store yet"), (("--since", "Saturday"), "is not a time")])
def test_the_command_refuses_bad_input(tmp_path, options, cause):
    result = export(write_site(tmp_path, ["p01"]), *options)
    assert result.returncode == 2
    assert cause in result.stderr
    assert not (tmp_path / "out").exists()
