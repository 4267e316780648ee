"""Fills the impact log from the workers' stores with whatever happened while nobody here was listening."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Collection
from typing import NoReturn

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.messages import HistoryPage, HistoryRequest, Impact
from streamer.dashboard.state.acknowledger import Acknowledger
from streamer.dashboard.state.impact_log import HISTORY_S, ImpactLog
from streamer.dashboard.state.replies import NO_SERVICE, NoReplyError, Replies
from streamer.dashboard.state.rigs import Rigs
from streamer.report.reported_impact import without_waveform

PATIENCE_S = 4.0
"""How long the workers may send nothing before a question is given up."""

LOOK_S = 0.1
RETRY_S = 2.0
LONGEST_RETRY_S = 30.0
MISMATCH_S = 0.5
"""An alert and the status that lists it come within this time of each other."""

MAX_ID_LENGTH = 128

_SUBSCRIBING_S = 0.2


class _ReplyTopic:
    """Pages do not say what they answer, so a reply topic serves one question at a time.

    It stays subscribed between questions, so that no answer can outrun the subscription.
    """

    def __init__(self, link: MqttLink, pages: Replies[HistoryPage], on_page: Callable[[HistoryPage], None]) -> None:
        self._link = link
        self._pages = pages
        self._on_page = on_page
        self._lock = asyncio.Lock()
        self._token = self._subscribe()

    async def ask(self, workers: Collection[str], **question: object) -> tuple[list[Impact], dict[str, str]]:
        """Returns the impacts that came with waveforms, and why each worker that did not answer in full fell short."""
        next_page = dict.fromkeys(workers, 0)
        impacts: list[Impact] = []
        problems: dict[str, str] = {}

        def take(page: HistoryPage) -> bool:
            if page.worker not in next_page or page.page < next_page[page.worker]:
                return False
            if page.page > next_page[page.worker] or page.problem:
                problems[page.worker] = (page.problem or "part of the answer was lost").rstrip(".")
            next_page[page.worker] = page.page + 1
            if page.last:
                del next_page[page.worker]
            impacts.extend(page.impacts)
            self._on_page(page)
            return not next_page

        async with self._lock:
            request = HistoryRequest.model_validate({"token": self._token, **question})
            try:
                await self._pages.ask(topics.HISTORY_REQUEST, request, self._token, PATIENCE_S, take)
            except NoReplyError as error:
                problems |= dict.fromkeys(next_page, str(error))
            except ConnectionError:
                problems |= dict.fromkeys(next_page, "the broker cannot be reached")
            finally:
                if next_page:
                    # Pages that come late must not pass for the next answer.
                    self._link.unsubscribe(topics.history_reply(self._token))
                    self._token = self._subscribe()
                    await asyncio.sleep(_SUBSCRIBING_S)
        return impacts, problems

    def _subscribe(self) -> str:
        token = secrets.token_hex(12)
        self._link.subscribe(topics.history_reply(token), 1)
        return token


class HistoryLoader:
    def __init__(
        self,
        link: MqttLink,
        rigs: Rigs,
        impact_log: ImpactLog,
        acknowledger: Acknowledger,
        on_change: Callable[[], None],
    ) -> None:
        self.problem: str | None = None
        """Why the history is incomplete, if the last attempt to load it failed."""
        self.loaded: set[str] = set()
        """Rigs whose history has been loaded at least once."""
        self._link = link
        self._rigs = rigs
        self._impact_log = impact_log
        self._acknowledger = acknowledger
        self._on_change = on_change
        self.pages: Replies[HistoryPage] = Replies(link)
        # One each, so that a worker that is slow with a week's history holds up no question to another.
        self._history, self._mismatches, self._waveforms = (_ReplyTopic(link, self.pages, self._take) for _ in range(3))
        self._current: set[str] = set()
        """Workers whose history has been loaded since the last break in touch with them."""

    def invalidate(self, worker: str | None = None) -> None:
        """Load the history of a worker, or of all, again."""
        self._current -= {worker} if worker else set(self._current)

    async def impact(self, impact_id: str) -> Impact | None:
        """An impact with its waveform, or None if no store has it. Raises `ConnectionError` if that cannot be told."""
        if len(impact_id) > MAX_ID_LENGTH:
            return None
        entry = self._impact_log.get(impact_id)
        workers = self._workers_of(entry.rig if entry else "")
        if not workers:
            raise ConnectionError(NO_SERVICE)
        impacts, problems = await self._waveforms.ask(workers, id=impact_id, waveforms=True)
        found = next((each for each in impacts if each.id == impact_id), None)
        if problems and not found:
            raise ConnectionError(min(problems.values()))
        return found

    async def keep_history(self) -> NoReturn:
        delay_s = RETRY_S
        while True:
            await asyncio.sleep(LOOK_S)
            serving = self._rigs.serving()
            self._current &= serving.keys()
            workers = {name for name, rigs in serving.items() if name not in self._current or rigs - self.loaded}
            if not workers or not self._link.connected:
                continue
            # Marked first, so that a break during the answer marks them as due again.
            self._current |= workers
            since = min(self._rigs.now(rig) for name in workers for rig in serving[name]) - HISTORY_S
            _, problems = await self._history.ask(workers, since=max(since, self._impact_log.dropped_before))
            self._current -= problems.keys()
            for name in workers - problems.keys():
                known = self._rigs.workers.get(name)
                self.loaded |= (serving[name] | set(known.rigs if known else ())) & self._rigs.known.keys()
            self.problem = min(problems.values(), default=None)
            self._on_change()
            await asyncio.sleep(delay_s if problems else 0)
            delay_s = min(2 * delay_s, LONGEST_RETRY_S) if problems else RETRY_S

    async def resolve_mismatches(self) -> NoReturn:
        """Ask about each alert on which impact log and status disagree, and each note that a worker may have missed."""
        asked: dict[str, tuple[float, float]] = {}
        while True:
            await asyncio.sleep(LOOK_S)
            ids = [entry.id for entry in self._impact_log.open.values() if not (entry.reported and entry.listed)]
            now_s = time.monotonic()
            asked = {each: asked.get(each, (now_s + MISMATCH_S, RETRY_S)) for each in (*ids, *self._acknowledger.notes)}
            for entry_id, (due_s, delay_s) in asked.items():
                entry = self._impact_log.get(entry_id)
                if entry is None or len(entry_id) > MAX_ID_LENGTH:
                    asked[entry_id] = math.inf, delay_s
                elif due_s <= now_s and (workers := self._workers_of(entry.rig)):
                    await self._mismatches.ask(workers, id=entry_id, rig=entry.rig)
                    asked[entry_id] = time.monotonic() + delay_s, min(2 * delay_s, LONGEST_RETRY_S)

    def _workers_of(self, rig: str) -> list[str]:
        """Whom to ask about a rig. Any store may hold the impacts of one that has left the site."""
        if rig not in self._rigs.current():
            return list(self._rigs.serving())
        return [worker] if (worker := self._rigs.worker_of(rig)) else []

    def _take(self, page: HistoryPage) -> None:
        for alert in page.alerts:
            self._impact_log.add_alert(alert)
        for impact in (*page.summaries, *map(without_waveform, page.impacts)):
            self._impact_log.add_impact(impact)
        for review in page.reviews:
            self._impact_log.add_review(review)
        for ack in page.acks:
            if entry := self._impact_log.get(ack.id):
                self._acknowledger.add_stored(entry.rig, ack)
        self._on_change()
