"""What release 0.2.0 stored still opens, and a service on its files goes on where that release stopped.

That release wrote everything in `release_0_2/`, apart from the two site files and reference.csv, which it was given.
Its `serve` wrote the data folder during one session with two simulated helmets: p08 streamed and changed hands, and p07
sent two bursts. The first frames of the second burst never came, so the rest of it waits in the journal.
messages.json holds what a second `serve` said on a copy of that folder, and frames.json the frames that it was then
sent, each with its receipt. interface.json lists what the release offered. Never write these files again.
"""

import json
import math
import struct
import subprocess
import time
import zlib
from urllib.error import HTTPError

import msgpack
import pytest
from paho.mqtt.client import topic_matches_sub

from schemas.roster import LatestAssessments, Roster
from schemas.roster_queries import Answer
from tests.compatibility.releases import RELEASE_0_2 as RELEASE
from tests.compatibility.releases import assert_row_is_kept, assert_same_impacts, fetch, move_to_free_ports, rows
from tests.support.brokers import Listener, listening
from tests.support.in_process import headstream
from tests.support.medic import Medic
from tests.support.needs import program
from tests.support.processes import Command, Serve, wait_for

SAID, FRAMES = RELEASE.read_json("messages.json"), RELEASE.read_json("frames.json")
MILD, ACKNOWLEDGED, MOVED, BROKEN = "p08-00000008-603", "p07-00000007-1002", "p08-00000008-1502", "p07-00000007-6000"
EVERYTHING = {"totals": ["all", "athlete", "session"], "limit": 20, "order": "oldest", "assessments": True}


@pytest.fixture
def club(tmp_path, monkeypatch):
    return RELEASE.copy_and_enter(tmp_path, monkeypatch)


def assert_holds(now, then, path=""):
    """`now` has all that `then` had. Maps may have gained keys, and sums may be added up in another order."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{path}/{key}"
            assert_holds(now[key], value, f"{path}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for index, value in enumerate(then):
            assert_holds(now[index], value, f"{path}/{index}")
    else:
        assert math.isclose(now, then, rel_tol=1e-14) if isinstance(then, float) else now == then, path


def assert_export_is_whole(club, site="site.toml"):
    headstream(f"export {site} --out out")
    assert [row["id"] for row in rows(club / "export/impacts.csv")] == [MILD, ACKNOWLEDGED, MOVED, BROKEN]
    for table in ("impacts.csv", "assessments.csv", f"waveforms/{ACKNOWLEDGED}.csv"):
        for old, new in zip(rows(club / "export" / table), rows(club / "out" / table), strict=True):
            assert_row_is_kept(old, new)


def an_hour_later():
    """The environment of a service that starts then, since journalled frames are kept for only a day."""
    library = subprocess.check_output([program("faketime"), "-m", "now", "printenv", "LD_PRELOAD"], text=True).strip()
    return {
        "LD_PRELOAD": library,
        "FAKETIME": f"{round(SAID['completed']['time'] + 3600 - time.time()):+}",
        "DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }


def heard(listener, pattern):
    return [each.payload for each in list(listener.deliveries) if topic_matches_sub(pattern, each.topic)]


def send_for_its_receipt(device, exchange):
    device.publish("headstream/rig/p07/raw", bytes.fromhex(exchange["frame"]))
    wait_for(lambda: bytes.fromhex(exchange["receipt"]) in heard(device, "headstream/rig/p07/receipt"), "the receipt")


def test_its_store_is_exported_without_a_service_having_touched_it(club):
    assert_export_is_whole(club)


def test_its_backup_is_restored_whole(club):
    headstream("restore backup.zip --out restored")
    assert_export_is_whole(club, "restored/site.toml")
    (raw,) = (club / "data/raw").iterdir()
    assert (club / "restored/data/raw" / raw.name).read_bytes() == raw.read_bytes()


@pytest.mark.parametrize("name", ["site.toml", "stadium.toml", "helmet.toml", "mouthguard.toml"])
def test_its_site_files_and_rig_files_are_sound(club, monkeypatch, name):
    monkeypatch.setenv("STADIUM_PASSWORD", "a long enough password")
    assert "no mistakes" in headstream(f"check {name}")


@pytest.mark.parametrize(("rig", "ids"), [("p07", [ACKNOWLEDGED, BROKEN]), ("p08", [MILD, MOVED])])
def test_its_raw_recording_gives_the_same_impacts(club, rig, ids):
    headstream(f"analyze data/raw --site site.toml --id {rig} --out out")
    found = json.loads((club / "out/impacts.json").read_text("utf-8"))
    assert [impact["id"] for impact in found] == ids
    assert_same_impacts(found, club / "export/impacts.csv")


def test_its_comparison_comes_out_alike(club):
    headstream("compare data/raw --id p08 --rig helmet.toml --reference reference.csv --out out")
    then, now = RELEASE.read_json("comparison.json"), json.loads((club / "out/comparison.json").read_text("utf-8"))
    assert now.keys() >= then.keys()
    assert (now["v"], now["offset_s"]) == (1, pytest.approx(then["offset_s"], abs=0.005))
    for old, new in zip(then["pairs"], now["pairs"], strict=True):
        assert new.keys() >= old.keys()
    for quantity, old in then["agreement"].items():
        assert now["agreement"][quantity].keys() >= old.keys()
        assert now["agreement"][quantity]["mean_error_percent"] == pytest.approx(old["mean_error_percent"], abs=2)


def test_its_messages_are_decoded_whole():
    answer = SAID["answer"] | {"id": "old", "worker": "old"}
    for model, message in [(Roster, SAID["roster"]), (LatestAssessments, SAID["assessments"]), (Answer, answer)]:
        assert_holds(msgpack.unpackb(model.unpack(msgpack.packb(message)).pack()), message)


def test_a_service_completes_its_journalled_burst_under_the_old_id(club):
    port, *_ = move_to_free_ports(club / "site.toml")
    with (
        Serve(club / "site.toml", env=an_hour_later()).wait_online(),
        Listener(port, [f"headstream/rig/p07/{kind}" for kind in ("receipt", "alert", "impact", "status")]) as device,
    ):
        for exchange in [*FRAMES["repeated"], *FRAMES["missing"]]:
            send_for_its_receipt(device, exchange)

        def whole():
            return [each for each in device.messages("impact") if not {"gap", "truncated"} & set(each["flags"])]

        impact, expected = wait_for(whole, "the whole impact")[-1], SAID["completed"]
        # The trigger now lies in a frame that was missing, so only the remembered hit can give this id.
        assert impact["id"] == BROKEN
        assert impact["sample"] == pytest.approx(expected["sample"], abs=1)
        assert impact["revision"] > 0
        assert impact["time"] == pytest.approx(expected["time"], abs=0.05)
        for key in ("peak_linear_g", "peak_angular_accel_rad_s2", "peak_angular_velocity_rad_s"):
            assert impact[key] == pytest.approx(expected[key], rel=0.05)
        assert device.wait_status("p07")["open_alerts"] == [BROKEN]
        assert (list(device.by_id("impact")), device.messages("alert")) == ([BROKEN], [])
    headstream("export site.toml --out out")
    stored = {row["id"]: row["flags"] for row in rows(club / "out/impacts.csv")}
    assert list(stored) == [MILD, ACKNOWLEDGED, MOVED, BROKEN]
    assert "truncated" not in stored[BROKEN]


def test_a_service_dates_a_stored_hit_by_the_boot_that_the_release_remembered(club):
    """The frames of p07's first hit come as p08's, ten seconds further into its boot, and with no heartbeat."""
    port, *_ = move_to_free_ports(club / "site.toml")
    with Serve(club / "site.toml", env=an_hour_later()).wait_online(), Listener(port) as device:
        for exchange in FRAMES["repeated"]:
            body = bytearray.fromhex(exchange["frame"])[:-4]
            index, clock_us = struct.unpack_from("<IQ", body, 8)
            struct.pack_into("<IIQ", body, 4, 8, index + 10_000, clock_us + 10_000_000)
            device.publish("headstream/rig/p08/raw", body + struct.pack("<I", zlib.crc32(body)))
        (impact,) = device.wait("impact", rig="p08")
    (earlier,) = (record["impact"] for record in SAID["answer"]["records"] if record["id"] == MOVED)
    assert impact["time"] == pytest.approx(earlier["time"] + (impact["sample"] - earlier["sample"]) / 1000, abs=0.05)


def test_a_service_on_its_files_has_all_that_was_stored_and_keeps_its_topics_keys_and_routes(club):
    port, page_port, metrics_port = move_to_free_ports(club / "site.toml")
    published = RELEASE.interface["published"]
    with (
        Serve(club / "site.toml", dashboard=True, env=an_hour_later()).wait_online(),
        Listener(port, list(published)) as listener,
        Medic(port) as medic,
    ):
        assert_holds(medic.roster.model_dump(), SAID["roster"])
        assert_holds([each.model_dump() for each in medic.assessments], SAID["assessments"]["assessments"])
        answer = medic.ask(**EVERYTHING, unmonitored=True).model_dump()
        del answer["unmonitored"][len(SAID["answer"]["unmonitored"]) :]  # the spans since the release stopped
        assert_holds(answer, SAID["answer"])
        for rig, open_alerts in [("p07", [BROKEN]), ("p08", [MOVED]), ("spare1", [])]:
            assert medic.wait_status(rig)["open_alerts"] == open_alerts

        RELEASE.assert_health_and_metrics(metrics_port)
        wait_for(lambda: listening(page_port), "the dashboard", 120)
        wait_for(lambda: "Player 9" in fetch(page_port, "/download/week/impacts.csv"), "the dashboard's history")
        for route in RELEASE.interface["routes"]:
            is_table = route.endswith(".csv") or route.startswith("/download/impact/")
            assert ("time_s" if is_table else "Headstream") in fetch(page_port, route), route
        with pytest.raises(HTTPError, match="404"):
            fetch(page_port, "/never-offered")
        assert_export_is_whole(club)

        replay = f"--rig helmet.toml --id p08 --broker mqtt://127.0.0.1:{port}"
        with Command("replay", RELEASE.folder / "data/raw", *replay.split()) as sender:
            assert sender.process.wait(120) == 0
        medic.publish("headstream/rig/p08/ack", {"v": 1, "id": MOVED, "by": "medic", "note": "Seen"})
        assert medic.change({"do": "review", "impact_id": MOVED, "verdict": "confirmed"}).done
        medic.publish("headstream/history/request", {"v": 1, "token": medic.token})

        def missing_keys():
            missing = {}
            for pattern, keys in published.items():
                decode = json.loads if pattern.startswith("headstream-json") else msgpack.unpackb
                missing[pattern] = set(keys.split()).difference(*map(decode, heard(listener, pattern)))
            return {pattern: keys for pattern, keys in missing.items() if keys}

        try:
            wait_for(lambda: not missing_keys())
        finally:
            assert missing_keys() == {}
