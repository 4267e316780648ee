"""The one door through which every page, download and socket passes, and logging in and out."""

import math
from urllib.parse import parse_qs, urlsplit

from fastapi import APIRouter, Request
from jinja2 import Environment, PackageLoader
from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from schemas.endpoint import is_loopback
from schemas.version import NOTICE
from streamer.dashboard.web.accounts import LOCAL_VISITOR, SESSION_S, Accounts, Throttle, Visitor

LOGIN_PATH = "/login"
MAX_FORM_BYTES = 4096

_HEADERS = {
    # NiceGUI needs inline scripts and eval. What this policy forbids is any request to another host.
    "Content-Security-Policy": (
        "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'; form-action 'self'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def cookie_name(connection: HTTPConnection) -> str:
    """Browsers share cookies among the ports of a host, so two dashboards on one machine need two names."""
    return f"headstream-{connection.scope['server'][1]}"


def visitor_of(connection: HTTPConnection) -> Visitor:
    visitor: Visitor = connection.scope["visitor"]
    return visitor


async def read_body(request: Request, limit_bytes: int) -> bytes | None:
    """None as soon as the body proves longer than the limit."""
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit_bytes:
            return None
    return bytes(body)


class Gate:
    """Without `accounts` the dashboard is on loopback, and whoever is at this machine counts as a medic."""

    def __init__(self, app: ASGIApp, accounts: Accounts | None) -> None:
        self._app = app
        self._accounts = accounts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-store")
            await send(message)

        refusal = None if scope["type"] == "lifespan" else self._refusal(HTTPConnection(scope))
        if refusal and scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, connection: HTTPConnection) -> Response | None:
        if not self._is_own_origin(connection):
            return PlainTextResponse("Pages of other origins may not use the dashboard.", 403)
        path = connection.scope["path"]
        if self._accounts is None:
            visitor: Visitor | None = LOCAL_VISITOR
        else:
            visitor = self._accounts.visitor(connection.cookies.get(cookie_name(connection), ""))
        if visitor is None and path != LOGIN_PATH:
            if path.startswith(("/_nicegui", "/download")):
                return PlainTextResponse("Log in first.", 401)
            return RedirectResponse(LOGIN_PATH, 303)
        connection.scope["visitor"] = visitor
        return None

    def _is_own_origin(self, connection: HTTPConnection) -> bool:
        headers = connection.headers
        host = headers.get("host", "").lower()
        try:
            # A foreign name that resolves to loopback would make a stranger's page the same origin as this one.
            if self._accounts is None and not is_loopback(urlsplit(f"//{host}").hostname or ""):
                return False
        except ValueError:
            return False
        if "origin" in headers:
            return headers["origin"].lower() in (f"http://{host}", f"https://{host}")
        # Another site may link here, but not load anything from here.
        foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        return not foreign or (
            headers.get("sec-fetch-dest") == "document" and "/download" not in connection.scope["path"]
        )


def login_routes(accounts: Accounts) -> APIRouter:
    router = APIRouter()
    throttle = Throttle()
    template = Environment(loader=PackageLoader("streamer.dashboard", "web"), autoescape=True).get_template(
        "login.html"
    )

    def form(status: int = 200, name: str = "", failure: str = "") -> Response:
        return HTMLResponse(template.render(name=name, failure=failure, notice=NOTICE), status)

    @router.get(LOGIN_PATH)
    async def show_form() -> Response:
        return form()

    @router.post(LOGIN_PATH)
    async def log_in(request: Request) -> Response:
        if (body := await read_body(request, MAX_FORM_BYTES)) is None:
            return PlainTextResponse(f"The form is longer than {MAX_FORM_BYTES} bytes.", 413)
        fields = {key: values[0] for key, values in parse_qs(body.decode(errors="replace")).items()}
        name = fields.get("name", "").strip()
        address = request.client.host if request.client else ""
        if wait_s := throttle.wait_s(address):
            return form(429, name, f"Too many failed attempts. Try again in {math.ceil(wait_s)} s.")
        cookie = accounts.log_in(name, fields.get("password", ""))
        if cookie is None:
            throttle.add_failure(address)
            return form(401, name, "The name or the password is wrong.")
        response = RedirectResponse("/", 303)
        secure = request.scope["scheme"] == "https"
        response.set_cookie(cookie_name(request), cookie, SESSION_S, secure=secure, httponly=True, samesite="lax")
        return response

    @router.post("/logout")
    async def log_out(request: Request) -> Response:
        response = RedirectResponse(LOGIN_PATH, 303)
        response.delete_cookie(cookie_name(request))
        return response

    return router
