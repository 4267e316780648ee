"""Puts the dashboard together and runs it. NiceGUI allows one in a process."""

import asyncio
import gc
import socket
import sys
from collections.abc import Sequence
from importlib.resources import files

import nicegui.run
from fastapi import FastAPI, Request
from nicegui import ui

from schemas import platform
from schemas.endpoint import Endpoint
from schemas.site import Site
from streamer.dashboard.pages.screen import Screens
from streamer.dashboard.pages.shell import build_shell
from streamer.dashboard.state.monitor import Monitor
from streamer.dashboard.web.accounts import Accounts
from streamer.dashboard.web.gate import Gate, login_routes, visitor_of
from streamer.dashboard.web.transfers import download_routes, upload_routes
from streamer.web_server import serve_web

MAX_SOCKET_MESSAGE_BYTES = 2**16
DEAD_SOCKET_S = 10
"""NiceGUI paces its pings by this, so that both ends give up a dead socket after about as long."""

_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32"><circle cx="16" cy="16" r="16" fill="#14202b"/>'
    '<path d="M4 18h7l4-11 4 17 3-6h6" fill="none" stroke="#fff" stroke-width="3" stroke-linejoin="round"/></svg>'
)


async def run_dashboard(
    site: Site, endpoints: Sequence[Endpoint], listener: socket.socket, accounts: Accounts | None
) -> None:
    """Run until cancelled. With `accounts`, every visitor must log in."""
    monitor = Monitor(endpoints, {rig.id: rig.label for rig in site.rigs})
    screens = Screens(monitor)
    app = FastAPI(openapi_url=None)
    app.include_router(download_routes(monitor))
    app.include_router(upload_routes(monitor))
    if accounts:
        app.include_router(login_routes(accounts))

    def root(request: Request) -> None:
        build_shell(screens, visitor_of(request))

    if not platform.is_windows():
        # NiceGUI makes a process pool, which is never used. Started any other way, it leaves a tracker process running.
        nicegui.run.process_pool_start_method = "fork"
    for sheet in ("frame.css", "pages.css"):
        ui.add_css(files("streamer.dashboard.components").joinpath(sheet).read_text("utf-8"), shared=True)
    ui.run_with(
        app,
        root=root,
        title="Headstream",
        favicon=_ICON,
        language="en-US",
        reconnect_timeout=DEAD_SOCKET_S,
        message_history_length=500,
        binding_refresh_interval=None,
        gzip_middleware_factory=None,  # compressing scripts for one new screen would hold up the others' alerts
        tailwind=False,
        show_welcome_message=False,
    )
    gc.freeze()  # or each full collection would walk through all the libraries while an alert waits
    sys.setswitchinterval(0.001)  # likewise while a report is written on another thread
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(monitor.run())
        tasks.create_task(screens.run())
        tasks.create_task(
            serve_web(
                Gate(app, accounts),
                listener,
                ws_max_size=MAX_SOCKET_MESSAGE_BYTES,
                ssl_certfile=site.dashboard.cert_file,
                ssl_keyfile=site.dashboard.key_file,
            )
        )
