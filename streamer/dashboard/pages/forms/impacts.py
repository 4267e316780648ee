"""What a medic does about an impact: assess the athlete, add a note, review it, or move it to whoever took it."""

from functools import partial

from schemas.errors import InputError
from schemas.roster import State
from schemas.roster_changes import Assess, Assign, ReviewImpact
from streamer.dashboard.pages.forms.form import Choice, Field, Form, Note, Values, athlete_field, find_athlete
from streamer.dashboard.pages.rows import period, when
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.squad import OFF_THE_PITCH
from streamer.report.formats import STATES

MAX_NOTE_LENGTH = 2000
SAME_WEARER_S = 0.5
"""No device changes mouths this near an impact, and the times of its alert and of its revisions all lie within it."""


def assess(model: ViewModel, athlete_id: str, impact_id: str = "") -> Form:
    wearer = find_athlete(model, athlete_id)

    def entry(state: State, values: Values) -> Assess:
        return Assess(athlete_id=athlete_id, state=state, note=values["note"].strip(), impact_id=impact_id or None)

    now = f"Last entry: {line}. " if (line := model.state_line(wearer)) else ""
    return Form(
        f"Assess {wearer.name}",
        [
            Choice(words, partial(entry, state), tone="off" if state in OFF_THE_PITCH else "")
            for state, words in STATES.items()
        ],
        [Field("note", "Notes (optional)", "note", max_length=MAX_NOTE_LENGTH)],
        f"{now}Only medics can read an entry, and it cannot be changed afterwards.",
    )


def note(model: ViewModel, alert_id: str) -> Form:
    entry = model.monitor.impact_log.get(alert_id)
    if entry is None or entry.ack is None:
        raise InputError("This alert has not been acknowledged.")
    return Form(
        f"Note on {model.squad.name(entry.wearer, entry.reported)}",
        [Choice("Save note", lambda values: Note(alert_id, values["note"].strip()), tone="primary")],
        [Field("note", "Note", "note", entry.ack.note, required=True, max_length=MAX_NOTE_LENGTH)],
        "Viewers can read this note. Put what you find in an assessment, which they cannot.",
    )


def review(_: ViewModel, impact_id: str, verdict: str) -> ReviewImpact:
    return ReviewImpact.model_validate({"impact_id": impact_id, "verdict": verdict or None})


def move_impact(model: ViewModel, impact_id: str) -> Form:
    entry = model.monitor.impact_log.get(impact_id)
    if entry is None or entry.reported is None:
        raise InputError("The details of this impact have not arrived.")
    rig, time_s = entry.rig, entry.time

    def assign(start: float, end: float | None, values: Values, *, keep_others: bool = False) -> Assign:
        return Assign(rig=rig, athlete_id=values["athlete"] or None, start=start, end=end, keep_others=keep_others)

    start = time_s - SAME_WEARER_S
    spans = model.roster.assignments_of(rig)
    span = next((each for each in spans if each.start <= time_s < each.until), None)
    later = [each.start for each in spans if each.start > time_s]
    end = span.end if span else min(later, default=None)
    choices = [
        Choice(
            "Only this impact", partial(assign, start, time_s + SAME_WEARER_S, keep_others=True), "Nothing else moves"
        ),
        Choice("This and later ones", partial(assign, start, end), period(time_s, end)),
    ]
    if span:
        choices.append(Choice("The whole assignment", partial(assign, span.start, end), period(span.start, end)))
    return Form(
        "Who took this hit?",
        choices,
        [athlete_field("Athlete", model.squad.athletes, span.athlete_id if span else "")],
        f"It was measured by device {rig} on {when(time_s)}.",
    )
