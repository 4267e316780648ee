"""Runs `headstream serve` as a child, and a squad and a terminal view against it."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console

from firmware_bridge.links.mqtt import MqttLink
from firmware_bridge.tasks import in_background, until_one_ends
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.site import Site
from schemas.version import NOTICE
from streamer.demo.devices import Devices
from streamer.demo.squad import SESSION_NAME, pick_squad, start_match, write_site
from streamer.demo.view import SUBSCRIPTIONS, View
from streamer.ports import first_free, require_free
from streamer.service.processes.child import HEADSTREAM, Child

HOST = "127.0.0.1"


def free_default(port: int, user: str) -> int:
    """A machine with Mosquitto installed usually has it running on the default port."""
    if (free := first_free(HOST, port)) != port:
        print(f"Port {port} is already in use, so {user} takes {free}.")
    return free


def _check_ports(*listeners: tuple[int | None, str, str]) -> None:
    """Each is a port, its user and the option that sets it."""
    users: dict[int, str] = {}
    for port, user, option in listeners:
        if port:
            if (other := users.setdefault(port, user)) != user:
                raise InputError(f"{other} and {user} both have port {port}; choose another with {option}")
            require_free(HOST, port, user, f"choose another with {option}")


async def demo(
    athletes: int,
    seconds: float | None,
    mqtt_port: int,
    dashboard_port: int | None,
    data_dir: Path | None,
    *,
    json_mirror: bool,
    websocket_port: int | None,
    origins: Sequence[str],
) -> None:
    _check_ports(
        (mqtt_port, "the broker", "--mqtt-port"),
        (dashboard_port, "the dashboard", "--port"),
        (websocket_port, "MQTT over WebSocket", "--websocket-port"),
    )
    settings: dict[str, object] = {"port": mqtt_port, "json_mirror": json_mirror}
    if websocket_port:
        settings |= {"websocket_port": websocket_port, "allowed_origins": list(origins)}
    squad, console, broker = pick_squad(athletes), Console(highlight=False, soft_wrap=True), Endpoint(HOST, mqtt_port)
    view = View(squad, console)
    watcher = MqttLink([broker], "view", subscriptions=SUBSCRIPTIONS, on_message=view.take, quiet=True)
    devices = Devices(squad, view.say)
    link = MqttLink([broker], "squad", subscriptions=devices.subscriptions, on_message=devices.take, quiet=True)

    async def match() -> None:
        with console.status("Starting the service. The first run compiles the estimator."):
            await view.service_online.wait()
            await link.wait_connected()
        await until_one_ends(view.show(), devices.play(link, seconds))

    with ExitStack() as stack:
        folder = data_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="headstream-demo-")))
        site_file = write_site(squad, folder, settings, dashboard_port)
        start_match(squad, Site.load(site_file))
        console.print(f"{NOTICE}\nThe squad is simulated. Ctrl-C stops it.\nBroker:    {broker}")
        if json_mirror:
            console.print(f"JSON:      {topics.JSON_ROOT}/#")
        if websocket_port:
            pages = ", ".join(origins)
            console.print(f"WebSocket: ws://{HOST}:{websocket_port}/mqtt, for pages from {pages}", markup=False)
        if dashboard_port:
            console.print(f"Dashboard: http://{HOST}:{dashboard_port}")
        console.print(f"Session:   {SESSION_NAME}, with a line-up of {len(squad)}")
        if data_dir:
            console.print(f"Site file: {site_file}", markup=False)
        command = [*HEADSTREAM, "serve", str(site_file), "--quiet", *([] if dashboard_port else ["--no-dashboard"])]
        service = Child("service", command, scratch=None if data_dir else folder)
        # The links outlast the service, so that the impacts which it finishes on its way out are shown.
        async with in_background(watcher.run()), in_background(link.run()), service:
            await until_one_ends(_fail_if_it_ends(service), match())


async def _fail_if_it_ends(service: Child) -> None:
    raise InputError(f"the service ended with status {await service.wait()}; see its message above")
