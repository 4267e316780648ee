"""Editing athletes, and saying who wears which device."""

import math
from functools import partial

from schemas.errors import InputError
from schemas.roster import Assignment, Athlete, AthleteLevels, Roster, new_id
from schemas.roster_changes import Adopt, Assign, Disown, SaveAthlete
from streamer.dashboard.pages.forms.form import (
    Choice,
    Field,
    Form,
    Values,
    always,
    athlete_field,
    find_athlete,
    read_time,
    time_field,
)
from streamer.dashboard.pages.view_model import ViewModel

_LEVELS = {"linear_g": "Own alert level, linear (g)", "angular_accel_rad_s2": "Own alert level, angular (rad/s²)"}


def edit_athlete(model: ViewModel, athlete_id: str = "") -> Form:
    """Without an id, add one."""
    before = find_athlete(model, athlete_id).athlete if athlete_id else None
    levels = (before.levels if before else AthleteLevels()).model_dump()
    athlete_id = athlete_id or new_id()

    def save(active: bool, values: Values) -> SaveAthlete:
        typed = {"name": values["name"], "number": values["number"]}
        own = levels | {key: values[key] or None for key in _LEVELS}
        return SaveAthlete(athlete=Athlete.model_validate(typed | {"id": athlete_id, "levels": own, "active": active}))

    active = before is None or before.active
    choices = [Choice("Save", partial(save, active), tone="primary")]
    if before:
        choices.append(Choice("Has left the squad" if active else "Back in the squad", partial(save, not active)))
    fields = [
        Field("name", "Name", value=before.name if before else "", required=True),
        Field("number", "Number", value=before.number if before else "", max_length=16),
        *(Field(key, label, "number", f"{levels[key]:g}" if levels[key] else "") for key, label in _LEVELS.items()),
    ]
    text = "A new name keeps the history. Leave a level empty to use the site's."
    return Form("Edit athlete" if before else "Add an athlete", choices, fields, text)


def swap_device(model: ViewModel, athlete_id: str) -> Form:
    """One tap on a device gives it to the athlete. Spares that are ready come first."""
    wearer, squad = find_athlete(model, athlete_id), model.squad
    spare, taken = [], []
    for rig in squad.rigs:
        holder, give = squad.wearer_of(rig), always(Assign(rig=rig, athlete_id=athlete_id))
        if holder.athlete is None:
            battery = holder.status.battery_percent if holder.status else None
            state = (
                "Spare, silent" if not holder.status else "Spare" if battery is None else f"Spare, battery {battery}%"
            )
            spare.append((holder.status is None, Choice(rig, give, state, "primary" if holder.status else "")))
        elif holder is not wearer:
            taken.append(Choice(rig, give, f"Take it from {holder.name}"))
    like = wearer.rig.id if wearer.rig else None
    new = [
        Choice(rig, always(Adopt(rig=rig, like=like, athlete_id=athlete_id)), f"New: adopt it, built like {like}")
        for rig in model.monitor.rigs.unlisted()
        if like
    ]
    choices = [*(choice for _, choice in sorted(spare, key=lambda pair: pair[0])), *new, *taken]
    if like:
        choices.append(Choice("No device", always(Assign(rig=like)), f"{like} becomes a spare"))
    now = f"Now wearing {like}. " if like else ""
    return Form(f"Device for {wearer.name}", choices, text=f"{now}Tap the device that is going into use.")


def hand_over(model: ViewModel, rig: str) -> Form:
    """One tap on an athlete gives them the device. Those who have none come first."""
    holder = model.roster.wearer(rig)
    others = [wearer for wearer in model.squad.athletes if wearer.athlete != holder]
    choices = [
        Choice(
            each.name,
            always(Assign(rig=rig, athlete_id=each.key)),
            f"Instead of {each.rig.id}" if each.rig else "Has no device",
        )
        for each in sorted(others, key=lambda wearer: wearer.rig is not None)
    ]
    if holder:
        choices.append(Choice("Nobody", always(Assign(rig=rig)), "It becomes a spare"))
    if any(adopted.id == rig for adopted in model.roster.adopted):
        choices.append(Choice("Stop using it", always(Disown(rig=rig)), "Its impacts stay on record"))
    return Form(f"Who wears {rig}?", choices, text="Hits from now on go to the athlete whom you tap.")


def adopt(model: ViewModel, rig: str) -> Form:
    def save(values: Values) -> Adopt:
        return Adopt(rig=rig, like=values["like"] or None, athlete_id=values["athlete"] or None)

    rigs = [(each, each) for each in model.squad.rigs]
    return Form(
        f"Adopt {rig}",
        [Choice("Adopt", save, tone="primary")],
        [
            athlete_field("Worn by", model.squad.athletes),
            Field("like", "Built like", "select", rigs[0][0] if rigs else "", rigs),
        ],
        "Its sensors must lie as those of the device that it is built like, or its figures will be wrong.",
    )


def correct_assignment(model: ViewModel, athlete_id: str, rig: str = "", start: str = "") -> Form:
    """Say who wore a device at an earlier time. `rig` and `start` name an assignment to begin from."""
    wearer = find_athlete(model, athlete_id)
    span = next((each for each in model.roster.assignments_of(rig) if repr(each.start) == start), None)
    was_start, was_end = (span.start, span.end) if span else (model.now_s, None)

    def save(values: Values) -> Assign:
        since = read_time(values["start"], was_start)
        until = read_time(values["end"], was_end)
        if since is None and was_start:
            raise InputError("Give the time from which the device was worn.")
        athlete = values["athlete"] or None
        asked = Assign(rig=values["rig"], athlete_id=athlete, start=since or 0, end=until, onward=until is None)
        return (_shortened(model.roster, span, asked) if span else None) or asked

    rigs = [(each, each) for each in dict.fromkeys([*filter(None, [rig]), *model.squad.rigs])]
    fields = [
        Field("rig", "Device", "select", rig, rigs, required=True),
        athlete_field("Worn by", {each.key: each for each in (*model.squad.athletes, wearer)}.values(), athlete_id),
        time_field("start", "From", was_start),
        time_field("end", "Until (empty if still worn)", was_end),
    ]
    text = "The device's impacts in this time belong to this athlete, and move to them."
    return Form("Correct an assignment", [Choice("Save", save, tone="primary")], fields, text)


def _shortened(roster: Roster, span: Assignment, asked: Assign) -> Assign | None:
    """If what is asked cuts an assignment short, the time cut off goes to the wearer next to it, or to nobody."""
    start, until = asked.start or 0, math.inf if asked.end is None else asked.end
    if (asked.rig, asked.athlete_id) != (span.rig, span.athlete_id) or (start <= span.start and until >= span.until):
        return None
    if not span.start <= start < until <= span.until or (start != span.start and until != span.until):
        raise InputError("Change one of the two times, save, and then change the other.")
    cut: tuple[float, float | None]
    if start > span.start:
        neighbour, cut = roster.wearer(span.rig, math.nextafter(span.start, 0)), (span.start, start)
    else:
        neighbour, cut = roster.wearer(span.rig, span.end) if span.end else None, (until, span.end)
    athlete_id = neighbour.id if neighbour and neighbour.id != span.athlete_id else None
    return Assign(rig=span.rig, athlete_id=athlete_id, start=cut[0], end=cut[1], keep_others=True)
