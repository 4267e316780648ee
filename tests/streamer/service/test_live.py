"""What a subscriber sees of a service that is in good health."""

import json
import stat
import time
import urllib.request

import msgpack
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.athlete import Athlete
from tests.support.brokers import Listener, mosquitto
from tests.support.history import history, read_history
from tests.support.needs import free_port
from tests.support.processes import Command, Serve, wait_for, write_site
from tests.support.sideline import Devices

KEYS = {
    "motion": "rig time sample orientation angular_velocity_rad_s angular_accel_rad_s2 linear_g flags"
    " angular_velocity_sd_rad_s tilt_sd_deg",
    "alert": "id rig athlete time sample reasons linear_g angular_accel_rad_s2 flags",
    "impact": "id rig athlete time sample peak_linear_g peak_angular_accel_rad_s2 peak_angular_velocity_rad_s"
    " direction location criteria alert flags waveform",
    "status": "rig athlete worker time state rate_hz frames bad_frames lost_samples open_alerts flags",
    "worker": "online version",
}


def test_a_hit_from_frame_to_acknowledgement_and_across_a_restart(broker, tmp_path):
    rigs = [{"id": "p1", "athlete": "Zoë"}, {"id": "p2", "alerts": {"linear_g": 30}}]
    site = write_site(tmp_path, rigs, broker={"url": broker.url})
    with Listener(broker.port) as listener:
        with Serve(site).wait_online() as service:
            first, second = (Athlete.on_mqtt(listener, rig) for rig in ("p1", "p2"))
            sent = time.time()
            first.take_hit(100)
            first.take_hit(40)
            second.take_hit(40)
            listener.wait("impact", 3)
            hard, soft = listener.by_id("impact", "p1").values()
            (alert,) = listener.messages("alert", "p1")
            assert (alert["id"], alert["athlete"], hard["alert"], soft["alert"]) == (hard["id"], "Zoë", True, False)
            assert hard["peak_linear_g"] == pytest.approx(100, rel=0.05)
            assert sent - 3 < alert["time"] < time.time() + 3
            (other,) = listener.messages("alert", "p2")

            listener.wait_status("p1", lambda status: status["open_alerts"] == [alert["id"]])
            status = listener.wait_status("p1", lambda status: status["state"] == "silent" and status["frames"])
            assert (status["frames"], status["bad_frames"], status["lost_samples"]) == (48, 0, 0)
            for kind, keys in KEYS.items():
                assert listener.messages(kind)[0].keys() >= {"v", *keys.split()}
            assert {each.qos for each in listener.deliveries if each.topic.endswith(("alert", "impact"))} == {1}

            listener.wait_status("p2", lambda status: status["open_alerts"] == [other["id"]])
            listener.publish("headstream/rig/p2/ack", {"v": 1, "id": other["id"], "by": "medic", "note": ""})
            listener.wait_status("p2", lambda status: status["frames"] and not status["open_alerts"])
            listener.publish("headstream/rig/p2/ack", {"v": 1, "id": other["id"], "by": "later", "note": "fit"})
            wait_for(lambda: any(each.ack and each.ack.note for each in read_history(tmp_path / "data")), "the note")
            service.kill()
            wait_for(lambda: not listener.messages("worker")[-1]["online"], "the last will")

        with Listener(broker.port) as late, Serve(site).wait_online():
            assert late.wait_status("p1", lambda status: not status["frames"])["open_alerts"] == [alert["id"]]
            assert late.wait_status("p2", lambda status: not status["frames"])["open_alerts"] == []
            pages = history(broker.port)
            assert [page.page for page in pages] == list(range(len(pages)))
            assert {each.id for page in pages for each in page.summaries} == listener.by_id("impact").keys()
            assert [(ack.by, ack.note) for page in pages for ack in page.acks] == [("medic", "fit")]
            (whole,) = (each for page in history(broker.port, id=hard["id"], waveforms=True) for each in page.impacts)
            assert msgpack.unpackb(whole.pack()) == hard
            Athlete.on_mqtt(late, "p2").take_hit()
            (new,) = late.wait("impact")
            assert list(late.by_id("alert")) == [new["id"]] != [other["id"]]

    for path in [tmp_path / "data", *(tmp_path / "data").rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path


def test_an_open_impact_is_finished_by_silence_and_by_sigterm(broker, tmp_path):
    site = write_site(tmp_path, ["p1", "p2"], broker={"url": broker.url})
    with Listener(broker.port) as listener, Serve(site).wait_online() as service:
        Athlete.on_mqtt(listener, "p1").take_hit(then_s=0.04)
        assert "truncated" in listener.wait("impact", rig="p1")[0]["flags"]

        athlete = Athlete.on_mqtt(listener, "p2")
        athlete.take_hit(then_s=0.04)
        # A sample now and then keeps silence from closing this window, so that only the signal can.
        with athlete.trickling():
            (alert,) = listener.wait("alert", rig="p2")
            assert service.stop() == 0
        (impact,) = listener.wait("impact", rig="p2")
        assert impact["id"] == alert["id"]
        assert "truncated" in impact["flags"]
        wait_for(lambda: not listener.messages("worker")[-1]["online"], "the worker to sign off")
        assert listener.messages("status", "p2")[-1]["state"] == "silent"
    assert [bool(record.alert and record.impact) for record in read_history(tmp_path / "data")] == [True, True]
    assert "Traceback" not in service.output


def test_sigterm_leaves_no_rig_of_a_large_squad_shown_as_streaming(tmp_path):
    rigs = [f"p{number}" for number in range(40)]
    topics = ["headstream/rig/+/status", "headstream/worker/+/status"]
    with mosquitto(tmp_path) as broker, Listener(broker.port, topics) as listener:
        site = write_site(tmp_path, rigs, broker={"url": broker.url})
        with Serve(site).wait_online() as service, Devices(broker.port, rigs):
            for rig in rigs:
                listener.wait_status(rig, lambda status: status["state"] == "streaming")
            assert service.stop() == 0
        wait_for(lambda: not listener.messages("worker")[-1]["online"], "the worker to sign off")
        assert {listener.messages("status", rig)[-1]["state"] for rig in rigs} == {"silent"}


def test_the_mirror_the_metrics_and_watch_tell_the_same(tmp_path):
    port = free_port()
    with mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        site = write_site(tmp_path, ["p1"], broker={"url": broker.url, "json_mirror": True}, metrics={"port": port})
        with (
            Serve(site) as service,
            Listener(broker.port, ["headstream-json/#"]) as mirror,
            Command("watch", "--broker", broker.url) as plain,
            Command("watch", "--broker", broker.url, "--json") as as_json,
        ):
            for each in (service, plain, as_json):
                each.wait_output("online")
            Athlete.on_mqtt(listener, "p1").take_hit()
            (impact,), (alert,) = listener.wait("impact"), listener.wait("alert")

            def mirrored():
                return {each.topic.rpartition("/")[2]: json.loads(each.payload) for each in list(mirror.deliveries)}

            wait_for(lambda: mirrored().keys() == {"alert", "impact", "motion", "status"}, "the mirror")
            assert (mirrored()["alert"], mirrored()["impact"]) == (alert, impact)
            plain.wait_output("ALERT  p1").wait_output(f"({impact['id']})")
            as_json.wait_output(json.dumps({"topic": "headstream/rig/p1/alert"} | alert))

            listener.wait_status("p1", lambda status: status["frames"] == 24)
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
                families = text_string_to_metric_families(answer.read().decode())
            values = {sample.name: sample.value for family in families for sample in family.samples}
            assert values["headstream_frames_total"] == 24
            assert values["headstream_alert_latency_seconds_count"] == values["headstream_open_alerts"] == 1
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/health") as answer:
                assert json.load(answer)["online"]

            broker.kill()
            plain.wait_output("THE BROKER IS LOST")
            service.wait_output("trying again")
            with pytest.raises(urllib.error.HTTPError, match="503"):
                urllib.request.urlopen(f"http://127.0.0.1:{port}/health")
