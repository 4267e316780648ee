"""The MQTT link against a real broker."""

import asyncio
import signal
import socket
import time
from contextlib import asynccontextmanager

import pytest

from firmware_bridge.links.mqtt import MqttLink
from firmware_bridge.links.mqtt.aiomqtt_connection import AiomqttConnection
from schemas import platform
from schemas.endpoint import Endpoint
from tests.support.brokers import Listener, embedded, mosquitto


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path, extra="max_queued_messages 0\n") as started:
        yield started


@asynccontextmanager
async def linked(broker, **options):
    link = MqttLink([Endpoint.parse(broker.url)], "test", **options)
    task = asyncio.create_task(link.run())
    await link.wait_connected()
    yield link
    task.cancel()
    await asyncio.wait([task])


def hurry(monkeypatch):
    for name, seconds in {"_TICK_S": 0.05, "PING_S": 0.1, "TIMEOUT_S": 0.5}.items():
        monkeypatch.setattr(f"firmware_bridge.links.mqtt.link.{name}", seconds)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


@pytest.mark.parametrize(("lossy", "qos"), [(True, 0), (False, 0), (False, 1)])
async def test_messages_of_any_size_arrive_whole_and_in_order(broker, lossy, qos):
    sizes = [0, 1, 127, 128, *[300] * 200, 16_384, 65_536, 5, 1_000_000, 7]
    sent, heard = [(f"t/é{n}", bytes([n]) * size, False) for n, size in enumerate(sizes)], []
    async with (
        linked(broker, subscriptions={"t/#": qos}, on_message=lambda *message: heard.append(message)),
        linked(broker, lossy=lossy) as sender,
    ):
        for topic, payload, _ in sent:
            await sender.publish(topic, payload, qos)
        await until(lambda: len(heard) == len(sent))
    assert heard == sent


async def test_what_was_offered_just_before_leaving_is_sent_and_retained_is_told_apart(broker):
    heard = []
    async with linked(broker) as sender:
        assert sender.offer("t/a", b"one", retain=True)
        assert sender.offer("t/b", b"two", retain=True)
    async with linked(broker, subscriptions={"t/#": 0}, on_message=lambda *message: heard.append(message)):
        await until(lambda: len(heard) == 2)
    assert sorted(heard) == [("t/a", b"one", True), ("t/b", b"two", True)]


@pytest.mark.parametrize("lossy", [True, False])
async def test_offers_are_refused_while_the_broker_stalls_and_taken_again_after(broker, lossy):
    async with linked(broker, lossy=lossy) as link:
        broker.process.send_signal(signal.SIGSTOP)
        taken = sum(link.offer("t", bytes(1000)) for _ in range(100_000))
        broker.process.send_signal(signal.SIGCONT)
        assert 0 < taken < 50_000
        await until(lambda: link.offer("t", b""))


async def test_a_subscriber_that_is_held_up_past_its_pings_misses_nothing(tmp_path, monkeypatch):
    hurry(monkeypatch)
    heard = []
    with embedded(tmp_path) as broker, Listener(broker.port, []) as device:
        async with linked(broker, subscriptions={"t": 0}, on_message=lambda _, payload, __: heard.append(payload)):
            time.sleep(1)
            device.publish("t", b"frame").wait_for_publish()
            await until(lambda: heard)
    assert heard == [b"frame"]


@pytest.mark.parametrize("new_loop", [asyncio.SelectorEventLoop, platform.new_event_loop])
@pytest.mark.parametrize("turns", range(3))
def test_a_broker_that_goes_within_a_turn_of_a_publish_leaves_no_traceback(new_loop, turns, caplog):
    async def connack(server):
        loop = asyncio.get_running_loop()
        client, _ = await loop.sock_accept(server)
        await loop.sock_recv(client, 1000)
        client.send(b"\x20\x02\x00\x00")
        return client

    async def publish_as_it_goes(server):
        accepted = asyncio.create_task(connack(server))
        connection = AiomqttConnection(Endpoint(*server.getsockname()), lambda *_: None)
        async with connection.opened():
            with await accepted:
                connection.offer("t", [b"one"], retain=False)
                for _ in range(turns):
                    await asyncio.sleep(0)
            return await connection.ended

    with socket.create_server(("127.0.0.1", 0)) as server, asyncio.Runner(loop_factory=new_loop) as runner:
        server.setblocking(False)
        assert runner.run(publish_as_it_goes(server)) == "the broker closed the connection"
    assert caplog.text == ""


async def test_a_broker_that_stops_answering_pings_is_given_up(broker, monkeypatch):
    hurry(monkeypatch)
    async with linked(broker) as link:
        broker.process.send_signal(signal.SIGSTOP)
        await until(lambda: not link.connected)
        assert link.send("t", b"alert").result() is False


async def test_a_message_in_flight_when_the_broker_dies_is_not_acknowledged(broker):
    async with linked(broker) as link:
        broker.process.send_signal(signal.SIGSTOP)
        sent = link.send("t", b"alert")
        broker.kill()
        assert not await sent
        broker.start()
        await until(lambda: link.connected)
        assert await link.send("t", b"alert")
