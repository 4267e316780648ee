"""The optional JSON copy of the topics."""

import asyncio
from collections import deque
from typing import NoReturn

import msgpack
from pydantic_core import to_json

from firmware_bridge.links.mqtt import MqttLink
from schemas import topics

MAX_WAITING = 2000
"""Messages other than motion. Older ones are dropped: the msgpack topics are the ones to rely on."""


def as_json(payload: bytes) -> bytes:
    return to_json(msgpack.unpackb(payload))


class JsonMirror:
    """Copies messages after they have gone out, on a connection of its own."""

    def __init__(self, link: MqttLink) -> None:
        self.link = link
        self._waiting: deque[tuple[str, bytes, bool]] = deque(maxlen=MAX_WAITING)
        self._wake = asyncio.Event()

    @property
    def empty(self) -> bool:
        return not self._waiting

    def offer(self, topic: str, payloads: list[bytes]) -> None:
        self.link.offer(topics.json_mirror(topic), *map(as_json, payloads))

    def put(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self._waiting.append((topic, payload, retain))
        self._wake.set()

    async def run(self) -> NoReturn:
        while True:
            self._wake.clear()
            while self._waiting:
                await self.link.wait_connected()
                topic, payload, retain = entry = self._waiting[0]
                if not await self.link.send(topics.json_mirror(topic), as_json(payload), retain):
                    await asyncio.sleep(0.1)
                elif self._waiting[0] is entry:
                    self._waiting.popleft()
            await self._wake.wait()
