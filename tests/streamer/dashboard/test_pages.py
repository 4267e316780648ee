"""The dashboard in a browser, against the real service and broker. Each test leaves no alert open."""

import csv
import json
import re
import signal
import time
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from schemas.messages import Ack, Impact, MotionSample
from schemas.site import Site
from schemas.version import NOTICE
from streamer.roster.changes import edit_roster
from tests.support import samples
from tests.support.brokers import Listener, mosquitto
from tests.support.browser import Dashboard, Tabs, chromium
from tests.support.history import read_history
from tests.support.needs import free_port
from tests.support.processes import Command, Serve, wait_for, write_site
from tests.support.sideline import Devices, fill_store

NAMES = {"zoe": "<b>Zoë</b>", "sum": "=1+1", "p07": "No. 7", "p08": "No. 8"}
DAY_S = 86400

COUNT_TONES = """() => {
    window.tones = 0;
    const start = OscillatorNode.prototype.start;
    OscillatorNode.prototype.start = function (...when) { window.tones += 1; start.apply(this, when); };
}"""

FAIL_TO_RECONNECT = """() => new Promise((resolve) => {
    window.timeouts = 0;
    socket.on("connect_error", (error) => {
        window.timeouts += error.message === "timeout";
        if (window.timeouts === 3) resolve(void socket.io.timeout(20000));
    });
    socket.io.timeout(100).reconnectionDelayMax(100).engine.close();
})"""

KEEP_DRAWINGS = """() => {
    const get = HTMLCanvasElement.prototype.getContext;
    HTMLCanvasElement.prototype.getContext = function (kind, options) {
        return get.call(this, kind, { ...options, preserveDrawingBuffer: true });
    };
}"""

FIND_MOUTH = """() => {
    const size = 100, context = new OffscreenCanvas(size, size).getContext("2d");
    context.drawImage(document.querySelector(".head canvas"), 0, 0, size, size);
    const { data } = context.getImageData(0, 0, size, size);
    const red = [...Array(size * size).keys()].filter((at) => data[4 * at] > 2 * data[4 * at + 2] + 20);
    const mean = (read) => red.reduce((sum, at) => sum + read(at) + 0.5, 0) / red.length / size;
    return [mean((at) => at % size), mean((at) => Math.floor(at / size))];
}"""


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sideline")
    with ExitStack() as stack:
        browser = stack.enter_context(chromium())
        broker = stack.enter_context(mosquitto(folder))
        rigs = [{"id": rig, "athlete": name} for rig, name in NAMES.items()]
        site = write_site(folder, rigs, broker={"url": broker.url}, dashboard={"port": free_port()})
        with edit_roster(Site.load(site)):
            pass  # the store takes up the site file's athletes, as at the first start
        past = [
            samples.record(
                f"{rig}-{days}", rig, NAMES[rig], time.time() - days * DAY_S, ack=Ack(id=f"{rig}-{days}", by="m")
            )
            for rig in ("zoe", "sum")
            for days in (2, 3, 9)
        ]
        doubts = {"flags": ["suspect"], "suspect_reasons": ["free_fall"]}
        fast = samples.CRITERIA.model_copy(update={"hic15_cfc1000": 520.0, "hic36_cfc1000": 530.0})
        past.append(samples.record("dropped", "p08", "No. 8", time.time() - 20 * DAY_S, 50, criteria=fast, **doubts))
        fill_store(folder / "data", past)
        world = SimpleNamespace(browser=browser, broker=broker, site=site, stack=stack)
        world.service = stack.enter_context(Serve(site))
        world.dashboard = stack.enter_context(Dashboard(site))
        world.service.wait_online()
        world.listener = stack.enter_context(
            Listener(broker.port, [f"headstream/rig/+/{k}" for k in ("status", "ack")])
        )
        world.devices = stack.enter_context(Devices(broker.port, NAMES))
        yield world


@pytest.fixture
def tabs(world):
    with Tabs(world.browser) as tabs:
        yield tabs
    assert not tabs.errors
    assert tabs.hosts() == {f"127.0.0.1:{world.dashboard.port}"}
    assert "Traceback" not in world.dashboard.output


def calm(page):
    expect(page.locator(".strip")).to_have_text([re.compile("No open alerts. Monitoring 4 of 4")])
    return page


def acknowledge(world, page, rig):
    page.locator(".card", has_text=NAMES[rig]).get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".card", has_text=NAMES[rig])).to_have_count(0)
    world.listener.wait_status(rig, lambda status: not status["open_alerts"])


def strike(world, rig):
    world.devices.strike(rig)
    return world.listener.wait_status(rig, lambda status: status["open_alerts"])["open_alerts"][0]


def test_an_alert_appears_on_two_pages_and_one_tap_closes_it_on_both(world, tabs):
    first, second = (calm(tabs.open(world.dashboard.url)) for _ in range(2))
    alert_id = strike(world, "p07")
    for page in (first, second):
        expect(page.locator(".strip.alerted")).to_contain_text("1 open alert. Assess No. 7")
        expect(page.locator(".card")).to_contain_text(
            re.compile(r"No\. 7\d+\s\w+ ago\s*Linear\d+ g\s*▲ Over 75.*Under 4,500")
        )
        expect(page.locator("[data-rig=p07]")).to_contain_text("Assess")

    acknowledge(world, first, "p07")
    acknowledged = f".acknowledged [data-id='{alert_id}']"
    expect(calm(second).locator(acknowledged)).to_contain_text("Acknowledged by dashboard")

    second.locator(acknowledged).get_by_role("button", name="Add note").click()
    second.get_by_role("textbox").fill("<i>Taken off</i>")
    second.get_by_role("button", name="Save note").click()
    expect(first.locator(acknowledged)).to_contain_text("dashboard: <i>Taken off</i>")
    expect(first.locator(acknowledged)).not_to_contain_text("not saved yet")
    assert world.listener.by_id("ack")[alert_id]["note"] == "<i>Taken off</i>"


def test_a_double_tap_does_not_close_the_alert_that_moves_under_the_finger(world, tabs):
    page = calm(tabs.open(world.dashboard.url, 390))
    for rig in ("p07", "p08"):
        strike(world, rig)
    expect(page.locator(".acknowledge:enabled")).to_have_count(2)
    page.evaluate("""() => new MutationObserver(() => {
        const buttons = document.querySelectorAll(".acknowledge");
        if (buttons.length === 1) window.guarded ??= buttons[0].disabled;
    }).observe(document.body, { childList: true, subtree: true })""")
    acknowledge(world, page, "p08")
    assert page.evaluate("window.guarded") is True
    acknowledge(world, page, "p07")


def test_a_dashboard_that_dies_is_loud_and_its_successor_has_the_history_and_open_alerts(world, tabs):
    early = calm(tabs.open(world.dashboard.url))
    world.dashboard.kill()
    expect(early.locator(".strip")).to_have_text([re.compile("No connection")])
    expect(early.locator(".badge.link").first).to_be_hidden()
    strike(world, "p08")
    world.dashboard = world.stack.enter_context(Dashboard(world.site))

    late = tabs.open(world.dashboard.url)
    for page in (early, late):
        expect(page.locator(".card")).to_contain_text("▲ Over 75")
        expect(page.locator("[data-rig=p08] .count")).to_have_text(re.compile(r"^[1-9]$"))
        expect(page.locator("[data-rig=sum]")).to_contain_text(re.compile(r"Last\d+\sg, .*ago"))
    acknowledge(world, late, "p08")
    calm(early)


def test_a_page_that_hears_nothing_or_has_slept_is_loud(world, tabs):
    page = calm(tabs.open(world.dashboard.url))
    woken = """() => {
        const now = Date.now;
        Date.now = () => now() + 60000;
        document.dispatchEvent(new Event("visibilitychange"));
        return document.title;
    }"""
    assert "No connection" in page.evaluate(woken)
    calm(page)
    world.dashboard.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator(".strip.lost")).to_be_visible()
        page.evaluate(FAIL_TO_RECONNECT)
    finally:
        world.dashboard.process.send_signal(signal.SIGCONT)
    # A reload would have silenced the alarm or, with the network down, left the browser's error page.
    assert calm(page).evaluate("window.timeouts") >= 3


def test_the_head_turns_as_the_athlete_does(world, tabs):
    def mouth(axis, degrees):
        """Where the mouth is on the canvas, from 0 to 1 rightward and downward, once the head has this orientation."""
        orientation = Rotation.from_euler(axis, degrees, degrees=True).as_quat(scalar_first=True)
        still = dict.fromkeys(("angular_velocity_rad_s", "angular_accel_rad_s2", "linear_g"), (0, 0, 0))
        sample = MotionSample(rig="p08", time=time.time(), sample=0, orientation=tuple(orientation), **still)
        world.listener.publish("headstream/rig/p08/motion", sample.pack())
        return page.evaluate(FIND_MOUTH)

    world.devices.sending.remove("p08")
    try:
        world.listener.wait_status("p08", lambda status: status["state"] == "silent")
        page = tabs.open(world.dashboard.url)
        page.evaluate(KEEP_DRAWINGS)
        page.locator("[data-rig=p08]").click()
        expect(page.locator(".head canvas")).to_be_visible()
        wait_for(lambda: mouth("z", 0) and page.locator(".live.flowing").count(), "the first heading")
        # The athlete faces the viewer, so the athlete's right is on the left.
        wait_for(lambda: mouth("z", 40)[0] < 0.4, "a turn to the right")
        wait_for(lambda: mouth("y", 30)[1] < 0.55, "a look upward")
        wait_for(lambda: mouth("x", 40)[0] > 0.6, "a tilt toward the right shoulder")
        wait_for(lambda: mouth("z", 40)[0] < 0.4, "another turn")
        page.get_by_role("button", name="Zero heading").click()
        wait_for(lambda: abs(mouth("z", 40)[0] - 0.5) < 0.02, "the head to face the viewer")
    finally:
        world.devices.sending.add("p08")


def test_the_broker_is_lost_and_returns(world, tabs):
    page = calm(tabs.open(world.dashboard.url))
    strike(world, "p07")
    expect(page.locator(".card")).to_be_visible()
    world.broker.kill()
    try:
        expect(page.locator(".strip.grave")).to_contain_text("Broker lost")
        expect(page.locator(".tile .link")).to_have_text(["? Not monitored"] * 4)
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator(".card")).to_contain_text("Not acknowledged")
    finally:
        world.broker.start()
    expect(page.locator(".tile.streaming")).to_have_count(4)
    acknowledge(world, page, "p07")
    strike(world, "p08")
    acknowledge(world, page, "p08")
    calm(page)


def test_a_silent_rig_and_a_dead_worker_are_loud_on_every_page(world, tabs):
    page = calm(tabs.open(f"{world.dashboard.url}/reports"))
    alert_id = strike(world, "p07")
    world.devices.sending.remove("p08")
    expect(page.locator(".strip.grave")).to_contain_text("1 rig silent: No. 8")
    world.devices.sending.add("p08")
    world.service.kill()
    expect(page.locator(".strip.grave")).to_contain_text("Service stopped: 4 athletes not monitored")

    page.locator(".strip.alerted").click()
    page.get_by_role("button", name="Acknowledge").click()
    acknowledged = page.locator(f".acknowledged [data-id='{alert_id}']")
    expect(acknowledged).to_contain_text("not saved yet")
    page.locator(".follow-ups li", has_text="No. 7").get_by_role("button", name="Assess").click()
    page.get_by_label("Notes").fill("No signs")
    page.get_by_role("button", name="Returned to play").click()
    expect(page.get_by_role("dialog")).to_contain_text("Not saved: the service cannot be reached")

    world.service = world.stack.enter_context(Serve(world.site)).wait_online()
    world.listener.wait_status("p07", lambda status: not status["open_alerts"])
    expect(page.locator(".strip.grave")).to_have_count(0)
    expect(page.get_by_label("Notes")).to_have_value("No signs")
    page.get_by_role("button", name="Cancel").click()
    expect(calm(page).get_by_text("not saved yet")).to_have_count(0)


def test_the_sound_switch_tells_the_truth(world, tabs):
    page = tabs.open(world.dashboard.url)
    # Playwright's own calls count as a tap, so the page is read here without them.
    session = page.context.new_cdp_session(page)
    read = {"expression": "document.querySelector('.tile.streaming') && document.querySelector('.sound').innerText"}
    label = wait_for(lambda: session.send("Runtime.evaluate", read)["result"].get("value"))
    assert label == "Tap for sound"

    calm(page).get_by_role("link", name="Reports").click()
    expect(page.get_by_role("switch")).to_have_text("Sound on")
    page.evaluate(COUNT_TONES)
    strike(world, "p07")
    page.wait_for_function("window.tones > 0")
    page.get_by_role("switch").click()
    expect(page.get_by_role("switch")).to_have_text("Sound off")
    page.evaluate("window.tones = 0")
    page.get_by_role("link", name="Squad").click()
    strike(world, "p08")
    for rig in ("p08", "p07"):
        acknowledge(world, page, rig)
    assert page.evaluate("window.tones") == 0


@pytest.mark.parametrize("rig", ["zoe", "sum"])
def test_every_page_and_download_shows_a_name_as_text(world, tabs, rig):
    name = NAMES[rig]
    page = calm(tabs.open(world.dashboard.url))
    strike(world, rig)
    for place in (".strip.alerted", ".card h2", f"[data-rig={rig}] h3"):
        expect(page.locator(place)).to_contain_text(name)

    page.locator(f"[data-rig={rig}]").click()
    expect(page.locator("h1")).to_have_text(name)
    expect(page.locator(".live.flowing canvas")).to_have_count(3)
    expect(page.get_by_text("Heading has no reference and drifts")).to_be_visible()
    page.get_by_role("button", name="Zero heading").click()
    expect(page.locator(".exposure tr").nth(1).locator("td")).to_have_text(["1", "3", "4"])
    expect(page.locator(".impacts a")).to_have_count(4)

    page.locator(".impacts a").first.click()
    expect(page.locator("svg.plot")).to_have_count(4)
    expect(page.locator("h1")).to_have_text(name)
    expect(page.locator(".figures")).to_contain_text("Struckfront")
    expect(page.locator(".criterion")).to_have_count(9)
    expect(page.locator("footer")).to_contain_text(NOTICE)
    acknowledge(world, page, rig)
    assert download(page, "Download the waveform").startswith("time_s,linear_x_g")

    page.get_by_role("link", name="Reports").click()
    table = list(csv.DictReader(download(page, "Download the table").splitlines()))
    assert [row["athlete"] for row in table if row["rig"] == rig] == [{"sum": "'=1+1"}.get(rig, name)] * 3
    page.set_content(download(page, "Download the report"))
    expect(page.locator(".impact h3", has_text=name)).to_have_count(3)
    expect(page.locator("b, .caveat")).to_have_count(0)


def download(page, label):
    with page.expect_download() as started:
        page.locator(".record.even section:last-child a, .title a").get_by_text(label).click()
    return started.value.path().read_text("utf-8-sig")


def test_export_gives_what_the_running_service_published(world, tmp_path):
    with Listener(world.broker.port, ["headstream/rig/p07/impact"]) as listener:
        alert_id = strike(world, "p07")
        impact = wait_for(lambda: listener.by_id("impact").get(alert_id), "the impact")
    world.listener.publish("headstream/rig/p07/ack", Ack(id=alert_id, by="medic", note="=1+1").pack())
    world.listener.wait_status("p07", lambda status: not status["open_alerts"])
    wait_for(lambda: any(each.id == alert_id and each.ack for each in read_history(world.site.parent / "data")))
    with Command("export", world.site, "--out", tmp_path) as export:
        assert export.process.wait(60) == 0

    stored = {each["id"]: each for each in json.loads((tmp_path / "impacts.json").read_text("utf-8"))}
    assert Impact(**stored[alert_id]) == Impact(**impact)
    rows = {row["id"]: row for row in csv.DictReader((tmp_path / "impacts.csv").read_text("utf-8-sig").splitlines())}
    assert rows[alert_id].items() >= {"athlete": NAMES["p07"], "note": "'=1+1", "method": "fused"}.items()
    waveform = np.loadtxt(tmp_path / rows[alert_id]["waveform_file"], delimiter=",", skiprows=1)
    assert np.linalg.norm(waveform[:, 1:4], axis=1).max() == pytest.approx(impact["peak_linear_g"], rel=1e-3)
    assert (rows["zoe-2"]["athlete"], rows["sum-2"]["athlete"]) == ("<b>Zoë</b>", "'=1+1")
    report = (tmp_path / "report.html").read_text("utf-8")
    assert alert_id in report and "&lt;b&gt;Zoë&lt;/b&gt;" in report and "<b>" not in report


def test_a_suspect_impact_says_why_and_exposure_is_given_with_and_without_it(world, tabs):
    page = tabs.open(f"{world.dashboard.url}/impact/dropped")
    expect(page.locator(".caution")).to_contain_text("falling freely")
    expect(page.locator(".criterion", has_text="HIC15 (CFC 1000)")).to_contain_text("520")
    page.goto(f"{world.dashboard.url}/athlete/p08")
    counts = page.locator(".exposure tr:nth-child(2) td:last-child")
    expect(counts).to_have_count(2)
    with_suspect, without = map(int, counts.all_inner_texts())
    assert with_suspect == without + 1


def test_a_link_to_an_old_impact_works_and_one_to_nothing_says_so(world, tabs):
    page = tabs.open(f"{world.dashboard.url}/impact/nothing")
    expect(page.get_by_text("No impact is stored under this id")).to_be_visible()
    page.goto(f"{world.dashboard.url}/athlete/nobody")
    expect(page.get_by_text("No such athlete")).to_be_visible()
    page.goto(f"{world.dashboard.url}/impact/zoe-9")
    expect(page.locator("svg.plot")).to_have_count(4)
    expect(page.locator(".criterion").first).to_contain_text("HIC15414")
