"""Real processes are killed and real disks fill up. Every impact is delivered, and none under two ids."""

import os
import shlex
import subprocess
import time
from pathlib import Path

import pytest

from firmware_bridge.wire.emulator import DeviceStatus
from firmware_bridge.wire.frames import encode_frame
from tests.support.athlete import Athlete, SerialLead, burst
from tests.support.brokers import Listener, mosquitto, nats_cluster
from tests.support.history import read_history
from tests.support.needs import private_mounts, program
from tests.support.processes import Serve, wait_for, write_site


def assert_delivered(listener, count, rig=None):
    impacts, alerts = listener.wait("impact", count, rig), listener.wait("alert", count, rig)
    assert len(impacts) == len({(each["rig"], each["sample"]) for each in impacts}) == count
    assert {each["id"] for each in alerts} == {each["id"] for each in impacts}


def wait_for_port(service, lead):
    """Opening a serial port discards what was sent before."""
    descriptors = Path(f"/proc/{service.process.pid}/fd")
    wait_for(lambda: any(os.path.realpath(each) == lead.entry["port"] for each in descriptors.iterdir()), "the port")
    lead.athlete.stand(0.4)


def stored_impacts(folder):
    return [record.id for record in read_history(folder / "data") if record.impact]


def test_the_broker_is_killed_and_restarted(broker, tmp_path):
    with SerialLead() as lead:
        site = write_site(tmp_path, [lead.entry, "p1"], broker={"url": broker.url})
        with Listener(broker.port) as listener, Serve(site).wait_online() as service:
            wait_for_port(service, lead)
            lead.athlete.take_hit()
            listener.wait("impact")
            broker.kill()
            lead.athlete.take_hit()
            wait_for(lambda: len(stored_impacts(tmp_path)) == 2, "work to go on without the broker")
            listener.deliveries = [each for each in listener.deliveries if "/worker/" not in each.topic]
            broker.start()
            assert_delivered(listener, 2)

            listener.wait_status("wired", lambda status: len(status["open_alerts"]) == 2)
            wait_for(lambda: listener.messages("worker") and listener.messages("worker")[-1]["online"], "the worker")
            Athlete.on_mqtt(listener, "p1").take_hit()
            assert_delivered(listener, 3)
            assert service.output.count("WARNING") == 1


def test_the_service_is_killed_while_the_broker_is_away(broker, tmp_path):
    broker.kill()
    with SerialLead() as lead:
        site = write_site(tmp_path, [lead.entry], broker={"url": broker.url})
        with Serve(site).wait_started() as service:
            wait_for_port(service, lead)
            for _ in range(3):
                lead.athlete.take_hit()
            wait_for(lambda: len(stored_impacts(tmp_path)) == 3, "the store")
            service.kill()
        broker.start()
        with Listener(broker.port) as listener, Serve(site):
            assert_delivered(listener, 3)
            assert list(listener.by_id("impact")) == stored_impacts(tmp_path)
            assert listener.wait_status("wired")["open_alerts"] == stored_impacts(tmp_path)


def test_the_hosts_clock_is_stepped(tmp_path):
    library = subprocess.check_output([program("faketime"), "-m", "now", "printenv", "LD_PRELOAD"], text=True).strip()
    step = tmp_path / "step"
    step.write_text("+0")
    faked = {
        "LD_PRELOAD": library,
        "FAKETIME_TIMESTAMP_FILE": str(step),
        "FAKETIME_CACHE_DURATION": "1",
        "DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }
    with mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        site = write_site(tmp_path, ["p1"], broker={"url": broker.url})
        with Serve(site, env=faked).wait_online() as service:
            athlete = Athlete.on_mqtt(listener, "p1")
            for count, (seconds, logged) in enumerate([(0, "online"), (-3600, "by -3"), (7200, "by +1")], 1):
                step.with_suffix(".new").write_text(f"{seconds:+}")
                step.with_suffix(".new").replace(step)
                service.wait_output(logged)
                athlete.take_hit()
                assert listener.wait("alert", count)[-1]["time"] == pytest.approx(time.time() + seconds, abs=120)
            assert_delivered(listener, 3)
            listener.wait_status("p1", lambda status: status["state"] == "silent" and status["frames"] == 72)


def on_small_disk(folder, setup=""):
    """A prefix that gives the command a disk of 2 MB at `folder`."""
    folder.mkdir(exist_ok=True)
    script = f'mount -t tmpfs -o size=2m tmpfs {shlex.quote(str(folder))} && {setup or ":"} && exec "$@"'
    return [*private_mounts(), "sh", "-c", script, "sh"]


def test_the_disk_fills_up_and_is_freed(tmp_path):
    with (
        mosquitto(tmp_path) as broker,
        Listener(broker.port) as listener,
        Listener(broker.port, ["headstream/rig/p1/receipt"]) as device,
    ):
        site = write_site(tmp_path, ["p1"], broker={"url": broker.url})
        with Serve(site, prefix=on_small_disk(tmp_path / "data")).wait_online() as service:
            disk = Path(f"/proc/{service.process.pid}/root{tmp_path}/data")
            with pytest.raises(OSError, match="No space"):
                (disk / "ballast").write_bytes(bytes(4 * 2**20))
            Athlete.on_mqtt(listener, "p1").take_hit()
            assert_delivered(listener, 1)
            for frame in burst(DeviceStatus()):
                device.publish("headstream/rig/p1/raw", encode_frame(frame))
            assert_delivered(listener, 2)
            faults = {"store_fault", "recording_fault"}
            listener.wait_status("p1", lambda status: faults <= {*status["flags"]} and len(status["open_alerts"]) == 2)
            wait_for(lambda: "full" in " ".join(listener.messages("worker")[-1]["problems"]), "the cause")
            assert not device.deliveries

            (disk / "ballast").unlink()
            wait_for(lambda: device.deliveries, "a receipt")
            listener.wait_status("p1", lambda status: "store_fault" not in status["flags"])
            for file in disk.glob("impacts.sqlite3*"):
                (tmp_path / "data" / file.name).write_bytes(file.read_bytes())
            assert stored_impacts(tmp_path) == list(listener.by_id("impact"))


def test_a_read_only_disk_stops_no_alert_and_hides_no_open_one(tmp_path):
    with mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        site = write_site(tmp_path, ["p1"], broker={"url": broker.url})
        with Serve(site).wait_online():
            Athlete.on_mqtt(listener, "p1").take_hit()
            listener.wait("impact")
        data = (tmp_path / "data").rename(tmp_path / "earlier").with_name("data")
        setup = f"cp {tmp_path}/earlier/impacts.sqlite3 {data} && mount -o remount,ro {data}"
        with Serve(site, prefix=on_small_disk(data, setup)).wait_online():
            Athlete.on_mqtt(listener, "p1").take_hit()
            listener.wait("impact", 2)
            status = listener.wait_status("p1", lambda status: len(status["open_alerts"]) == 2)
            assert "store_fault" in status["flags"]


def test_two_shards_on_a_cluster_go_on_after_a_node_stops(tmp_path):
    rigs = ["p1", "p2", "p3", "p4"]
    nodes = nats_cluster(tmp_path)
    site = write_site(tmp_path, rigs, broker={"url": [node.url for node in nodes]})
    with nodes[0], nodes[1], nodes[2], Serve(site, "--shard", "1/2") as one, Serve(site, "--shard", "2/2") as two:
        one.wait_online(), two.wait_online()
        # At QoS 0 the listener needs nothing of the cluster's store, whose leader may be the node that stops.
        with Listener(nodes[2].port, qos=0) as listener:

            def frames_out(rig):
                return lambda frame: listener.publish(f"headstream/rig/{rig}/raw", encode_frame(frame), qos=0)

            athletes = [Athlete(frames_out(rig)) for rig in rigs]
            for athlete in athletes:
                athlete.take_hit()
            assert_delivered(listener, 4)
            workers = [listener.wait_status(rig)["worker"] for rig in rigs]
            assert workers[0] == workers[2] != workers[1] == workers[3]

            nodes[0].kill()
            unsettled_at, losses = time.time(), None

            def settled():
                """While the cluster elects a leader it holds statuses back and drops links, with their QoS 0 frames."""
                nonlocal unsettled_at, losses
                for athlete in athletes:
                    athlete.stand(0.04)
                time.sleep(0.02)
                latest = {status["rig"]: status for status in listener.messages("status")}.values()
                before, losses = losses, [status["lost_samples"] for status in latest]
                fresh = all(status["time"] > time.time() - 2.5 and status["state"] == "streaming" for status in latest)
                if not fresh or losses != before:
                    unsettled_at = time.time()
                return time.time() > unsettled_at + 6

            wait_for(settled, "every rig's frames to get through again", 120)
            for athlete in athletes:
                athlete.take_hit()
            assert_delivered(listener, 8)
    assert len(stored_impacts(tmp_path)) == 8
