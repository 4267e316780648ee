"""Alerts pushed to phones through Apprise. Each destination has a queue and a thread, so none delays anything else."""

import asyncio
import logging
import os
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from typing import NoReturn, TypeVar

from firmware_bridge.tasks import in_daemon_thread, wait_at_most
from schemas.messages import Alert
from schemas.roster import Roster
from schemas.site import Notify
from streamer.report.formats import who

log = logging.getLogger(__name__)

TITLE = "Headstream"
FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 30.0
"""A push is tried for as long as its alert is open."""

MAX_WAITING = 1000
MAX_LINES = 10
"""Alerts that wait together go in one push, which lists this many."""

REMEMBERED = 10_000

T = TypeVar("T")
Send = Callable[[str, str], bool]
"""Takes a URL and a text, and blocks until it can say whether the push was taken."""


class UnusableUrl(Exception):
    pass


def send_with_apprise(url: str, text: str) -> bool:
    """With no text, it only checks the URL."""
    import apprise

    # Its messages can hold the URL, which is a secret.
    logging.getLogger("apprise").setLevel(logging.CRITICAL)
    service = apprise.Apprise()
    if not service.add(url):
        raise UnusableUrl
    kind, form = apprise.NotifyType.WARNING, apprise.NotifyFormat.TEXT
    return not text or bool(service.notify(text, TITLE, kind, body_format=form, interpret_escapes=False))


def push_text(alerts: Sequence[Alert], roster: Roster, detail: str) -> str:
    if detail == "none":
        return "Someone needs attention. Open the dashboard."
    lines = []
    for alert in alerts[:MAX_LINES]:
        athlete = roster.wearer(alert.rig, alert.time)
        whom = f"whoever wore {alert.rig}"
        if athlete and detail != "number":
            whom = who(athlete)
        elif athlete and athlete.number:
            whom = f"#{athlete.number}"
        when = datetime.fromtimestamp(alert.time)
        line = f"Check {whom}, alert at {when:%H:%M}" + ("" if when.date() == date.today() else f" on {when:%Y-%m-%d}")
        if detail == "full":
            line += f": at least {alert.linear_g:.0f} g and {alert.angular_accel_rad_s2:.0f} rad/s²"
        lines.append(f"{line}.")
    more = [f"And {len(alerts) - MAX_LINES} more."] if len(alerts) > MAX_LINES else []
    return "\n".join(lines + more)


class _Destination:
    def __init__(self, url: str) -> None:
        self.url = url
        self.waiting: dict[str, Alert] = {}
        self.wake = asyncio.Event()
        self.problem: str | None = None
        self.task: asyncio.Task[None] | None = None


class Pushes:
    """`is_open` says whether an alert still waits for someone."""

    def __init__(
        self,
        settings: Notify,
        roster: Callable[[], Roster],
        is_open: Callable[[Alert], bool],
        send: Send = send_with_apprise,
    ) -> None:
        self._roster = roster
        self._is_open = is_open
        self._send = send
        self._destinations: dict[str, _Destination] = {}
        self._offered: dict[str, str | None] = {}
        self._changed = asyncio.Event()
        self.configure(settings)

    @property
    def problems(self) -> list[str]:
        """They name a URL by its place, since the URL itself is a secret."""
        unset = ["Phones are not told: notify.urls_env names a variable that is not set."] if self._unset else []
        places = enumerate(self._destinations.values(), 1)
        return unset + [
            f"Phones are not told through URL {n} of [notify]: {to.problem}" for n, to in places if to.problem
        ]

    def configure(self, settings: Notify) -> None:
        self._detail = settings.detail
        more = os.environ.get(settings.urls_env or "", "").strip()
        self._unset = bool(settings.urls_env) and not more
        # A comma parts two URLs only before a scheme, since one URL may list several phones.
        urls = [url.get_secret_value() for url in settings.urls] + re.split(r"[\s,]+(?=\w+://)", more)
        old, self._destinations = self._destinations, {}
        for url in filter(None, urls):
            self._destinations[url] = self._destinations.get(url) or old.pop(url, None) or _Destination(url)
        for gone in old.values():
            if gone.task:
                gone.task.cancel()
        self._changed.set()

    def offer(self, alert: Alert) -> None:
        """It only queues. An alert is pushed once, and again if it turns out to be another athlete's."""
        if not self._destinations or self._offered.get(alert.id, "") == alert.athlete_id:
            return
        self._offered[alert.id] = alert.athlete_id
        _limit(self._offered, REMEMBERED)
        for destination in self._destinations.values():
            destination.waiting[alert.id] = alert
            _limit(destination.waiting, MAX_WAITING)
            destination.wake.set()

    async def run(self) -> NoReturn:
        async with asyncio.TaskGroup() as tasks:
            while True:
                self._changed.clear()
                for destination in self._destinations.values():
                    if not destination.task or destination.task.done():
                        destination.task = tasks.create_task(self._serve(destination))
                await self._changed.wait()

    async def _serve(self, to: _Destination) -> None:
        # Loading Apprise takes a second, which the first alert should not have to wait for.
        await self._try(to, "")
        delay_s = FIRST_RETRY_S
        while True:
            to.wake.clear()
            to.waiting = {key: alert for key, alert in to.waiting.items() if self._is_open(alert)}
            batch = list(to.waiting.values())
            if not batch:
                await to.wake.wait()
            elif await self._try(to, push_text(batch[::-1], self._roster(), self._detail)):
                sent = set(map(id, batch))
                to.waiting = {key: alert for key, alert in to.waiting.items() if id(alert) not in sent}
                delay_s = FIRST_RETRY_S
            else:
                # A new alert does not wait out an old one's pause.
                await asyncio.sleep(FIRST_RETRY_S)
                await wait_at_most(delay_s - FIRST_RETRY_S, to.wake)
                delay_s = min(2 * delay_s, LONGEST_RETRY_S)

    async def _try(self, to: _Destination, text: str) -> bool:
        problem: str | None = "the last push failed. Check the network and the URL."
        try:
            if await in_daemon_thread(lambda: self._send(to.url, text)):
                problem = None
        except UnusableUrl:
            problem = "Apprise does not understand it."
        except Exception as error:  # each of Apprise's services has its own
            log.debug("a push raised %s", type(error).__name__)
        before, to.problem = to.problem, problem
        if to.problem and not before:
            log.warning("%s", " ".join(self.problems))
        return to.problem is None


def _limit(newest_last: dict[str, T], most: int) -> None:
    if len(newest_last) > most:
        del newest_last[next(iter(newest_last))]
