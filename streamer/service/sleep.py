"""Keeping the computer awake, and noticing when it has slept all the same."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from schemas import platform
from streamer.store.unmonitored import ASLEEP, HELD_UP, SHORTEST_PAUSE_S, Span

log = logging.getLogger(__name__)

SHORTEST_HOLD_UP_S = 10.0
"""A laptop with Modern Standby freezes its programs while its clocks all run on, which looks like any other hold-up."""

SHOWN_FOR_S = 600.0
RELEASE_S = 2.0


class KeepAwake:
    """Asks the system not to sleep while the context is open. That can block, so it has a thread of its own."""

    def __init__(self) -> None:
        self.problem: str | None = None
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._hold, name="keep awake", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._thread.join(RELEASE_S)

    def _hold(self) -> None:
        if not platform.sleeps_when_idle():
            log.info("there is no desktop to ask, so the service does not keep this computer awake")
            return
        try:
            from wakepy import keep

            # Most Windows laptops go to standby with their screens, whatever else a program has asked for.
            with (keep.presenting if platform.is_windows() else keep.running)(on_fail="error"):
                log.info("this computer is kept awake, unless its lid is closed")
                self._ending.wait()
        except Exception as error:
            log.debug("keeping awake: %s", error)
            if not self._ending.is_set():
                self.problem = (
                    "The service cannot keep its computer awake, and no hit is seen while that sleeps."
                    " Turn sleep off in the computer's power settings."
                )
                log.warning("%s", self.problem)


class SuspendDetector:
    """`on_pause` is given each span, in Unix time, in which this process stood still. A stepped clock makes none."""

    def __init__(self, on_pause: Callable[[Span], None]) -> None:
        self._on_pause = on_pause
        self._asleep_s = platform.time_asleep_s()
        self._looked_s: float | None = None
        self._sentence, self._woke_s = "", -math.inf

    @property
    def problem(self) -> str | None:
        return self._sentence if time.monotonic() - self._woke_s < SHOWN_FOR_S else None

    def look(self) -> None:
        """Call this many times a second."""
        # A reading can be too low, but never too high.
        asleep_s, now_s = max(self._asleep_s, platform.time_asleep_s()), time.monotonic()
        slept_s, passed_s = asleep_s - self._asleep_s, now_s - (self._looked_s or now_s)
        self._asleep_s, self._looked_s = asleep_s, now_s
        if slept_s < SHORTEST_PAUSE_S and passed_s < SHORTEST_HOLD_UP_S:
            return
        # Only on Windows has the monotonic clock counted the sleep.
        length_s = max(passed_s, slept_s) if platform.is_windows() else passed_s + slept_s
        end, cause = time.time(), ASLEEP if slept_s >= SHORTEST_PAUSE_S else HELD_UP
        length = f"{length_s:.0f} s" if length_s < 120 else f"{length_s / 60:.0f} min"
        self._woke_s = now_s
        self._sentence = (
            f"{cause} for {length}, until {platform.local_time(end):%H:%M}, so hits may have been missed."
            " Keep the computer's lid open and its charger in."
        )
        log.warning("%s", self._sentence)
        self._on_pause(Span(end - length_s, end, cause))
