"""Records frames on a thread of its own, so that the disk never delays an alert."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from firmware_bridge.raw import encoding
from firmware_bridge.raw.writer import RawFolder
from firmware_bridge.wire.frames import Frame, FrameError

log = logging.getLogger(__name__)

FLUSH_S = 0.25
RETRY_S = 2.0
MAX_QUEUED_BYTES = 32 * 2**20
_ENTRY_BYTES = 160
_CLOSING_S = 5.0
_BATCH = 8

_Message = tuple[str, float, str, bytes]


class RawRecorder:
    """Writes the frames of any number of rigs into `folder`, which never holds more than `max_bytes` of them.

    Its thread calls `pause` every few frames, so that the owner can hold it back briefly for more urgent work.
    """

    def __init__(self, folder: Path, max_bytes: float, pause: Callable[[], object] = lambda: None) -> None:
        self._pause = pause
        self._path = folder
        self._folder = RawFolder(folder, int(max_bytes))
        self._queue: deque[_Message] = deque()
        # Each counter has one thread that writes it, so none needs a lock.
        self._offered_bytes = self._refused_frames = 0
        self._taken_bytes = self._failed_frames = 0
        self._failure: str | None = None
        self._retry_at_s = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="raw recorder", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        """Why frames are not being saved, until they are again."""
        if self._failure is None and self.queued_bytes > MAX_QUEUED_BYTES * 0.9:
            return f"{self._path}: the disk cannot keep up, so raw data is being dropped; use a faster disk"
        return self._failure

    @property
    def dropped_frames(self) -> int:
        return self._refused_frames + self._failed_frames

    @property
    def queued_bytes(self) -> int:
        return self._offered_bytes - self._taken_bytes

    def write(self, rig_id: str, frame: Frame, arrival_unix_s: float, payload: bytes | None = None) -> None:
        """Queue a frame, or count it as dropped. `payload` is the encoded frame, if the caller has it."""
        try:
            kind, data = encoding.pack(frame, payload)
        except FrameError:
            self._refused_frames += 1
            return
        if self.queued_bytes > MAX_QUEUED_BYTES or self._closing.is_set():
            self._refused_frames += 1
        else:
            self._offered_bytes += len(data) + _ENTRY_BYTES
            self._queue.append((rig_id, arrival_unix_s, kind, data))

    def close(self) -> None:
        """Write what is queued and finish the file. A disk that hangs is given a few seconds."""
        self._closing.set()
        self._thread.join(_CLOSING_S)

    def _work(self) -> None:
        while not self._closing.wait(FLUSH_S):
            self._save()
        self._save()
        try:
            self._folder.finish()
        except OSError as error:
            self._fail(error)

    def _save(self) -> None:
        try:
            self._folder.release_if_asked()
        except OSError as error:
            self._fail(error)
        messages = [self._queue.popleft() for _ in range(len(self._queue))]
        if not messages:
            return
        try:
            if time.monotonic() >= self._retry_at_s:
                self._folder.write(self._paced(messages))
                if self._failure:
                    log.info("%s: raw data is being saved again", self._path)
                self._failure = None
        except OSError as error:
            self._fail(error)
        if self._failure:
            self._failed_frames += len(messages)
        self._taken_bytes += sum(len(message[3]) + _ENTRY_BYTES for message in messages)

    def _paced(self, messages: list[_Message]) -> Iterator[_Message]:
        # However busy the owner is, a crash must not cost more than the last second.
        hurry_s = time.monotonic() + FLUSH_S / 2
        for first in range(0, len(messages), _BATCH):
            if time.monotonic() < hurry_s:
                self._pause()
            yield from messages[first : first + _BATCH]

    def _fail(self, error: OSError) -> None:
        failure = f"{self._path}: raw data cannot be saved ({error.strerror}); free some space or mend the permissions"
        if self._failure is None:
            log.warning("%s", failure)
        self._failure, self._retry_at_s = failure, time.monotonic() + RETRY_S
        with suppress(OSError):
            self._folder.abandon()
