"""`headstream dashboard`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from schemas.endpoint import URL_VARIABLE, is_loopback
from schemas.errors import InputError


def command(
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
    from streamer.cli.terminal import run, start_logging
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
