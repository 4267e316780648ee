"""What the commands share: progress, logging and the event loop."""

import asyncio
import logging
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import Progress

from schemas import platform
from streamer.cli.unblocked_output import unblocked


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Show long work on standard error. Call the result with the fraction done."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(description, total=1)
            yield lambda fraction: bar.update(task, completed=fraction)
        return
    quarters = 0

    def print_quarters(fraction: float) -> None:
        nonlocal quarters
        if int(fraction * 4) > quarters:
            quarters = int(fraction * 4)
            print(f"{description}: {fraction:.0%}", file=sys.stderr, flush=True)

    yield print_quarters


def start_logging(level: int = logging.INFO) -> None:
    """Log everyone's warnings to standard error, and the project's own messages from `level` on.

    Of several calls, the one that asks for most counts. From here on, writing to standard error never blocks.
    """
    sys.stderr = unblocked(sys.stderr)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%H:%M:%S")
    for package in ("streamer", "firmware_bridge"):
        logger = logging.getLogger(package)
        logger.setLevel(min(level, logger.level or level))


def run(work: Coroutine[object, object, object]) -> None:
    """Run `work` to its end. The first signal to stop, such as Ctrl-C, cancels it, and it may then tidy up."""

    async def guarded() -> None:
        task = asyncio.ensure_future(work)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        loop = asyncio.get_running_loop()
        for number in platform.stop_signals():
            signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop))
        with suppress(asyncio.CancelledError):
            await task

    with asyncio.Runner(loop_factory=platform.new_event_loop) as runner:
        runner.run(guarded())
