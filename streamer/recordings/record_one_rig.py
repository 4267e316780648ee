"""Records a single live rig into a single file, outside the service.

It gives no receipts. A receipt promises that the samples' alerts will be published, and only the service can keep that
promise. So a device keeps its hits for the service, and meanwhile sends them again and again.
"""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

from firmware_bridge.block import Block
from firmware_bridge.links.mqtt import MqttLink, connect
from firmware_bridge.links.source import Source, open_source
from firmware_bridge.raw import encoding
from firmware_bridge.raw.recorder import FLUSH_S
from firmware_bridge.raw.writer import RawFile
from firmware_bridge.tasks import in_background
from firmware_bridge.wire.frames import Frame, FrameError, decode_frame
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.rig import Rig
from schemas.site import SiteRig
from streamer.live.frame_log import FrameLog

FIRST_SAMPLES_S = 15.0
"""How long the first samples are waited for."""

FAULT_S = 2.0
"""The wait is over sooner if a fault with a known cause has lasted this long."""

_SILENT_S = 2.0
_ONLY_HEARTBEATS = "the device sends only heartbeats, so strike it sooner, or have it stream as calibration needs"


class RigRecording:
    """The file is made, or replaced, only once samples arrive."""

    def __init__(self, site_rig: SiteRig, rig: Rig, path: Path, warn: Callable[[str], None]) -> None:
        self.began = False
        self.samples = 0
        """Each is counted once, however often it came."""
        self._log = FrameLog(rig)
        self.timeline = self._log.timeline
        self.on_block: Callable[[Block], None] = lambda block: None
        self._site_rig = site_rig
        self._rig = rig
        self._path = path
        self._warn = warn
        self._link: Source | MqttLink | None = None
        self._waiting: list[tuple[float, Frame]] = []
        self._refused_frames = 0
        self._refusal: str | None = None
        self._heard_s = -math.inf
        self._has_samples = self._asked_for_receipts = False
        self._epoch_s = time.time() - time.monotonic()

    @property
    def bad_frames(self) -> int:
        return self._refused_frames + (self._link.bad_frames if isinstance(self._link, Source) else 0)

    async def run(
        self, endpoint: Endpoint | None, seconds: float, on_start: Callable[[], None], report: Callable[[float], None]
    ) -> None:
        """Record for `seconds` from the first samples, or until cancelled. A rig on MQTT needs the `endpoint`."""
        async with AsyncExitStack() as stack:
            if endpoint:
                topic = topics.rig(self._site_rig.id, "raw")
                link = connect(endpoint, subscriptions={topic: 0}, on_message=self._take_payload)
                self._link = await stack.enter_async_context(link)
            else:
                self._link = open_source(self._site_rig, self._rig, self._take_frame)
                await stack.enter_async_context(in_background(self._link.run()))
            await self._first_samples()
            self._path.unlink(missing_ok=True)
            file, self.began = RawFile(self._path), True
            try:
                try:
                    on_start()
                    await self._record(file, seconds, report)
                finally:
                    self._count(self._log.poll(math.inf))
                    self._save(file)
                    file.finish()
            except OSError as error:
                file.abandon()
                raise InputError(
                    f"{self._path}: cannot be written ({error.strerror}); free some space. What it holds can be read"
                ) from error

    @property
    def _problem(self) -> str | None:
        return self._refusal or (self._link.problem if self._link else None)

    async def _first_samples(self) -> None:
        began_s = sound_s = time.monotonic()
        while not self._has_samples:
            now_s = time.monotonic()
            if not self._problem:
                sound_s = now_s
            if now_s - sound_s > FAULT_S or now_s - began_s > FIRST_SAMPLES_S:
                remedy = _ONLY_HEARTBEATS if self._waiting else "check that the device is on and streaming"
                silence = f"no samples came in {FIRST_SAMPLES_S:g} s; {remedy}"
                raise InputError(f"rig {self._site_rig.id}: {self._problem or silence}")
            await asyncio.sleep(0.01)

    async def _record(self, file: RawFile, seconds: float, report: Callable[[float], None]) -> None:
        began_s, was_silent = time.monotonic(), False
        while (elapsed_s := time.monotonic() - began_s) < seconds:
            report(elapsed_s / seconds)
            self._save(file)
            await asyncio.sleep(min(FLUSH_S, seconds - elapsed_s))
            silent = time.monotonic() - self._heard_s > _SILENT_S
            if silent and not was_silent:
                self._warn(f"the rig has stopped sending ({self._problem or 'no cause is known'}); waiting for it")
            was_silent = silent

    def _save(self, file: RawFile) -> None:
        waiting, self._waiting = self._waiting, []
        for arrival_s, frame in waiting:
            file.add(self._site_rig.id, arrival_s + self._epoch_s, *encoding.pack(frame))
        file.flush()

    def _take_payload(self, _topic: str, payload: bytes, retained: bool) -> None:
        if not retained:
            try:
                self._take_frame(decode_frame(payload), time.monotonic())
            except FrameError as error:
                self._refuse(error)

    def _take_frame(self, frame: Frame, arrival_s: float) -> None:
        try:
            self._count(self._log.push(frame, arrival_s))
        except FrameError as error:
            self._refuse(error)
            return
        self._heard_s = arrival_s
        if len(frame.counts):
            self._has_samples, self._refusal = True, None
        if frame.wants_receipt and not self._asked_for_receipts:
            self._asked_for_receipts = True
            self._warn("the device asks for receipts, which only `serve` gives; it keeps its hits until it has them")
        self._waiting.append((arrival_s, frame))

    def _count(self, blocks: list[Block]) -> None:
        self.samples += sum(len(block.samples) for block in blocks)
        for block in blocks:
            self.on_block(block)

    def _refuse(self, error: FrameError) -> None:
        self._refused_frames += 1
        self._refusal = str(error)
