"""When statuses go out, on a clock that the test advances."""

import asyncio
import time
from collections import Counter

import pytest

from streamer.service.publishing.status import MOST_AT_ONCE, StatusBoard
from tests.support.fault_simulation import fake_clock

TICK_S = 0.025


class Link:
    connected = True

    def __init__(self):
        self.sent = []

    def send(self, topic, _payload, retain):
        self.sent.append((time.monotonic(), topic.split("/")[2]))
        confirmed = asyncio.Future()
        confirmed.set_result(True)
        return confirmed


@pytest.mark.parametrize(("rigs", "every_s"), [(3, 1), (400, 1), (1000, 2)])
def test_statuses_stay_spread_out_after_all_have_changed_and_a_change_does_not_wait(rigs, every_s):
    async def run(seconds):
        link.sent.clear()
        for _ in range(round(seconds / TICK_S)):
            board.tick(time.monotonic())
            await asyncio.sleep(TICK_S)
        return Counter(at for at, _ in link.sent), Counter(rig for _, rig in link.sent)

    async def story():
        board.set_rigs([f"p{number}" for number in range(rigs)])
        board.forget()
        by_tick, by_rig = await run(4)
        assert max(by_tick.values()) <= MOST_AT_ONCE
        assert len(by_rig) == rigs

        by_tick, by_rig = await run(4 * every_s)
        assert max(by_tick.values()) <= rigs / every_s * TICK_S + 1
        assert sum(by_rig.values()) == pytest.approx(4 * rigs, rel=0.01)
        board.changed("p2")
        assert "p2" in (await run(TICK_S))[1]

    link = Link()
    board = StatusBoard("w", link, str.encode, lambda *_: None)
    with fake_clock() as runner:
        runner.run(story())
