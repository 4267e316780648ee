"""What medics and viewers are shown, from messages handed straight to a monitor that is never run."""

import time
from datetime import datetime
from types import SimpleNamespace

import pytest

from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError
from schemas.messages import Ack, WorkerStatus
from schemas.roster import Assessment, Assignment, Athlete, LatestAssessments, Roster, Session
from streamer.dashboard.pages.forms.controls import ACTIONS
from streamer.dashboard.pages.forms.form import read_video_time
from streamer.dashboard.pages.sessions import shortfalls
from streamer.dashboard.pages.view_model import ViewModel
from streamer.dashboard.state.monitor import Monitor
from tests.support import samples

DAY_S = 86400
RIGS = ["a", "b", "spare"]


class Site:
    """Athletes A and B wear rigs a and b, and C has none. All three rigs are streaming."""

    def __init__(self):
        self.now_s = time.time()
        self.monitor = Monitor([Endpoint("127.0.0.1", 1)], {rig: rig for rig in RIGS})
        self.monitor.link = SimpleNamespace(connected=True)
        self.monitor.history.loaded |= set(RIGS)
        self.set_roster()
        self.worker(RIGS)
        for rig in RIGS:
            self.status(rig)

    def hear(self, topic, message):
        self.monitor.receive(topic, message.pack(), False)

    def set_roster(self, *sessions):
        athletes = [Athlete(id=each, name=each) for each in "ABC"]
        worn = [Assignment(rig=each.lower(), athlete_id=each, start=self.now_s - 30 * DAY_S) for each in "AB"]
        self.hear(topics.ROSTER, Roster(athletes=athletes, assignments=worn, sessions=sessions))

    def play(self, line_up, **changes):
        self.set_roster(Session(id="s", name="Match", line_up=tuple(line_up), start=self.now_s - 600, **changes))

    def worker(self, rigs, online=True):
        self.hear(topics.worker_status("main"), WorkerStatus(online=online, version="0", rigs=rigs))

    def status(self, rig, **changes):
        self.hear(topics.rig(rig, "status"), samples.status(rig, rig, time.time(), **changes))

    def hit(self, impact_id, age_s, rig="a", **changes):
        wearer = rig.upper() if rig != "spare" else None
        impact = samples.summary(impact_id, rig, wearer or rig, self.now_s - age_s, athlete_id=wearer, **changes)
        self.hear(topics.rig(rig, "impact"), impact)

    def acknowledge(self, impact_id, rig="a"):
        self.hear(topics.rig(rig, "ack"), Ack(id=impact_id, by="medic"))

    def assess(self, state, age_s):
        entry = Assessment(id="e", athlete_id="A", state=state, by="medic", time=self.now_s - age_s)
        self.monitor.medic.receive(topics.ASSESSMENTS, LatestAssessments(assessments=[entry]).pack(), True)

    def model(self, medic=True):
        return ViewModel(self.monitor, medic=medic)


@pytest.fixture
def site():
    return Site()


def test_silence_is_a_fault_only_where_data_is_expected(site):
    for rig in RIGS:
        site.status(rig, state="silent")
    assert site.model().bar["fault"] == "3 rigs silent: A, B, Device spare"
    site.play("AC")
    assert site.model().bar["fault"] == "1 rig silent: A. No device: C"
    site.play("AC", end=site.now_s)
    assert [(fault.headline, fault.is_grave) for fault in site.model().faults] == [("No session is running", False)]
    site.worker(RIGS, online=False)
    assert site.model().bar["fault"] == "Service stopped: 2 athletes not monitored"


def test_a_rig_that_leaves_the_site_file_leaves_its_athlete_without_a_device(site):
    site.play("AB")
    site.worker(["b", "spare"])
    assert site.model().bar["fault"] == "No device: A"
    site.worker(RIGS)
    assert not site.model().faults


def test_alerts_come_from_outside_the_line_up_and_from_spares(site):
    site.play("B")
    site.hit("x", 2)
    site.hit("y", 1, "spare")
    assert site.model().bar["alert_names"] == "Device spare, A"
    site.acknowledge("y", "spare")
    assert [row["buttons"][0]["act"] for row in site.model().follow_ups] == [["move_impact", "y"]]


@pytest.mark.parametrize(
    ("status", "reasons"),
    [
        ({"worn": True, "battery_percent": 25}, []),
        ({"worn": False, "battery_percent": 0}, ["Not worn", "Low battery (0%)"]),
        ({"flags": ["sensor_fault"]}, ["A sensor is not working"]),
        ({"flags": ["sensor_fault"], "problems": ["Sensor 2 is dead."]}, ["Sensor 2 is dead"]),
        ({"state": "silent", "battery_percent": 5}, ["The device is silent"]),
    ],
)
def test_why_an_athlete_is_not_ready(site, status, reasons):
    site.status("a", **status)
    model = site.model()
    assert shortfalls(model, model.squad.wearers["A"]) == reasons


def test_an_athlete_removed_weeks_ago_stands_out_in_a_line_up_but_not_to_a_viewer(site):
    def shown(model):
        return model.bar, model.tiles, model.follow_ups, model.squad_alerts, shortfalls(model, model.squad.wearers["A"])

    site.play("AB")
    site.hit("x", 7200, peak_g=20)
    before = shown(site.model(medic=False))
    site.assess("removed", 21 * DAY_S)
    assert shown(site.model(medic=False)) == before
    bar, tiles, follow_ups, _, reasons = shown(site.model())
    assert (bar["struck_again"], tiles[0][0]["state"]) == ("A", "removed")
    assert follow_ups[0]["lines"][0].startswith("1 new hit")
    assert reasons == ["Removed from play, 21\u00a0days ago"]


@pytest.mark.parametrize(("age_s", "warning"), [(10, "Hit again"), (100, "Assessed since")])
def test_a_late_alert_from_before_an_assessment_is_not_a_new_hit(site, age_s, warning):
    site.assess("returned", 60)
    site.hit("x", age_s)
    assert site.model().squad_alerts["open"][0]["warning"].startswith(warning)


def test_a_suspect_alert_keeps_its_place_and_says_why(site):
    site.hit("x", 2)
    site.hit("y", 1, "b", flags=["suspect"], suspect_reasons=["free_fall"])
    model = site.model()
    assert model.bar["alert_ids"] == ["y", "x"]
    assert "falling freely" in model.squad_alerts["open"][0]["caution"]
    week = model.tally("B").exposure_this_week
    assert (week.impacts, week.without_suspect.impacts) == (1, 0)


def test_a_revision_of_an_alert_too_old_to_be_known_opens_only_if_the_service_lists_it(site):
    site.hit("old", 20 * DAY_S, revision=1)
    assert not site.model().open_alerts
    site.hit("new", 5, revision=1)
    site.status("a", open_alerts=["old", "new"])
    site.hit("old", 20 * DAY_S, revision=1)
    assert site.model().bar["alert_ids"] == ["new", "old"]


def test_a_correction_keeps_the_times_that_were_not_touched(site):
    span = site.monitor.roster.assignments[0]
    form = ACTIONS["correct_assignment"](site.model(), "A", "a", repr(span.start))
    action = form.choices[0].make({field.name: field.value for field in form.fields} | {"athlete": "C"})
    assert (action.rig, action.athlete_id, action.start, action.end) == ("a", "C", span.start, None)


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("09:50", "11:00", ("B", "09:50", "11:00")),
        ("10:10", "11:00", ("A", "10:00", "10:10")),
        ("10:00", "10:40", (None, "10:40", "11:00")),
    ],
)
def test_time_cut_from_an_assignment_goes_to_the_wearer_next_to_it(site, start, end, expected):
    def at(clock):
        return datetime.fromisoformat(f"2026-03-14T{clock}").timestamp()

    spans = [("A", "09:00", "10:00"), ("B", "10:00", "11:00")]
    worn = [Assignment(rig="a", athlete_id=each, start=at(first), end=at(last)) for each, first, last in spans]
    site.hear(topics.ROSTER, site.monitor.roster.replace(assignments=worn))
    form = ACTIONS["correct_assignment"](site.model(), "B", "a", repr(at("10:00")))
    typed = {"rig": "a", "athlete": "B", "start": f"2026-03-14T{start}", "end": f"2026-03-14T{end}"}
    action = form.choices[0].make(typed)
    assert (action.athlete_id, action.start, action.end) == (expected[0], *map(at, expected[1:]))


def test_the_strip_is_not_green_while_an_acknowledged_athlete_waits_to_be_assessed(site):
    site.hit("x", 5)
    site.acknowledge("x")
    assert [site.model(medic).bar["unease"] for medic in (True, False)] == [". 1 to follow up", ""]
    site.assess("returned", 0)
    assert not site.model().bar["unease"]


def test_times_in_a_video_are_read_as_players_show_them():
    assert [read_video_time(text) for text in ("12:30", " 1:02:03", "95:00", "−0:00:30")] == [750, 3723, 5700, -30]
    for text in ("12", "12.30", "1:75", ""):
        with pytest.raises(InputError, match="minutes:seconds"):
            read_video_time(text)
