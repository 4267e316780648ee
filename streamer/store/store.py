"""The impact store, kept off the event loop's thread. A failing disk delays nothing, and is caught up with later."""

import asyncio
import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeVar

from schemas.errors import InputError
from schemas.messages import Ack
from streamer.store.database import FILE_NAME, Database, PackedMessage, make_private

log = logging.getLogger(__name__)

MAX_WAITING_BYTES = 64 * 2**20
"""What may wait for a failing disk. Impacts are refused at three quarters of it, which leaves room for alerts."""

RETRY_S = 1.0
_ENTRY_BYTES = 512
_FAULTS = (sqlite3.Error, OSError, InputError)
_MISTAKES = (sqlite3.IntegrityError, sqlite3.ProgrammingError, sqlite3.InterfaceError, sqlite3.DataError)

T = TypeVar("T")
Change = Callable[[Database], object]


class StoreError(Exception):
    """The store cannot be used just now."""


@dataclass(slots=True, eq=False)
class Write:
    """A change that was offered to the store."""

    change: Change | None
    """None once it has been discarded."""
    size: int = 0
    after: Sequence["Write"] = ()
    """If one of these earlier ones is discarded, so is this."""
    saved: bool | None = None
    """None for as long as it waits."""

    @classmethod
    def discarded(cls) -> "Write":
        return cls(None, saved=False)


class Store:
    """Writes are queued and return at once. A read sees every write that came before it, unless the disk fails.

    Writes reach the disk in the order in which they were queued, and all that wait share one transaction. Writing
    first awaits `stand_back`, because its thread takes the interpreter from the event loop.
    """

    def __init__(
        self,
        data_dir: Path,
        stand_back: Callable[[], Awaitable[None]] | None = None,
        thread: Executor | None = None,
    ) -> None:
        self.data_dir = data_dir
        self.problem: str | None = None
        self.refused = 0
        """Writes dropped because too many were waiting, or because they could never succeed."""
        self.waiting_bytes = 0
        self._stand_back = stand_back
        self._thread = thread or ThreadPoolExecutor(1, "store")
        self._database: Database | None = None
        self._waiting: deque[Write] = deque()
        self._lock = threading.Lock()
        self._wake = asyncio.Event()
        self._tried = asyncio.Event()

    def write(self, change: Change, size: int = 0, *, bulky: bool = False, after: Sequence[Write] = ()) -> Write:
        """Queue a change that holds `size` bytes, or discard it if too much waits. `bulky` ones are discarded sooner.

        It runs on the store's thread, inside a transaction, and again for as long as that transaction fails.
        """
        write = Write(change, size := size + _ENTRY_BYTES, after)
        with self._lock:
            if self.waiting_bytes + size > (MAX_WAITING_BYTES * 3 // 4 if bulky else MAX_WAITING_BYTES):
                self.refused += 1
                return Write.discarded()
            self.waiting_bytes += size
            self._waiting.append(write)
        self._wake.set()
        return write

    def add(self, message: PackedMessage) -> Write:
        return self.write(lambda database: database.add(message), len(message.payload), bulky=message.kind == "impact")

    def mark_sent(self, message: PackedMessage) -> None:
        kind, impact_id, revision = message.kind, message.id, message.revision
        self.write(lambda database: database.mark_sent(kind, impact_id, revision))

    def acknowledge(self, rig: str, ack: Ack) -> None:
        self.write(lambda database: database.acknowledge(rig, ack), len(ack.note))

    async def committed(self, write: Write) -> bool:
        """Wait until a write would survive a power cut, which is as long as the disk fails. False if it never will."""
        while write.saved is None:
            await self._tried.wait()
        return write.saved

    async def read(self, query: Callable[[Database], T]) -> T:
        """Run a query on the store's thread, or raise `StoreError`."""
        return await asyncio.wrap_future(self._thread.submit(self._read, query))

    async def transact(self, change: Callable[[Database], T]) -> T:
        """Commit a change after those that wait, and return its result. If it raises, nothing of it is kept.

        It is tried once. `StoreError` says that the disk failed, and the change's own errors pass through.
        """
        return await asyncio.wrap_future(self._thread.submit(self._transact, change))

    async def run(self) -> NoReturn:
        while True:
            if self._stand_back:
                await self._stand_back()
            self._wake.clear()
            await asyncio.wrap_future(self._thread.submit(self._write))
            self._tried.set()
            self._tried.clear()
            await (asyncio.sleep(RETRY_S) if self.problem else self._wake.wait())

    async def close(self) -> None:
        """Write what waits."""
        self._thread.submit(self._write)
        await asyncio.wrap_future(self._thread.submit(self._disconnect))
        self._thread.shutdown()
        if self._waiting:
            log.error("%d changes could not be saved: %s", len(self._waiting), self.problem)

    def _write(self) -> None:
        with self._lock:
            batch = list(self._waiting)
        try:
            if self._database is None:
                make_private(self.data_dir)
                self._database = Database.open(self.data_dir)
            while batch and not self._commit(self._database, batch):
                self.refused += 1
        except _FAULTS as error:
            cause = error.strerror if isinstance(error, OSError) else error
            if not self.problem:
                log.error("cannot write to %s: %s. Alerts are still published", self.data_dir / FILE_NAME, cause)
            self.problem = f"Impacts are not being saved: {cause}. Alerts are still published."
            self._disconnect()
            return
        with self._lock:
            for write in batch:
                self.waiting_bytes -= self._waiting.popleft().size
                write.saved = write.change is not None
        if self.problem:
            log.info("the store works again")
        self.problem = None

    @staticmethod
    def _commit(database: Database, batch: list[Write]) -> bool:
        """False if a change is at fault and not the disk. It is taken out, or it would hold up the rest for ever."""
        done = 0
        try:
            with database.transaction():
                for write in batch:
                    if not all(each.change for each in write.after):
                        write.change = None
                    if write.change:
                        write.change(database)
                    done += 1
        except Exception as error:
            if done == len(batch) or (isinstance(error, sqlite3.Error | OSError) and not isinstance(error, _MISTAKES)):
                raise
            log.exception("a change to the store is wrong, and was left out")
            batch[done].change = None
            return False
        return True

    def _transact(self, change: Callable[[Database], T]) -> T:
        self._write()
        if self._database is None:
            raise StoreError(self.problem)
        try:
            with self._database.transaction():
                return change(self._database)
        except sqlite3.Error as error:
            raise StoreError(f"the store cannot be changed: {error}") from error

    def _read(self, query: Callable[[Database], T]) -> T:
        if not self.problem:
            self._write()
        try:
            if self._database:
                return query(self._database)
            with closing(Database.open_read_only(self.data_dir)) as database:
                return query(database)
        except _FAULTS as error:
            raise StoreError(f"the store cannot be read: {error}") from error

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None
