"""Answers requests for what is stored, so that a dashboard on any machine can show it."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import msgpack

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import HistoryPage, HistoryRequest, UnmonitoredSpan, pack_map
from schemas.roster import Roster
from schemas.roster_queries import Selection
from streamer.service.publishing.open_alerts import OpenAlerts
from streamer.store.database import Database, Row
from streamer.store.reading import Selected
from streamer.store.store import Store, StoreError

MAX_REQUESTS = 16
MAX_REQUEST_BYTES = 1024
PAGE_ROWS = 100
PAGE_BYTES = 128 * 1024
"""A page is closed at either limit. Small pages keep the event loop free for alerts."""

PAGE_SPANS = 500
MAX_SPANS = 20_000


class HistoryReplies:
    """It has its own connection: on a slow network, a page would hold up the statuses for longer than they can wait."""

    def __init__(
        self, worker: str, endpoints: Sequence[Endpoint], rigs: Sequence[str], store: Store, alerts: OpenAlerts
    ) -> None:
        self.link = MqttLink(
            endpoints, "history", subscriptions={topics.HISTORY_REQUEST: 0}, on_message=self._take, quiet=True
        )
        self._worker = worker
        self._rigs = rigs
        self._store = store
        self._alerts = alerts
        self._requests: asyncio.Queue[HistoryRequest] = asyncio.Queue(MAX_REQUESTS)

    def _take(self, _topic: str, payload: bytes, retained: bool) -> None:
        """One that is malformed, or finds the queue full, is dropped; the asker tries again."""
        if not retained and len(payload) <= MAX_REQUEST_BYTES:
            with suppress(InputError, asyncio.QueueFull):
                self._requests.put_nowait(HistoryRequest.unpack(payload))

    async def run(self) -> NoReturn:
        while True:
            request = await self._requests.get()
            with suppress(ConnectionError):
                await self._answer(request)

    async def _answer(self, request: HistoryRequest) -> None:
        rigs = [rig for rig in self._rigs if request.rig in (None, rig)]
        pages = 0

        async def send(**stored: list[bytes]) -> None:
            nonlocal pages
            await self._send(request, HistoryPage(worker=self._worker, page=pages), stored)
            pages += 1

        still_open = [alert for rig in rigs for alert in self._alerts.of(rig) if request.id in (None, alert.id)]
        for first in range(0, len(still_open), PAGE_ROWS):
            await send(alerts=[alert.pack() for alert in still_open[first : first + PAGE_ROWS]])
        place = (-float("inf") if request.id else request.since, 0)
        try:
            while rigs and (rows := await self._store.read(partial(_page, request, rigs, place))):
                place = rows[-1].place
                await send(
                    alerts=[row.alert for row in rows if row.alert],
                    acks=[row.ack for row in rows if row.ack],
                    reviews=[row.review for row in rows if row.review],
                    **{"impacts" if request.waveforms else "summaries": [row.impact for row in rows if row.impact]},
                )
            spans = [] if request.id else await self._store.read(partial(_unmonitored, request, rigs))
            for first in range(0, len(spans), PAGE_SPANS):
                await send(
                    unmonitored=[
                        pack_map(span.model_dump(exclude_none=True)) for span in spans[first : first + PAGE_SPANS]
                    ]
                )
            problem = self._store.problem
        except StoreError as error:
            problem = str(error)
        await self._send(request, HistoryPage(worker=self._worker, page=pages, last=True, problem=problem), {})

    async def _send(self, request: HistoryRequest, page: HistoryPage, stored: dict[str, list[bytes]]) -> None:
        # Stored payloads are spliced in as they are: decoding a page of waveforms would hold up alerts.
        packer = msgpack.Packer()
        keys: dict[str, Any] = page.model_dump(exclude_none=True)
        parts = [packer.pack_map_header(len(keys))]
        for key, value in keys.items():
            parts.append(packer.pack(key))
            parts += (
                [packer.pack_array_header(len(stored[key])), *stored[key]] if key in stored else [packer.pack(value)]
            )
        await self.link.publish(topics.history_reply(request.token), b"".join(parts), qos=1)


def _page(request: HistoryRequest, rigs: Sequence[str], after: tuple[float, int], database: Database) -> list[Row]:
    rows, size = [], 0
    for row in database.rows(after=after, rigs=rigs, impact_id=request.id, waveforms=request.waveforms):
        rows.append(row)
        size += len(row.impact or b"") + len(row.ack or b"")
        if len(rows) == PAGE_ROWS or size > PAGE_BYTES:
            break
    return rows


def _unmonitored(request: HistoryRequest, rigs: Sequence[str], database: Database) -> list[UnmonitoredSpan]:
    spans = Selected(database, Roster(), Selection(since=request.since)).unmonitored(MAX_SPANS)
    return [span for span in spans if span.rig in rigs]
