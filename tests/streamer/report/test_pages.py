"""The one-page reports: a session, an athlete's season and a hand-over."""

import csv
import re
from dataclasses import replace

import pytest

from schemas.messages import Ack, Review, UnmonitoredSpan
from schemas.roster import Assessment, Assignment, Athlete, Roster, Session
from streamer.report.background import NO_DEVICE, Background
from streamer.report.document import Digest, render
from streamer.report.export import write_export
from streamer.report.reported_impact import Exposure, ReportedImpact
from tests.support import samples
from tests.support.browser import chromium

START = 1.77e9
SEVEN, EIGHT, NINE = (Athlete(id=f"a{number}", name="Same Name", number=str(number)) for number in (7, 8, 9))
MATCH = Session(id="m", name="Cup", line_up=("a7", "a8"), start=START, end=START + 3600, video_offset_s=30)
ROSTER = Roster(
    athletes=(SEVEN, EIGHT, NINE),
    assignments=(
        Assignment(rig="p07", athlete_id="a7", start=0, end=START + 600),
        Assignment(rig="p07", athlete_id="a8", start=START + 600),
        Assignment(rig="p09", athlete_id="a9", start=0),
        Assignment(rig="spare", athlete_id="a7", start=START + 900),
    ),
    sessions=(MATCH,),
)


def hit(name, athlete=SEVEN, after_s=100, session=MATCH, verdict=None, **changes):
    record = samples.record(name, time=START + after_s, **{"samples": 21} | changes)
    review = verdict and Review(id=name, rig="p07", by="coach", time=START, verdict=verdict)
    return replace(record, review=review).placed(athlete, session)


def entry(state="removed", note="", impact_id=None, athlete_id="a7"):
    return Assessment(
        id="e", athlete_id=athlete_id, state=state, by="medic", time=START, note=note, impact_id=impact_id
    )


def first_page(path):
    main = re.search(r"<main>(.*)</main>", path.read_text("utf-8"), re.S)[1]
    return " ".join(re.sub(r"<svg.*?</svg>|<[^>]*>", " ", main, flags=re.S).split())


def test_false_impacts_leave_the_totals_and_suspect_ones_are_counted_both_ways():
    exposure = Exposure()
    for record in (
        hit("plain", peak_g=20),
        hit("bite", peak_g=100, flags=["suspect"]),
        hit("seen", peak_g=30, flags=["suspect"], verdict="confirmed"),
        hit("drop", peak_g=190, verdict="false"),
    ):
        exposure.add(record)
    assert (exposure.impacts, exposure.alerts, exposure.summed_g, exposure.highest_g) == (3, 1, 150, 100)
    assert (exposure.without_suspect.impacts, exposure.without_suspect.summed_g) == (2, 50)
    assert (exposure.suspect, exposure.false_impacts) == (1, 1)


def test_an_impact_that_was_completed_loses_its_alerts_doubts_and_the_newer_revision_names_the_athlete():
    alert = samples.alert(flags=["truncated", "late"], athlete="After", athlete_id="b", revision=2)
    joined = ReportedImpact.join(alert, samples.summary(athlete="Before", revision=1), None)
    assert (joined.flags, joined.may_be_low, joined.athlete, joined.athlete_id) == (("late",), False, "After", "b")


def test_uncovered_time_goes_to_whoever_wore_the_rig_and_only_within_the_line_up():
    away = [UnmonitoredSpan(rig=rig, start=START - 9000, end=START + 700, cause="Silent") for rig in ("p07", "p09")]
    spans = Background(ROSTER, unmonitored=away).uncovered()
    assert sorted((span.athlete_id, span.start - START, span.end - START, span.cause) for span in spans) == [
        ("a7", 0, 600, "Silent"),
        ("a7", 600, 900, NO_DEVICE),
        ("a8", 0, 600, NO_DEVICE),
        ("a8", 600, 700, "Silent"),
    ]
    assert {span.athlete_id for span in Background(ROSTER, EIGHT, unmonitored=away).uncovered()} == {"a8"}
    without_roster = Background(since=START, unmonitored=away).uncovered()
    assert [(span.rig, span.end - span.start) for span in without_roster] == [("p07", 700), ("p09", 700)]


def test_athletes_who_tie_are_listed_in_the_same_order_every_time():
    ids = [f"a{number:02}" for number in range(12)]
    athletes = [Athlete(id=each, name=f"Name-{each}") for each in ids]
    roster = Roster(athletes=athletes, sessions=[Session(id="s", name="Cup", line_up=ids, start=START, end=START + 60)])
    entries = [Assessment(id=each, athlete_id=each, state="removed", by="medic", time=START) for each in ids]
    assert [span.athlete_id for span in Background(roster).uncovered()] == ids
    text = render(Digest(Background(roster, assessments=entries)), [], title="Cup")
    assert sorted(ids, key=lambda each: text.index(f"Name-{each}")) == ids


def test_a_sessions_page_tells_namesakes_apart_and_lists_who_was_not_struck(tmp_path):
    background = Background(ROSTER, session=MATCH, assessments=[entry()])
    records = [hit("a"), hit("b", peak_g=20, flags=["suspect"]), hit("c", peak_g=150, verdict="false")]
    write_export(tmp_path, records, title="Match", background=background)
    page = first_page(tmp_path / "report.html")
    assert "Impacts 2 Without suspect 1 Alerts 1" in page
    assert (
        "#7 Same Name 2 1 90.0 3,000 110 1, 90 g 5 min Removed from play #8 Same Name 0 0 – – 0 0, 0 g 10 min" in page
    )
    assert "150" not in page
    assert "Marked as false by coach, and left out of the totals. Not acknowledged. Video: 0:02:10." in re.sub(
        r"\s+", " ", (tmp_path / "report.html").read_text("utf-8")
    )
    with (tmp_path / "impacts.csv").open(encoding="utf-8-sig", newline="") as file:
        *_, row = csv.DictReader(file)
    assert row.items() >= {"athlete_id": "a7", "session": "Cup", "review": "false", "video_time_s": "130.0"}.items()


def test_a_hand_over_shows_the_impact_that_was_assessed_and_keeps_notes_as_text(tmp_path):
    records = [hit("hard", peak_g=160), hit("assessed", after_s=200, peak_g=41), hit("later", after_s=300, peak_g=60)]
    background = Background(ROSTER, SEVEN, assessments=[entry(note="=<b>dizzy</b>", impact_id="assessed")])
    write_export(tmp_path, records, title="Season", background=background)
    page = first_page(tmp_path / "hand-over.html")
    assert re.search(r"Removed from play =&lt;b&gt;dizzy&lt;/b&gt; medic The impact of \S+ \S+ 41 g", page)
    assert ",'=<b>dizzy</b>," in (tmp_path / "assessments.csv").read_text("utf-8")

    write_export(tmp_path, records, title="Everybody")
    assert not (tmp_path / "hand-over.html").exists()
    assert not (tmp_path / "assessments.csv").exists()


@pytest.mark.parametrize("squad_size", [12, 60])
def test_each_prints_on_one_page_however_much_happened(tmp_path, squad_size):
    long = "Wide Words " * 18
    athletes = tuple(Athlete(id=f"a{number}", name=long, number="88") for number in range(squad_size))
    sessions = tuple(
        Session(id=f"s{day}", name=long, line_up=("a0",), start=START + 86400 * day, end=START + 86400 * day + 3600)
        for day in range(20)
    )
    roster, ack = Roster(athletes=athletes, sessions=sessions), Ack(id="a", by=long, note=long * 10)
    notes = [entry("under_assessment", long * 10, athlete_id="a0")] * 9
    flags = ["saturated", "gap", "late", "suspect", "not_rigid"]

    def records(whom):
        yield hit("false", whom[0], session=None, verdict="false")
        for number in range(60):
            yield hit(f"i{number}", whom[number % len(whom)], number, sessions[number % 20], ack=ack, flags=flags)

    for name, whom, narrowing in (
        ("squad", athletes, {"session": sessions[0]}),
        ("one", athletes[:1], {"athlete": athletes[0]}),
    ):
        background = Background(roster, assessments=notes, **narrowing)
        write_export(tmp_path / name, records(whom), title=long, background=background)

    def pages(tab, paper):
        return len(re.findall(rb"/Type /Page\b", tab.pdf(format=paper)))

    with chromium() as browser:
        tab = browser.new_page()
        for file in ("squad/report.html", "one/report.html", "one/hand-over.html"):
            tab.goto((tmp_path / file).as_uri())
            assert (pages(tab, "A4"), pages(tab, "Letter")) == (1, 1), file
        tab.click("summary")
        assert pages(tab, "A4") > 5
