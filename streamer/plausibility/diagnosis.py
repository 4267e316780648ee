"""Which explanation fits the evidence: the rig file as it stands, or one mistake.

Nothing is blamed unless the evidence refutes the rig file. A mistake is named if it fits what the rig file does not,
and the mistakes that fit about as well are named with it.

The work is done by generators, which pause every few tenths of a millisecond, so that no alert waits long for them.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from schemas.rig import Rig
from schemas.units import Floats, G
from streamer.plausibility.evidence import Pose, Turn
from streamer.plausibility.explanations import CALIBRATE, Explanation, Model, explanations
from streamer.plausibility.misfit import FALLING, PLAYING, Models, is_steady_spin
from streamer.plausibility.turn_fit import STARTS

T = TypeVar("T")
Moment = TypeVar("Moment", Pose, Turn)
Work = Generator[None, None, T]

WEIGHT = 25
"""A pose or a turn costs WEIGHT × ln(1 + misfit): about its χ² if that is small, while no single one can decide."""
TIE = 7
"""Explanations whose costs are this close cannot be told apart."""
ODD = 0.55
"""A turn that misfits by more than this, which is more than noise alone gives, is worth explaining."""
CLEARLY = 2.5
"""An explanation accounts for such a turn if it fits, and misfits this many times less than the rig file."""
VAGUE = 0.35
"""The least misfit of a vague explanation to a pose."""
SHORTLIST = 16
"""How many explanations get a full fit."""
POSE_BATCH, TURN_BATCH = 32, 12
"""How many explanations are tried on a pose, and roughly on a turn, between two pauses."""
MOST_NAMED = 3


@dataclass(frozen=True, slots=True)
class Finding:
    text: str
    """The symptom, the likeliest cause and its remedy, and what else the readings allow."""
    causes: tuple[Explanation, ...]
    """The likeliest first. Empty if no single mistake explains the readings."""


def finished(work: Work[T]) -> T:
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result


class Judge:
    """It remembers its fits for as long as it is asked about the same poses and turns."""

    def __init__(self, rig: Rig, labels: Sequence[str] = ()) -> None:
        self.rate_hz = rig.sample_rate_hz
        self.misfitting_turns = 0
        """How many turns the rig file did not fit, at the last diagnosis."""
        self._rig, self._labels = rig, labels
        self._explanations = [Explanation("none", "", "", Model.of(rig), 0)]
        self._stated = self._models = Models.of(rig, [self._explanations[0].model])
        self._fits: dict[Pose | Turn, dict[int, float]] = {}
        self._has_rested = self._has_turned = False

    def diagnose(self, poses: Sequence[Pose], turns: Sequence[Turn], complete: bool) -> Work[Finding | None]:
        """None if the rig is not to blame. Unless the evidence is `complete`, one odd moment is not enough."""
        evidence: list[Pose | Turn] = [*poses, *turns]
        self._fits = {each: self._fits.get(each, {}) for each in evidence}
        at_rest = yield from self._stated_misfits(poses)
        turning = yield from self._stated_misfits(turns)
        self._has_rested |= any(misfit < 1 and not pose.brief for pose, misfit in at_rest.items())
        self._has_turned |= any(misfit < ODD and turn.briskness > G for turn, misfit in turning.items())
        self.misfitting_turns = sum(misfit > 1 for misfit in turning.values())
        odd_poses = [pose for pose, misfit in at_rest.items() if misfit > 1]
        odd_turns = [turn for turn, misfit in turning.items() if misfit > ODD]
        # A rest that is wrong is proof. A moment that is wrong may be a bite or a loose fit.
        proven = any(not pose.brief for pose in odd_poses)
        odd = len(odd_poses) + len(odd_turns)
        needed = max(1 if complete else 2, odd / 2)
        # A rig that seems to be falling before every hit may instead have too small a scale.
        falling = complete and bool(at_rest) and all(pose.brief and at_rest[pose] >= FALLING for pose in at_rest)
        if not (proven or falling or odd >= needed):
            return None

        costs = yield from self._costs(list(at_rest), turns)
        stated_cost, ranked = costs.pop(0), sorted(costs, key=costs.__getitem__)
        if ranked and (proven or costs[ranked[0]] < stated_cost - TIE):
            best = ranked[0]
            tied = tuple(self._explanations[each] for each in ranked if costs[each] < costs[best] + TIE)
            explained = sum(_accounts_for(self._fits[turn][best], turning[turn]) for turn in odd_turns)
            explained += len(odd_poses)
            if tied[0].vague:  # free zeros can pass for a spin too, so only poses speak for them, and only all alike
                explained = len(odd_poses) if len(odd_poses) == len(at_rest) else 0
            unlike_rest = [pose for pose in at_rest if at_rest[pose] >= PLAYING and tied[0].kind == "scale"]
            shown = (odd_poses or unlike_rest)[-1:]
            text = f"{self._symptom(*shown)}: {_causes(tied)}"
            if proven or explained >= needed:
                return Finding(text, tied)
            if falling and tied[0].kind == "scale" and self._pose_misfits(shown[0], [best])[0] < PLAYING / 2:
                return Finding(f"{text}. If the rig was falling then, all is well", tied)
        if complete and not self._has_turned and self.misfitting_turns > max(2, len(turns) / 2):
            advice = f"check the order, axes and positions of the sensors and that no mount flexes, then {CALIBRATE}"
            return Finding(f"{self._symptom()}, and no single mistake explains it; {advice}", ())
        return None

    def open_questions(self, poses: Sequence[Pose], turns: Sequence[Turn]) -> Work[list[Explanation]]:
        """After `diagnose` has blamed nothing: the mistakes that the same evidence does not rule out."""
        costs = yield from self._costs(poses, turns)
        each_cost = (
            (self._explanations[index], costs[index] - costs[0]) for index in sorted(costs, key=costs.__getitem__)
        )
        return [each for each, cost in each_cost if cost - each.rarity < TIE and each.cause and not each.vague]

    def is_mended(self, finding: Finding, pose: Pose) -> bool:
        """Whether a rig rests as it should, in a pose where the fault would have shown."""
        if pose.brief or not finding.causes:
            return False
        cause = finding.causes[0]
        stated, supposed = self._pose_misfits(pose, [0, self._explanations.index(cause)])
        return bool(stated < 0.6 and (cause.vague or supposed > 1))

    def _stated_misfits(self, evidence: Sequence[Moment]) -> Work[dict[Moment, float]]:
        """Those of the rig file. A pose that a steady spin explains is left out."""
        misfits = {}
        for each in evidence:
            if 0 not in (fits := self._fits[each]):
                fits[0] = yield from self._turn_misfit(each) if isinstance(each, Turn) else self._rest_misfit(each)
                yield
            if not math.isnan(fits[0]):
                misfits[each] = fits[0]
        return misfits

    def _turn_misfit(self, turn: Turn) -> Work[float]:
        """The rig file gets more tries than a mistake does, lest a fit that went astray be held against it."""
        least = np.inf
        for start in range(0, STARTS, 3):
            least = min(least, (yield from self._stated.turn_misfit(turn, 0, start)))
            if least <= ODD:
                break
            yield
        return least

    def _rest_misfit(self, pose: Pose) -> Work[float]:
        stated = self._stated
        misfit = float(stated.pose_misfits(pose, [0])[0])
        if not (misfit > 1 and pose.up is None):
            return misfit
        channels = pose.mean - stated.zeros[0], stated.directions[0], stated.positions[0], stated.offsets[0]
        # A rig that has read right before gets more benefit of the doubt.
        spinning = yield from is_steady_spin(*channels, 0.6 if self._has_rested else 0.1)
        return np.nan if spinning else misfit

    def _pose_misfits(self, pose: Pose, which: list[int]) -> Floats:
        misfits = self._models.pose_misfits(pose, which)
        misfits += [VAGUE * self._explanations[index].vague for index in which]
        return misfits

    def _costs(self, poses: Sequence[Pose], turns: Sequence[Turn]) -> Work[dict[int, float]]:
        """By index: of the rig file, which is 0, and of the most promising explanations that fit every pose."""
        if self._models is self._stated:
            yield from self._list_explanations()
        costs = np.array([each.rarity for each in self._explanations], float)
        possible = np.ones(len(costs), bool)
        # If the rig file makes a rest of every brief pose, that is no chance.
        resting = all(self._fits[pose][0] < PLAYING for pose in poses)
        for pose, some in product(poses, _batches(range(len(costs)), POSE_BATCH)):
            yield
            misfits = self._pose_misfits(pose, some)
            costs[some] += WEIGHT * np.log1p(misfits)
            possible[some] &= misfits < (PLAYING if pose.brief and resting else 1)
        possible[0] = True
        chosen = yield from self._shortlist(np.flatnonzero(possible), costs, turns)
        for turn in turns:
            for index in chosen:
                if index not in (fits := self._fits[turn]):
                    yield
                    fits[index] = yield from self._models.turn_misfit(turn, index)
                costs[index] += WEIGHT * np.log1p(fits[index])
        yield
        return {index: float(costs[index]) for index in chosen}

    def _list_explanations(self) -> Work[None]:
        """Of those that differ only in channels that do not exist, the least rare is kept."""
        present = self._rig.present()
        distinct = {self._explanations[0].model.fingerprint(present): self._explanations[0]}
        for each in explanations(self._rig, self.rate_hz, self._labels):
            yield
            first = distinct.setdefault(key := each.model.fingerprint(present), each)
            if first.cause and each.rarity < first.rarity:
                distinct[key] = each
        listed, parts = list(distinct.values()), []
        for some in _batches(listed, POSE_BATCH):
            yield
            parts.append(Models.of(self._rig, [each.model for each in some]))
        yield
        self._explanations, self._models = listed, Models.joined(parts)

    def _shortlist(self, possible: NDArray[np.intp], costs: Floats, turns: Sequence[Turn]) -> Work[list[int]]:
        rough = costs.copy()
        for turn, some in product(turns, _batches(possible.tolist(), TURN_BATCH)):
            yield
            rough[some] += WEIGHT * np.log1p(self._models.rough_turn_misfits(turn, some))
        return sorted({0, *possible[np.argsort(rough[possible])[:SHORTLIST]].tolist()})

    def _symptom(self, pose: Pose | None = None) -> str:
        if pose is None:
            return "the readings do not fit the motion of a rigid body"
        present = self._rig.present()
        readings = np.zeros(present.shape)
        readings[present] = pose.mean - self._stated.zeros[0]
        forces = (self._rig.to_head() @ readings[..., None])[present.all(axis=1), :, 0] / G
        if len(forces) < len(present):
            forces = np.linalg.lstsq(self._stated.directions[0], readings[present])[0][None] / G
        when = f"in the first {pose.seconds * 1000:.0f} ms" if pose.brief else "at rest"
        sizes, size = np.linalg.norm(forces, axis=1), np.linalg.norm(forces.mean(axis=0))
        if np.ptp(sizes) > 0.6 * max(1.0, float(size)):
            return f"{when} the sensors read {sizes.min():.1f} to {sizes.max():.1f} g, not 1 g"
        if abs(sizes.mean() - 1) > 0.3:
            return f"{when} the rig reads {size:.{1 if size > 0.095 else 2}f} g, not 1 g"
        return (
            f"{when} the sensors disagree with {'each other' if pose.up is None else 'the pose'} on which way is down"
        )


def _batches(items: Sequence[T], size: int) -> list[list[T]]:
    return [list(items[first : first + size]) for first in range(0, len(items), size)]


def _accounts_for(misfit: float, stated_misfit: float) -> float:
    """How much a turn speaks for an explanation. Among hundreds, one may fit a bite loosely by chance."""
    return 0 if misfit > min(stated_misfit / CLEARLY, 1.5) else 1 if misfit < ODD else 0.5


def _causes(tied: Sequence[Explanation]) -> str:
    best = tied[0]
    # A rate is given as "about", and a vague cause takes in any scale.
    others = [each for each in tied[1:] if (best.kind, each.kind) not in (("rate", "rate"), ("offsets", "scale"))]
    text = f"{best.cause}; {best.remedy}"
    if others:
        named = [f"{each.cause} ({each.remedy})" for each in others[: MOST_NAMED - 1]]
        more = f", or {len(others) - len(named)} more" * (len(others) > len(named))
        text += f". The readings cannot tell this from other causes: {', or '.join(named)}{more}"
    return text
