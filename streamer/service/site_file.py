"""Which of a site's rigs a worker serves, and reading their files again when they change."""

import asyncio
import logging
import re
import socket
import zlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from schemas import platform
from schemas.errors import InputError
from schemas.rig import Rig
from schemas.site import Site, SiteRig
from streamer.motion.estimator import Estimator

log = logging.getLogger(__name__)

LOOK_S = 0.25
"""Files are read once they have looked the same twice, since an editor may be halfway through saving them.

Looking costs next to nothing, and unlike notifications it works on mounted folders and when a file is replaced.
"""

RETRY_LOOKS = 20
"""A site file with a mistake is read again this often, since what it lacked may be a file that is there by now."""

NEED_RESTART = ("data_dir", "method", "broker", "dashboard", "metrics", "recording", "retention_days")
MAX_PROBLEM_LENGTH = 600

MAX_WINDOWS_RIGS = platform.WINDOWS_SOCKETS - 62
"""Every rig has a socket, and the rest are for the worker's own links and its metrics."""

_Looks = dict[Path, tuple[int, int, int] | None]


@dataclass(frozen=True)
class Shard:
    """The share of worker `number` of `count`, counted from 1."""

    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        match = re.fullmatch(r"(\d{1,4})/(\d{1,4})", text.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--shard {text}: write K/N with K from 1 to N, such as 1/2 and 2/2")
        return cls(int(match[1]), int(match[2]))

    @property
    def worker_name(self) -> str:
        host = re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname().partition(".")[0])[:48] or "worker"
        return host if self.count == 1 else f"{host}-{self.number}of{self.count}"

    def rigs(self, site: Site) -> tuple[SiteRig, ...]:
        """Rigs are dealt out in the order of the file, so one added at the end moves no other."""
        if self.count > 1 and not site.broker.url:
            raise InputError("--shard: workers must share a broker; set broker.url in the site file")
        if self.number > len(site.rigs):
            raise InputError(f"--shard {self.number}/{self.count}: the site has only {len(site.rigs)} rigs; use fewer")
        return site.rigs[self.number - 1 :: self.count]

    def adopts(self, rig: str) -> bool:
        """An adopted rig has no place in the file, so its id decides."""
        return zlib.crc32(rig.encode()) % self.count == self.number - 1


def load_rig(file: Path, method: str) -> Rig:
    """Raises `InputError` unless the method can work with it."""
    rig = Rig.load(file)
    try:
        Estimator(rig, method)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    return rig


@dataclass(frozen=True)
class LoadedSite:
    site: Site
    rigs: dict[str, Rig]
    """Those of this worker."""
    shard: Shard = field(default_factory=Shard)

    @classmethod
    def of(cls, site: Site, shard: Shard) -> "LoadedSite":
        entries = shard.rigs(site)
        _check_room(len(entries))
        for sentence in site.shared_devices().values():
            log.warning("%s", sentence)
        loaded = {file: load_rig(file, site.method) for file in dict.fromkeys(entry.file for entry in entries)}
        return cls(site, {entry.id: loaded[entry.file] for entry in entries}, shard)

    def with_adopted(self, entries: Sequence[SiteRig]) -> tuple["LoadedSite", list[str]]:
        """As if the file listed these too, and a problem for each that cannot be served."""
        loaded = {entry.file: self.rigs[entry.id] for entry in self.site.rigs if entry.id in self.rigs}
        rigs, problems = dict(self.rigs), []
        for entry in entries:
            if self.shard.adopts(entry.id):
                try:
                    _check_room(len(rigs) + 1)
                    rig = loaded.get(entry.file) or load_rig(entry.file, self.site.method)
                    loaded[entry.file] = rigs[entry.id] = rig
                except (InputError, OSError) as error:
                    problems.append(
                        f"The adopted rig {entry.id} is not served, so its hits are not seen: {_line(error)}"
                    )
        site = self.site.model_copy(update={"rigs": (*self.site.rigs, *entries)})
        return LoadedSite(site, rigs, self.shard), problems


class SiteFile:
    """`loaded` is the last good one, with the keys that need a restart as they were at the start."""

    def __init__(self, path: Path, shard: Shard) -> None:
        self._path = path
        self._shard = shard
        self._asked = False
        self._mistake: str | None = None
        self._waiting_for_restart: list[str] = []
        self._read_as = _look([path])
        self.loaded = LoadedSite.of(Site.load(path), shard)
        self._read_as = _look(self._files()) | self._read_as

    @property
    def problems(self) -> list[str]:
        problems = []
        if self._mistake:
            problems.append(f"The site file has a mistake, so the last good one stays in force: {self._mistake}")
        if self._waiting_for_restart:
            problems.append(f"Restart the service for the changes to {', '.join(self._waiting_for_restart)}.")
        return problems

    def reload_soon(self) -> None:
        """Even if no file looks changed. A signal handler may call this."""
        self._asked = True

    async def reload_on_change(self, apply: Callable[[LoadedSite], Awaitable[Iterable[str]]]) -> NoReturn:
        """`apply` returns what else needs a restart. If it raises `InputError`, it must have changed nothing."""
        last, looks = self._read_as, 0
        while True:
            await asyncio.sleep(LOOK_S)
            now, looks = await asyncio.to_thread(_look, self._files()), looks + 1
            due = self._asked or now != self._read_as or (self._mistake and looks >= RETRY_LOOKS)
            if due and now == last:
                self._asked, looks = False, 0
                await self._reload(apply)
                self._read_as = await asyncio.to_thread(_look, self._files())
                # A file that changed while it was read will differ from this.
                self._read_as.update((path, look) for path, look in now.items() if path in self._read_as)
            last = now

    async def _reload(self, apply: Callable[[LoadedSite], Awaitable[Iterable[str]]]) -> None:
        before = self.problems
        try:
            loaded, waiting = await asyncio.to_thread(self._read)
            self._waiting_for_restart = [*waiting, *await apply(loaded)]
        except Exception as error:  # whatever a file brings about, the next one must be read
            self._mistake = _line(error)
        else:
            self.loaded, self._mistake = loaded, None
            log.info("%s was read again", self._path)
        for problem in self.problems:
            if problem not in before:
                log.warning("%s", problem)

    def _read(self) -> tuple[LoadedSite, list[str]]:
        site, running = Site.load(self._path), self.loaded.site
        kept = {key: getattr(running, key) for key in NEED_RESTART if getattr(site, key) != getattr(running, key)}
        return LoadedSite.of(site.model_copy(update=kept), self._shard), list(kept)

    def _files(self) -> set[Path]:
        return {self._path, *(entry.file for entry in self.loaded.site.rigs)}


def _check_room(rigs: int) -> None:
    if platform.is_windows() and rigs > MAX_WINDOWS_RIGS:
        raise InputError(f"on Windows one worker serves up to {MAX_WINDOWS_RIGS} rigs; split the site with --shard")


def _line(error: Exception) -> str:
    return " ".join(str(error).split())[:MAX_PROBLEM_LENGTH]


def _look(paths: Iterable[Path]) -> _Looks:
    looks: _Looks = dict.fromkeys(paths)
    for path in looks:
        with suppress(OSError):
            status = path.stat()
            looks[path] = status.st_ino, status.st_size, status.st_mtime_ns
    return looks
