"""Running a match."""

import logging
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from schemas.endpoint import DEFAULT_URL, URL_VARIABLE, Endpoint, is_loopback
from schemas.errors import InputError
from streamer.cli.terminal import run, start_logging, unblocked

MQTT_PORT, DASHBOARD_PORT = 1883, 8080
ORIGINS = ["http://localhost:8000", "http://127.0.0.1:8000"]
"""Where `python -m http.server` serves a page."""


def dashboard_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file. No other file is needed.")],
    broker: Annotated[
        str | None, typer.Option(metavar="URL", envvar=URL_VARIABLE, help="Use this broker, not the site's.")
    ] = None,
    login: Annotated[
        bool, typer.Option("--login", help="Require a login on loopback too, as behind a reverse proxy.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Do not print the address.")] = False,
) -> None:
    """Run the sideline dashboard alone, on this machine or another, against a running broker."""
    from firmware_bridge.links.mqtt import check_tls_files
    from schemas.site import Site
    from streamer.dashboard.connections import choose_endpoints, open_socket
    from streamer.dashboard.web.accounts import Accounts

    site = Site.load(site_file)
    endpoints = choose_endpoints(site, broker)
    for endpoint in endpoints:
        check_tls_files(endpoint)
    exposed = not is_loopback(site.dashboard.host)
    if login and all(user.role == "device" for user in site.users):
        raise InputError(f"{site_file}: --login needs an account; add [[users]] with the role viewer or medic")
    accounts = Accounts(site.users) if login or exposed else None
    start_logging(logging.WARNING)
    with open_socket(site.dashboard) as listener:
        from streamer.dashboard.app import run_dashboard

        if exposed and not site.dashboard.certificate():
            logging.warning("the dashboard has no certificate, so passwords and health data cross the network in clear")
        if not quiet:
            print(f"Dashboard: {site.dashboard.address()}", flush=True)
        run(run_dashboard(site, endpoints, listener, accounts))


def _port_option(meaning: str, default: int) -> object:
    return typer.Option(metavar="P", min=1, max=65535, help=meaning, show_default=f"{default}, or the next free")


def demo_command(
    athletes: Annotated[int, typer.Option(metavar="N", min=1, max=100, help="The size of the squad.")] = 4,
    seconds: Annotated[float | None, typer.Option(metavar="S", min=0, help="Stop after this much play.")] = None,
    mqtt_port: Annotated[int | None, _port_option("The broker's port.", MQTT_PORT)] = None,
    port: Annotated[int | None, _port_option("The dashboard's port.", DASHBOARD_PORT)] = None,
    data_dir: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the site file and the data here.")] = None,
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Do not start the dashboard.")] = False,
    json_mirror: Annotated[bool, typer.Option("--json", help="Also publish the messages as JSON.")] = False,
    websocket_port: Annotated[
        int | None, typer.Option(metavar="P", min=1, max=65535, help="Offer MQTT over WebSocket on this port.")
    ] = None,
    origin: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Let web pages from here use the WebSocket.", show_default=ORIGINS[0]),
    ] = None,
) -> None:
    """Run the broker, the service and the dashboard, with a simulated squad that sends real frames."""
    from streamer.demo.run import demo, free_default

    if origin and not websocket_port:
        raise InputError("--origin is for MQTT over WebSocket; add --websocket-port")
    for url in origin or ():
        if not re.fullmatch(r"https?://[^/\s]+/?", url):
            raise InputError(f"--origin {url!r}: give a page's scheme, host and port, such as {ORIGINS[0]}")
    mqtt_port = mqtt_port or free_default(MQTT_PORT, "the broker")
    port = None if no_dashboard else port or free_default(DASHBOARD_PORT, "the dashboard")
    run(
        demo(
            athletes,
            seconds,
            mqtt_port,
            port,
            data_dir,
            json_mirror=json_mirror,
            websocket_port=websocket_port,
            origins=origin or ORIGINS,
        )
    )


def serve_command(
    site: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file; `headstream init` writes one.")],
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Do not start the dashboard.")] = False,
    shard: Annotated[str, typer.Option(metavar="K/N", help="Be worker K of N that share a broker.")] = "1/1",
    quiet: Annotated[bool, typer.Option("--quiet", help="Log warnings only.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also log what each rig and link is doing.")] = False,
) -> None:
    """Run the service: read the site's rigs, and publish motion, alerts and impacts."""
    from streamer.service.serve import serve
    from streamer.service.site_file import Shard

    start_logging(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    sys.stdout = unblocked(sys.stdout)
    run(serve(site, Shard.parse(shard), dashboard=not no_dashboard))


def watch_command(
    broker: Annotated[str, typer.Option(metavar="URL", envvar=URL_VARIABLE, help="The broker.")] = DEFAULT_URL,
    as_json: Annotated[bool, typer.Option("--json", help="Every message whole, as one JSON object a line.")] = False,
) -> None:
    """Print decoded messages. Without --json, motion is thinned and a status is shown when it changes."""
    from streamer.cli.watching import watch

    run(watch(Endpoint.parse(broker), as_json=as_json))


COMMANDS = {"dashboard": dashboard_command, "demo": demo_command, "serve": serve_command, "watch": watch_command}
