"""A real service on a real broker, as medics and their devices use it."""

import signal

from schemas import topics
from schemas.messages import HistoryPage, Review
from schemas.roster import Athlete
from schemas.roster_changes import (
    Adopt,
    Assess,
    Assign,
    Disown,
    EndSession,
    ImportRoster,
    ReviewImpact,
    SaveAthlete,
    SaveSession,
    StartSession,
)
from tests.support import samples
from tests.support.brokers import Listener, mosquitto
from tests.support.history import read_history
from tests.support.in_process import headstream
from tests.support.medic import Medic
from tests.support.needs import free_port
from tests.support.processes import Serve, wait_for, write_site
from tests.support.sideline import Devices, fill_store

SHEET = b"id,name,number,rig,linear_g\na,Athlete A,7,p1,\nb,Athlete B,8,,30\n"


def newest(medic, kind, impact_id):
    return max((each for each in medic.messages(kind) if each["id"] == impact_id), key=lambda each: each["revision"])


def history(medic):
    topic = topics.history_reply(medic.token)
    before = len(medic.heard(topic, HistoryPage))
    medic.publish(topics.HISTORY_REQUEST, {"v": 1, "token": medic.token})
    wait_for(lambda: any(page.last for page in medic.heard(topic, HistoryPage)[before:]), "the history")
    return medic.heard(topic, HistoryPage)[before:]


def test_every_hit_of_a_match_is_with_whoever_wore_the_rig(tmp_path):
    port = free_port()
    site = write_site(tmp_path, ["p1"], broker={"port": port, "json_mirror": True})
    with (
        Serve(site).wait_online(),
        Medic(port) as medic,
        Listener(port, ["headstream/roster", "headstream/history/#", "headstream-json/#"], qos=0) as viewer,
        Devices(port, ["p1", "spare"]) as devices,
    ):
        assert medic.change(ImportRoster(file_name="club.csv", content=SHEET)).text.startswith("Athletes: 2 added")
        assert medic.change(SaveSession(id="cup", name="Cup", line_up=["a", "b"])).done
        assert medic.change(StartSession(id="cup")).done
        medic.wait_status("p1", lambda status: status["state"] == "streaming" and status.get("athlete_id") == "a")
        devices.strike("p1")
        (first,) = medic.wait("alert")
        assert (first["athlete"], first["athlete_id"]) == ("Athlete A", "a")
        medic.wait("impact")
        assert medic.change(Assess(athlete_id="a", state="removed", note="dizzy", impact_id=first["id"])).done
        assert [(each.state, each.by) for each in medic.assessments] == [("removed", "medic")]

        # Out of reach, the rig takes a hit that would be an alert by its next wearer's level.
        devices.held["p1"] = burst = []
        devices.strike("p1", peak_g=50, peak_rad_s=3)
        wait_for(lambda: len(burst) > 40, "the burst")
        del devices.held["p1"]

        status = medic.wait_worker(lambda status: status["unlisted_rigs"] == ["spare"])
        assert "spare" in status["problems"][0]
        assert medic.change(Adopt(rig="spare", athlete_id="a")).done
        assert medic.roster.rigs_of("a") == ["spare"]
        medic.wait_worker(lambda status: status["rigs"] == ["p1", "spare"] and not status["problems"])
        medic.wait_status("spare", lambda status: status["state"] == "streaming")
        headstream(f"assign {site} p1 'athlete b'")
        medic.wait_status("p1", lambda status: status["athlete"] == "Athlete B")
        devices.strike("p1", "spare", peak_g=50, peak_rad_s=3)
        mild = {each["rig"]: each for each in medic.wait("impact", 3)[1:]}
        assert {rig: (each["athlete_id"], each["alert"]) for rig, each in mild.items()} == {
            "p1": ("b", True),  # by this athlete's own level
            "spare": ("a", False),
        }
        assert newest(medic, "alert", first["id"]) == first
        devices.send_late("p1", burst)
        late = medic.wait("impact", 4)[3]
        assert (late["rig"], late["athlete"], late["alert"]) == ("p1", "Athlete A", False)

        # The first hit turns out to have been the other's, after it was acknowledged.
        medic.publish(topics.rig("p1", "ack"), {"v": 1, "id": first["id"], "by": "medic"})
        medic.wait_status("p1", lambda status: first["id"] not in status["open_alerts"])
        outcome = medic.change(Assign(rig="p1", athlete_id="b", start=first["time"] - 0.02, end=first["time"] + 0.02))
        assert "1 impact changed athlete" in outcome.text
        wait_for(lambda: all(newest(medic, kind, first["id"])["athlete_id"] == "b" for kind in ("alert", "impact")))
        assert newest(medic, "alert", first["id"])["revision"] == 1

        assert medic.change(ReviewImpact(impact_id=mild["spare"]["id"], verdict="false")).done
        assert [each.verdict for each in medic.heard(topics.rig("spare", "review"), Review)] == ["false"]
        assert medic.change(SaveAthlete(athlete=Athlete(id="b", name="Athlete C"))).done
        assert medic.change(EndSession(id="cup")).done
        answer = medic.ask({"session_id": "cup"}, totals=["athlete"], limit=10, order="oldest", assessments=True)
        assert {each.key: (each.impacts, each.false_impacts) for each in answer.totals["athlete"]} == {
            "a": (1, 1),
            "b": (2, 0),
        }
        assert (answer.count, answer.records[0].impact.athlete, answer.records[0].ack.by) == (4, "Athlete C", "medic")
        assert [each.note for each in answer.assessments] == ["dizzy"]
        assert medic.messages("status", "p1")[-1]["open_alerts"] == [mild["p1"]["id"]]

        assert medic.change(Disown(rig="spare")).done
        medic.wait_status("spare", lambda status: status["problems"] == ["This rig is no longer served."])
        assert [review.rig for page in history(medic) for review in page.reviews] == ["spare"]
        wait_for(lambda: any(each.topic.endswith("json/rig/spare/review") for each in viewer.deliveries))
        assert not [each.topic for each in viewer.deliveries if b"dizzy" in each.payload or b"removed" in each.payload]


def test_the_site_file_is_followed_and_a_mistake_in_it_changes_nothing(tmp_path):
    port = free_port()

    def write(*rigs, **tables):
        return write_site(tmp_path, rigs, broker={"port": port}, retention_days=30, **tables)

    def problem(words):
        return medic.wait_worker(lambda status: any(words in each for each in status["problems"]))

    site = write({"id": "p1", "athlete": "Athlete A"}, {"id": "p2", "athlete": "Athlete B"})
    fill_store(tmp_path / "data", [samples.record("long ago", peak_g=20, samples=3)])
    with Serve(site).wait_online() as service, Medic(port) as medic, Devices(port, ["p1", "p2"]) as devices:
        wait_for(lambda: not list(read_history(tmp_path / "data")), "the retention period to take effect")
        medic.wait_status("p2", lambda status: status["state"] == "streaming")
        devices.strike("p2")
        (alert,) = medic.wait("alert")
        frames = medic.wait_status("p1", lambda status: status["frames"] > 10)["frames"]
        site.write_text(site.read_text() + "\n[[rigs]]\nid = ")
        assert problem("the last good one stays in force")["rigs"] == ["p1", "p2"]

        write({"id": "p1", "athlete": "Athlete C"}, "p3", alerts={"linear_g": 30}, method="ao")
        assert problem("Restart the service for the changes to method")["rigs"] == ["p1", "p3"]
        assert medic.wait_status("p1", lambda status: status["athlete"] == "Athlete C")["frames"] > frames
        devices.strike("p1", peak_g=50, peak_rad_s=3)
        assert medic.wait("alert", 2)[1]["levels"]["linear_g"] == 30
        assert medic.wait("impact", 2)[1]["processing"]["method"] == "fused"

        # An alert outlives its rig.
        assert {each.athlete for page in history(medic) for each in page.alerts if each.rig == "p2"} == {"Athlete B"}
        medic.publish(topics.rig("p2", "ack"), {"v": 1, "id": alert["id"], "by": "medic"})
        wait_for(lambda: next(read_history(tmp_path / "data")).ack, "the acknowledgement")

        readings = service.output.count("was read again")
        service.process.send_signal(signal.SIGHUP)
        wait_for(lambda: service.output.count("was read again") > readings, "the reload")


def test_shards_on_one_store_make_a_change_once(tmp_path):
    with mosquitto(tmp_path) as broker:
        site = write_site(tmp_path, [{"id": "p1", "athlete": "Athlete A"}, "p2"], broker={"url": broker.url})
        with (
            Serve(site, "--shard", "1/2") as one,
            Serve(site, "--shard", "2/2") as other,
            Medic(broker.port) as medic,
        ):
            one.wait_online(), other.wait_online()
            (athlete,) = medic.roster.athletes
            for _ in range(2):
                medic.change(Assess(athlete_id=athlete.id, state="referred"), "once")
            wait_for(lambda: len(medic.outcomes("once")) == 4, "both workers' outcomes")
            assert len({each.pack() for each in medic.outcomes("once")}) == 1
            assert len(medic.ask(assessments=True).assessments) == 1
            assert medic.change(Assign(rig="p2", athlete_id=athlete.id)).done
            medic.wait_status("p1", lambda status: status["athlete"] == "p1")
            medic.wait_status("p2", lambda status: status["athlete"] == "Athlete A")

            medic.publish(topics.CHANGE, {"id": "odd", "token": medic.token, "by": "", "action": {"do": "assign"}})
            refusal = wait_for(lambda: medic.outcomes("odd"), "a refusal")[0]
            assert not refusal.done
            assert "rig: Field required" in refusal.text
