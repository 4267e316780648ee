"""The roster's side of the broker: it takes changes and queries, and keeps the retained messages up to date."""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import NoReturn

import msgpack

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import pack_map
from schemas.roster import LatestAssessments, Roster
from schemas.roster_changes import MAX_SPREADSHEET_BYTES, Change, Outcome, ReviewImpact
from schemas.roster_queries import MAX_RECORDS, Answer, Query
from schemas.site import Site
from streamer.roster.changes import Request
from streamer.service.roster.cache import RosterCache
from streamer.store.database import Database
from streamer.store.reading import Selected
from streamer.store.store import Store, StoreError

MAX_WAITING = 64
"""Changes, and queries. One more is dropped, and its sender tries again."""

MAX_CHANGE_BYTES = 2 * MAX_SPREADSHEET_BYTES
MAX_QUERY_BYTES = 1024
MAX_SPANS = 5000
REMEMBERED = 1000
"""Outcomes kept in memory, so that a change which is sent again is not made again while the disk fails."""

_RETRY_S = 1.0


class RosterRequests:
    """It has its own connection, so that neither a large answer nor a broker that refuses its topics delays alerts.

    `on_review` is given the topic and payload of each review.
    """

    def __init__(
        self,
        worker: str,
        endpoints: Sequence[Endpoint],
        cache: RosterCache,
        store: Store,
        site: Callable[[], Site],
        on_review: Callable[[str, bytes], None],
    ) -> None:
        self.link = MqttLink(
            endpoints,
            "roster",
            subscriptions={topics.CHANGE: 0, topics.QUERY: 0},
            on_message=self._take,
            on_connect=self._connected,
            quiet=True,
        )
        self._worker = worker
        self._cache = cache
        self._store = store
        self._site = site
        self._on_review = on_review
        self._changes: asyncio.Queue[bytes] = asyncio.Queue(MAX_WAITING)
        self._queries: asyncio.Queue[Query] = asyncio.Queue(MAX_WAITING)
        self._outcomes: dict[str, Outcome] = {}
        self._retained: dict[str, Roster | LatestAssessments] = {}
        self._stale = asyncio.Event()
        self._retaining = asyncio.Lock()

    def changed(self) -> None:
        self._stale.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for start in (self.link.run, self._keep_retained, self._make_changes, self._answer_queries):
                tasks.create_task(start())

    def _connected(self) -> None:
        self._retained = {}
        self._stale.set()

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        # A retained change would be made again at every start.
        with suppress(InputError, asyncio.QueueFull):
            if topic == topics.CHANGE and not retained and len(payload) <= MAX_CHANGE_BYTES:
                self._changes.put_nowait(payload)
            elif topic == topics.QUERY and not retained and len(payload) <= MAX_QUERY_BYTES:
                query = Query.unpack(payload)
                if query.worker in (None, self._worker):
                    self._queries.put_nowait(query)

    async def _keep_retained(self) -> NoReturn:
        while True:
            await self._stale.wait()
            self._stale.clear()
            try:
                await self._retain()
            except ConnectionError:
                await asyncio.sleep(_RETRY_S)
                self._stale.set()

    async def _retain(self) -> None:
        async with self._retaining:
            messages: dict[str, Roster | LatestAssessments] = {
                topics.ROSTER: self._cache.current,
                topics.ASSESSMENTS: LatestAssessments(assessments=self._cache.assessments),
            }
            for topic, message in messages.items():
                if self._retained.get(topic) != message:
                    await self.link.publish(topic, message.pack(), qos=1, retain=True)
                    self._retained[topic] = message

    async def _make_changes(self) -> NoReturn:
        while True:
            payload = await self._changes.get()
            with suppress(ConnectionError):
                try:
                    change = Change.unpack(payload)
                except InputError as error:
                    await self._refuse_malformed(payload, error)
                    continue
                outcome = self._outcomes.get(change.id) or await self._make(change)
                await self._retain()
                if outcome.done and isinstance(change.action, ReviewImpact):
                    await self._publish_review(change.action.impact_id)
                if change.token:
                    await self.link.publish(topics.outcome(change.token), outcome.pack(), qos=1)

    async def _make(self, change: Change) -> Outcome:
        try:
            request = await asyncio.to_thread(Request.of, change, self._site())
        except InputError as error:
            return Outcome(id=change.id, done=False, text=str(error))
        outcome = await self._cache.change(request)
        if outcome.done:
            self._outcomes[change.id] = outcome
            if len(self._outcomes) > REMEMBERED:
                del self._outcomes[next(iter(self._outcomes))]
        return outcome

    async def _refuse_malformed(self, payload: bytes, error: InputError) -> None:
        with suppress(ValueError, TypeError, KeyError, msgpack.UnpackException):
            keys = msgpack.unpackb(payload)
            if topics.is_name(keys["token"]):
                outcome = Outcome(id=keys.get("id", ""), done=False, text=str(error)[:500])
                await self.link.publish(topics.outcome(keys["token"]), outcome.pack(), qos=1)

    async def _publish_review(self, impact_id: str) -> None:
        """The newest, which is not this change's if that was sent again late."""
        with suppress(StoreError):
            if review := await self._store.read(lambda database: database.review_of(impact_id)):
                topic, payload = topics.rig(review.rig, "review"), review.pack()
                await self.link.publish(topic, payload, qos=1)
                self._on_review(topic, payload)

    async def _answer_queries(self) -> NoReturn:
        while True:
            query = await self._queries.get()
            answer = Answer(id=query.id, worker=self._worker, store=self._cache.store_id)
            try:
                # The store's thread first writes what waits. The query has its own, and so holds up no receipt.
                await self._store.read(lambda _: None)
                answer.problem = self._store.problem
                payload = await asyncio.to_thread(self._look_up, query, self._cache.current, answer)
            except (StoreError, InputError, sqlite3.Error, OSError) as error:
                payload = answer.model_copy(update={"problem": str(error)}).pack()
            with suppress(ConnectionError):
                await self.link.publish(topics.answer(query.token), payload, qos=1)

    def _look_up(self, query: Query, roster: Roster, answer: Answer) -> bytes:
        with closing(Database.open_read_only(self._store.data_dir)) as database:
            selected = Selected(database, roster, query.select)
            answer.totals = {grouping: selected.totals(grouping) for grouping in query.totals}
            answer.count, rows = selected.page(query)
            answer.assessments = selected.assessments(MAX_RECORDS) if query.assessments else []
            answer.unmonitored = selected.unmonitored(MAX_SPANS) if query.unmonitored else []
        records = [
            {"id": row.id}
            | {
                key: msgpack.unpackb(part)
                for key in ("alert", "impact", "ack", "review")
                if (part := getattr(row, key))
            }
            for row in rows
        ]
        return pack_map(answer.model_dump(exclude_none=True) | {"records": records})
