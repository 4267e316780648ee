"""The monitor on a real broker, with the test in the place of a worker that loses things."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas import topics
from schemas.endpoint import Endpoint
from schemas.messages import Ack, HistoryPage, HistoryRequest, MotionSample, WorkerStatus
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state import acknowledger, history, recent_motion
from streamer.dashboard.state.monitor import Monitor
from tests.support import samples
from tests.support.brokers import Listener, mosquitto


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr(acknowledger, "RESEND_S", 0.2)
    monkeypatch.setattr(history, "RETRY_S", 0.1)
    monkeypatch.setattr(history, "MISMATCH_S", 0.1)


class Worker:
    """Publishes p07's status while `until` runs, and answers each request with `answer(request)`."""

    def __init__(self, listener):
        self.listener = listener
        self.status = {}
        self.requests = []
        self.answer = lambda request: [{"last": True}]

    def publish(self, kind, message):
        self.listener.publish(topics.rig("p07", kind), message.pack())

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                self.publish("status", samples.status(time=time.time(), **self.status))
                asked = [each for each in list(self.listener.deliveries) if each.topic == topics.HISTORY_REQUEST]
                for request in (HistoryRequest.unpack(each.payload) for each in asked[len(self.requests) :]):
                    self.requests.append(request)
                    for page in self.answer(request):
                        payload = HistoryPage(**{"worker": "main"} | page).pack()
                        self.listener.publish(topics.history_reply(request.token), payload)
                await asyncio.sleep(0.03)


@asynccontextmanager
async def running(tmp_path, extra=""):
    with mosquitto(tmp_path, extra=extra) as broker:
        monitor = Monitor([Endpoint.parse(broker.url)], {"p07": "No. 7"})
        task = asyncio.create_task(monitor.run())
        try:
            with Listener(broker.port, [topics.HISTORY_REQUEST, topics.rig("+", "ack")]) as listener:
                worker = Worker(listener)
                await worker.until(lambda: "p07" in monitor.history.loaded)
                yield monitor, worker
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


def faults(monitor):
    return ViewModel(monitor).faults


def cards(monitor):
    return ViewModel(monitor).alerts()["open"]


async def test_an_alert_known_only_by_id_is_shown_and_then_fetched(tmp_path):
    async with running(tmp_path) as (monitor, worker):
        worker.status = {"open_alerts": ["a"]}
        await worker.until(lambda: any(request.id == "a" for request in worker.requests))
        assert [(card["athlete"], card["age"]) for card in cards(monitor)] == [("No. 7", "time unknown")]
        worker.answer = lambda _: [{"alerts": [samples.alert(time=time.time() - 130)], "last": True}]
        await worker.until(lambda: cards(monitor)[0]["age"] == "2\u00a0min ago")


async def test_an_acknowledgement_that_the_dashboard_missed_is_found_in_the_store(tmp_path):
    async with running(tmp_path) as (monitor, worker):
        worker.publish("alert", samples.alert())
        await worker.until(lambda: monitor.impact_log.open)
        worker.answer = lambda _: [{"acks": [Ack(id="a", by="elsewhere")], "last": True}]
        await worker.until(lambda: not monitor.impact_log.open)


async def test_an_acknowledgement_that_the_worker_missed_is_sent_again(tmp_path):
    async with running(tmp_path) as (monitor, worker):
        worker.status = {"open_alerts": ["a"]}
        await worker.until(lambda: monitor.impact_log.open)
        assert await monitor.acknowledge("a", "medic")
        await worker.until(lambda: len(worker.listener.messages("ack")) >= 2)
        assert {(ack["id"], ack["by"]) for ack in worker.listener.messages("ack")} == {("a", "medic")}
        assert not monitor.impact_log.open


async def test_a_note_is_sent_until_the_store_has_it(tmp_path):
    async with running(tmp_path) as (monitor, worker):
        stored = Ack(id="a", by="medic", note="Old")
        worker.answer = lambda _: [{"acks": [stored], "last": True}]
        worker.publish("alert", samples.alert())
        await worker.until(lambda: monitor.impact_log.get("a") and monitor.impact_log.get("a").ack)
        assert await monitor.acknowledge("a", "medic", "New")
        await worker.until(lambda: len(worker.listener.messages("ack")) >= 2)
        assert monitor.impact_log.get("a").ack.note == "New"
        stored.note = "New"
        await worker.until(lambda: not monitor.acknowledger.notes)


async def test_an_acknowledgement_that_the_broker_confirms_but_drops_does_not_look_done(tmp_path, monkeypatch):
    monkeypatch.setattr(acknowledger, "ECHO_WAIT_S", 0.3)
    acl = tmp_path / "acl"
    acl.write_text("topic read #\ntopic write headstream/history/#\ntopic write headstream/rig/+/status\n")
    async with running(tmp_path, f"acl_file {acl}\n") as (monitor, worker):
        worker.status = {"open_alerts": ["a"]}
        await worker.until(lambda: monitor.impact_log.open)
        assert not await monitor.acknowledge("a", "medic")
        assert [card["failed"] for card in cards(monitor)] == [True]


@pytest.mark.parametrize(
    ("pages", "cause"),
    [
        ([], "did not answer"),
        ([{"page": 1, "last": True}], "part of the answer was lost"),
        ([{"last": True, "problem": "The disk is full."}], "The disk is full"),
    ],
)
async def test_a_history_that_falls_short_is_reported_and_asked_for_again(tmp_path, monkeypatch, pages, cause):
    monkeypatch.setattr(history, "PATIENCE_S", 0.5)
    async with running(tmp_path) as (monitor, worker):
        worker.answer = lambda _: pages
        worker.listener.publish(topics.worker_status("main"), WorkerStatus(online=True, version="0").pack())
        await worker.until(lambda: any(cause in fault.detail for fault in faults(monitor)))
        worker.answer = lambda _: [{"summaries": [samples.summary(peak_g=20)]}, {"page": 1, "last": True}]
        await worker.until(lambda: monitor.impact_log.get("a") and not faults(monitor))
        assert worker.requests[-1].since == pytest.approx(time.time() - 7 * 86400, abs=60)


async def test_problems_are_shown_in_the_workers_words(tmp_path):
    async with running(tmp_path) as (monitor, worker):
        worker.status = {"problems": ["Sensor 2 is dead."]}
        status = WorkerStatus(online=True, version="0", problems=["The disk is full."])
        worker.listener.publish(topics.worker_status("main"), status.pack())
        expected = [("Service", "The disk is full."), ("No. 7", "Sensor 2 is dead.")]
        await worker.until(lambda: [fault[:2] for fault in faults(monitor)] == expected)


async def test_motion_is_kept_only_while_it_is_asked_for_and_within_bounds(tmp_path, monkeypatch):
    def sample(time_s):
        vectors = dict.fromkeys(("angular_velocity_rad_s", "angular_accel_rad_s2", "linear_g"), (0, 0, 0))
        return MotionSample(rig="p07", time=time_s, sample=0, orientation=(1, 0, 0, 0), **vectors)

    async with running(tmp_path) as (monitor, worker):
        await worker.until(lambda: worker.publish("motion", sample(0)) or monitor.motion.of("p07").is_live)
        motion = monitor.motion.of("p07")
        for number in range(4000):
            monitor.motion.add(sample(number / 200))
        assert len(motion.samples) <= 500
        assert motion.samples[-1].time - motion.samples[0].time == pytest.approx(10, abs=0.1)
        monkeypatch.setattr(recent_motion, "UNASKED_S", 0)
        monitor.motion.add(sample(21))
        assert not monitor.motion.of("p07").samples


@given(st.sampled_from(["alert", "impact", "ack", "status", "motion"]), st.integers(0, 400), st.binary(max_size=4))
def test_a_damaged_message_breaks_nothing(kind, place, damage):
    monitor = Monitor([Endpoint("127.0.0.1", 1)], {"p07": "No. 7"})  # never run
    monitor.receive(topics.rig("p07", "alert"), samples.alert("good").pack(), False)
    whole = {"impact": samples.summary(), "ack": Ack(id="a", by=""), "status": samples.status(open_alerts=["b"])}
    payload = whole.get(kind, samples.alert()).pack()
    place %= len(payload)
    monitor.receive(topics.rig("p07", kind), payload[:place] + damage + payload[place + len(damage) :], False)
    model = ViewModel(monitor)
    assert "good" in model.bar["alert_ids"]
    assert "good" in [card["id"] for card in model.squad_alerts["open"]]
    assert model.tiles[0][0]["alerted"]
