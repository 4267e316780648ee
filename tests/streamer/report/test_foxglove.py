"""The file for Foxglove, from the writer alone and from both commands."""

import json
import tracemalloc
from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from mcap.reader import make_reader

from schemas.messages import Alert, ImpactSummary
from streamer.report import foxglove
from streamer.report.reported_impact import ReportedImpact
from tests.support import samples
from tests.support.in_process import headstream
from tests.support.processes import write_site
from tests.support.sideline import fill_store

MATCH_S = 1_773_500_000.0
TYPES = {"number": float | int, "integer": int, "string": str, "boolean": bool}


def check(value, schema):
    """Foxglove offers only what the schema names, and refuses a schema that has more than these plain types."""
    match schema["type"]:
        case "object":
            assert set(schema) == {"type", "properties"}
            for key, each in value.items():
                check(each, schema["properties"][key])
        case "array":
            assert set(schema) == {"type", "items"}
            for each in value:
                check(each, schema["items"])
        case name:
            assert isinstance(value, TYPES[name])


def read(path):
    """The times and messages of each topic, and the metadata."""
    topics = defaultdict(list)
    with Path(path).open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        for schema, channel, message in reader.iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            if not topics[channel.topic]:
                check(json.loads(message.data), json.loads(schema.data))
            topics[channel.topic].append((message.log_time / 1e9, json.loads(message.data)))
        (about,) = reader.iter_metadata()
    return dict(topics), about.metadata


def test_an_impact_has_its_alert_and_a_message_for_each_sample_of_its_waveform(tmp_path):
    record = samples.record(athlete='Zoë "7"\n<b>', time=MATCH_S, athlete_id="a7")
    with foxglove.writing(tmp_path / "file") as file:
        file.add_record(record)
        file.add_record(ReportedImpact.join(samples.alert("b", "p08", time=MATCH_S + 1), None))
    topics, about = read(tmp_path / "file")

    assert set(topics) == {"/rig/p07/alert", "/rig/p07/impact", "/rig/p07/waveform", "/rig/p08/alert"}
    assert (about["format_version"], about["time_origin_s"]) == ("1", "0")
    assert [(time_s, Alert(**each)) for time_s, each in topics["/rig/p07/alert"]] == [(MATCH_S, record.alert)]
    assert ImpactSummary(**topics["/rig/p07/impact"][0][1]) == ImpactSummary(**dict(record.impact))
    times_s, rows = zip(*topics["/rig/p07/waveform"], strict=True)
    np.testing.assert_allclose(np.subtract(times_s, MATCH_S), np.linspace(-0.05, 0.15, 641), atol=1e-6)
    assert {(row["id"], row["athlete"]) for row in rows} == {("a", record.impact.athlete)}
    waveform = record.impact.waveform
    for pattern, signal in {
        "linear_{}_g": waveform.linear_g,
        "omega_{}_rad_s": waveform.angular_velocity_rad_s,
        "alpha_{}_rad_s2": waveform.angular_accel_rad_s2,
    }.items():
        np.testing.assert_allclose([[row[pattern.format(axis)] for axis in "xyz"] for row in rows], signal, atol=1e-6)


@pytest.mark.parametrize(("start_s", "origin_s"), [(0.0, 0), (-1.25, -2), (MATCH_S * 1000, MATCH_S * 1000)])
def test_times_that_mcap_cannot_hold_are_shifted_together(tmp_path, start_s, origin_s):
    with foxglove.writing(tmp_path / "file") as file:
        file.add_motion("p07", {"time_s": start_s + np.arange(3.0)})
        file.add_record(ReportedImpact.join(samples.alert(time=start_s + 1), None))
    topics, about = read(tmp_path / "file")
    assert int(about["time_origin_s"]) == origin_s
    assert [time_s + origin_s - row["time_s"] for time_s, row in topics["/rig/p07/motion"]] == [0, 0, 0]
    assert topics["/rig/p07/alert"][0][0] == topics["/rig/p07/motion"][1][0]


def test_a_failure_leaves_the_earlier_file(tmp_path):
    def fail():
        with foxglove.writing(tmp_path / "file") as file:
            file.add_record(samples.record())
            raise KeyboardInterrupt

    (tmp_path / "file").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_what_has_been_written_is_not_kept(tmp_path):
    rows = {"time_s": np.arange(1000.0), "padding" * 150: np.zeros(1000)}
    tracemalloc.start()
    try:
        with foxglove.writing(tmp_path / "file") as file:
            for _ in range(30):
                file.add_motion("p07", rows)
            assert tracemalloc.get_traced_memory()[0] < 5e6
    finally:
        tracemalloc.stop()


def test_analyze_writes_what_its_other_files_hold_and_does_not_take_it_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    headstream("simulate --out . --seconds 4")
    line = "analyze recording.csv --rig rig.toml --out out --id p07"
    assert "foxglove.mcap" in headstream(f"{line} --mcap --uncertainty")
    topics, _ = read("out/foxglove.mcap")
    assert [row for _, row in topics["/rig/p07/motion"]] == pl.read_csv("out/motion.csv").to_dicts()
    (impact,) = json.loads(Path("out/impacts.json").read_text())
    assert len(topics["/rig/p07/waveform"]) == len(impact["waveform"]["linear_g"])
    assert topics["/rig/p07/impact"][0][1]["id"] == topics["/rig/p07/alert"][0][1]["id"] == impact["id"]

    for given in ("out/foxglove.mcap", "out"):
        assert "holds no rig's frames" in headstream(f"analyze {given} --rig rig.toml --out again", status=2)
    assert "foxglove.mcap" not in headstream(line)
    assert not Path("out/foxglove.mcap").exists()


def test_export_writes_only_what_was_chosen(tmp_path):
    site, path = write_site(tmp_path, ["p01", "p02"]), tmp_path / "out/foxglove.mcap"
    fill_store(tmp_path / "data", [samples.record(rig, rig, time=MATCH_S) for rig in ("p01", "p02")])
    line = f"export '{site}' --out '{path.parent}'"
    headstream(f"{line} --mcap --rig p02")
    assert set(read(path)[0]) == {"/rig/p02/alert", "/rig/p02/impact", "/rig/p02/waveform"}
    headstream(f"{line} --mcap --until 2020-01-01")
    assert read(path)[0] == {}
    headstream(line)
    assert not path.exists()
