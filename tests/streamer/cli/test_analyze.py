"""`headstream analyze`, from the command line to the three files."""

import json
import re
import shutil
import signal
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.raw import encoding
from firmware_bridge.raw.writer import RawFile
from firmware_bridge.wire.emulator import Emulator
from schemas.messages import Impact
from schemas.rig import Rig
from schemas.units import G
from tests.support.in_process import headstream
from tests.support.needs import HEADSTREAM, private_mounts
from tests.support.processes import Command, wait_for
from tests.support.tables import HEADER, MCAP_START_S, cells, save, save_mcap

OUTPUTS = ["impacts.json", "motion.csv", "report.html"]
COLUMNS = (
    "time_s,quat_w,quat_x,quat_y,quat_z,omega_x_rad_s,omega_y_rad_s,omega_z_rad_s,"
    "alpha_x_rad_s2,alpha_y_rad_s2,alpha_z_rad_s2,linear_x_g,linear_y_g,linear_z_g"
)
PEAKS = ("peak_linear_g", "peak_angular_accel_rad_s2", "peak_angular_velocity_rad_s")
LINE = "analyze recording.csv --rig rig.toml --out out"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """Four seconds of a helmet, with a 90 g hit at 2.5 s."""
    folder = tmp_path_factory.mktemp("simulated")
    headstream(f"simulate --out '{folder}' --seconds 4")
    return folder


@pytest.fixture(autouse=True)
def _beside_the_recording(simulated, tmp_path, monkeypatch):
    shutil.copytree(simulated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_hit_that_late_frames_complete_is_one_whole_impact():
    headstream(LINE)
    (whole,) = json.loads(Path("out/impacts.json").read_text())
    rig, samples = Rig.load("rig.toml"), table("recording.csv")[:, 1:].reshape(-1, 4, 3) * G
    device, file = Emulator(rig, boot_id=7), RawFile(Path("raw.mcap"))
    frames = [(device.frame(part), device.clock_s) for part in np.split(samples, 100)]
    held = whole["sample"] // 64 + 1
    for frame, time_s in [*frames[:held], *frames[held + 1 :], (frames[held][0], device.clock_s)]:
        file.add("p07", MCAP_START_S + time_s, *encoding.pack(frame))
    file.finish()
    assert "1 impact, 1 alert" in headstream("analyze raw.mcap --rig rig.toml --out out")
    assert len(table("out/motion.csv")) == len(samples)
    (mended,) = json.loads(Path("out/impacts.json").read_text())
    assert (mended["revision"], "truncated" in mended["flags"]) == (1, False)
    assert mended["peak_linear_g"] == pytest.approx(whole["peak_linear_g"], rel=0.02)


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def impacts():
    return json.loads(Path("out/impacts.json").read_text(encoding="utf-8"))


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}


def test_writes_the_motion_the_impacts_and_the_report():
    done = subprocess.run([*HEADSTREAM, *LINE.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "6,400 samples (4.0 s): 1 impact, 1 alert" in done.stdout
    assert "sensor 4: x, y, z from columns 11, 12, 13" in done.stdout
    assert [line for line in done.stderr.splitlines() if not line.startswith("compiling")] == ["Analysing: 100%"]
    assert list(contents()) == OUTPUTS

    assert Path("out/motion.csv").read_text().partition("\n")[0] == COLUMNS
    motion, truth = table("out/motion.csv"), table("truth.csv")
    np.testing.assert_allclose(motion[:, 0], truth[:, 0], atol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(motion[:, 1:5], axis=1), 1, atol=1e-6)
    for columns, tolerance in (slice(5, 8), 1), (slice(8, 11), 150), (slice(11, 14), 1):
        np.testing.assert_allclose(motion[3900:4200, columns], truth[3900:4200, columns], atol=tolerance)

    (impact,) = impacts()
    assert set(impact) == set(Impact.model_fields) - {"athlete_id"}
    assert (impact["v"], impact["alert"], impact["flags"]) == (1, True, [])
    assert impact["time"] == pytest.approx(2.501, abs=0.002)
    assert impact["time"] == pytest.approx(motion[impact["sample"], 0])
    assert impact["peak_linear_g"] == pytest.approx(90, rel=0.03)
    assert f"{impact['peak_linear_g']:.1f}" in done.stdout
    assert "recording.csv" in Path("out/report.html").read_text(encoding="utf-8")


def test_motion_has_nine_decimals_for_time_and_orientation_and_six_for_the_rest():
    headstream(f"{LINE} --timing rows --rate 1601")
    motion = table("out/motion.csv")
    for columns, decimals in (motion[:, :5], 9), (motion[:, 5:], 6):
        assert (columns == columns.round(decimals)).all()
        assert (columns != columns.round(decimals - 1)).any(axis=0).all()


def test_motion_that_is_written_in_parts_is_the_same(monkeypatch):
    monkeypatch.setattr("streamer.recordings.tables.files.CHUNK_CHARACTERS", 50_000)
    headstream(f"{LINE} --timing rows")
    whole = Path("out/motion.csv").read_bytes()
    monkeypatch.setattr("streamer.analysis.motion_csv._ROWS_PER_WRITE", 1000)
    headstream(f"{LINE} --timing rows")
    assert Path("out/motion.csv").read_bytes() == whole


def test_uncertainty_adds_columns():
    headstream(f"{LINE} --uncertainty")
    added = ",omega_sd_x_rad_s,omega_sd_y_rad_s,omega_sd_z_rad_s,tilt_sd_deg"
    assert Path("out/motion.csv").read_text().partition("\n")[0] == COLUMNS + added
    assert (table("out/motion.csv")[:, 14:] > 0).all()


@pytest.mark.parametrize("method", ["fused", "sqrt-ao", "ao"])
def test_the_first_row_has_the_initial_state(method):
    headstream(f"{LINE} --method {method} --initial-omega -1,2,0.5")
    assert table("out/motion.csv")[0, :8].tolist() == [0, 1, 0, 0, 0, -1, 2, 0.5]
    assert impacts()[0]["processing"]["method"] == method


@pytest.mark.parametrize(
    ("options", "alerts"),
    [
        ("--linear-g 120", [True]),
        ("--linear-g 120 --rule both", [False]),
        ("--linear-g 120 --angular-accel-rad-s2 9000", [False]),
        ("--trigger-g 120 --trigger-rad-s2 9000 --linear-g 120 --angular-accel-rad-s2 9000", []),
    ],
)
def test_levels(options, alerts):
    headstream(f"{LINE} {options}")
    assert [impact["alert"] for impact in impacts()] == alerts


def test_a_site_file_gives_the_rig_athlete_and_levels(tmp_path):
    rigs = "[[rigs]]\nid = '{}'\nathlete = 'Zoë'\nfile = 'rig.toml'\nalerts = {{ linear_g = 120, rule = 'both' }}\n"
    save(tmp_path, rigs.format("p07") + rigs.format("p08"), "site.toml")
    line = "analyze recording.csv --site site.toml --out out"
    assert "--id: p07, p08" in headstream(line, 2)
    headstream(f"{line} --id p08")
    assert [(each["rig"], each["athlete"], each["alert"]) for each in impacts()] == [("p08", "Zoë", False)]
    headstream(f"{line} --id p08 --linear-g 60")
    assert impacts()[0]["alert"]


def test_an_awkward_file_gives_the_clean_result(tmp_path):
    headstream(LINE)
    clean, recorded = table("out/motion.csv"), table("recording.csv")
    header = ["t (µs)", *(f"Acc{sensor} {axis}" for sensor in "4321" for axis in "zyx")]
    rows = cells(recorded[:, 0] * 1e6, recorded[:, :0:-1] * G, "{:.0f}", "{:.9f}")
    body = [[cell.replace(".", ",") for cell in row] for row in rows]
    lines = "Drop test\r\n\r\n" + "".join(";".join(row) + ";\r\n" for row in [header, *body])
    save(tmp_path, lines.encode("utf-16"))
    assert "--units" in headstream(LINE, 2)
    assert "UTF-16, separated by semicolons, decimal comma" in headstream(f"{LINE} --units m/s2")
    np.testing.assert_allclose(table("out/motion.csv"), clean, atol=1e-4)


def test_a_raw_recording_gives_the_same_impact(tmp_path):
    headstream(LINE)
    (expected,) = impacts()
    samples = table("recording.csv")[:, 1:].reshape(-1, 4, 3) * G
    save_mcap(tmp_path / "raw.mcap", Rig.load("rig.toml"), {"p07": [samples], "p08": [samples[:99]]})
    line = "analyze raw.mcap --rig rig.toml --out out"
    assert "give --id one of 'p07', 'p08'" in headstream(line, 2)
    assert "--units is for tables" in headstream(f"{line} --units g", 2)
    headstream(f"{line} --id p07")
    (found,) = impacts()
    assert (found["rig"], found["sample"]) == ("p07", expected["sample"])
    assert found["time"] == pytest.approx(MCAP_START_S + expected["time"], abs=0.002)
    assert [found[key] for key in PEAKS] == pytest.approx([expected[key] for key in PEAKS], rel=1e-3)
    assert len(table("out/motion.csv")) == len(samples)


def test_a_raw_recording_with_a_lost_frame_and_no_end(tmp_path):
    samples = table("recording.csv")[:, 1:].reshape(-1, 4, 3) * G
    (tmp_path / "raw").mkdir()
    path = save_mcap(tmp_path / "raw/p07.mcap", Rig.load("rig.toml"), {"p07": [samples]}, lost=[3])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    assert "samples that never arrived: 128" in headstream("analyze raw --rig rig.toml --out out")
    assert [impact["alert"] for impact in impacts()] == [True]


def test_a_recording_that_stops_inside_a_hit_still_gives_it(tmp_path):
    recorded = table("recording.csv")[:4012]
    save(tmp_path, [HEADER, *cells(recorded[:, 0], recorded[:, 1:])])
    headstream(LINE)
    assert ["truncated" in impact["flags"] for impact in impacts()] == [True]


def test_a_wrong_unit_is_warned_of_in_the_terminal_and_the_report(tmp_path):
    resting = np.tile(table("recording.csv")[:1500, 1:], (4, 1))
    save(tmp_path, [HEADER[1:], *cells(None, resting * G)])
    assert re.search(r"warning: at rest the rig reads 9\.\d g, not 1 g: the numbers seem to be m/s²", headstream(LINE))
    assert "--units m/s2" in Path("out/report.html").read_text(encoding="utf-8")


def test_the_printed_remedy_mends_a_wrong_order(tmp_path):
    recorded = table("recording.csv")[3920:4240]
    save(tmp_path, [HEADER, *cells(recorded[:, 0], recorded[:, 1:].reshape(-1, 4, 3)[:, [2, 0, 1, 3]].reshape(-1, 12))])
    for given in "", "--sensors 4,3,2,1":
        remedy = re.search(r"warning: .*?another order; give (--sensors [\d,]+)", headstream(f"{LINE} {given}"))[1]
        assert "not_rigid" in impacts()[0]["flags"]
        assert "warning" not in headstream(f"{LINE} {remedy}")
        assert impacts()[0]["peak_linear_g"] == pytest.approx(90, rel=0.03)


def test_raw_hits_go_to_whoever_wore_the_rig_then(tmp_path):
    samples = table("recording.csv")[:, 1:].reshape(-1, 4, 3) * G
    save_mcap(tmp_path / "raw.mcap", Rig.load("rig.toml"), {"p07": [samples]})
    save(tmp_path, "[[rigs]]\nid = 'p07'\nathlete = 'No. 7'\nfile = 'rig.toml'\n", "site.toml")
    save(tmp_path, "name\nNo. 9\n", "squad.csv")
    headstream("roster site.toml --import squad.csv")
    headstream(f"assign site.toml p07 'No. 9' --at {datetime.fromtimestamp(MCAP_START_S - 60, UTC).isoformat()}")
    headstream("assign site.toml p07 'No. 7'")
    headstream("analyze raw.mcap --site site.toml --out out")
    assert [(each["athlete"], bool(each["athlete_id"])) for each in impacts()] == [("No. 9", True)]
    headstream("analyze recording.csv --site site.toml --out out")
    assert impacts()[0]["athlete"] == "No. 7"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("analyze absent.csv --rig rig.toml --out out", "absent.csv: no such file"),
        ("analyze recording.csv --rig absent.toml --out out", "absent.toml: no such file"),
        ("analyze recording.csv --out out", "give --rig RIG.toml"),
        ("analyze rig.toml --rig rig.toml --out out", "rig.toml"),
        ("analyze truth.csv --rig rig.toml --out out", "readings of 1 sensor"),
        ("analyze recording.csv --rig rig.toml --out truth.csv", "give --out a folder"),
        ("analyze recording.csv --rig rig.toml --out truth.csv/out", "truth.csv/out"),
        (f"{LINE} --method kalman", "use fused, sqrt-ao, ao"),
        (f"{LINE} --method ao --uncertainty", "use --method fused"),
        (f"{LINE} --initial-omega 1,2", "three numbers"),
        (f"{LINE} --initial-omega 0,0,301", "each at most 300,"),
        (f"{LINE} --timing rows --rate 1", "sampled at 1 Hz. Motion needs at least 10 Hz"),
        (f"{LINE} --initial-omega 1,2,nan", "three numbers"),
        (f"{LINE} --units furlongs", "--units 'furlongs' is unknown"),
        (f"{LINE} --units m/s2", "is in g, but --units says m/s²"),
        (f"{LINE} --linear-g -5", "--linear-g -5"),
        (f"{LINE} --id 'a/b'", "letters, digits"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(line, words):
    message = headstream(line, 2).splitlines()[-1]
    assert message.startswith("error: ")
    assert words in message
    assert not Path("out").exists()


def test_a_fault_deep_in_the_file_leaves_the_earlier_results_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("streamer.recordings.tables.files.CHUNK_CHARACTERS", 50_000)
    headstream(LINE)
    before = contents()
    text = Path("recording.csv").read_text()
    save(tmp_path, text + text.partition("\n")[2])
    printed = headstream(LINE, 2)
    assert "sensor 4:" in printed
    assert "recording.csv, line 6402: the time runs backward" in printed
    assert "still those of an earlier run" in printed
    assert contents() == before
    headstream(f"{LINE}/new/folder", 2)
    assert contents() == before


def test_the_recording_is_never_overwritten():
    Path("recording.csv").rename("motion.csv")
    before = contents(".")
    assert "would replace this recording" in headstream("analyze motion.csv --rig rig.toml --out .", 2)
    assert contents(".") == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_an_interrupted_run_leaves_nothing(tmp_path, number):
    save(tmp_path, ",".join(HEADER[1:]) + "\n" + "0,0,-1,0,0,-1,0,0,-1,0,0,-1\n" * 2_000_000)
    with Command(*LINE.split(), "--method", "ao") as command:
        wait_for(lambda: any(path.stat().st_size for path in tmp_path.glob("out/*/motion.csv")), "the first rows", 200)
        command.process.send_signal(number)
        assert command.process.wait(60) == 128 + number
        assert "Traceback" not in command.output
    assert not Path("out").exists()


def test_a_full_disk_is_named_and_leaves_nothing():
    Path("out").mkdir()
    script = 'mount -t tmpfs -o size=200k none out && "$@"; status=$?; ls -A out >&2; exit $status'
    command = [*private_mounts(), "sh", "-c", script, "sh", *HEADSTREAM, *LINE.split(), "--method", "ao"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    assert done.stderr.splitlines()[-1].startswith("error: out: cannot write the results (No space left")
