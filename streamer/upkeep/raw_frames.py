"""Taking one person's frames out of the raw recordings, also while the service writes them."""

import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mcap.writer import MCAP0_MAGIC

from firmware_bridge.block import INDEX_MODULUS
from firmware_bridge.raw.reader import raw_messages, raw_rigs
from firmware_bridge.raw.writer import RawFile, ask_for_release
from firmware_bridge.wire.frames import HEADER
from schemas.errors import InputError
from schemas.files import drafting
from schemas.messages import Alert, ImpactSummary
from schemas.roster import Assignment

AROUND_S = 2.0
"""The frames this near to one of a person's impacts are theirs, whenever they arrived."""

RELEASE_S = 1.5
"""By this time after it is asked to, a service has finished its file. One that was held up starts a new one too."""

_FASTEST_HZ = 20_000


@dataclass(frozen=True)
class Burst:
    """Some samples of one boot of one rig."""

    rig: str
    boot_id: int
    first: int
    count: int

    @classmethod
    def around(cls, message: Alert | ImpactSummary) -> "Burst | None":
        if not (boot := re.search(r"-([0-9a-f]{8})-\d+$", message.id)):
            return None
        processing = message.processing if isinstance(message, ImpactSummary) else None
        reach = round(AROUND_S * (processing.sample_rate_hz if processing else _FASTEST_HZ))
        return cls(message.rig, int(boot[1], 16), message.sample - reach, 2 * reach)


class OwnFrames:
    """Frames bear no name. A person's are those that came while they wore the rig, and those of their late bursts."""

    def __init__(self, worn: Sequence[Assignment], bursts: Iterable[Burst]) -> None:
        self._worn: dict[str, list[Assignment]] = {}
        self._bursts: dict[tuple[str, int], list[Burst]] = {}
        for span in worn:
            self._worn.setdefault(span.rig, []).append(span)
        for burst in bursts:
            self._bursts.setdefault((burst.rig, burst.boot_id), []).append(burst)
        self.rigs = self._worn.keys() | {rig for rig, _ in self._bursts}

    def has(self, rig: str, arrival_s: float, data: bytes) -> bool:
        if any(span.start <= arrival_s < span.until for span in self._worn.get(rig, ())):
            return True
        if rig not in self.rigs or len(data) < HEADER.size:
            return False
        _, _, samples, boot_id, first, _ = HEADER.unpack_from(data)
        bursts = self._bursts.get((rig, boot_id), ())
        return any((first + samples - each.first) % INDEX_MODULUS < each.count + samples for each in bursts)


def erase_frames(folder: Path, own: OwnFrames, advance: Callable[[float], None]) -> tuple[int, list[str]]:
    """Returns how many frames were erased, and a sentence for each file that could not be."""
    erased, failures, files, asked = 0, [], [], False
    for path in sorted(folder.rglob("*.mcap")) if own.rigs else ():
        try:
            if not _finished(path):
                ask_for_release(path.parent)
                asked = True
            files.append(path)
        except FileNotFoundError:
            continue
        except OSError as error:
            failures.append(f"{path}: {error.strerror}. Stop the service and delete that file.")
    time.sleep(RELEASE_S if asked else 0)
    for index, path in enumerate(files):
        try:
            with suppress(FileNotFoundError):
                erased += _rewrite(path, own) if own.rigs & set(raw_rigs(path)) else 0
        except (OSError, InputError) as error:
            failures.append(f"{path} could not be rewritten ({error}). Delete that file.")
        advance((index + 1) / len(files))
    return erased, failures


def _finished(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(MCAP0_MAGIC), 1))
        return file.read() == MCAP0_MAGIC


def _rewrite(path: Path, own: OwnFrames) -> int:
    """A part that is damaged or cut short cannot be told to be anyone's, so it goes too."""
    damage: list[str] = []
    count = sum(own.has(rig, arrival_s, data) for rig, arrival_s, _, data in raw_messages(path, damage.append))
    if count or damage or not _finished(path):
        status = path.stat()
        with drafting(path, durable=True) as draft:
            draft.unlink(missing_ok=True)
            copy = RawFile(draft)
            try:
                for rig, arrival_s, kind, data in raw_messages(path, damage.append):
                    if not own.has(rig, arrival_s, data):
                        copy.add(rig, arrival_s, kind, data)
                copy.finish()
            finally:
                copy.abandon()
            os.utime(draft, ns=(status.st_atime_ns, status.st_mtime_ns))
    return count
