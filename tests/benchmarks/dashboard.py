"""How soon each page opens and an alert is on screen, with a full squad streaming and a season in the store.

    python -m tests.benchmarks.dashboard [--athletes 60] [--impacts 100000] [--days 150] [--rounds 5] [--streaming N]

Helmets stream through Mosquitto to the real service. The season has a session every third day or so, the last of which
is running. A page counts as open once it shows what it fetches from the store; it is timed at a phone's size, from a
tap on a link and from typing its address. The peer for pages is one of the dashboard's own with nothing on it.

For alerts, one browser page shows the squad and another an athlete's live motion. The clock starts when the struck
*frame* is published, which is before the alert is, and stops once the browser has painted the alert's card. The peer
is a plain subscriber to the same alerts.
"""

import argparse
import statistics
import sys
import tempfile
import threading
import time
import urllib.request
from pathlib import Path

import msgpack
import numpy as np
import psutil
from playwright.sync_api import expect

from schemas import topics
from schemas.messages import Ack
from schemas.roster import Athlete
from schemas.roster_changes import Assess, Assign, SaveAthlete, SaveSession
from schemas.site import Site
from streamer.report.reported_impact import ReportedImpact
from streamer.roster.changes import edit_roster
from tests.support import samples
from tests.support.brokers import Listener, mosquitto
from tests.support.browser import PHONE, Dashboard, Tabs, chromium
from tests.support.needs import free_port
from tests.support.processes import Serve, wait_for, write_site
from tests.support.sideline import Devices, fill_store

ALERT_TARGET_MS = 250
ACK_TARGET_MS = 1000
CORE_TARGET = 0.5
PAGE_TARGET_MS = 1000
SESSIONS = 50
SESSION_S = 5400

# A task queued from an animation frame runs once that frame has been painted.
WATCH_CARDS = """() => {
    window.shown = {};
    window.gone = {};
    let before = [];
    new MutationObserver(() => {
        const ids = [...document.querySelectorAll(".card")].map((card) => card.dataset.id);
        const closed = before.filter((id) => !ids.includes(id));
        before = ids;
        if (!closed.length && ids.every((id) => id in shown)) return;
        requestAnimationFrame(() => setTimeout(() => {
            for (const id of ids) shown[id] ??= Date.now() / 1000;
            for (const id of closed) gone[id] ??= Date.now() / 1000;
        }));
    }).observe(document.querySelector(".alerts"), { childList: true, subtree: true });
}"""


TAP = """([path, selector]) => new Promise((resolve) => {
    const link = Object.assign(document.body.appendChild(document.createElement("a")), { href: path });
    const began = performance.now();
    link.click();
    link.remove();
    const isOpen = () => location.pathname === path && document.querySelector(selector);
    const done = () => resolve(performance.now() - began);
    const look = () => requestAnimationFrame(() => setTimeout(isOpen() ? done : look));
    look();
})"""


def fill_season(site_file, ids, number, days):
    """Returns each page's path, and what shows that it is open."""
    last_s = time.time() - SESSION_S - 60
    starts = [last_s - days * 86400 * back / SESSIONS for back in reversed(range(SESSIONS))]
    athletes = [f"athlete-{rig}" for rig in ids]
    with edit_roster(Site.load(site_file)) as editor:
        for shirt, (rig, athlete) in enumerate(zip(ids, athletes, strict=True), 1):
            editor.change(SaveAthlete(athlete=Athlete(id=athlete, name=f"Athlete {rig}", number=str(shirt))))
            editor.change(Assign(rig=rig, athlete_id=athlete, start=starts[0]))
        for index, start in enumerate(starts):
            end = None if start == last_s else start + SESSION_S
            editor.change(SaveSession(id=f"s{index}", name=f"Session {index}", line_up=athletes, start=start, end=end))
        for athlete in athletes[::10]:
            editor.change(Assess(athlete_id=athlete, state="returned", note="No signs"))

    def records():
        models = [samples.impact(peak_g=peak_g, samples=9) for peak_g in range(12, 71)]
        for index in range(number):
            session, share = divmod(index * SESSIONS / number, 1)
            rig = ids[index % len(ids)]
            keys = {"id": f"old-{index}", "rig": rig, "athlete_id": f"athlete-{rig}"}
            keys["time"] = starts[int(session)] + share * SESSION_S
            yield ReportedImpact.join(None, models[index % len(models)].model_copy(update=keys))

    fill_store(site_file.parent / "data", records())
    return {
        "/athletes/nobody": ".page a.button",
        "/": ".tile",
        f"/athletes/{athletes[1]}": ".record:has(.impacts a):not(:has(td.unknown))",
        "/sessions": ".sessions li",
        "/session/s0": ".impacts a",
        "/roster": ".athletes li",
        f"/session/s{SESSIONS - 1}": ".impacts a",
        "/impact/old-0": "svg.plot",
        "/reports": ".athletes li",
    }


def measure_pages(page, url, pages, rounds):
    tapped, typed = ({path: [] for path in pages} for _ in range(2))
    for _ in range(rounds):
        for path, selector in pages.items():
            tapped[path].append(page.evaluate(TAP, [path, selector]))
    for _ in range(2):
        for path, selector in pages.items():
            page.goto(url + path, wait_until="commit")
            opened = page.wait_for_function("(each) => document.querySelector(each) && performance.now()", arg=selector)
            typed[path].append(opened.json_value())
    print(f"pages (target {PAGE_TARGET_MS} ms; the first is the empty peer):")
    for path in pages:
        print(f"  {path:24} tapped {spread(tapped[path])}; typed {spread(typed[path])}")
    return max(max(each) for each in (*tapped.values(), *typed.values())) <= PAGE_TARGET_MS


class Trial:
    def __init__(self, page, devices, listener):
        self.page, self.devices, self.listener = page, devices, listener
        self.screen_ms, self.peer_ms, self.ack_ms = [], [], []

    def strike(self, ids):
        """Strike these athletes within one frame, wait for their cards, then acknowledge them from elsewhere."""
        self.listener.deliveries.clear()
        self.devices.strike(*ids)
        alerts = self.listener.wait("alert", len(ids))
        time.sleep(1.2)  # asking the browser would take its time away from drawing
        shown = self._times("shown", alerts)
        epoch_s = time.time() - time.monotonic()
        heard = {msgpack.unpackb(each.payload)["id"]: each.at + epoch_s for each in self.listener.deliveries[::-1]}
        acknowledged_s = time.time()
        for alert in alerts:
            struck_s = self.devices.struck_at[alert["rig"]]
            self.screen_ms.append(1e3 * (shown[alert["id"]] - struck_s))
            self.peer_ms.append(1e3 * (heard[alert["id"]] - struck_s))
            self.listener.publish(topics.rig(alert["rig"], "ack"), Ack(id=alert["id"], by="benchmark").pack())
        gone = self._times("gone", alerts)
        self.ack_ms += [1e3 * (gone[alert["id"]] - acknowledged_s) for alert in alerts]
        time.sleep(0.5)

    def _times(self, name, alerts):
        self.page.wait_for_function(f"(ids) => ids.every((id) => id in {name})", arg=[each["id"] for each in alerts])
        return self.page.evaluate(name)


def spread(values_ms):
    return f"median {statistics.median(values_ms):4.0f}, worst {max(values_ms):4.0f} ms"


def keep_downloading(url, stop):
    while not stop.is_set():
        with urllib.request.urlopen(f"{url}/download/week/report.html") as response:
            response.read()


def measure(dashboard, page, devices, listener, ids, rounds):
    process, met = psutil.Process(dashboard.process.pid), True
    for name, size, downloading in (
        ("one alert", 1, False),
        (f"{len(ids)} alerts at once", len(ids), False),
        ("one alert while a report is written", 1, True),
    ):
        trial, stop = Trial(page, devices, listener), threading.Event()
        downloads = threading.Thread(target=keep_downloading, args=(dashboard.url, stop), daemon=True)
        if downloading:
            downloads.start()
        started_s, used_s = time.monotonic(), sum(process.cpu_times()[:2])
        for number in range(rounds):
            trial.strike([ids[(number + index) % len(ids)] for index in range(size)])
        cores = (sum(process.cpu_times()[:2]) - used_s) / (time.monotonic() - started_s)
        stop.set()
        print(f"{name}:")
        print(f"  frame to plain subscriber  {spread(trial.peer_ms)}")
        print(f"  frame to screen            {spread(trial.screen_ms)} (target {ALERT_TARGET_MS})")
        print(f"  subscriber to screen       {spread(np.subtract(trial.screen_ms, trial.peer_ms))}")
        print(f"  acknowledgement to screen  {spread(trial.ack_ms)} (target {ACK_TARGET_MS})")
        met &= max(trial.screen_ms) <= ALERT_TARGET_MS and max(trial.ack_ms) <= ACK_TARGET_MS
        if downloading:
            downloads.join()
        else:
            print(f"  dashboard process          {cores:.0%} of a core (target under {CORE_TARGET:.0%})")
            met &= cores < CORE_TARGET
    print(f"dashboard memory: {process.memory_info().rss / 1e6:.0f} MB")
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--athletes", type=int, default=60)
    parser.add_argument("--impacts", type=int, default=100_000)
    parser.add_argument("--days", type=float, default=150, help="the length of the season, at least 4")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--streaming", type=int, help="how many of the devices send; all by default")
    options = parser.parse_args()
    ids = [f"p{number:02}" for number in range(options.athletes)]
    sending = ids[: options.streaming]
    with tempfile.TemporaryDirectory() as name, mosquitto(folder := Path(name)) as broker:
        site = write_site(folder, ids, broker={"url": broker.url}, dashboard={"port": free_port()})
        pages = fill_season(site, ids, options.impacts, options.days)
        with (
            Serve(site).wait_online(),
            Dashboard(site) as dashboard,
            Listener(broker.port, [topics.rig("+", "alert")]) as listener,
            Devices(broker.port, sending) as devices,
            chromium() as browser,
            Tabs(browser) as tabs,
        ):
            page = tabs.open(dashboard.url, **PHONE)
            expect(page.locator(".tile.streaming")).to_have_count(len(sending))
            wait_for(lambda: "≥" not in (text := page.text_content(".tiles")) and "unknown" not in text, "the history")
            print(f"{len(sending)} of {len(ids)} athletes streaming, {options.impacts:,} impacts stored")
            met = measure_pages(page, dashboard.url, pages, options.rounds)
            page.goto(dashboard.url)
            expect(page.locator(".tile.streaming")).to_have_count(len(sending))
            other = tabs.open(f"{dashboard.url}/athlete/{ids[0]}")
            expect(other.locator(".live")).to_be_visible()
            # With no graphics chip, drawing the head takes a core from the service. The dashboard sends it regardless.
            other.add_style_tag(content=".page { display: none }")
            other.evaluate("() => { window.requestAnimationFrame = () => 0; }")
            expect(other.locator(".live.flowing")).to_be_attached()
            page.evaluate(WATCH_CARDS)
            time.sleep(2)
            met &= measure(dashboard, page, devices, listener, sending, options.rounds)
    print("all targets met" if met else "a target was missed")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
