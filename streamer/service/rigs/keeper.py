"""Commits what all the rigs have to save, in groups, and gives their promises afterwards."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NoReturn

from streamer.service.rigs.journal import KEEP_S, Commit
from streamer.service.rigs.rig_runner import RigRunner
from streamer.service.rigs.scheduler import guarded
from streamer.service.rigs.unsaved_hits import UnsavedHits
from streamer.service.rigs.watch import MAX_SPANS
from streamer.store.journal import RigState, forget_frames
from streamer.store.store import RETRY_S, Store, StoreError

COMMIT_EVERY_S = 0.1
"""And at once after an alert, or when many frames of one rig await a promise."""

SPANS_EVERY_S = 5.0
SPANS_AT_ONCE = 40
"""The rigs whose spans share a commit. Gathering those of a large site at once would hold up an alert."""

SLOW_DISK_S = 0.5
BLOCKING_FRAMES = 16
"""When a commit takes this long and a rig has this many frames unconfirmed, its broker is about to hold back the next
one, which may be a hit. They are then confirmed unsaved, as they always are while the disk fails."""

DISK_WAIT_S = 3.0
"""The longest that a start or a stop waits for the store."""

_PRUNE_EVERY_S = 3600.0


class Keeper:
    """One commit is under way at a time, so whatever gathers meanwhile shares the next."""

    def __init__(self, store: Store, stand_back: Callable[[], Awaitable[None]]) -> None:
        self._store = store
        self._stand_back = stand_back
        self._unsaved: dict[RigRunner, UnsavedHits] = {}
        self._leaving: set[RigRunner] = set()
        self._changing: dict[RigRunner, None] = {}
        self._commits: dict[RigRunner, Commit] = {}
        self._began_s = math.inf
        self._wake = asyncio.Event()

    def add(self, runner: RigRunner) -> None:
        self._unsaved[runner] = unsaved = UnsavedHits(self._store.data_dir, runner.entry.id)
        runner.on_naming, runner.on_pressing = unsaved.add, self._wake.set
        runner.on_changes = lambda: self._changing.setdefault(runner)

    def remove(self, runner: RigRunner) -> None:
        """After one more commit."""
        self._leaving.add(runner)
        self._wake.set()

    async def restore(self, runner: RigRunner, tried: asyncio.Event) -> None:
        """Give a rig what an earlier run saved, once the store can be read. `tried` is set after the first attempt."""
        while any(each.entry.id == runner.entry.id for each in self._leaving):
            await asyncio.sleep(COMMIT_EVERY_S)
        unsaved = [] if runner.restored else self._unsaved[runner].open()
        while not runner.restored:
            try:
                state = await self._store.read(partial(RigState.read, runner.entry.id, MAX_SPANS))
            except StoreError:
                tried.set()
                await asyncio.sleep(RETRY_S)
            else:
                guarded(runner, runner.restore, state, unsaved)
        tried.set()

    async def run(self) -> NoReturn:
        spans_due_s = prune_due_s = 0.0
        spans_due: list[RigRunner] = []
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(COMMIT_EVERY_S):
                    await self._wake.wait()
            await self._stand_back()
            self._wake.clear()
            now = time.monotonic()
            if now >= spans_due_s and not spans_due:
                spans_due_s, spans_due = now + SPANS_EVERY_S, list(self._unsaved)
            with_spans, spans_due = dict.fromkeys(spans_due[:SPANS_AT_ONCE]), spans_due[SPANS_AT_ONCE:]
            if now >= prune_due_s and self._unsaved:
                prune_due_s = now + _PRUNE_EVERY_S
                self._store.write(partial(forget_frames, time.time() - KEEP_S))
            await self._commit(now, with_spans)

    async def close(self) -> None:
        """Save all that is left, once `run` has been cancelled."""
        self._leaving.update(self._unsaved)
        with suppress(TimeoutError):
            async with asyncio.timeout(0 if self._store.problem else DISK_WAIT_S):
                await self._commit(time.monotonic(), with_spans={})

    def tick(self, now_s: float) -> None:
        if self._store.problem or now_s - self._began_s > SLOW_DISK_S:
            for runner in self._unsaved:
                commit = self._commits.get(runner) or Commit()
                unconfirmed = len(commit.confirms) + runner.journal.owed + len(runner.gatherer)
                if self._store.problem or unconfirmed >= BLOCKING_FRAMES:
                    commit.confirm()
                    runner.journal.confirm_unsaved()

    async def _commit(self, now_s: float, with_spans: dict[RigRunner, None]) -> None:
        leaving = dict.fromkeys(self._leaving)
        states: list[RigState] = []
        written: dict[RigRunner, int] = {}

        def gather(runner: RigRunner) -> None:
            state, self._commits[runner] = runner.take_changes(now_s, runner in with_spans, last=runner in leaving)
            states.append(state)
            written[runner] = self._unsaved[runner].written

        for runner in self._changing | with_spans | leaving:
            if runner in self._unsaved and (runner in leaving or runner in with_spans or runner.has_changes):
                guarded(runner, gather, runner)
        self._changing = {runner: None for runner in self._changing if runner.journal.pending and runner not in leaving}
        if not states and not leaving:
            return
        self._began_s = now_s
        for state in filter(None, states):
            while not self._store.write(state.write, state.size):
                await asyncio.sleep(RETRY_S)
        await self._store.committed()
        commits, self._commits, self._began_s = self._commits, {}, math.inf
        for runner, commit in commits.items():
            guarded(runner, commit.promise)
            self._unsaved[runner].clear(written.get(runner, -1))
        for runner in leaving:
            self._unsaved.pop(runner).close()
        self._leaving -= leaving.keys()
