"""The guided check: a builder holds and turns a live rig as told, and learns whether it fits its rig file."""

import asyncio
import math
import tempfile
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path

import numpy as np

from firmware_bridge.block import Block
from firmware_bridge.tasks import until_one_ends
from schemas.endpoint import Endpoint
from schemas.rig import Rig, Vector
from schemas.site import SiteRig
from streamer.plausibility.diagnosis import MOST_NAMED, Judge, finished
from streamer.plausibility.evidence import Evidence, Pose, Turn
from streamer.recordings.record_one_rig import RigRecording

POSE_WITHIN_S = 10.0
TURNS_A_STEP = 3


@dataclass(frozen=True, slots=True)
class Step:
    instruction: str
    up: Vector | None = None
    """In head axes, if the rig is to be held still."""


_TAP = "briskly, five times. Then tap it firmly"
STEPS = (
    Step("Stand the rig upright, as on a head that looks ahead, and keep it still", (0, 0, -1)),
    Step("Lay it face up, and keep it still", (1, 0, 0)),
    Step("Lay it on its left side, and keep it still", (0, 1, 0)),
    Step(f"Pick it up and twist it to and fro as if shaking the head, {_TAP} on one side of the front"),
    Step(f"Tip it to and fro as if nodding, {_TAP} on top of the front"),
    Step(f"Roll it to and fro, ear to shoulder, {_TAP} on top of one side"),
)


class Outcome(IntEnum):
    """Also the exit status."""

    SOUND = 0
    UNDECIDED = 1
    MISTAKE = 2


class GuidedCheck:
    """Each step has evidence of its own, so that brisk turns about one axis do not crowd out those about another."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._judge = Judge(rig)
        self._evidence = Evidence(rig)
        self._poses: list[Pose] = []
        self._turns: list[Turn] = []

    def feed(self, block: Block) -> None:
        if not block.backfill:
            self._judge.rate_hz = 1 / block.period_s
            self._evidence.feed(block)

    def begin(self) -> None:
        """What was read until now is no part of the step."""
        self._evidence = Evidence(self._rig)

    def take(self, step: Step) -> bool:
        """Keep what has been read since `begin`, if it is what the step asks for."""
        if step.up is None:
            self._turns += self._evidence.turns[:TURNS_A_STEP]
            return bool(self._evidence.turns)
        still = [replace(pose, up=np.array(step.up, float)) for pose in self._evidence.poses if not pose.brief]
        self._poses += still[-1:]
        return bool(still)

    def verdict(self) -> tuple[Outcome, str]:
        if finding := finished(self._judge.diagnose(self._poses, self._turns, complete=True)):
            return Outcome.MISTAKE, f"{finding.text[0].upper()}{finding.text[1:]}."
        # The rate of a live rig is measured against the computer's clock.
        still_open = finished(self._judge.open_questions(self._poses, self._turns))
        causes = [each.cause for each in still_open if each.kind != "rate"]
        if not causes and self._poses and self._judge.misfitting_turns < len(self._turns) / 3:
            return Outcome.SOUND, "The rig fits its rig file: the order, axes, positions and scale agree with it."
        examples = "".join(
            f"\n  {cause.replace(' seems ', ' ').replace(' seem ', ' ')}" for cause in causes[:MOST_NAMED]
        )
        return Outcome.UNDECIDED, (
            "No mistake showed, but the readings are too few or too gentle to rule one out. Repeat the check, with "
            f"brisker turns and firmer taps.{' These remain possible:' * bool(causes)}{examples}"
        )


async def guide(
    check: GuidedCheck,
    entry: SiteRig,
    rig: Rig,
    endpoint: Endpoint | None,
    ask: Callable[[str], Awaitable[None]],
    warn: Callable[[str], None],
) -> None:
    """Take the builder through `STEPS`. `ask` shows an instruction, and returns once it has been followed."""
    with tempfile.TemporaryDirectory() as folder:
        recording, started = RigRecording(entry, rig, Path(folder, "check.mcap"), warn), asyncio.Event()
        recording.on_block = check.feed
        reading = recording.run(endpoint, math.inf, started.set, lambda _: None)
        await until_one_ends(reading, _go_through_steps(check, started, ask, warn))
    if recording.timeline.problem:
        warn(recording.timeline.problem)


async def _go_through_steps(
    check: GuidedCheck, started: asyncio.Event, ask: Callable[[str], Awaitable[None]], warn: Callable[[str], None]
) -> None:
    await started.wait()
    loop = asyncio.get_running_loop()
    for number, step in enumerate(STEPS, 1):
        check.begin()
        await ask(f"{number} of {len(STEPS)}. {step.instruction}.")
        if step.up is None:
            if not check.take(step):
                warn("no turn was felt, so this step is left out")
            continue
        check.begin()
        until_s = loop.time() + POSE_WITHIN_S
        while not check.take(step):
            if loop.time() > until_s:
                warn("the rig did not keep still, or sends only bursts, so this step is left out")
                break
            await asyncio.sleep(0.05)
