"""The dashboard as a process: how it starts and stops, and whom it lets in."""

import http.client
import socket
import ssl
import subprocess
from contextlib import nullcontext
from urllib.parse import urlencode

import pytest
import tomlkit
from playwright.sync_api import expect

from schemas.errors import InputError
from streamer.cli.commands.match import dashboard_command
from streamer.dashboard.web.accounts import MAX_FAILURES, Accounts
from tests.support.brokers import Listener
from tests.support.browser import Dashboard, Tabs, chromium
from tests.support.needs import free_port, program
from tests.support.processes import Command, Serve, write_site
from tests.support.sideline import Devices

USERS = [
    {"name": "medic", "role": "medic", "password": "first-secret"},
    {"name": "coach", "role": "viewer", "password": "second-secret"},
    {"name": "p07", "role": "device", "password": "third-secret"},
]
SOCKET = "/_nicegui_ws/socket.io/?EIO=4&transport="
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


@pytest.fixture
def lone_site(tmp_path):
    """Writes a site file with no rig file and no store beside it, whose broker is down."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))

        def write(**dashboard):
            tables = {"broker": {"port": closed.getsockname()[1]}, "dashboard": {"port": free_port()} | dashboard}
            site = tmp_path / "site.toml"
            site.write_text(tomlkit.dumps(tables | {"users": USERS, "rigs": [{"id": "p07", "file": "absent.toml"}]}))
            return site

        yield write


def ask(dashboard, path, headers=None, form=None, context=None):
    if context:
        connection = http.client.HTTPSConnection("127.0.0.1", dashboard.port, timeout=60, context=context)
    else:
        connection = http.client.HTTPConnection("127.0.0.1", dashboard.port, timeout=60)
    try:
        connection.request("POST" if form else "GET", path, urlencode(form) if form else None, headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
        return response
    finally:
        connection.close()


def test_on_loopback_it_runs_alone_and_serves_only_its_own_origin(lone_site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Dashboard(site := lone_site()) as dashboard:
        page = ask(dashboard, "/")
        assert (page.status, "Broker lost" in page.text) == (200, True)
        assert "frame-ancestors 'none'" in page.getheader("Content-Security-Policy")
        assert ask(dashboard, f"{SOCKET}websocket", UPGRADE | {"Origin": dashboard.url}).status == 101
        assert "may be missing" in ask(dashboard, "/download/week/report.html").text
        assert "incomplete" in ask(dashboard, "/download/week/impacts.csv").getheader("Content-Disposition")
        assert ask(dashboard, "/download/impact/a").status == 503

        for headers in (
            {"Origin": "http://elsewhere.example"},
            {"Origin": f"http://127.0.0.1:{dashboard.port + 1}"},
            {"Origin": "null"},
            {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
            {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        ):
            for path in ("/", "/download/week/impacts.csv", f"{SOCKET}polling"):
                assert ask(dashboard, path, headers).status == 403
            assert ask(dashboard, f"{SOCKET}websocket", UPGRADE | headers).status == 403

        with Command("dashboard", site) as second:
            assert second.process.wait(60) == 2
            assert "already in use" in second.output
        assert dashboard.stop() == 0
        assert [line for line in dashboard.output.splitlines() if "WARNING" not in line] == [
            f"Dashboard: {dashboard.url}/"
        ]
    assert [path.name for path in tmp_path.iterdir()] == ["site.toml"]


@pytest.mark.parametrize(("host", "guarded"), [("0.0.0.0", True), ("::", True), ("localhost", False)])
def test_any_address_but_loopback_turns_the_login_on(lone_site, monkeypatch, host, guarded):
    started = []
    monkeypatch.setattr("streamer.dashboard.connections.open_socket", lambda _: nullcontext())
    monkeypatch.setattr("streamer.dashboard.app.run_dashboard", lambda *arguments: arguments[-1])
    monkeypatch.setattr("streamer.cli.commands.match.run", started.append)
    monkeypatch.setattr("streamer.cli.commands.match.start_logging", lambda _: None)
    dashboard_command(lone_site(host=host))
    assert [isinstance(accounts, Accounts) for accounts in started] == [guarded]


def test_a_login_without_accounts_is_refused(tmp_path):
    with pytest.raises(InputError, match="--login needs an account"):
        dashboard_command(write_site(tmp_path, ["p07"]), login=True)


def test_with_a_login_everything_needs_it(lone_site, tmp_path):
    site = lone_site(cert_file="cert.pem", key_file="key.pem")
    with Command("dashboard", site) as without_files:
        assert without_files.process.wait(60) == 2
        assert "cert.pem" in without_files.output
    request = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    )
    arguments = [program("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(arguments, cwd=tmp_path, check=True, capture_output=True)
    context = ssl.create_default_context(cafile=tmp_path / "cert.pem")

    with Dashboard(site, "--login", "--quiet") as dashboard:

        def statuses(headers):
            paths = ("/", "/athlete/p07", "/download/week/impacts.csv", f"{SOCKET}polling")
            plain = [ask(dashboard, path, headers, context=context).status for path in paths]
            return [*plain, ask(dashboard, f"{SOCKET}websocket", UPGRADE | headers, context=context).status]

        def log_in(name, password, headers=None):
            return ask(dashboard, "/login", headers, {"name": name, "password": password}, context)

        assert statuses({}) == [303, 303, 401, 401, 403]
        cookie = log_in("coach", "second-secret").getheader("Set-Cookie")
        assert "HttpOnly" in cookie and "Secure" in cookie
        session = {"Cookie": cookie.partition(";")[0]}
        assert statuses(session) == [200, 200, 200, 200, 101]
        assert statuses(session | {"Origin": "https://elsewhere.example"}) == [403] * 5
        assert log_in("coach", "second-secret", {"Origin": "https://elsewhere.example"}).status == 403
        assert log_in("coach", "x" * 5000).status == 413

        assert log_in("p07", "third-secret").status == 401
        for _ in range(MAX_FAILURES - 1):
            refused = log_in('"><b>', "wrong")
            assert (refused.status, "<b>" in refused.text) == (401, False)
        assert log_in("medic", "first-secret").status == 429
        assert statuses(session)[0] == 200
        assert "secret" not in dashboard.output
        assert "Dashboard:" not in dashboard.output


def test_a_viewer_cannot_acknowledge_and_a_medic_can(tmp_path):
    broker, settings = {"port": free_port()}, {"port": free_port()}
    site = write_site(tmp_path, ["p07"], broker=broker, dashboard=settings, users=USERS)
    with (
        chromium() as browser,
        Serve(site) as service,
        Dashboard(site, "--login") as dashboard,
        Listener(service.wait_online() and broker["port"], login=("coach", "second-secret")) as listener,
        Devices(broker["port"], ["p07"], login=("p07", "third-secret")) as devices,
        Tabs(browser) as tabs,
    ):

        def log_in(name, password):
            page = tabs.open(dashboard.url)
            page.get_by_label("Name").fill(name)
            page.get_by_label("Password").fill(password)
            page.get_by_role("button", name="Log in").click()
            expect(page.locator(".tile.streaming")).to_be_visible()
            return page

        viewer, medic = log_in("coach", "second-secret"), log_in("medic", "first-secret")
        devices.strike("p07")
        (alert,) = listener.wait("alert")
        expect(viewer.locator(".card")).to_contain_text("Waiting for a medic")
        expect(viewer.get_by_role("button", name="Acknowledge")).to_have_count(0)

        # What the medic's button sends, sent from the viewer's page.
        sent = medic.evaluate("""() => {
            const [id, { events }] = Object.entries(mounted_app.elements).find(([, each]) => each.props.medic);
            return { id: Number(id), listener_id: events[0].listener_id };
        }""")
        # The answer to the second message shows that the first has been dealt with.
        send = """([sent, id]) => {
            socket.emit("event", { ...sent, client_id: clientId, args: [JSON.stringify(id)] });
            return socket.timeout(60000).emitWithAck("ack", { client_id: clientId, next_message_id: 0 });
        }"""
        viewer.evaluate(send, [sent, alert["id"]])
        medic.evaluate(send, [sent, alert["id"]])
        expect(viewer.locator(".acknowledged")).to_contain_text("Acknowledged by medic")
        listener.wait_status("p07", lambda status: not status["open_alerts"])
        assert {ack["by"] for ack in listener.messages("ack")} == {"medic"}

        viewer.get_by_role("button", name="Log out").click()
        expect(viewer.get_by_text("no alerts until you log in")).to_be_visible()
        viewer.goto(dashboard.url)
        expect(viewer.get_by_label("Password")).to_be_visible()
