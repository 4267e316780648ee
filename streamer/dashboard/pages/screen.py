"""One open browser tab, what its pages are built with, and the loop that keeps every tab up to date."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import NoReturn, TypeVar

from nicegui import Client, background_tasks, html, ui
from nicegui.element import Element
from nicegui.elements.mixins.text_element import TextElement
from nicegui.events import GenericEventArguments

from firmware_bridge.tasks import wait_at_most
from streamer.dashboard.components import Alerts, Component, Rows
from streamer.dashboard.pages.rows import View, row
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.medic_link import Found
from streamer.dashboard.state.monitor import Monitor
from streamer.dashboard.web.accounts import Visitor

log = logging.getLogger(__name__)

BEAT_S = 1.0
BATCH_S = 0.04
"""The least time between two refreshes, so that a burst of messages is drawn once."""

AWAY_S = 600
"""A browser that is away for longer loads its page afresh, and then needs a tap before it may sound the alarm."""

MAX_SCREENS = 100
PAGE_ROWS = 25

RETRY_S = 2.0
REST_RATIO = 4
"""After each answer a page waits this many times as long as the answer took, so that none can keep the store busy."""


T = TypeVar("T")


class Screen:
    """What the pages shown in one tab have in common."""

    def __init__(self, screens: "Screens", client: Client, visitor: Visitor) -> None:
        self.monitor = screens.monitor
        self.client = client
        self.visitor = visitor
        self.headings: dict[str, float] = {}
        """For each rig, the heading that this screen shows as straight ahead."""
        self._screens = screens
        self._painters: list[tuple[Element, Callable[[ViewModel], None]]] = []

    def model(self) -> ViewModel:
        return self._screens.model(self.visitor.is_medic)

    def keep(self, element: Element, paint: Callable[[ViewModel], None]) -> None:
        """Call `paint` now, and on every refresh for as long as `element` is on the page."""
        self._painters.append((element, paint))
        paint(self.model())

    def refresh(self, model: ViewModel) -> None:
        for element, paint in list(self._painters):
            if not element.is_deleted:
                paint(model)
        self._painters = [(element, paint) for element, paint in self._painters if not element.is_deleted]

    def add_part(self, choose: Callable[[ViewModel], T | None], draw: Callable[[T], object]) -> None:
        """Draw a part of the page afresh whenever `choose` gives another value. For None it is left empty."""
        part = ui.element().classes("stack")
        drawn: T | None = None

        def paint(model: ViewModel) -> None:
            nonlocal drawn
            if (chosen := choose(model)) != drawn:
                drawn = chosen
                with part.clear():
                    if chosen is not None:
                        draw(chosen)

        self.keep(part, paint)

    def add_text(self, tag: str, choose: Callable[[ViewModel], str]) -> Element:
        """It takes no room while it is empty."""
        element = TextElement(tag=tag, text="")

        def paint(model: ViewModel) -> None:
            element.text = choose(model)

        self.keep(element, paint)
        return element

    def add_component(self, component: Component, choose: Callable[[ViewModel], object]) -> None:
        self.keep(component, lambda model: component.show(choose(model)))

    def add_rows(self, choose: Callable[[ViewModel], Iterable[View]], classes: str = "") -> None:
        def permitted(model: ViewModel) -> list[View]:
            if model.medic:
                return list(choose(model))
            return [each | {"buttons": [b for b in each["buttons"] if "act" not in b]} for each in choose(model)]

        self.add_component(Rows().classes(classes), permitted)

    def add_buttons(self, choose: Callable[[ViewModel], Iterable[View]]) -> None:
        self.add_rows(lambda model: [row("buttons", buttons=choose(model))], "plain")

    def add_alerts(self, choose: Callable[[ViewModel], View], *, links: bool = True) -> None:
        """Put alert cards on the page. A viewer's have no handler, so nothing that the browser sends can act."""
        alerts = Alerts()
        alerts.props.update(medic=self.visitor.is_medic, links=links)
        if self.visitor.is_medic:
            alerts.on("acknowledge", self._acknowledge)
        self.add_component(alerts, choose)

    async def _acknowledge(self, event: GenericEventArguments) -> None:
        alert_id = str(event.args)
        if alert_id in self.monitor.impact_log.open and not self.monitor.acknowledger.is_sending(alert_id):
            await self.monitor.acknowledge(alert_id, self.visitor.name)


class Pager:
    """How many rows of a long list are shown."""

    def __init__(self, screen: Screen, limit: int = PAGE_ROWS) -> None:
        self.limit = limit
        self._screen = screen

    def add_button(self, text: str, count: Callable[[ViewModel], int]) -> None:
        """It is there while the list has more than `limit` rows."""

        def show_more() -> None:
            self.limit *= 4
            self._screen.monitor.changed.set()

        def paint(model: ViewModel) -> None:
            more.visible = count(model) > self.limit

        more = button(text, show_more)
        self._screen.keep(more, paint)


class StoreQuery:
    """Keeps a page's answer from the store up to date without holding up its drawing."""

    def __init__(self, monitor: Monitor, fetch: Callable[[], Awaitable[Found]]) -> None:
        self.found: Found | None = None
        """The latest answer, which stays while a newer one cannot be had."""
        self.problem: str | None = None
        self._monitor = monitor
        self._fetch = fetch
        self._stamp: object = None
        self._busy = False

    @property
    def caution(self) -> str:
        return (
            f"! The stored record is missing or out of date here: {self.problem.rstrip('.')}." if self.problem else ""
        )

    def refresh(self, *stamp: object) -> None:
        """Ask again unless the last answer was to the same `stamp`, which is whatever that answer depends on."""
        if stamp != self._stamp and not self._busy:
            self._stamp, self._busy = stamp, True
            background_tasks.create(self._ask(), name="asking the store")

    async def _ask(self) -> None:
        began_s = time.monotonic()
        try:
            self.found = await self._fetch()
            self.problem = self.found.problem
        except ConnectionError as error:
            self.problem = str(error)
        self._monitor.changed.set()
        await asyncio.sleep(RETRY_S if self.problem else min(REST_RATIO * (time.monotonic() - began_s), RETRY_S))
        if self.problem:
            self._stamp = None
        self._busy = False
        self._monitor.changed.set()


def button(text: str, on_click: Callable[[], object]) -> Element:
    element: Element = html.button(text)
    return element.on("click", on_click, args=[])


class Screens:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self.beat = 0
        self._screens: list[Screen] = []

    def model(self, medic: bool) -> ViewModel:
        return ViewModel(self.monitor, medic=medic)

    def add(self, client: Client, visitor: Visitor) -> Screen | None:
        """None if there are too many already. A page whose browser is away gives up its place."""
        if len(self._screens) >= MAX_SCREENS:
            idle = next((each for each in self._screens if not each.client.has_socket_connection), None)
            if idle is None:
                return None
            idle.client.delete()
        screen = Screen(self, client, visitor)
        self._screens.append(screen)
        client.page.reconnect_timeout = AWAY_S
        client.on_connect(self.monitor.changed.set)
        client.on_delete(lambda: self._screens.remove(screen))
        return screen

    async def run(self) -> NoReturn:
        clock = asyncio.get_running_loop().time
        beat_s = -BEAT_S
        while True:
            await wait_at_most(beat_s + BEAT_S - clock(), self.monitor.changed)
            self.monitor.changed.clear()
            if clock() >= beat_s + BEAT_S - BATCH_S:
                beat_s = clock()
                self.beat += 1
            models = {medic: self.model(medic) for medic in (True, False)}
            for screen in list(self._screens):
                if screen.client.has_socket_connection:
                    try:
                        screen.refresh(models[screen.visitor.is_medic])
                    except Exception:
                        # Left open, the page would go on beating while part of it stood still.
                        log.exception("a page could not be drawn, and was cut off")
                        screen.client.delete()
            await asyncio.sleep(BATCH_S)
