"""Carries out what a medic asks on one screen. A viewer's screen has none, so nothing that it sends can act."""

from collections.abc import Callable
from dataclasses import asdict

from nicegui import ui
from nicegui.events import GenericEventArguments
from pydantic import TypeAdapter, ValidationError

from schemas.errors import InputError
from schemas.roster_changes import Action, Change
from streamer.dashboard.components import Sheet
from streamer.dashboard.pages.forms import impacts, roster, sessions
from streamer.dashboard.pages.forms.form import Form, Note
from streamer.dashboard.pages.rows import View
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.monitor import Monitor

ACTIONS: dict[str, Callable[..., Form | Action]] = {
    "assess": impacts.assess,
    "note": impacts.note,
    "review": impacts.review,
    "move_impact": impacts.move_impact,
    "edit_athlete": roster.edit_athlete,
    "swap_device": roster.swap_device,
    "hand_over": roster.hand_over,
    "adopt": roster.adopt,
    "correct_assignment": roster.correct_assignment,
    "edit_session": sessions.edit_session,
    "start_session": sessions.start_session,
    "resume_session": sessions.resume_session,
    "end_session": sessions.end_session,
    "delete_session": sessions.delete_session,
    "set_video_time": sessions.set_video_time,
}
"""A button names one of these, which returns a form to fill in or a change to make."""

_WORDS = TypeAdapter(list[str])
_CHOSEN = TypeAdapter(tuple[int, int, dict[str, str]])


class Controls:
    """A form stays open, with all that was typed, until the service says that the change is made."""

    def __init__(self, monitor: Monitor, medic: str, model: Callable[[], ViewModel]) -> None:
        self._monitor = monitor
        self._medic = medic
        self._model = model
        self._serial = 0
        self._form: Form | None = None
        self._unanswered: Change | None = None
        self._view: View = {"form": None, "failure": "", "busy": False, "notice": None}
        self._sheet = Sheet().on("choose", self._choose).on("cancel", lambda: self._open(None), args=[])
        self._show()
        ui.on("act", self._act)

    async def _act(self, event: GenericEventArguments) -> None:
        name, *arguments = words = _WORDS.validate_python(event.args)
        try:
            asked = ACTIONS[name](self._model(), *arguments)
            if isinstance(asked, Form):
                self._open(asked, key=" ".join(words[:2]))
            else:
                self._tell(await self._send(asked))
        except InputError as error:
            self._open(Form("Not done", []), failure=str(error))

    async def _choose(self, event: GenericEventArguments) -> None:
        serial, index, values = _CHOSEN.validate_python(event.args)
        form = self._form
        if form is None or serial != self._view["form"]["serial"] or self._view["busy"]:
            return
        choice = form.choices[index]
        self._show(busy=True, failure="")
        try:
            text = await self._send(choice.make(values))
        except (InputError, ValidationError) as error:
            failure = _explain(error, form) if isinstance(error, ValidationError) else str(error)
            if self._form is form:
                self._show(busy=False, failure=failure)
            else:
                self._open(Form(f"Not done: {form.title}", []), failure=failure)
            return
        self._tell(text)
        if self._form is form:
            self._open(None)
            if choice.then:
                ui.navigate.to(choice.then)

    async def _send(self, action: Action | Note) -> str:
        """Returns what was done, or raises `InputError` with why it was not."""
        if isinstance(action, Note):
            if not action.text:
                raise InputError("Write a note, or cancel.")
            if not await self._monitor.acknowledge(action.alert_id, self._medic, action.text):
                raise InputError("Not saved: the broker did not take it. Try again.")
            return "The note was added."
        # A change that got no answer may have been made. Under the same id, a second try cannot make it twice.
        if self._unanswered is None or self._unanswered.action != action:
            self._unanswered = Change(action=action, by=self._medic)
        try:
            outcome = await self._monitor.medic.change(self._unanswered)
        except ConnectionError as error:
            raise InputError(f"Not saved: {error}. Try again.") from error
        self._unanswered = None
        if not outcome.done:
            raise InputError(outcome.text)
        return outcome.text if outcome.saved else f"{outcome.text} It is in force, but not saved to disk yet."

    def _open(self, form: Form | None, key: str = "", failure: str = "") -> None:
        self._form, self._unanswered = form, None
        self._serial += 1
        view = form and {
            "serial": self._serial,
            "key": key,
            "title": form.title,
            "text": form.text,
            "fields": [asdict(field) for field in form.fields],
            "choices": [{"label": each.label, "detail": each.detail, "tone": each.tone} for each in form.choices],
        }
        self._show(form=view, failure=failure, busy=False)

    def _tell(self, text: str) -> None:
        self._serial += 1
        self._show(notice={"serial": self._serial, "text": f"✓ {text}"})

    def _show(self, **changes: object) -> None:
        self._view |= changes
        self._sheet.show(self._view)


def _explain(error: ValidationError, form: Form) -> str:
    first = error.errors()[0]
    label = next((field.label for field in form.fields if field.name in first["loc"]), "This cannot be saved")
    return f"{label}: {first['msg'][0].lower()}{first['msg'][1:]}."
