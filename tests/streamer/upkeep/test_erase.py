import io
import json
import os
import shutil
import time

import msgpack
import numpy as np

from firmware_bridge.raw import raw_rigs, read_raw
from firmware_bridge.wire.frames import Frame, encode_frame
from schemas import topics
from schemas.messages import Ack
from schemas.roster import Assignment, Athlete
from schemas.roster_changes import Assess, Assign, SaveAthlete, SaveSession
from schemas.site import Site
from streamer.roster.changes import edit_roster
from streamer.store.reading import read_store
from streamer.store.store import Store
from streamer.upkeep import erasure
from streamer.upkeep.raw_frames import Burst, OwnFrames
from streamer.upkeep.retention import expire
from tests.support import samples
from tests.support.brokers import Listener, mosquitto
from tests.support.history import read_history
from tests.support.in_process import headstream
from tests.support.medic import Medic
from tests.support.needs import ROOT, free_port
from tests.support.old_store import write_version_1
from tests.support.phone import Phone
from tests.support.processes import Serve, wait_for, write_site
from tests.support.sideline import Devices


def holding(folder, *texts):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return [(path.name, text) for path in files for text in texts if text.encode() in path.read_bytes()]


def test_a_site_that_is_running_is_backed_up_and_then_loses_one_person_only(tmp_path):
    port, data = free_port(), tmp_path / "club/data"
    rigs = [{"id": "p1", "athlete": "Athlete Gone"}, {"id": "p2", "athlete": "Athlete Kept"}]
    with Phone() as phone:
        site = write_site(tmp_path / "club", rigs, broker={"port": port}, notify={"urls": [phone.url]})
        with Serve(site).wait_online() as service, Medic(port) as medic, Devices(port, ["p1", "p2"]) as devices:
            ids = {rig: medic.wait_status(rig, lambda each: each["frames"])["athlete_id"] for rig in ("p1", "p2")}
            devices.strike("p1", "p2")
            alerts = {each["rig"]: each["id"] for each in medic.wait("impact", 2)}
            wait_for(lambda: "wore p1" in str(phone.texts) and "wore p2" in str(phone.texts), "the pushes")
            medic.change(Assess(athlete_id=ids["p1"], state="removed", note="saw double"))
            medic.change(Assess(athlete_id=ids["p2"], state="returned", note="clashed with athlete gone"))
            wait_for(lambda: list(data.rglob("*.mcap")) and raw_rigs(data / "raw") == ["p1", "p2"], "raw frames")
            assert holding(data, "saw double")
            assert "2 impacts" in headstream(f"backup {site} --out {tmp_path}/b.zip")

            began = time.time()
            said = headstream(f"erase {site} --athlete 'Athlete Gone' --yes")
            assert "with 1 impact, 1 assessment" in said
            assert f"{site}, which holds the name" in said
            assert not holding(data, "Athlete Gone", "athlete gone", "saw double")
            medic.wait_status("p1", lambda status: (status["athlete"], status["open_alerts"]) == ("p1", []))
            with Medic(port) as late:
                assert [each.name for each in late.roster.athletes] == ["Athlete Kept"]
                assert [each.note for each in late.assessments] == ["clashed with [erased]"]
                assert late.wait_status("p2")["open_alerts"] == [alerts["p2"]]
            ended = time.time()
            assert service.stop() == 0
    assert not holding(data, "Athlete Gone", "athlete gone", "saw double")
    assert [each.id for each in read_history(data)] == [alerts["p2"]]
    assert min(arrival for arrival, _ in read_raw(data / "raw", "p1")) > began
    arrivals, frames = zip(*read_raw(data / "raw", "p2"), strict=True)
    assert arrivals[0] < began < ended - 1 < arrivals[-1]
    assert len(set(np.diff([frame.first_index for frame in frames]))) == 1, "the other rig lost frames"
    assert "Athlete Gone" not in headstream(f"roster {site}")

    headstream(f"restore {tmp_path}/b.zip --out {tmp_path}/new")
    assert {each.athlete for each in read_history(tmp_path / "new/data")} == {"Athlete Gone", "Athlete Kept"}
    assert raw_rigs(tmp_path / "new/data/raw") == ["p1", "p2"]


def test_a_name_goes_from_hits_that_were_moved_to_another_and_from_an_external_broker(tmp_path, monkeypatch):
    monkeypatch.setattr(erasure, "QUIET_S", 0.3)
    ack = Ack(id="own", by="medic", note="headache")
    records = [samples.record("own", "p1", "No. 7", 10, ack=ack), samples.record("moved", "p1", "No. 7", 20)]
    write_version_1(tmp_path / "data", [*records, samples.record("other", "p2", "No. 70", 30)])
    with mosquitto(tmp_path) as broker, Listener(broker.port, ()) as publisher:
        site = write_site(tmp_path, ["p1", "p2"], broker={"url": broker.url})
        with edit_roster(Site.load(site)) as editor:
            gone, kept = editor.roster.athletes
            editor.change(Assign(rig="p1", athlete_id=kept.id, start=15, keep_others=True))
            editor.change(SaveAthlete(athlete=Athlete(id=gone.id, name="Athlete Renamed")))
            editor.change(SaveSession(id="s", name="Farewell to Athlete Renamed", line_up=[gone.id, kept.id]))
            status = samples.status("p1", "No. 7", athlete_id=gone.id)
            for topic, payload in {
                topics.ROSTER: editor.roster.pack(),
                topics.rig("p1", "status"): status.pack(),
                topics.json_mirror(topics.rig("p1", "status")): status.model_dump_json(),
                topics.rig("p2", "status"): samples.status("p2", "No. 70").pack(),
            }.items():
                publisher.publish(topic, payload, retain=True).wait_for_publish(60)
        headstream(f"erase {site} --athlete {gone.id} --yes")
        with Listener(broker.port, ["#"]) as late:
            wait_for(lambda: len(late.deliveries) == 4)
            kept_now = {each.topic: each.payload for each in late.deliveries}
    assert [late.messages("status", rig)[0]["athlete"] for rig in ("p1", "p2")] == ["p1", "No. 70"]
    assert json.loads(kept_now["headstream-json/rig/p1/status"])["athlete"] == "p1"
    assert [each["name"] for each in msgpack.unpackb(kept_now[topics.ROSTER])["athletes"]] == ["No. 70"]
    assert (tmp_path / "data/impacts.sqlite3").read_bytes().count(msgpack.packb("No. 7")) == 0
    assert not holding(tmp_path / "data", "headache", "Renamed", gone.id)
    assert [(each.id, each.impact.athlete) for each in read_history(tmp_path / "data")] == [
        ("moved", "No. 70"),
        ("other", "No. 70"),
    ]


def test_erase_asks_first_and_then_clears_a_released_site(tmp_path, monkeypatch):
    club = shutil.copytree(ROOT / "tests/compatibility/release_0_1", tmp_path / "club")
    line = f"erase {club}/site.toml --athlete 'No. 7 (côté)'"
    others = [arrival for arrival, _ in read_raw(club / "data/raw", "p08")]
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    assert "nothing was erased" in headstream(line, status=2)
    assert holding(club / "data", "côté")
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    assert "with 2 impacts" in headstream(line)
    assert (holding(club / "data", "côté"), raw_rigs(club / "data/raw")) == ([], ["p08"])
    assert [arrival for arrival, _ in read_raw(club / "data/raw", "p08")] == others


def test_a_burst_that_came_after_the_hand_over_is_still_theirs():
    hit = samples.summary("p1-0000002a-100000", "p1", sample=100_000)
    own = OwnFrames([Assignment(rig="p1", athlete_id="a", start=0, end=50)], [Burst.around(hit)])

    def has(arrival_s, boot_id, first_index):
        return own.has("p1", arrival_s, encode_frame(Frame(boot_id, first_index, 0, np.zeros((32, 4, 3), "<i2"))))

    assert [has(49, 1, 0), has(60, 42, 99_000), has(60, 42, 101_000)] == [True] * 3
    assert [has(50, 1, 0), has(60, 43, 100_000), has(60, 42, 110_000), has(60, 42, 90_000)] == [False] * 4


async def test_retention_deletes_the_old_and_keeps_what_someone_must_act_on(tmp_path):
    now, ack = time.time(), Ack(id="old", by="medic", note="old note")
    hits = [("old", "p1", "Left", 10, 90), ("open", "p2", "Stays", 20, 90), ("new", "p2", "Stays", now + 99, 20)]
    write_version_1(tmp_path / "data", [samples.record(*each, ack=ack if each[0] == "old" else None) for each in hits])
    (tmp_path / "data/raw").mkdir()
    for name, modified in (("headstream-old.mcap", 10), ("headstream-new.mcap", now + 99), ("mine.mcap", 10)):
        (tmp_path / "data/raw" / name).touch()
        os.utime(tmp_path / "data/raw" / name, (modified, modified))
    site = Site.load(write_site(tmp_path, [{"id": "p2", "athlete": "Stays"}]))
    with edit_roster(site) as editor:
        left, stays = editor.roster.athletes
        editor.change(SaveAthlete(athlete=left.model_copy(update={"active": False})))
        editor.change(SaveSession(id="s", name="Cup", start=5, end=15, line_up=[left.id]))
        for state in ("under_assessment", "removed"):
            editor.change(Assess(athlete_id=stays.id, state=state))
    store = Store(site.data_dir)
    await expire(time.time() + 1, store)
    assert not holding(site.data_dir, "old note", "Left")
    await store.close()
    with read_store(site.data_dir) as kept:
        assert [(each.id, each.athlete) for each in kept.selected().records()] == [("open", "Stays"), ("new", "Stays")]
        assert ([each.state for each in kept.selected().assessments()], kept.roster.sessions) == (["removed"], ())
    assert sorted(path.name for path in (tmp_path / "data/raw").iterdir()) == ["headstream-new.mcap", "mine.mcap"]
