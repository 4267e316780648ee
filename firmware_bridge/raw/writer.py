"""Writes raw recordings: one MCAP file, or a folder of numbered ones that is kept under a size."""

import errno
import os
import re
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from mcap.writer import CompressionType, Writer

from schemas import platform, topics
from schemas.version import __version__

# Each chunk costs an index for every rig in it, and copying a larger one would hold the GIL for too long.
_CHUNK_BYTES = 512 * 1024

RESERVE_BYTES = 100 * 2**20
"""Left free for the store of alerts, which matters more. On a small disk, a twentieth of it."""

_LARGEST_FILE_BYTES = 64 * 2**20
_LONGEST_FILE_S = 600
_RELEASE = ".release"
# The number gives the order, since the host's clock may be stepped.
_NAME = re.compile(r"headstream-(\d{8,})-\d{8}T\d{6}Z\.mcap")


class RawFile:
    """A new file that only its owner may read. What was added before the last `flush` survives a crash."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stream = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
        self._channels: dict[tuple[str, str], int] = {}
        # zstd would save a third of the disk, at more than twice the time.
        self._writer = Writer(self._stream, chunk_size=_CHUNK_BYTES, compression=CompressionType.LZ4)
        self._writer.start(library=f"headstream/{__version__}")

    @property
    def size(self) -> int:
        return self._stream.tell()

    def add(self, rig_id: str, arrival_unix_s: float, encoding: str, data: bytes) -> None:
        channel = self._channels.get((rig_id, encoding))
        if channel is None:
            channel = self._writer.register_channel(topics.rig(rig_id, "raw"), encoding, schema_id=0)
            self._channels[rig_id, encoding] = channel
        time_ns = max(0, int(arrival_unix_s * 1e9))
        self._writer.add_message(channel, time_ns, data, time_ns)

    def flush(self) -> None:
        self._writer.flush()  # type: ignore[no-untyped-call]

    def finish(self) -> None:
        """Write the index and close."""
        self._writer.finish()  # type: ignore[no-untyped-call]
        self._stream.flush()
        platform.sync_file(self._stream.fileno())
        self._stream.close()

    def abandon(self) -> None:
        """Close after an error. The file is then like one left by a crash."""
        with suppress(OSError):
            self._stream.close()


def ask_for_release(folder: Path) -> None:
    """Have the folder's recorder finish its file before it writes again. Windows cannot replace an open file."""
    (folder / _RELEASE).touch(0o600)


class RawFolder:
    """Rotates files and deletes the oldest. It touches no file that it did not name. Any method may raise `OSError`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        self._max_bytes = max_bytes
        self._file_bytes = min(_LARGEST_FILE_BYTES, max_bytes // 8)
        self._file: RawFile | None = None
        self._opened_s = 0.0
        self._worth_keeping = False

    def write(self, messages: Iterable[tuple[str, float, str, bytes]]) -> None:
        """Put messages, each the arguments of `RawFile.add`, on the disk."""
        if self._file and (time.monotonic() - self._opened_s > _LONGEST_FILE_S or not self._file.path.exists()):
            self.finish()
        file = self._file or self._open()
        disk = shutil.disk_usage(self._folder)
        if disk.free < min(RESERVE_BYTES, disk.total // 20):
            raise OSError(errno.ENOSPC, "The disk is nearly full")
        # Counted before compression, so this errs on the safe side.
        size = file.size
        for message in messages:
            if size >= self._file_bytes:
                self.finish()
                file = self._open()
                size = 0
            file.add(*message)
            size += len(message[3]) + 64
        file.flush()
        self._worth_keeping = True

    def release_if_asked(self) -> None:
        try:
            (self._folder / _RELEASE).unlink()
        except OSError:
            return
        self.finish()

    def finish(self) -> None:
        if self._file:
            self._file.finish()
            self._file = None

    def abandon(self) -> None:
        file, self._file = self._file, None
        if file:
            file.abandon()
            if not self._worth_keeping:
                file.path.unlink(missing_ok=True)

    def _open(self) -> RawFile:
        for folder in reversed([self._folder, *self._folder.parents]):
            if not folder.is_dir():
                folder.mkdir(mode=0o700, exist_ok=True)
        own = sorted((int(match[1]), path) for path in self._folder.iterdir() if (match := _NAME.fullmatch(path.name)))
        sizes = [path.stat().st_size for _, path in own]
        # The new file ends a little past its limit, by one message and the index.
        excess = sum(sizes) + 1.5 * self._file_bytes - self._max_bytes
        for (_, path), size in zip(own, sizes, strict=True):
            if excess <= 0:
                break
            # On Windows, one that a viewer or a backup has open must stay for now. The next oldest goes instead.
            with suppress(PermissionError):
                path.unlink(missing_ok=True)
                excess -= size
        name = f"headstream-{own[-1][0] + 1 if own else 1:08d}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.mcap"
        self._file = RawFile(self._folder / name)
        self._opened_s, self._worth_keeping = time.monotonic(), False
        return self._file
