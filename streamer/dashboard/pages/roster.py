"""The roster page: the athletes, and the devices that they and the spares' box hold."""

from collections.abc import Iterator

from nicegui import html, ui

from streamer.dashboard.components import Upload
from streamer.dashboard.pages import rows
from streamer.dashboard.pages.rows import View, act, row
from streamer.dashboard.pages.screen import Screen
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.squad import Wearer
from streamer.dashboard.web.transfers import IMPORT_PATH


def roster_page(screen: Screen) -> None:
    html.h1("Roster")
    screen.add_rows(_problems, "problems")
    screen.add_rows(lambda model: model.unlisted, "unlisted")
    if screen.visitor.is_medic:
        with ui.element().classes("buttons"):
            screen.add_buttons(lambda _: [act("Add athlete", "edit_athlete")])
            Upload().props["path"] = IMPORT_PATH
        hint = "A CSV or xlsx file needs a column “name”. It may also have “number”, “rig”, “id” and alert levels."
        ui.label(hint).classes("hint")
    screen.add_rows(lambda model: map(_athlete, model.squad.athletes), "athletes")
    screen.add_text("h2", lambda model: "Spare devices" if any(_spares(model)) else "")
    screen.add_rows(_spares, "spares")
    screen.add_text("h2", lambda model: "No longer in the squad" if any(_former(model)) else "")
    screen.add_rows(_former, "former")


def _problems(model: ViewModel) -> Iterator[View]:
    """What the service has to say, such as a mistake in the site file. The squad's page has room for only a few."""
    for number, fault in enumerate(model.faults):
        if fault.headline in ("Service", "Roster"):
            yield row(str(number), "", f"! {fault.detail}", tone="warned")


def _athlete(wearer: Wearer) -> View:
    swap = rows.swap_button(wearer)
    facts, path = rows.device_facts(wearer), rows.wearer_path(wearer.key)
    return row(wearer.key, wearer.name, facts, path=path, badges=rows.device_badges(wearer), buttons=[swap])


def _spares(model: ViewModel) -> Iterator[View]:
    for wearer in model.squad.wearers.values():
        if wearer.rig and not wearer.athlete:
            facts, path = rows.device_facts(wearer).partition(", ")[2], rows.wearer_path(wearer.key)
            hand_over = act("Hand over", "hand_over", wearer.rig.id)
            yield row(
                wearer.rig.id, wearer.rig.id, facts, path=path, badges=rows.device_badges(wearer), buttons=[hand_over]
            )


def _former(model: ViewModel) -> Iterator[View]:
    for wearer in model.squad.wearers.values():
        if wearer.athlete and not wearer.athlete.active:
            edit = act("Edit", "edit_athlete", wearer.key)
            yield row(wearer.key, wearer.name, path=rows.wearer_path(wearer.key), buttons=[edit])
