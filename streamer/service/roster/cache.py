"""The roster as a worker knows it. Hits are attributed from memory, so they never wait for the disk.

A change goes to the store, and the worker then reads the roster back, as it does when a command or another worker has
changed it. If the store is slow or failing, the change is laid over the roster in memory and stored once that can be
done. A hit that was attributed just before the worker heard of a change is found in the store and corrected.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

from firmware_bridge.tasks import wait_at_most
from schemas.errors import InputError
from schemas.levels import Levels
from schemas.roster import Assessment, AthleteLevels, Roster
from schemas.roster_changes import Outcome
from schemas.site import Site
from streamer.roster.changes import Request, commit_site
from streamer.roster.site_rigs import assign_from_site
from streamer.store.database import Database
from streamer.store.roster_tables import Counters, RosterTables
from streamer.store.store import RETRY_S, Store, StoreError

log = logging.getLogger(__name__)

POLL_S = 0.25
PATIENCE_S = 0.5
"""How long a change waits for the store before it takes force in memory."""

MAX_UNSAVED = 200
RECHECKED = 1000
"""At the start, this many of the newest records are checked: the last run may have ended before it could."""


@dataclass(eq=False)
class _Unsaved:
    """A medic's request, or else a site file to take up."""

    site: Site
    time: float
    request: Request | None = None
    in_force: bool = False
    outcome: "asyncio.Future[Outcome]" = field(default_factory=lambda: asyncio.get_running_loop().create_future())


@dataclass(frozen=True)
class _Stored:
    counters: Counters | None = None
    roster: Roster = field(default_factory=Roster)
    digests: dict[str, str] = field(default_factory=dict)
    assessments: Sequence[Assessment] = ()

    def refreshed(self, database: Database) -> "_Stored":
        tables, old = RosterTables(database), self.counters
        new = tables.counters()
        if old and old.store != new.store:
            old = None
        same_roster = old and old.roster == new.roster
        roster = self.roster if same_roster else tables.load()
        same_entries = old and same_roster and old.assessments == new.assessments
        assessments = self.assessments if same_entries else tables.latest_assessments()
        return _Stored(new, roster, tables.site_digests(), assessments)


class RosterCache:
    """`on_change` follows a change of `current` or `assessments`, and `on_correction` one of the stored hits."""

    def __init__(
        self,
        site: Site,
        store: Store,
        rigs: Collection[str],
        *,
        on_change: Callable[[], None],
        on_correction: Callable[[], Awaitable[None]],
    ) -> None:
        self.assessments: list[Assessment] = []
        """The newest of each athlete."""
        self._store = store
        self._rigs = rigs
        self._on_change = on_change
        self._on_correction = on_correction
        self._stored = _Stored()
        self._unsaved = [_Unsaved(site, time.time(), in_force=True)]
        self._checked: int | None = None
        self._wake = asyncio.Event()
        self._site_levels = _levels_by_rig(site)
        self._levels: dict[tuple[str, AthleteLevels | None], Levels] = {}
        self.current, _ = self._overlaid()

    @property
    def store_id(self) -> str:
        return self._stored.counters.store if self._stored.counters else ""

    @property
    def unsaved(self) -> int:
        """How many changes of medics' are in force in memory alone."""
        return sum(each.in_force for each in self._unsaved if each.request)

    def wearer(self, rig: str, time_s: float = math.inf) -> tuple[str, str | None]:
        """The name and id of whoever wore a rig at a time, or wears it now. A rig that nobody wore goes by its id."""
        athlete = self.current.wearer(rig, time_s)
        return (athlete.name, athlete.id) if athlete else (rig, None)

    def levels_at(self, rig: str, time_s: float) -> Levels:
        """The site's, the rig's and the wearer's levels, each over the last. It is one object until they change."""
        athlete = self.current.wearer(rig, time_s)
        own = athlete.levels if athlete else None
        if (levels := self._levels.get((rig, own))) is None:
            levels = self._site_levels.get(rig) or self._site_levels[""]
            self._levels[rig, own] = levels = levels.model_copy(update=own.model_dump(exclude_none=True) if own else {})
        return levels

    def set_site(self, site: Site) -> None:
        self._site_levels, self._levels = _levels_by_rig(site), {}
        if len(self._unsaved) > MAX_UNSAVED and self._unsaved[-1].request is None:
            self._unsaved.pop()
        self._unsaved.append(_Unsaved(site, time.time(), in_force=True))
        self._wake.set()
        self._update()

    async def change(self, request: Request) -> Outcome:
        """When this returns, `current` shows the change."""
        change_id = request.change.id
        entry = next((each for each in self._unsaved if each.request and each.request.change.id == change_id), None)
        if entry is None:
            if len(self._unsaved) >= MAX_UNSAVED:
                return Outcome(
                    id=change_id, done=False, text="Too many changes are waiting for the disk; mend it first."
                )
            self._unsaved.append(entry := _Unsaved(request.site, request.time, request))
            self._wake.set()
            await asyncio.wait([entry.outcome], timeout=PATIENCE_S)
            # A refusal is left to the store, which may yet answer, and knows more.
            with suppress(InputError):
                self._put_in_force(entry, request)
        return await asyncio.shield(entry.outcome)

    async def run(self) -> NoReturn:
        while True:
            self._wake.clear()
            await self.sync()
            await wait_at_most(RETRY_S if self._store.problem else POLL_S, self._wake)

    async def sync(self) -> None:
        """Store what waits, and take up what others have stored."""
        batch, before, outcomes = list(self._unsaved), self._stored, None
        try:
            if not batch and await self._store.read(lambda each: RosterTables(each).counters()) == before.counters:
                return
            self._stored, outcomes = await self._store.transact(partial(self._commit, batch, set(self._rigs)))
        except StoreError:
            with suppress(StoreError):
                self._stored = await self._store.read(before.refreshed)
        if outcomes is None:
            self._keep_in_memory(batch)
        else:
            self._unsaved = [each for each in self._unsaved if each not in batch]
            self._checked = self._stored.counters.records if self._stored.counters else None
        self._update()
        for entry, outcome in (outcomes or {}).items():
            if not entry.outcome.done():
                entry.outcome.set_result(outcome)
            elif not outcome.done:
                log.warning("a change that waited for the disk could not be kept: %s", outcome.text)
        old, new = before.counters, self._stored.counters
        if new and (new.corrections, new.erasures) != ((old.corrections, old.erasures) if old else (0, 0)):
            await self._on_correction()

    def _commit(
        self, batch: Sequence[_Unsaved], rigs: set[str], database: Database
    ) -> tuple[_Stored, dict[_Unsaved, Outcome]]:
        """On the store's thread."""
        outcomes = {}
        for entry in batch:
            if entry.request:
                outcomes[entry] = entry.request.commit(database)
            else:
                commit_site(entry.site, entry.time, database)
        tables, stored = RosterTables(database), self._stored.refreshed(database)
        checked = tables.counters().records - RECHECKED if self._checked is None else self._checked
        tables.check_records(stored.roster, rigs, checked)
        return stored.refreshed(database), outcomes

    def _keep_in_memory(self, batch: Sequence[_Unsaved]) -> None:
        for entry in batch:
            if entry.request is None:
                continue
            try:
                self._put_in_force(entry, entry.request)
            except InputError as error:
                self._unsaved.remove(entry)
                entry.outcome.set_result(Outcome(id=entry.request.change.id, done=False, text=str(error)))

    def _put_in_force(self, entry: _Unsaved, request: Request) -> None:
        if entry.outcome.done():
            return
        _, text = request.amend(self._overlaid()[0])
        entry.in_force = True
        self._update()
        entry.outcome.set_result(Outcome(id=request.change.id, done=True, text=text, saved=False))

    def _overlaid(self) -> tuple[Roster, list[Assessment]]:
        roster, digests = self._stored.roster, self._stored.digests
        latest = {each.athlete_id: each for each in self._stored.assessments}
        for entry in self._unsaved:
            # One that no longer fits what others have stored will be refused by the store too.
            with suppress(InputError):
                if entry.request is None:
                    roster, digests = assign_from_site(roster, entry.site, digests, (), entry.time)
                elif entry.in_force:
                    roster, _ = entry.request.amend(roster)
                    if assessment := entry.request.assessment:
                        latest[assessment.athlete_id] = assessment
        return roster, list(latest.values())

    def _update(self) -> None:
        roster, assessments = self._overlaid()
        if (roster is not self.current and roster != self.current) or assessments != self.assessments:
            self.current, self.assessments = roster, assessments
            self._on_change()


def _levels_by_rig(site: Site) -> dict[str, Levels]:
    return {"": site.alerts} | {entry.id: site.levels(entry) for entry in site.rigs}
