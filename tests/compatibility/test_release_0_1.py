"""What release 0.1.0 offered still works, and what it stored still opens.

That release wrote everything in `release_0_1/`: its `serve` the data folder, from two simulated helmets, and its
`export` impacts.csv. interface.json lists its options, keys and metrics. Never write these files again.
"""

import json
import re

import msgpack
import numpy as np
import pytest

import streamer
from schemas import messages
from streamer import Estimator, InputError, Motion, Rig
from streamer.motion.result import quality_flags
from tests.compatibility.releases import RELEASE_0_1 as RELEASE
from tests.compatibility.releases import assert_row_is_kept, assert_same_impacts, fetch, move_to_free_ports, rows
from tests.support.brokers import ALL_BUT_RAW, Listener, listening
from tests.support.in_process import headstream
from tests.support.processes import Command, Serve, wait_for

ACKNOWLEDGED, OPEN, MILD = "p07-00000007-1002", "p08-00000008-1302", "p07-00000007-1703"


@pytest.fixture
def club(tmp_path, monkeypatch):
    return RELEASE.copy_and_enter(tmp_path, monkeypatch)


def assert_export_is_whole(club):
    headstream("export site.toml --out out")
    then, now = rows(club / "impacts.csv"), {row["id"]: row for row in rows(club / "out/impacts.csv")}
    assert [row["id"] for row in then] == [ACKNOWLEDGED, OPEN, MILD]
    for old in then:
        new = now[old["id"]]
        assert_row_is_kept(old, new)
        assert len((club / "out" / new["waveform_file"]).read_text().splitlines()) == 1 + 201


def test_its_store_is_exported_without_a_service_having_touched_it(club):
    assert_export_is_whole(club)


def test_its_site_file_and_rig_file_are_sound(club):
    assert "no mistakes" in headstream("check site.toml")
    assert "no mistakes" in headstream("check helmet.toml")


@pytest.mark.parametrize(("rig", "ids"), [("p07", [ACKNOWLEDGED, MILD]), ("p08", [OPEN])])
def test_its_raw_recording_gives_the_same_impacts(club, rig, ids):
    headstream(f"analyze data/raw --site site.toml --id {rig} --out out")
    found = json.loads((club / "out/impacts.json").read_text("utf-8"))
    assert [impact["id"] for impact in found] == ids
    assert_same_impacts(found, club / "impacts.csv")


def test_a_service_on_its_files_keeps_its_topics_keys_and_routes(club):
    port, page_port, metrics_port = move_to_free_ports(club / "site.toml")
    topics = [*ALL_BUT_RAW, "headstream/history/reply/old", "headstream-json/rig/+/alert"]

    def heard(start):
        return [each.payload for each in list(listener.deliveries) if each.topic.startswith(start)]

    with Serve(club / "site.toml", dashboard=True).wait_online(), Listener(port, topics) as listener:
        assert listener.wait_status("p08")["open_alerts"] == [OPEN]
        assert listener.wait_status("p07")["athlete"] == "No. 7 (côté)"
        listener.publish("headstream/history/request", {"v": 1, "token": "old"})
        wait_for(lambda: any(msgpack.unpackb(page)["last"] for page in heard("headstream/history")), "the history")
        pages = [messages.HistoryPage.unpack(page) for page in heard("headstream/history")]
        athletes = {each.id: each.athlete for page in pages for each in page.summaries}
        assert athletes == {ACKNOWLEDGED: "No. 7 (côté)", OPEN: "p08", MILD: "No. 7 (côté)"}
        assert [(ack.id, ack.by) for page in pages for ack in page.acks] == [(ACKNOWLEDGED, "medic")]

        replay = f"--recorded-id p07 --rig helmet.toml --id p08 --broker mqtt://127.0.0.1:{port}"
        with Command("replay", RELEASE.folder / "data/raw", *replay.split()) as sender:
            assert sender.process.wait(120) == 0
        alert = listener.wait("alert")[0]
        assert json.loads(wait_for(lambda: heard("headstream-json"), "the JSON copy")[0])["id"] == alert["id"]
        listener.publish("headstream/rig/p08/ack", {"v": 1, "id": alert["id"], "by": "medic", "note": ""})
        listener.wait_status("p08", lambda status: alert["id"] not in status["open_alerts"])
        kinds = {"MotionSample": "motion", "Alert": "alert", "RigStatus": "status", "WorkerStatus": "worker"}
        for model, kind in kinds.items():
            assert listener.messages(kind)[-1].keys() >= set(RELEASE.interface["published"][model].split())

        RELEASE.assert_health_and_metrics(metrics_port)
        wait_for(lambda: listening(page_port), "the dashboard", 120)
        for route in ("/", "/athlete/p07", f"/impact/{OPEN}", "/reports", "/download/week/report.html"):
            assert "Headstream" in fetch(page_port, route)
        assert "peak_linear_g" in fetch(page_port, "/download/today/impacts.csv")
    assert_export_is_whole(club)


def test_its_python_interface(club):
    rig = Rig.load("helmet.toml")
    rest = np.tile([0.0, 0.0, -9.81], (128, 4, 1))
    for method in ("fused", "sqrt-ao", "ao"):
        estimator = Estimator(rig=rig, method=method, angular_velocity=[0, 0, 0])
        motion = estimator.update(block=rest, period_s=0.001)
        assert isinstance(motion, Motion)
        assert motion.orientation.shape == (128, 4)
        assert motion.angular_velocity.shape == motion.angular_acceleration.shape == (128, 3)
        np.testing.assert_allclose(motion.acceleration[-1], rest[0, 0], atol=0.1)
        assert (motion.angular_velocity_sd is None) == (motion.tilt_sd is None) == (method != "fused")
        assert estimator.faulty_sensors == ()
        estimator.restart()
        assert bool(estimator.update(rest).quality[0] & 1) == (method == "fused")  # warming_up
        assert estimator.update(rest * 200).quality[-1] & 2  # saturated
    with pytest.raises(InputError) as refusal:
        estimator.update(np.zeros(3))
    assert isinstance(refusal.value, ValueError)
    assert re.fullmatch(r"\d+\.\d+\.\d+", streamer.__version__)


def test_its_quality_bits():
    assert [quality_flags(bit) for bit in (1, 2, 4, 8)] == [
        ["warming_up"],
        ["saturated"],
        ["sensor_fault"],
        ["not_rigid"],
    ]
