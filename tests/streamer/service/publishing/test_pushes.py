"""Pushes, through Apprise to a server on loopback."""

import asyncio
import threading
from contextlib import asynccontextmanager
from datetime import datetime

import pytest

from schemas.roster import Assignment, Athlete, Roster
from schemas.site import Notify
from streamer.service.publishing import pushes as pushes_module
from streamer.service.publishing.pushes import Pushes, push_text
from tests.support import samples
from tests.support.phone import Phone

NAME = "<b>A</b> \\n :smile: {x}"
WHEN = datetime(2026, 3, 14, 15, 20).timestamp()
ROSTER = Roster(
    athletes=[Athlete(id="a", name=NAME, number="7"), Athlete(id="b", name="Athlete B")],
    assignments=[Assignment(rig="p1", athlete_id="a", start=0), Assignment(rig="p2", athlete_id="b", start=0)],
)


def alert(impact_id, rig="p1", athlete_id="a"):
    return samples.alert(impact_id, rig, time=WHEN, athlete_id=athlete_id)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def running(settings, closed=(), **options):
    pushes = Pushes(settings, lambda: ROSTER, lambda each: each.id not in closed, **options)
    task = asyncio.create_task(pushes.run())
    try:
        yield pushes
    finally:
        task.cancel()
        await asyncio.wait([task])


@pytest.mark.parametrize(
    ("detail", "rig", "text"),
    [
        ("none", "p1", "Someone needs attention. Open the dashboard."),
        (Notify().detail, "p1", "Check #7, alert at 15:20 on 2026-03-14."),
        (Notify().detail, "p2", "Check whoever wore p2, alert at 15:20 on 2026-03-14."),
        ("name", "p2", "Check Athlete B, alert at 15:20 on 2026-03-14."),
        ("full", "p3", "Check whoever wore p3, alert at 15:20 on 2026-03-14: at least 78 g and 2600 rad/s²."),
    ],
)
def test_a_push_says_no_more_than_was_asked_for(detail, rig, text):
    assert push_text([alert("x", rig)], ROSTER, detail) == text


async def test_a_push_is_tried_until_it_is_taken_and_names_stay_text(monkeypatch):
    monkeypatch.setattr(pushes_module, "FIRST_RETRY_S", 0.01)
    closed = set()
    with Phone() as phone:
        phone.status = 503
        async with running(Notify(urls=phone.url, detail="name"), closed) as pushes:
            for each in (alert("one"), alert("one"), alert("seen", "p2", "b")):
                pushes.offer(each)
            await until(lambda: phone.refused >= 2)
            assert pushes.problems == [
                "Phones are not told through URL 1 of [notify]: the last push failed. Check the network and the URL."
            ]
            closed.add("seen")
            refused = phone.refused
            await until(lambda: phone.refused > refused + 1)
            phone.status = 200
            await until(lambda: phone.texts and not pushes.problems)
            pushes.offer(alert("one"))
            pushes.offer(alert("one", "p2", "b"))
            await until(lambda: len(phone.texts) == 2)
    assert [text.partition(", alert")[0] for text in phone.texts] == [f"Check #7 {NAME}", "Check Athlete B"]


async def test_a_destination_that_hangs_holds_up_no_other():
    released, sent = threading.Event(), []

    def send(url, text):
        if url == "slow://":
            released.wait(60)
        sent.append((url, bool(text)))
        return True

    async with running(Notify(urls=["slow://"]), send=send) as pushes:
        pushes.configure(Notify(urls=["slow://", "quick://"]))
        pushes.offer(alert("one"))
        await until(lambda: ("quick://", True) in sent)
        assert all(url == "quick://" for url, _ in sent)
        released.set()
        await until(lambda: ("slow://", True) in sent)


async def test_a_mistake_is_reported_without_the_secret(monkeypatch, caplog):
    async with running(Notify(urls=["nonsense://secret"], urls_env="PUSH_URLS")) as pushes:
        await until(lambda: len(pushes.problems) == 2)
        assert "variable that is not set" in pushes.problems[0]
        assert "does not understand" in pushes.problems[1]
        assert "secret" not in caplog.text + str(pushes.problems)
        with Phone() as one, Phone() as other:
            monkeypatch.setenv("PUSH_URLS", f"{one.url}, {other.url}")
            pushes.configure(Notify(urls_env="PUSH_URLS"))
            pushes.offer(alert("one"))
            await until(lambda: one.texts and other.texts)
            assert not pushes.problems
