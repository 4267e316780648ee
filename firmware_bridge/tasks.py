"""Ways to run and to wait that asyncio lacks. A task that is cancelled here is waited for until it has tidied up."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

T = TypeVar("T")
Work = Coroutine[object, object, object]


@asynccontextmanager
async def in_background(work: Work) -> AsyncIterator[None]:
    """Run `work` for as long as the block does. Unlike in a `TaskGroup`, the block's errors come out as they are."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def until_one_ends(*works: Work) -> None:
    """Run them all until one returns or raises, and then do as it did."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()


async def wait_at_most(seconds: float, event: asyncio.Event) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def in_daemon_thread(call: Callable[[], T]) -> T:
    """For a call that may block for ever. With `asyncio.to_thread`, the process would wait for it at its end."""
    result: Future[T] = Future()

    def work() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(call())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(result)
