import asyncio

import pytest

from schemas.endpoint import Endpoint
from streamer.dashboard.pages.screen import BATCH_S, Screens
from streamer.dashboard.state.monitor import Monitor
from tests.support.needs import free_port


@pytest.mark.looptime
@pytest.mark.parametrize("turns", range(4))
async def test_a_stop_that_comes_together_with_news_is_not_lost(turns):
    monitor = Monitor([Endpoint("127.0.0.1", free_port())], {})
    task = asyncio.create_task(Screens(monitor).run())
    await asyncio.sleep(3 * BATCH_S)
    monitor.changed.set()
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=5)
    assert task.cancelled()
