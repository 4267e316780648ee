"""Keeps messages that can be spared from filling a slow network.

A socket's buffers hold minutes of a slow uplink's traffic, so waiting for the socket to refuse bytes comes too late.
Instead, messages go out in rounds, and each round ends with a ping. The next round begins once the ping is answered. It
may be twice as large if the answer was prompt, and shrinks if it was late. An alert on another connection then never
finds more than one round ahead of it.
"""

import asyncio
import math
from collections import deque
from collections.abc import Sequence
from functools import partial

from firmware_bridge.links.mqtt.connection import Connection

FIRST_ROUND_BYTES = 2048
LARGEST_ROUND_BYTES = 65_536
LONGEST_ROUND_S = 0.1

LATE_S = 0.2
"""A ping is late if it takes this much longer than the fastest one did. Raising it lets alerts wait longer."""

MAX_WAITING_BYTES = 262_144
MAX_WAIT_S = 2.0
"""Messages wait for the next round within these limits."""


class Throttle:
    def __init__(self) -> None:
        self.dropped = 0
        """Messages that were taken, and then grew too old."""
        self._waiting: deque[tuple[float, str, Sequence[bytes], bool, int]] = deque()
        self._waiting_bytes = 0

    def start(self, connection: Connection) -> None:
        self._connection = connection
        self._now = asyncio.get_running_loop().time
        self._round_bytes = FIRST_ROUND_BYTES
        self._sent_bytes = 0
        self._fastest_s = math.inf
        self._drop_waiting()
        self._ping()

    @property
    def congested(self) -> bool:
        return self._waiting_bytes >= MAX_WAITING_BYTES

    def offer(self, topic: str, payloads: Sequence[bytes], retain: bool) -> None:
        size = len(topic) * len(payloads) + sum(map(len, payloads))
        if size > self._round_bytes and len(payloads) > 1:
            for payload in payloads:
                self.offer(topic, [payload], retain)
            return
        self._waiting.append((now_s := self._now(), topic, payloads, retain, size))
        self._waiting_bytes += size
        self._send_waiting(now_s)

    def _send_waiting(self, now_s: float) -> None:
        if self._waiting and now_s - self._waiting[0][0] > MAX_WAIT_S:
            self._drop_waiting()
        while self._waiting and not self._pinging:
            _, topic, payloads, retain, size = self._waiting.popleft()
            self._connection.offer(topic, payloads, retain)
            self._waiting_bytes -= size
            self._sent_bytes += size
            if self._sent_bytes >= self._round_bytes or now_s >= self._round_ends_s:
                self._ping()

    def _drop_waiting(self) -> None:
        self.dropped += sum(len(payloads) for _, _, payloads, _, _ in self._waiting)
        self._waiting.clear()
        self._waiting_bytes = 0

    def _ping(self) -> None:
        self._pinging = True
        self._connection.ping().add_done_callback(partial(self._next_round, self._now()))

    def _next_round(self, asked_s: float, answer: asyncio.Future[bool]) -> None:
        if not answer.result():
            return
        took_s = self._now() - asked_s
        self._fastest_s = min(self._fastest_s, took_s)
        if took_s > self._fastest_s + LATE_S:
            self._round_bytes = max(1, self._round_bytes // 4)
        elif self._sent_bytes >= self._round_bytes:
            self._round_bytes = min(2 * self._sent_bytes, LARGEST_ROUND_BYTES)
        self._sent_bytes, self._round_ends_s, self._pinging = 0, self._now() + LONGEST_ROUND_S, False
        self._send_waiting(self._now())
