import asyncio
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from firmware_bridge.wire.frames import Frame
from schemas.errors import InputError
from schemas.messages import Ack
from schemas.roster_queries import Selection
from streamer.live.events import RigState
from streamer.store import store as store_module
from streamer.store.database import FILE_NAME, MIGRATIONS, Database, PackedMessage
from streamer.store.journal import read_state, write_state
from streamer.store.reading import read_store
from streamer.store.store import Store, StoreError
from tests.support import samples
from tests.support.history import read_history

HOSTILE = "x'); DROP TABLE records; --"


async def fill(folder):
    store = Store(folder)
    for message in (
        samples.alert("b", time=2),
        samples.impact("b", time=2),
        samples.impact("a", athlete=HOSTILE, time=1),
    ):
        store.add(PackedMessage.of(message))
        store.add(PackedMessage.of(message))
    store.acknowledge("p07", Ack(id="b", by=HOSTILE))
    store.acknowledge("another rig", Ack(id="b", by="nobody", note="must not be kept"))
    await store.close()


async def test_records_come_back_whole_once_and_in_order(tmp_path):
    await fill(tmp_path)
    first, second = read_history(tmp_path)
    assert (first.alert, first.impact) == (None, samples.impact("a", athlete=HOSTILE, time=1))
    assert (second.alert, second.ack) == (samples.alert("b", time=2), Ack(id="b", by=HOSTILE))
    with read_store(tmp_path) as reader:
        assert list(reader.selected(Selection(since=2)).records()) == [second]


async def test_a_migration_keeps_the_records_and_one_that_fails_changes_nothing(tmp_path):
    await fill(tmp_path)
    before = list(read_history(tmp_path))
    with pytest.raises(sqlite3.OperationalError):
        Database.open(tmp_path, (*MIGRATIONS, "DELETE FROM records; NONSENSE"))
    assert list(read_history(tmp_path)) == before

    with closing(Database.open(tmp_path, (*MIGRATIONS, "ALTER TABLE records ADD COLUMN extra"))) as database:
        assert [row.id for row in database.rows()] == ["a", "b"]
    with pytest.raises(InputError, match=r"schema version 3.*upgrade"):
        list(read_history(tmp_path))


async def test_a_file_that_is_no_store_is_reported_and_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "MAX_WAITING_BYTES", 300_000)
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    store = Store(tmp_path)
    task = asyncio.create_task(store.run())
    for number in range(10):
        store.add(PackedMessage.of(samples.impact(str(number))))
    refused = store.refused
    store.add(PackedMessage.of(samples.alert()))
    assert 0 < refused == store.refused
    assert store.waiting_bytes <= 300_000
    task.cancel()
    await store.close()
    assert "not a database" in store.problem
    assert (tmp_path / FILE_NAME).read_bytes() == b"not a database" * 100
    with pytest.raises(InputError, match="cannot be read"):
        list(read_history(tmp_path))


async def test_a_commit_is_awaited_for_as_long_as_the_disk_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "RETRY_S", 0.01)
    (tmp_path / FILE_NAME).mkdir()
    store = Store(tmp_path)
    task = asyncio.create_task(store.run())
    committed = asyncio.create_task(store.committed(store.add(PackedMessage.of(samples.alert("a")))))
    with pytest.raises(StoreError):
        await store.transact(lambda database: None)
    assert not committed.done()
    (tmp_path / FILE_NAME).rmdir()
    assert await committed
    assert [record.id for record in read_history(tmp_path)] == ["a"]
    task.cancel()
    await store.close()


async def test_a_wrong_change_leaves_no_trace_and_holds_up_no_other(tmp_path):
    def wrong(database):
        database.add(PackedMessage.of(samples.alert("half done")))
        raise InputError("no such athlete")

    store = Store(tmp_path)
    store.add(PackedMessage.of(samples.alert("a", time=1)))
    store.write(wrong)
    store.add(PackedMessage.of(samples.alert("b", time=2)))
    with pytest.raises(InputError, match="no such athlete"):
        await store.transact(wrong)
    await store.close()
    assert ([record.id for record in read_history(tmp_path)], store.refused, store.problem) == (["a", "b"], 1, None)


async def test_a_write_that_was_discarded_is_not_committed_and_nor_is_one_that_depends_on_it(tmp_path):
    def add(name):
        return lambda database: database.add(PackedMessage.of(samples.alert(name)))

    store = Store(tmp_path)
    task = asyncio.create_task(store.run())
    wrong, too_large, sound = store.write(lambda _: 1 / 0), store.write(add("large"), 2**30), store.write(add("a"))
    dependants = [
        store.write(add(name), after=[each]) for name, each in zip("bcd", (wrong, too_large, sound), strict=True)
    ]
    assert [await store.committed(each) for each in (wrong, too_large, sound, *dependants)] == [False, False, True] * 2
    assert [record.id for record in read_history(tmp_path)] == ["a", "d"]
    task.cancel()
    await store.close()


def test_only_the_acknowledged_among_some_alerts_are_found_and_an_ack_keeps_its_name(tmp_path):
    with closing(Database.open(tmp_path)) as database:
        for name in ("a", "b", HOSTILE):
            database.add(PackedMessage.of(samples.alert(name)))
        for ack in Ack(id="b", by="x"), Ack(id=HOSTILE, by="first"), Ack(id=HOSTILE, by="second", note="fine"):
            database.acknowledge("p07", ack)
        database.acknowledge("p07", Ack(id=HOSTILE, by="third"))
        assert database.acknowledged(["a", HOSTILE, "unknown"]) == [HOSTILE]
        assert database.acknowledged([]) == []
        (row,) = database.rows(impact_id=HOSTILE)
        assert Ack.unpack(row.ack) == Ack(id=HOSTILE, by="first", note="fine")


def test_many_frames_are_journalled_at_once_and_only_those_named_are_deleted(tmp_path):
    keys = [(boot_id, 2**32 - 1 - index) for boot_id in (7, 8) for index in range(20)]
    frames = [(Frame(*key, 0, np.zeros((1, 4, 3), np.int16)), float(place)) for place, key in enumerate(keys)]
    obsolete = [keys[0], keys[25], *keys[2:19]]
    with closing(Database.open(tmp_path)) as database:
        for rig in "p07", "p08":
            write_state(RigState(rig, frames), database)
        write_state(RigState("p07", obsolete_frames=obsolete), database)
        left = {
            rig: [(frame.boot_id, frame.first_index) for frame, _ in read_state(rig, database).frames]
            for rig in ("p07", "p08")
        }
    assert left == {"p07": [key for key in keys if key not in obsolete], "p08": keys}
