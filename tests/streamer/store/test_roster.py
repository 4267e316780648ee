"""The roster in a real store, through the commands."""

import csv
import shutil
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from datetime import datetime

import pytest

from schemas.messages import Ack
from schemas.roster import Athlete, digest
from schemas.roster_changes import Assess, Assign, ImportRoster, ReviewImpact, SaveAthlete, SaveSession
from schemas.roster_queries import Query, Selection
from schemas.site import Site
from streamer.report.reported_impact import Exposure
from streamer.roster.changes import edit_roster
from streamer.store.database import FILE_NAME, Database, PackedMessage
from streamer.store.migrations import MIGRATIONS
from streamer.store.reading import read_store
from tests.support import samples
from tests.support.history import read_history
from tests.support.in_process import headstream
from tests.support.needs import ROOT
from tests.support.old_store import write_version_1
from tests.support.processes import write_site
from tests.support.sideline import fill_store

DAY = datetime(2026, 3, 14).timestamp()


def owners(data_dir):
    return {each.id: (each.impact or each.alert).athlete for each in read_history(data_dir)}


def exported(folder, options):
    headstream(f"export {folder}/site.toml --out {folder}/out {options}")
    with (folder / "out/impacts.csv").open(encoding="utf-8-sig", newline="") as file:
        return [row["id"] for row in csv.DictReader(file)]


def test_the_released_store_opens_with_everything_under_its_athlete(tmp_path):
    club = shutil.copytree(ROOT / "tests/compatibility/release_0_1", tmp_path / "club")
    before = (club / "data" / FILE_NAME).read_bytes()
    own = ["p07-00000007-1002", "p07-00000007-1703"]
    assert exported(club, "--athlete 'No. 7 (côté)'") == own
    assert (club / "data" / FILE_NAME).read_bytes() == before

    assert headstream(f"roster {club}/site.toml").count("No. 7 (côté)") == 1
    assert exported(club, "--athlete 'No. 7 (côté)'") == own
    first, nobodys, _ = read_history(club / "data")
    assert (first.ack.by, first.alert.athlete_id, first.impact.revision) == ("medic", digest(first.athlete), 0)
    assert (nobodys.athlete_id, nobodys.alert.athlete) == (None, "p08")


def test_rigs_that_changed_hands_in_version_1_keep_each_hit_with_its_athlete(tmp_path):
    hits = [("p1", "A"), ("p1", "B"), ("p1", "A"), ("p1", "p1"), ("gone", "A"), ("p2", "p2"), ("p3", "B")]
    records = [samples.record(str(n), rig, name, DAY + n, samples=3) for n, (rig, name) in enumerate(hits)]
    records[1] = replace(records[1], impact=None, ack=Ack(id="1", by="medic"))
    write_version_1(tmp_path / "data", records)
    expected = {str(n): name for n, (_, name) in enumerate(hits)}
    assert owners(tmp_path / "data") == expected

    site = write_site(tmp_path, ["p1", {"id": "p2", "athlete": "A"}, {"id": "p3", "athlete": "C"}])
    with edit_roster(Site.load(site)) as editor:
        roster = editor.roster
    assert {each.name: roster.rigs_of(each.id) for each in roster.athletes} == {"A": ["p2"], "B": [], "C": ["p3"]}
    assert owners(tmp_path / "data") == expected
    assert [(wearer := roster.wearer(rig, DAY + n)) and wearer.name for n, (rig, _) in enumerate(hits)] == [
        None if name == rig else name for rig, name in hits
    ]
    with closing(Database.open(tmp_path / "data")) as database:
        assert database.unsent(["p1", "p2", "p3", "gone"], "alert", 10) == []


def test_the_clubs_ids_go_to_the_athletes_whom_the_site_file_named(tmp_path):
    acknowledged = samples.record("old", "p1", "Athlete A", DAY, samples=3, ack=Ack(id="old", by="medic"))
    write_version_1(tmp_path / "data", [acknowledged, samples.record("open", "p1", "Athlete A", DAY + 1, samples=3)])
    site = Site.load(write_site(tmp_path, [{"id": "p1", "athlete": "Athlete A"}]))
    with edit_roster(site) as editor:
        (named,) = editor.roster.athletes
        editor.change(SaveSession(id="cup", name="Cup", line_up=[named.id]))
        editor.change(Assess(athlete_id=named.id, state="removed"))
        said = editor.change(ImportRoster(file_name="club.csv", content=b"id,name\n101,athlete a\n102,Athlete B"))
    assert said == "Athletes: 1 added, 1 updated, 0 unchanged."
    with read_store(site.data_dir) as store:
        assert (store.roster.rigs_of("101"), store.roster.session("cup").line_up) == (["p1"], ("101",))
        assert [each.athlete_id for each in store.selected(Selection(athlete_id="101")).assessments()] == ["101"]
        alerts = [each.alert for each in store.selected().records()]
        assert [(each.athlete_id, each.revision) for each in alerts] == [
            ("101", 0),
            ("101", 1),
        ]


def test_a_migration_that_is_cut_short_leaves_version_1(tmp_path):
    write_version_1(tmp_path / "data", [samples.record(samples=3)])
    with pytest.raises(sqlite3.OperationalError):
        Database.open(tmp_path / "data", (*MIGRATIONS, "NONSENSE"))
    with closing(Database.open(tmp_path / "data", MIGRATIONS[:1])) as database:
        assert database.connection.execute("SELECT count(*) FROM sqlite_schema WHERE name = 'athletes'").fetchone() == (
            0,
        )


@pytest.fixture
def club(tmp_path):
    """Athlete A wears p1, and is hit on the hour from 13:00 to 16:00; the Cup lasts from 13:30 to 15:30."""
    site = Site.load(write_site(tmp_path, ["p1", "p2"]))
    with edit_roster(site) as editor:
        for each in "ab":
            editor.change(SaveAthlete(athlete=Athlete(id=each, name=f"Athlete {each.upper()}")))
        editor.change(Assign(rig="p1", athlete_id="a", start=DAY))
        editor.change(SaveSession(id="cup", name="Cup", start=DAY + 13.5 * 3600, end=DAY + 15.5 * 3600))
    flags = {13: [], 14: ["suspect"], 15: ["suspect", "saturated"], 16: ["suspect"]}
    for hour, peak_g in ((13, 20), (14, 95), (15, 40), (16, 80)):
        record = samples.record(
            str(hour), "p1", "Athlete A", DAY + hour * 3600, peak_g, samples=3, athlete_id="a", flags=flags[hour]
        )
        alert = record.alert and record.alert.model_copy(update={"athlete_id": "a"})
        fill_store(site.data_dir, [replace(record, alert=alert)])
    return site


def test_impacts_and_exports_follow_a_correction(club, tmp_path):
    said = headstream(f"assign {tmp_path}/site.toml p1 'Athlete B' --at 2026-03-14T14:30")
    assert "2 impacts changed athlete" in said
    assert exported(tmp_path, "--athlete a") == ["13", "14"]
    assert exported(tmp_path, "--session cup") == ["14", "15"]
    assert exported(tmp_path, "--session Cup --athlete 'athlete b'") == ["15"]
    assert "add --onward" in headstream(f"assign {tmp_path}/site.toml p1 nobody --at 2026-03-14T13:59")
    assert owners(club.data_dir) == {"13": "Athlete A", "14": "p1", "15": "Athlete B", "16": "Athlete B"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("assign SITE p9 a", "There is no rig p9"),
        ("assign SITE 'Athlete A' p1", "give the rig first"),
        ("assign SITE p1 'Athlete Q'", "no athlete has the id or name 'Athlete Q'"),
        ("assign SITE p1 a --at soon", "--at soon: is not a time"),
        ("assign SITE p1 a --at 9000-01-01", "has not come yet"),
        ("export SITE --out SITE.out --session Final", "the latest are 'Cup'"),
        ("roster SITE --import SITE", "no column is headed"),
    ],
)
def test_a_command_that_is_refused_says_why(club, tmp_path, line, words):
    assert words in headstream(line.replace("SITE", f"{tmp_path}/site.toml"), status=2)


def test_a_code_page_can_be_named(club, tmp_path):
    (tmp_path / "club.csv").write_text("Name;Rig\nŁucznik Ż;p2\n", encoding="cp1250")
    said = headstream(f"roster {tmp_path}/site.toml --import {tmp_path}/club.csv --encoding cp1250")
    assert said.splitlines()[3].split()[1:] == ["Łucznik", "Ż", "p2"]


def test_a_correction_is_unsent_until_its_own_revision_is_confirmed(club):
    with edit_roster(club) as editor, closing(Database.open(club.data_dir)) as database:
        editor.change(Assign(rig="p1", athlete_id="b", start=DAY + 15.5 * 3600))

        def unsent():
            return [
                (each.id, each.revision, b"Athlete B" in each.payload) for each in database.unsent(["p1"], "impact", 9)
            ]

        database.mark_sent("impact", "16", 0)
        assert unsent() == [("16", 1, True)]
        database.mark_sent("impact", "16", 1)
        assert unsent() == []
        # Measured again by a worker that has not yet heard of the correction.
        database.add(PackedMessage.of(samples.impact("16", "p1", "Athlete A", samples=3, athlete_id="a", revision=1)))
        database.mark_sent("impact", "16", 1)
        assert unsent() == [("16", 3, True)]


def test_totals_from_the_index_are_those_of_a_report(club):
    with edit_roster(club) as editor:
        editor.change(ReviewImpact(impact_id="14", verdict="false"))
        editor.change(ReviewImpact(impact_id="16", verdict="confirmed"))
    with read_store(club.data_dir) as store:
        exposure = Exposure.of(store.selected().records())
        selected = store.selected(Selection(athlete_id="a"))
        (totals,) = selected.totals("all")
        assert (totals.impacts, totals.false_impacts, totals.without_suspect.impacts, totals.highest_g) == (3, 1, 2, 80)
        of_sessions = Exposure()
        for each in selected.totals("session"):
            of_sessions.add_totals(each)
        of_all = Exposure()
        of_all.add_totals(totals)
        assert of_sessions == of_all == exposure
        assert {each.key: each.impacts for each in selected.totals("session")} == {"cup": 1, None: 2}
        assert [each.key for each in selected.totals("day")] == ["2026-03-14"]

        def page(**keys):
            count, rows = selected.page(Query(token="t", **keys))
            return count, [row.id for row in rows]

        assert page(limit=2, offset=1) == (4, ["15", "14"])
        assert page(limit=2, order="hardest") == (4, ["14", "16"])
        assert page(limit=9, only="unreviewed", order="oldest") == (2, ["13", "15"])


def test_assessments_are_only_added_and_follow_their_impact_into_its_session(club):
    with edit_roster(club) as editor:
        editor.change(Assess(athlete_id="a", state="removed", note="first", impact_id="14"), by="one")
        editor.change(Assess(athlete_id="a", state="returned"), by="another")
    with read_store(club.data_dir) as store:
        entries = store.selected(Selection(athlete_id="a")).assessments()
        assert [(each.state, each.by) for each in entries] == [("removed", "one"), ("returned", "another")]
        assert entries[0].time == pytest.approx(time.time(), abs=600)
        assert store.selected(Selection(session_id="cup")).assessments() == entries[:1]
        assert store.selected(Selection(athlete_id="b")).assessments() == []
