"""Receipts and confirmations hold when real processes are killed."""

import sqlite3
import time
from contextlib import closing

import pytest

from firmware_bridge.wire.emulator import DeviceStatus
from firmware_bridge.wire.frames import encode_frame
from firmware_bridge.wire.receipts import decode_receipt
from streamer.live.coverage import NOT_RUNNING
from streamer.store.database import FILE_NAME
from tests.support.athlete import Athlete, burst
from tests.support.brokers import Listener, mosquitto
from tests.support.history import history
from tests.support.processes import Serve, wait_for, write_site


def publish(client, rig, frames):
    """Returns once the broker has confirmed them all."""
    for sent in [client.publish(f"headstream/rig/{rig}/raw", encode_frame(frame)) for frame in frames]:
        sent.wait_for_publish(60)


def whole_impacts(listener, rig, count):
    def found():
        impacts = list(listener.by_id("impact", rig).values())
        return len(impacts) >= count and not any("truncated" in each["flags"] for each in impacts) and impacts

    impacts = wait_for(found, f"{count} whole impacts")
    assert listener.by_id("alert", rig).keys() == {each["id"] for each in impacts}
    return sorted(impacts, key=lambda each: each["sample"])


def test_version_1_frames_at_qos_1_lose_no_hit_to_kill_9_or_a_clean_restart_of_the_broker(broker, tmp_path):
    site, frames = write_site(tmp_path, ["p1"], broker={"url": broker.url}), []
    athlete = Athlete(frames.append)
    for peak_g in (90, 100, 110, 120):
        athlete.take_hit(peak_g)
    with Listener(broker.port) as listener:
        with Serve(site).wait_online() as service:
            # The second hit is in frame 29, so the kill falls inside its window.
            publish(listener, "p1", frames[:31])
            listener.wait("alert", 2)
            service.kill()
        publish(listener, "p1", frames[31:54])
        broker.stop()
        broker.start()
        with Listener(broker.port) as later:
            publish(later, "p1", frames[54:])
            wait_for(listener.client.is_connected)
            with Serve(site):
                impacts = whole_impacts(listener, "p1", 4)
                assert [each["peak_linear_g"] for each in impacts] == pytest.approx([90, 100, 110, 120], rel=0.05)


def test_a_receipt_waits_for_the_disk_and_holds_through_kill_9(tmp_path):
    frames = burst(DeviceStatus(worn=True, battery_percent=61, temperature_c=36.5))
    loudest = max(frames, key=lambda frame: abs(frame.counts).max())
    with (
        mosquitto(tmp_path) as broker,
        Listener(broker.port) as listener,
        Listener(broker.port, ["headstream/rig/p1/receipt"]) as device,
    ):

        def have_receipts(*frames):
            receipts = [decode_receipt(each.payload) for each in list(device.deliveries)]
            return all(any(receipt.covers(frame) for receipt in receipts) for frame in frames)

        site = write_site(tmp_path, ["p1"], broker={"url": broker.url})
        with Serve(site).wait_online() as service:
            early = frames[: frames.index(loudest) + 2]
            with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME, timeout=60)) as lock:
                lock.execute("BEGIN IMMEDIATE")
                publish(device, "p1", early)
                (alert,) = listener.wait("alert")
                status = listener.wait_status("p1", lambda status: "store_fault" in status["flags"])
                assert (status["worn"], status["battery_percent"], status["temperature_c"]) == (True, 61, 36.5)
                assert not device.deliveries
            wait_for(lambda: have_receipts(*early), "the receipts")
            listener.publish("headstream/rig/p1/ack", {"v": 1, "id": alert["id"], "by": "medic"})
            wait_for(lambda: any(page.acks for page in history(broker.port)), "the acknowledgement")
            service.kill()
        killed = time.time()

        with Serve(site).wait_online():
            publish(device, "p1", frames[len(early) :][::-1])
            (impact,) = whole_impacts(listener, "p1", 1)
            assert (impact["id"], impact["revision"]) == (alert["id"], 1)
            assert impact["peak_linear_g"] == pytest.approx(100, rel=0.05)
            wait_for(lambda: have_receipts(*frames), "the other receipts")
            device.deliveries.clear()
            publish(device, "p1", frames)
            wait_for(lambda: have_receipts(*frames), "the receipts again")
            status = listener.wait_status("p1", lambda status: status["frames"] == 2 * len(frames) - len(early))
            assert status["open_alerts"] == []
            spans = [span for page in history(broker.port) for span in page.unmonitored]
            assert any(span.cause == NOT_RUNNING and span.start < killed < span.end for span in spans)
