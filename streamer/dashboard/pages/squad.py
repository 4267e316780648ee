"""The squad page: who needs a medic, what is wrong, then everybody."""

from streamer.dashboard.components import Faults, Tiles
from streamer.dashboard.pages.screen import Screen
from streamer.dashboard.pages.view_model import MAX_UNLISTED


def squad_page(screen: Screen) -> None:
    screen.add_alerts(lambda model: model.squad_alerts)
    screen.add_rows(lambda model: model.follow_ups, "follow-ups")
    screen.add_component(Faults(), lambda model: model.fault_list)
    screen.add_rows(lambda model: model.unlisted[:MAX_UNLISTED], "unlisted")
    screen.add_rows(lambda model: model.acknowledgements, "acknowledged")
    screen.add_text("h1", lambda model: model.roster.running.name if model.roster.running else "Squad today")
    screen.add_component(Tiles(), lambda model: model.tiles[0])
    screen.add_text("h2", lambda model: "Not in the line-up" if model.tiles[1] else "")
    screen.add_component(Tiles(), lambda model: model.tiles[1])
