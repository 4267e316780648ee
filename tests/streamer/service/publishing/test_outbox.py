import asyncio
import signal
import time
from contextlib import asynccontextmanager

import pytest

from firmware_bridge.links.mqtt import MqttLink
from schemas.endpoint import Endpoint
from streamer.service.processes.broker_config import Account
from streamer.service.publishing import outbox as outbox_module
from streamer.service.publishing.outbox import Outbox
from streamer.store.database import PackedMessage
from streamer.store.store import Store
from tests.firmware_bridge.links.mqtt.test_mqtt import until
from tests.support import samples
from tests.support.brokers import Listener, Uplink, embedded, mosquitto


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(outbox_module, "_RETRY_S", 0.02)
    monkeypatch.setattr("firmware_bridge.links.mqtt.echo_link.ECHO_S", 0.2)
    monkeypatch.setattr("firmware_bridge.links.mqtt.echo_link.PROBE_EVERY_S", 0.2)


@asynccontextmanager
async def running(outbox, store):
    tasks = [asyncio.create_task(each.run()) for each in (store, outbox, outbox.link)]
    yield
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    await store.close()


def make(broker, folder, account=None):
    store, url = Store(folder), broker.url.replace("//", f"//{account}:secret@" if account else "//")
    return Outbox([Endpoint.parse(url)], store, ["p07"], on_delivered=lambda *_: None), store


async def test_alerts_go_first_and_what_overflows_comes_from_the_store(tmp_path, monkeypatch):
    monkeypatch.setitem(outbox_module.CAPACITY, "impact", 4)
    with mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        outbox, store = make(broker, tmp_path)
        for number in range(15):
            outbox.put(PackedMessage.of(samples.impact(str(number), samples=20)))
        outbox.put(PackedMessage.of(samples.alert()))
        assert outbox.depth("impact") == 4
        async with running(outbox, store):
            assert len(await asyncio.to_thread(listener.wait, "impact", 15)) == 15
        assert listener.deliveries[0].topic == "headstream/rig/p07/alert"


async def test_a_subscriber_that_returns_after_the_service_still_gets_the_backlog(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox_module, "REPEAT_AFTER_S", 3)
    with mosquitto(tmp_path) as broker:
        outbox, store = make(broker, tmp_path)
        outbox.put(PackedMessage.of(samples.alert()))
        async with running(outbox, store):
            await until(lambda: outbox.empty)
            with Listener(broker.port) as slow:
                assert (await asyncio.to_thread(slow.wait, "alert"))[0]["id"] == "a"


async def test_an_impact_too_large_for_the_broker_holds_up_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox_module, "MAX_ATTEMPTS", 2)
    with mosquitto(tmp_path, extra="max_packet_size 20000\n") as broker, Listener(broker.port) as listener:
        outbox, store = make(broker, tmp_path)
        outbox.put(PackedMessage.of(samples.impact("large")))
        for number in range(5):
            outbox.put(PackedMessage.of(samples.impact(str(number), samples=20)))
        async with running(outbox, store):
            assert "large" not in {each["id"] for each in await asyncio.to_thread(listener.wait, "impact", 5)}


@pytest.mark.parametrize("sample", [samples.alert, samples.impact])
async def test_a_later_revision_follows_one_that_is_waiting_on_its_way_or_sent(tmp_path, sample):
    def revision(number):
        return PackedMessage.of(sample(revision=number))

    with mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        outbox, store = make(broker, tmp_path)
        for number in (0, 1, 0):
            outbox.put(revision(number))
        async with running(outbox, store):
            await until(lambda: outbox.empty)
            broker.process.send_signal(signal.SIGSTOP)
            for number in (2, 3, 2):
                outbox.put(revision(number))
            broker.process.send_signal(signal.SIGCONT)
            await until(lambda: outbox.empty)
            store.add(revision(4))
            outbox.refetch()
            await until(lambda: listener.deliveries and listener.deliveries[-1].payload == revision(4).payload)
        revisions = [each["revision"] for each in listener.messages(revision(0).kind)]
        assert revisions == sorted(revisions)
        assert set(revisions) == {1, 2, 3, 4}


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
async def test_an_account_that_may_not_publish_is_named_before_any_hit_and_its_alerts_are_kept(kind, tmp_path, caplog):
    roles = ["viewer", "service"]
    if kind == "mosquitto":
        broker = mosquitto(tmp_path, passwords=dict.fromkeys(roles, "secret"))
    else:
        broker = embedded(tmp_path, [Account(role, role, "secret") for role in roles])
    caplog.set_level("DEBUG", outbox_module.__name__)
    with broker, Listener(broker.port, login=("viewer", "secret")) as listener:
        outbox, store = make(broker, tmp_path, "viewer")
        async with running(outbox, store):
            await until(lambda: "Let the service's account read and write" in (outbox.problem or ""))
            assert [record.levelname for record in caplog.records if "account" in record.message] == ["ERROR"]
            outbox.put(PackedMessage.of(samples.alert()))
            await until(lambda: "did not get through" in caplog.text)
        assert not listener.deliveries
        outbox, store = make(broker, tmp_path, "service")
        async with running(outbox, store):
            await until(lambda: listener.messages("alert") and outbox.empty)
            assert outbox.problem is None


async def test_alerts_that_only_their_topic_is_denied_go_out_once_the_rules_are_mended(tmp_path):
    broker = mosquitto(tmp_path, passwords=dict.fromkeys(["viewer", "service"], "secret"))
    acl = broker.log_file.with_name("acl")
    acl.write_text((mended := acl.read_text()) + "topic deny headstream/rig/+/alert\n")
    with broker, Listener(broker.port, login=("viewer", "secret")) as listener:
        outbox, store = make(broker, tmp_path, "service")
        async with running(outbox, store):
            outbox.put(PackedMessage.of(samples.alert()))
            outbox.put(PackedMessage.of(samples.impact()))
            await until(lambda: "headstream/rig/p07/alert" in (outbox.problem or "") and listener.messages("impact"))
            acl.write_text(mended)
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: listener.messages("alert") and not outbox.problem)


async def test_on_a_slow_uplink_motion_and_impacts_give_way_to_alerts_and_nothing_drops(tmp_path):
    """At 5 kB/s this impact takes 8 s, and fifty rigs offer eighty times more motion than can pass."""
    with mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        async with Uplink(broker.port, 5000) as uplink:
            outbox, store = make(uplink, tmp_path)
            motion = MqttLink([Endpoint.parse(uplink.url)], "motion", lossy=True)

            async def move():
                while True:
                    for _ in range(50):
                        motion.offer("headstream/rig/p07/motion", bytes(300))
                    await asyncio.sleep(0.04)

            def passed(kind):
                return [each for each in list(listener.deliveries) if each.topic.endswith(kind)]

            tasks = [asyncio.create_task(each) for each in (motion.run(), move())]
            async with running(outbox, store):
                await until(lambda: len(passed("motion")) > 20)
                began = time.monotonic()
                outbox.put(impact := PackedMessage.of(samples.impact(samples=450)))
                await asyncio.sleep(0.1)
                outbox.put(PackedMessage.of(samples.alert()))
                await until(lambda: passed("impact") and passed("alert"))
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    # Bytes measure the wait, whatever the load on the machine.
    ahead = [each for each in listener.deliveries if began < each.at < passed("alert")[0].at]
    assert sum(len(each.payload) for each in ahead) < 5000
    assert sum(300 for each in passed("motion") if each.at > began) < len(impact.payload) / 3
    assert uplink.connections == 3
