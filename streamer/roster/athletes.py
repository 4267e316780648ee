"""Changing athletes, and who wears what. Each function returns a new roster, or raises `InputError`."""

import math
from collections.abc import Iterable, Iterator
from itertools import count

from schemas.errors import InputError
from schemas.roster import MAX_ATHLETES, Assignment, Athlete, Roster
from schemas.roster_changes import Assign
from streamer.report.formats import who
from streamer.roster.names import moment

CLOCK_SLACK_S = 5.0
"""A time that is this little ahead is taken as now: it may come from another machine's clock."""


def known_athlete(roster: Roster, athlete_id: str) -> Athlete:
    if athlete := roster.athlete(athlete_id):
        return athlete
    raise InputError("That athlete is not in the roster.")


def past(time: float, now: float) -> float:
    if time > now + CLOCK_SLACK_S:
        raise InputError(f"{moment(time)} has not come yet; give a time that has.")
    return min(time, now)


def put_athletes(roster: Roster, athletes: Iterable[Athlete]) -> Roster:
    by_id = {athlete.id: athlete for athlete in (*roster.athletes, *athletes)}
    if len(by_id) > MAX_ATHLETES:
        raise InputError(f"A roster holds up to {MAX_ATHLETES} athletes; erase some who have left.")
    return roster.replace(athletes=tuple(by_id.values()))


def free_id(roster: Roster, wanted: str) -> str:
    """Ids that are made from what was asked for, and not by chance, come out alike on every worker."""
    return next(each for n in count() if not roster.athlete(each := f"{wanted}-{n}" if n else wanted))


def save_athlete(roster: Roster, athlete: Athlete, now: float) -> tuple[Roster, str]:
    text = f"{'Saved' if roster.athlete(athlete.id) else 'Added'} {who(athlete)}."
    roster = put_athletes(roster, [athlete])
    for rig in [] if athlete.active else roster.rigs_of(athlete.id):
        roster = wear(roster, rig, None, now)
        text += f" Nobody wears {rig} now."
    return roster, text


def assign(roster: Roster, action: Assign, now: float) -> tuple[Roster, str]:
    rig, athlete = action.rig, known_athlete(roster, action.athlete_id) if action.athlete_id else None
    start = now if action.start is None else past(action.start, now)
    hand_overs = (at for span in roster.assignments_of(rig) for at in (span.start, span.until))
    if action.end is not None:
        end = past(action.end, now)
    elif action.onward or action.start is None:
        end = math.inf
    else:
        end = min((at for at in hand_overs if at > start), default=math.inf)
    if end <= start:
        raise InputError("An assignment must end after it starts.")

    successor = roster.wearer(rig, end) if end < math.inf else None
    former = roster.wearer(rig, start)
    roster = wear(roster, rig, athlete.id if athlete else None, start, end)
    wearer = who(athlete) if athlete else "Nobody"
    if end < math.inf:
        text = f"{wearer} wore {rig} from {moment(start)} until {moment(end)}."
        if successor != athlete:
            text += f" After that it stays with {who(successor) if successor else 'nobody'}."
    else:
        text = f"{wearer} wears {rig} from {'now' if action.start is None else moment(start)} on."
        if former and not roster.rigs_of(former.id):
            text += f" {who(former)} has no device now."
    if athlete and not action.keep_others:
        others = [span for span in roster.assignments if span.athlete_id == athlete.id and span.rig != rig]
        given_up = [span for span in others if span.start < end and span.until > start]
        for span in given_up:
            roster = wear(roster, span.rig, None, max(start, span.start), min(end, span.until))
        if given_up:
            rigs = " or ".join(dict.fromkeys(span.rig for span in given_up))
            text += f" Nobody {'wears' if end == math.inf else 'wore'} {rigs} in that time."
    return roster, text


def wear(roster: Roster, rig: str, athlete_id: str | None, start: float, end: float = math.inf) -> Roster:
    """Make a rig one athlete's, or nobody's, for a span of time. Whoever is given one from now on is in the squad."""
    spans = [piece for span in roster.assignments_of(rig) for piece in _outside(span, start, end)]
    if athlete_id:
        spans.append((start, end, athlete_id))
        if end == math.inf and not (athlete := known_athlete(roster, athlete_id)).active:
            roster = put_athletes(roster, [athlete.model_copy(update={"active": True})])
    joined: list[tuple[float, float, str]] = []
    for first, last, wearer in sorted(spans):
        if joined and joined[-1][1:] == (first, wearer):
            first = joined.pop()[0]
        joined.append((first, last, wearer))
    own = [Assignment(rig=rig, athlete_id=one, start=a, end=None if b == math.inf else b) for a, b, one in joined]
    others = [span for span in roster.assignments if span.rig != rig]
    return roster.replace(assignments=sorted(others + own, key=lambda span: span.rig))


def _outside(span: Assignment, start: float, end: float) -> Iterator[tuple[float, float, str]]:
    if span.start < start:
        yield span.start, min(span.until, start), span.athlete_id
    if span.until > end:
        yield max(span.start, end), span.until, span.athlete_id
