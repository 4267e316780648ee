"""The ids that a rig's hits were published under, for the moment until the store has them."""

import os
import weakref
import zlib
from contextlib import suppress
from pathlib import Path

from schemas import platform
from streamer.live.hits import Hit

MAX_BYTES = 2**20


class UnsavedHits:
    """A file that the system keeps in memory: it outlives kill -9, and writing it waits for no disk.

    An alert goes out before it is stored. Were the service killed in between, or while the disk is full, the next start
    could find the trigger a few samples away, and name the hit anew. The file holds no name and no time. It is a help
    and no promise, so its faults are ignored.
    """

    def __init__(self, data_dir: Path, rig_id: str) -> None:
        # Ids may differ by case alone, which the names of files on Windows and macOS do not.
        key = zlib.crc32(os.fsencode(data_dir.absolute()) + rig_id.encode())
        self.path = platform.memory_folder() / f"headstream-hits-{key:08x}-{rig_id}"
        self.written = 0
        self._cleared_at = self._bytes = 0
        self._descriptor: int | None = None

    def open(self) -> list[Hit]:
        """Returns what an earlier run left, newest first. The file stays open, so that an alert waits for one write."""
        lines, hits = b"", []
        with suppress(OSError):
            if self._descriptor is None:
                self._descriptor = platform.open_own_file(self.path, os.O_RDWR | os.O_CREAT | os.O_APPEND)
                self._release = weakref.finalize(self, os.close, self._descriptor)
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            lines = os.read(self._descriptor, 2 * MAX_BYTES)
        self.written, self._bytes = self.written + bool(lines), len(lines)
        for line in reversed(lines.split()):
            with suppress(ValueError):
                hits.append(Hit.unpack(bytes.fromhex(line.decode())))
        return hits

    def add(self, packed_hit: bytes) -> None:
        self.written += 1
        if self._descriptor is not None and self._bytes < MAX_BYTES:
            with suppress(OSError):
                self._bytes += os.write(self._descriptor, f"\n{packed_hit.hex()}".encode())

    def clear(self, written: int) -> None:
        """The store has what was there when `written` had this value."""
        if self._cleared_at < written == self.written and self._descriptor is not None:
            self._cleared_at = written
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
                self._bytes = 0

    def close(self) -> None:
        if self._descriptor is not None:
            self._descriptor = None
            with suppress(OSError):
                self._release()
                if not self._bytes:
                    self.path.unlink()
