"""The rigs, and whether a worker is serving each of them just now."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from schemas.messages import RigStatus, WorkerStatus

FRESH_S = 3.5
"""Workers publish each rig's status every second. After this long without one, the rig's state is unknown."""

MAX_RIGS = 2000
MAX_WORKERS = 1000

LinkState = Literal["streaming", "silent", "unknown"]


@dataclass(slots=True)
class KnownRig:
    id: str
    name: str
    status: RigStatus | None = None
    arrived_s: float = -math.inf
    """When a live status last came, on this machine's monotonic clock."""
    clock_offset_s: float | None = None
    """The worker's clock less this machine's monotonic one."""


class Rigs:
    """Only live arrivals count as news: a retained status may be days old, and a worker's clock may be wrong."""

    def __init__(self, names: Mapping[str, str], clock: Callable[[], float] = time.monotonic) -> None:
        self.known = {rig: KnownRig(rig, name) for rig, name in names.items()}
        self.workers: dict[str, WorkerStatus] = {}
        self._clock = clock
        self._withdrawn: set[str] = set()
        self._clock_offset_s: float | None = None

    def current(self) -> dict[str, KnownRig]:
        """The rigs, less those that their worker has given up since the site file changed."""
        return {rig: known for rig, known in self.known.items() if rig not in self._withdrawn}

    def unlisted(self) -> list[str]:
        """The ids under which devices are sending, and which no worker serves."""
        heard = {rig for name in self.serving() if name in self.workers for rig in self.workers[name].unlisted_rigs}
        return sorted(heard - self.current().keys())

    def admit(self, rig: str, name: str) -> KnownRig | None:
        """Know of a rig, which the site file need not list. Returns None if there is no room for it."""
        if rig not in self.known and len(self.known) < MAX_RIGS:
            self.known[rig] = KnownRig(rig, name)
        return self.known.get(rig)

    def add_status(self, status: RigStatus, retained: bool) -> bool:
        """Returns False for a status that is of no use, such as one left on the broker by a rig long gone."""
        known = self.known.get(status.rig) if retained else self.admit(status.rig, status.athlete)
        if known is None or (retained and self.link(known) != "unknown"):
            return False
        known.status = status
        if not retained:
            known.name = status.athlete or known.name
            known.arrived_s = self._clock()
            known.clock_offset_s = self._clock_offset_s = status.time - known.arrived_s
        return True

    def add_worker(self, name: str, status: WorkerStatus, retained: bool) -> None:
        before = self.workers.pop(name, None)
        self.workers[name] = status
        if status.online:
            served = {rig for worker in self.workers.values() if worker.online for rig in worker.rigs}
            self._withdrawn = (self._withdrawn | (self.known.keys() & (before.rigs if before else ()))) - served
        if len(self.workers) > MAX_WORKERS:
            del self.workers[next(iter(self.workers))]
        if not status.online and not retained:
            for known in self.known.values():
                if known.status and known.status.worker == name:
                    known.arrived_s = -math.inf

    def link(self, known: KnownRig) -> LinkState:
        return known.status.state if known.status and self._clock() - known.arrived_s < FRESH_S else "unknown"

    def worker_of(self, rig: str) -> str | None:
        """The worker that is serving a rig now."""
        known = self.known.get(rig)
        return known.status.worker if known and known.status and self.link(known) != "unknown" else None

    def serving(self) -> dict[str, set[str]]:
        """The rigs of each worker that is being heard from."""
        rigs: dict[str, set[str]] = {}
        for rig in self.known:
            if worker := self.worker_of(rig):
                rigs.setdefault(worker, set()).add(rig)
        return rigs

    def stopped_worker(self, known: KnownRig) -> str | None:
        """The worker that should be serving a rig, if it is known to be offline."""
        names = [name for name, worker in self.workers.items() if known.id in worker.rigs]
        if known.status and known.status.worker in self.workers:
            names.insert(0, known.status.worker)
        return names[0] if names and not any(self.workers[name].online for name in names) else None

    def now(self, rig: str = "") -> float:
        """The time on the clock that dates a rig's impacts, or else on that of the worker last heard from."""
        known = self.known.get(rig)
        offset_s = known.clock_offset_s if known and known.clock_offset_s is not None else self._clock_offset_s
        return time.time() if offset_s is None else self._clock() + offset_s
