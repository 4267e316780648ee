"""The dashboard's one way to ask something through the broker and wait for the answer."""

import asyncio
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from firmware_bridge.links.mqtt import MqttLink
from schemas.messages import Message

NO_SERVICE = "the service cannot be reached"

Reply = TypeVar("Reply")


class NoReplyError(ConnectionError):
    """The broker can be reached, but what was awaited did not come in time."""


class Replies(Generic[Reply]):
    """Pairs replies with requests by a key. A reply that nobody waits for is dropped, so nothing piles up."""

    def __init__(self, link: MqttLink) -> None:
        self._link = link
        self._waiting: dict[Callable[[Reply], None], Hashable] = {}

    def deliver(self, key: Hashable, reply: Reply) -> None:
        for on_reply, wanted in self._waiting.items():
            if wanted == key:
                on_reply(reply)

    async def ask(
        self,
        topic: str,
        request: Message,
        key: Hashable,
        patience_s: float,
        take: Callable[[Reply], bool] = lambda _: True,
    ) -> Reply:
        """Publish a request, and give each reply under `key` to `take` until that says that it was the last.

        Returns the last. Raises `NoReplyError` after `patience_s` without a reply, or `ConnectionError` if the
        request cannot be sent.
        """
        loop, complete = asyncio.get_running_loop(), asyncio.Event()
        last: Reply

        def on_reply(reply: Reply) -> None:
            nonlocal last
            if complete.is_set():
                return
            if take(reply):
                last = reply
                complete.set()
            elif not timeout.expired():
                timeout.reschedule(loop.time() + patience_s)

        self._waiting[on_reply] = key
        # A complete answer stands, even if the request's PUBACK is late or lost.
        try:
            async with asyncio.timeout(patience_s) as timeout:
                await self._link.publish(topic, request.pack(), qos=1)
                await complete.wait()
        except TimeoutError:
            if not complete.is_set():
                raise NoReplyError("the service did not answer") from None
        except ConnectionError:
            if not complete.is_set():
                raise
        finally:
            del self._waiting[on_reply]
        return last
