"""Keeping the computer awake, and keeping time when it sleeps all the same or its clock is set."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from schemas import platform
from streamer.live.coverage import ASLEEP, HELD_UP, SHORTEST_PAUSE_S, Span
from streamer.live.events import Instant

log = logging.getLogger(__name__)

SHORTEST_HOLD_UP_S = 10.0
"""A laptop with Modern Standby freezes its programs while its clocks all run on, which looks like any other hold-up."""

CLOCK_STEP_S = 0.05
"""Times follow the host's clock once it has moved this far against the monotonic one."""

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


class Clock:
    """The time as rigs are told it. `on_pause` is as for the suspend detector."""

    def __init__(self, on_pause: Callable[[Span], None]) -> None:
        self.suspend_detector = SuspendDetector(self._take_pause)
        self._on_pause = on_pause
        self._offset_s = time.time() - time.monotonic()
        self._slept_s = 0.0
        """While the monotonic clock stood still."""

    def now(self) -> Instant:
        """After a sleep, a frame may come before the suspend detector's next look, and must not be dated before it."""
        monotonic_s = time.monotonic()
        if abs(time.time() - monotonic_s - self._offset_s) > CLOCK_STEP_S:
            self.suspend_detector.look()
            if abs(moved_s := self._moved_s()) > CLOCK_STEP_S:
                log.warning("the host's clock moved by %+.2f s; times follow it", moved_s)
                self._offset_s += moved_s
        return Instant(monotonic_s + self._slept_s, self._offset_s - self._slept_s)

    def at(self, monotonic_s: float) -> Instant:
        """A moment that has just passed."""
        epoch_s = self.now().epoch_s
        return Instant(monotonic_s + self._slept_s, epoch_s)

    def _moved_s(self) -> float:
        return time.time() - time.monotonic() - self._offset_s

    def _take_pause(self, span: Span) -> None:
        moved_s = self._moved_s()
        self._offset_s, self._slept_s = self._offset_s + moved_s, self._slept_s + max(0.0, moved_s)
        self._on_pause(span)
