"""What the commands share: progress, warnings, logging, the event loop, and output that never blocks."""

import asyncio
import atexit
import io
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import BinaryIO, TextIO, cast

from rich.console import Console
from rich.progress import Progress

from schemas import platform

MAX_WAITING_BYTES = 2**20
LAST_WORDS_S = 2.0
"""How long a process that ends waits for its output to be taken."""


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


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr, flush=True)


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


class _Unblocked(io.TextIOBase):
    """Output that never makes its writer wait.

    After Ctrl-S in a terminal, a click in a Windows console, or with a full pipe, a write blocks until somebody reads
    again. In the service that would stop every alert. So a thread does the writing, and lines are dropped if need be.
    """

    def __init__(self, stream: io.TextIOWrapper) -> None:
        self._stream = stream
        # Past the stream's buffer: a thread that blocked while holding its lock would keep Python from ending.
        self._raw = cast(BinaryIO, getattr(stream.buffer, "raw", stream.buffer))
        self._waiting: SimpleQueue[bytes | None] = SimpleQueue()
        self._lock = threading.RLock()
        self._waiting_bytes = self._dropped_lines = 0
        self._thread = threading.Thread(target=self._write_on, name="output", daemon=True)
        self._thread.start()
        atexit.register(self._finish)

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    def write(self, text: str) -> int:
        data = text.encode(self._stream.encoding, "backslashreplace")
        with self._lock:
            if self._dropped_lines or (self._waiting_bytes + len(data) > MAX_WAITING_BYTES and self._waiting_bytes):
                self._dropped_lines += text.count("\n")
            else:
                self._waiting_bytes += len(data)
                self._waiting.put(data)
        return len(text)

    def _write_on(self) -> None:
        while (data := self._waiting.get()) is not None:
            rest = data
            with suppress(OSError, ValueError):
                while rest := rest[self._raw.write(rest) or 0 :]:
                    time.sleep(0.01)  # another program has made the stream non-blocking
            with self._lock:
                self._waiting_bytes -= len(data)
                if self._dropped_lines and not self._waiting_bytes:
                    count, self._dropped_lines = self._dropped_lines, 0
                    self.write(f"{count} lines were dropped here, because nothing took this output\n")

    def _finish(self) -> None:
        self._waiting.put(None)
        self._thread.join(LAST_WORDS_S)


def unblocked(stream: TextIO) -> TextIO:
    """What to put in the place of `sys.stdout` or `sys.stderr`. One that is no file, or is replaced already, stays."""
    return cast(TextIO, _Unblocked(stream)) if isinstance(stream, io.TextIOWrapper) else stream
