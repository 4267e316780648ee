"""The topics that only medics may use: changes to the roster, questions to the store, and assessments."""

import secrets
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import UnmonitoredSpan
from schemas.roster import Assessment, LatestAssessments
from schemas.roster_changes import Change, Outcome
from schemas.roster_queries import MAX_RECORDS, Answer, Query, Selection
from streamer.dashboard.state.replies import NO_SERVICE, NoReplyError, Replies
from streamer.dashboard.state.rigs import Rigs
from streamer.report.reported_impact import Exposure, ReportedImpact

RESEND_S = 2.0
CHANGE_TRIES = 4
PATIENCE_S = 8.0
"""How long a worker may take over one answer."""


@dataclass(slots=True)
class Found:
    """What the stores hold for one selection. `count` includes the impacts that were not asked for."""

    count: int = 0
    impacts: list[ReportedImpact] = field(default_factory=list)
    exposure: Exposure = field(default_factory=Exposure)
    assessments: list[Assessment] = field(default_factory=list)
    unmonitored: list[UnmonitoredSpan] = field(default_factory=list)
    problem: str | None = None


class MedicLink:
    """A connection of its own, so that a broker that refuses these topics still passes alerts."""

    def __init__(self, endpoints: Sequence[Endpoint], rigs: Rigs, on_change: Callable[[], None]) -> None:
        self.assessments: dict[str, Assessment] = {}
        """The newest entry of each athlete, by the athlete's id."""
        self._rigs = rigs
        self._on_change = on_change
        self._token = secrets.token_hex(12)
        wanted = topics.ASSESSMENTS, topics.outcome(self._token), topics.answer(self._token)
        self.link = MqttLink(
            endpoints, "roster", subscriptions=dict.fromkeys(wanted, 1), on_message=self.receive, quiet=True
        )
        self._outcomes: Replies[Outcome] = Replies(self.link)
        self._answers: Replies[Answer] = Replies(self.link)

    def receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(InputError):  # it shows as an answer that did not come
            if topic == topics.ASSESSMENTS:
                latest = LatestAssessments.unpack(payload).assessments if payload else []
                self.assessments = {each.athlete_id: each for each in latest}
                self._on_change()
            elif topic == topics.outcome(self._token):
                outcome = Outcome.unpack(payload)
                self._outcomes.deliver(outcome.id, outcome)
            else:
                answer = Answer.unpack(payload)
                self._answers.deliver(answer.id, answer)

    async def change(self, change: Change) -> Outcome:
        """Raises `ConnectionError` if no worker answers. The same change may then be sent again without harm."""
        if not self._rigs.serving():
            raise ConnectionError(NO_SERVICE)
        request = change.model_copy(update={"token": self._token})
        for _ in range(CHANGE_TRIES - 1):
            with suppress(NoReplyError):
                return await self._outcomes.ask(topics.CHANGE, request, change.id, RESEND_S)
        return await self._outcomes.ask(topics.CHANGE, request, change.id, RESEND_S)

    async def find(self, select: Selection, limit: int = 0, **keys: object) -> Found:
        """Ask each store for up to `limit` impacts and for what the other `keys` of a query name.

        Raises `ConnectionError` unless every worker that is being heard from answers.
        """
        found = Found()
        keys |= {"token": self._token, "select": select}
        first = Query.model_validate(keys | {"limit": min(limit, MAX_RECORDS)})
        for answer in {each.store: each for each in await self._ask(first, self._rigs.serving())}.values():
            found.count += answer.count
            for totals in answer.totals.get("all", ()):
                found.exposure.add_totals(totals)
            found.assessments += answer.assessments
            found.unmonitored += answer.unmonitored
            # By id, because an impact that is stored meanwhile shifts the later pages.
            impacts: dict[str, ReportedImpact] = {}
            offset = 0
            while True:
                found.problem = found.problem or answer.problem
                for each in answer.records:
                    impacts[each.id] = ReportedImpact.join(each.alert, each.impact, each.ack, each.review)
                offset += len(answer.records)
                if not answer.records or offset >= min(limit, answer.count):
                    break
                page = {"worker": answer.worker, "offset": offset, "limit": min(limit - offset, MAX_RECORDS)}
                rest = Query.model_validate(keys | page | {"totals": [], "assessments": False, "unmonitored": False})
                (answer,) = await self._ask(rest, [answer.worker])
            found.impacts += impacts.values()
        return found

    async def _ask(self, query: Query, workers: Collection[str]) -> list[Answer]:
        if not workers:
            raise ConnectionError(NO_SERVICE)
        answers: dict[str, Answer] = {}

        def take(answer: Answer) -> bool:
            if answer.worker in workers:
                answers[answer.worker] = answer
            return len(answers) == len(workers)

        await self._answers.ask(topics.QUERY, query, query.id, PATIENCE_S, take)
        return list(answers.values())
