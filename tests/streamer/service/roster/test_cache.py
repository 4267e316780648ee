"""Attribution while the disk fails, hangs, or is changed by another process."""

import asyncio
import sqlite3
import threading
import time

import pytest

from schemas.roster import Athlete, AthleteLevels
from schemas.roster_changes import Assess, Assign, Change, ReviewImpact, SaveAthlete
from schemas.site import Site
from streamer.roster.changes import Request, edit_roster
from streamer.service.roster import cache as cache_module
from streamer.service.roster.cache import RosterCache
from streamer.store.database import Database, PackedMessage
from streamer.store.reading import read_store
from streamer.store.store import Store
from tests.support import samples
from tests.support.processes import write_site


class Bench:
    def __init__(self, folder):
        rigs = [{"id": "p1", "athlete": "a", "alerts": {"linear_g": 70, "trigger_g": 12}}]
        self.site = Site.load(write_site(folder, rigs, alerts={"rule": "both"}))
        with edit_roster(self.site) as editor:
            editor.change(SaveAthlete(athlete=Athlete(id="b", name="b", levels=AthleteLevels(linear_g=50))))
        self.store = Store(self.site.data_dir)
        self.corrections = 0
        self.cache = RosterCache(self.site, self.store, ["p1"], on_change=lambda: None, on_correction=self._corrected)

    async def _corrected(self):
        self.corrections += 1

    def hit(self, impact_id, when=None):
        alert = samples.alert(impact_id, "p1", time=when or time.time())
        alert.athlete, alert.athlete_id = self.cache.wearer("p1", alert.time)
        self.store.add(PackedMessage.of(alert))
        return alert.athlete

    async def change(self, action):
        changing = asyncio.create_task(self.cache.change(Request.of(Change(action=action, by="medic"), self.site)))
        await asyncio.sleep(0)
        await self.cache.sync()
        return await changing

    def stored(self):
        with read_store(self.site.data_dir) as store:
            return {each.id: (each.alert.athlete, each.alert.revision) for each in store.selected().records()}


@pytest.fixture
async def bench(tmp_path):
    made = Bench(tmp_path)
    await made.cache.sync()
    yield made
    await made.store.close()


async def test_a_late_hit_has_the_athlete_and_the_levels_of_its_own_time(bench):
    before = time.time()
    await bench.change(Assign(rig="p1", athlete_id="b"))
    assert (bench.hit("late", before), bench.hit("live")) == ("a", "b")
    then, now = (bench.cache.levels_at("p1", when) for when in (before, time.time()))
    assert (then.linear_g, now.linear_g, now.trigger_g, now.rule) == (70, 50, 12, "both")
    assert bench.cache.levels_at("p1", time.time()) is now


async def test_a_hit_just_after_a_command_and_before_the_worker_has_heard_is_corrected(bench):
    with edit_roster(bench.site) as editor:
        editor.change(Assign(rig="p1", athlete_id="b"))
    assert bench.hit("between") == "a"
    await bench.cache.sync()
    assert (bench.stored(), bench.corrections) == ({"between": ("b", 1)}, 1)


async def test_a_swap_holds_while_the_disk_is_full_and_is_stored_afterwards(bench, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(Database, "open", full)
        patch.setattr(Database, "add", full)
        assert bench.hit("before") == "a"
        outcome = await bench.change(Assign(rig="p1", athlete_id="b"))
        assert (outcome.done, outcome.saved, bench.hit("after")) == (True, False, "b")
        assert (await bench.change(Assess(athlete_id="b", state="removed"))).done
        assert [each.state for each in bench.cache.assessments] == ["removed"]
        for action in (Assign(rig="p1", athlete_id="x"), ReviewImpact(impact_id="after")):
            assert not (await bench.change(action)).done
        assert bench.cache.unsaved == 2
    await bench.cache.sync()
    assert (bench.stored(), bench.cache.unsaved) == ({"before": ("a", 0), "after": ("b", 0)}, 0)
    with read_store(bench.site.data_dir) as store:
        assert (store.roster.wearer("p1").id, len(store.selected().assessments())) == ("b", 1)


async def test_a_swap_does_not_wait_for_a_disk_that_hangs(bench, monkeypatch):
    monkeypatch.setattr(cache_module, "PATIENCE_S", 0)
    released = threading.Event()
    bench.store.write(lambda _: released.wait(60))
    running = asyncio.create_task(bench.cache.run())
    outcome = await bench.cache.change(Request.of(Change(action=Assign(rig="p1", athlete_id="b"), by=""), bench.site))
    assert (outcome.done, outcome.saved, bench.hit("after")) == (True, False, "b")
    released.set()
    async with asyncio.timeout(60):
        while bench.cache.unsaved:
            await asyncio.sleep(0.01)
    running.cancel()
    assert bench.cache.current.wearer("p1").id == "b"


async def test_without_a_store_the_site_file_names_the_athletes(tmp_path):
    site = Site.load(write_site(tmp_path, [{"id": "p1", "athlete": "Athlete A"}], data_dir="rig.toml/data"))
    store = Store(site.data_dir)
    cache = RosterCache(site, store, ["p1"], on_change=lambda: None, on_correction=None)
    await cache.sync()
    assert store.problem
    assert cache.wearer("p1", time.time())[0] == "Athlete A"
    await store.close()
