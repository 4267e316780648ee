"""A rig's intake against both brokers."""

import asyncio
import socket
import time
from contextlib import asynccontextmanager
from itertools import pairwise

import pytest

from firmware_bridge.links.mqtt import RawIntake, session_key
from firmware_bridge.wire.frames import MAX_FRAME_BYTES
from schemas.endpoint import Endpoint
from tests.firmware_bridge.links.mqtt.test_mqtt import until
from tests.support.brokers import Listener, embedded, mosquitto

RAW = "headstream/rig/p1/raw"


@pytest.fixture(params=[mosquitto, embedded])
def broker(request, tmp_path):
    with request.param(tmp_path) as started:
        yield started


@asynccontextmanager
async def taking(broker, on_payload=None):
    """Yields the intake, and what acknowledges each payload that has come."""
    came = {}
    intake = RawIntake([Endpoint.parse(broker.url)], "p1", on_payload or came.__setitem__, session="key")
    task = asyncio.create_task(intake.run())
    await intake.wait_connected()
    yield intake, came
    task.cancel()
    await asyncio.wait([task])


def publish(broker, *payloads, **options):
    with Listener(broker.port, []) as device:
        for payload in payloads:
            device.publish(RAW, payload, **options).wait_for_publish()


async def test_frames_come_again_until_they_or_a_later_one_are_acknowledged(broker):
    async with taking(broker) as (intake, came):
        publish(broker, b"1", b"2", b"3", b"4")
        await until(lambda: len(came) == 4)
        for payload in (b"2", b"2", b"1"):
            came[payload]()
        assert await intake.send("t", b"the broker has read the PUBACKs")
    publish(broker, b"5")
    async with taking(broker) as (_, again):
        came[b"3"]()
        await until(lambda: {b"3", b"4", b"5"} <= again.keys())
    assert len(again) == 3


async def test_frames_wait_through_a_clean_restart_of_the_broker(broker):
    async with taking(broker) as (_, came):
        publish(broker, b"in flight")
        await until(lambda: came)
    waiting = [b"%d" % number for number in range(1500)]
    publish(broker, *waiting)
    broker.stop()
    broker.start()
    came = set()
    async with taking(broker, lambda payload, acknowledge: (came.add(payload), acknowledge())):
        await until(lambda: came == {b"in flight", *waiting})


async def test_retained_frames_are_dropped_large_ones_cut_and_those_at_qos_0_need_no_puback(broker):
    publish(broker, b"old", retain=True)
    async with taking(broker) as (_, came):
        publish(broker, bytes(2**20), b"new", qos=0)
        await until(lambda: b"new" in came)
    assert came == {bytes(2 * MAX_FRAME_BYTES): None, b"new": None}


@pytest.mark.parametrize("fails", [False, True])
async def test_an_acknowledgement_that_is_dropped_holds_back_no_later_frame(tmp_path, fails):
    came, sent = [], [b"%d" % number for number in range(10)]

    def take(payload, acknowledge):
        came.append(payload)
        if int(payload) % 2:
            acknowledge()
        elif fails:
            raise ValueError

    with mosquitto(tmp_path, extra="max_inflight_messages 2\n") as broker:
        async with taking(broker, take):
            publish(broker, *sent)
            await until(lambda: came == sent)


async def test_a_flood_leaves_the_event_loop_its_turns_and_loses_nothing(tmp_path):
    came, seen_by_turn = [], [0]
    with mosquitto(tmp_path) as broker:
        async with taking(broker, lambda payload, _: came.append(payload)):
            publish(broker, *(sent := [b"%d" % number for number in range(500)]), qos=0)
            async with asyncio.timeout(60):
                while len(came) < len(sent):
                    await asyncio.sleep(0)
                    seen_by_turn.append(len(came))
    assert came == sent
    assert max(after - before for before, after in pairwise(seen_by_turn)) <= 8


async def test_after_a_huge_message_a_rig_leaves_the_event_loop_to_the_others_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("firmware_bridge.links.mqtt.paho_connection.EXCESS_BYTES_PER_S", 1_000_000)
    came_s = []
    with mosquitto(tmp_path) as broker:
        async with taking(broker, lambda *_: came_s.append(time.monotonic())):
            publish(broker, bytes(600_000), bytes(600_000), b"frame")
            await until(lambda: len(came_s) == 3)
    assert min(after - before for before, after in pairwise(came_s)) > 0.4


async def test_a_receipt_reaches_the_device(broker):
    with Listener(broker.port, ["headstream/rig/p1/receipt"]) as device:
        async with taking(broker) as (intake, _):
            assert intake.send_receipt(b"receipt")
            await until(lambda: device.deliveries)
    assert device.deliveries[0].payload == b"receipt"
    assert not intake.send_receipt(b"too late")


def test_a_session_key_is_stable_and_a_sites_own_even_without_a_disk(tmp_path):
    folders = [tmp_path / name for name in ("a", "b", "missing", "missing too")]
    for folder in folders[:2]:
        folder.mkdir()
    keys = [session_key(folder) for folder in folders]
    assert keys == [session_key(folder) for folder in folders]
    assert len(set(keys)) == 4
    assert session_key(folders[0].rename(tmp_path / "moved")) == keys[0]


async def test_a_writer_left_on_its_descriptor_by_a_broken_connection_does_not_spin(tmp_path, monkeypatch):
    loop, calls = asyncio.get_running_loop(), []
    create_connection = socket.create_connection

    def with_stale_writer(*arguments, **options):
        link = create_connection(*arguments, **options)
        loop.call_soon_threadsafe(loop.add_writer, link.fileno(), calls.append, None)
        calls.append("added")
        return link

    monkeypatch.setattr(socket, "create_connection", with_stale_writer)
    with mosquitto(tmp_path) as broker:
        async with taking(broker):
            before = len(calls)
            await asyncio.sleep(0.05)
            assert 0 < before == len(calls)
