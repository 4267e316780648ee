"""Who wore what, as the rules decide it without a store."""

import math
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schemas.errors import InputError
from schemas.roster import Athlete, Roster
from schemas.roster_changes import Assign, SaveSession
from schemas.site import Site
from streamer.roster.athletes import assign, save_athlete
from streamer.roster.names import find_athlete, find_session
from streamer.roster.sessions import end_session, save_session, start_session
from streamer.roster.site_rigs import assign_from_site, site_problems

SQUAD = Roster(athletes=[Athlete(id=each, name=f"Athlete {each.upper()}") for each in "abc"])


def wearers(roster, rig, times):
    """One letter for each time, or a dash for nobody."""
    return "".join(wearer.id if (wearer := roster.wearer(rig, time)) else "-" for time in times)


def handed(*steps):
    roster = SQUAD
    for now, rig, athlete_id in steps:
        roster, _ = assign(roster, Assign(rig=rig, athlete_id=athlete_id), now)
    return roster


def test_a_swap_frees_the_old_rig_from_that_moment_only():
    roster = handed((1, "p1", "a"), (3, "spare", "a"), (5, "p1", "b"))
    assert (wearers(roster, "p1", range(7)), wearers(roster, "spare", range(7))) == ("-aa--bb", "---aaaa")
    assert (roster.rigs_of("a"), roster.rigs_of("c")) == (["spare"], [])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [({}, "aaccbbb"), ({"onward": True}, "aaccccc"), ({"end": 3}, "aacabbb"), ({"end": 5}, "aacccbb")],
)
def test_a_correction_leaves_later_hand_overs_unless_told_otherwise(keys, expected):
    roster, _ = assign(handed((0, "p1", "a"), (4, "p1", "b")), Assign(rig="p1", athlete_id="c", start=2, **keys), 9)
    assert wearers(roster, "p1", range(7)) == expected


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"start": 100}, "has not come yet"), ({"start": 5, "end": 4}, "must end after"), ({"athlete_id": "x"}, "not in")],
)
def test_an_assignment_that_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        assign(SQUAD, Assign(rig="p1", **keys), 9)


STEPS = st.tuples(st.sampled_from("xy"), st.sampled_from("abc-"), st.integers(0, 9), st.integers(1, 9), st.booleans())


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(STEPS, max_size=8))
def test_any_corrections_agree_with_a_table_of_every_second(steps):
    roster, table = SQUAD, {rig: ["-"] * 20 for rig in "xy"}
    for rig, who, start, length, keep in steps:
        action = Assign(rig=rig, athlete_id=who.strip("-") or None, start=start, end=start + length, keep_others=keep)
        roster, _ = assign(roster, action, 99)
        for second in range(start, start + length):
            for other in table.values():
                if other[second] == who and not keep:
                    other[second] = "-"
            table[rig][second] = who
    assert {rig: wearers(roster, rig, range(20)) for rig in table} == {rig: "".join(table[rig]) for rig in table}
    for one, other in pairwise(roster.assignments):
        assert (one.rig, one.until, one.athlete_id) != (other.rig, other.start, other.athlete_id)


def test_one_who_leaves_gives_up_the_rig_and_keeps_the_past():
    roster, _ = save_athlete(handed((0, "p1", "a")), Athlete(id="a", name="Athlete\nZ ", active=False), 2)
    assert (wearers(roster, "p1", range(4)), roster.athlete("a").name) == ("aa--", "Athlete Z")


def test_namesakes_are_told_apart_by_id():
    roster, _ = save_athlete(SQUAD, Athlete(id="d", name="athlete a", number="9"), 0)
    assert (find_athlete(roster, "d").number, find_athlete(roster, " ATHLETE  b").id) == ("9", "b")
    with pytest.raises(InputError, match="give the id: a for Athlete A, d for #9 athlete a"):
        find_athlete(roster, "Athlete A")


def site(**athletes):
    return Site(rigs=[{"id": rig, "athlete": name, "file": "rig.toml"} for rig, name in athletes.items()])


def test_the_site_file_speaks_only_when_its_line_changes():
    roster, seen = assign_from_site(SQUAD, site(p1="Athlete A", p2="b", p3=""), {}, (), 2)
    roster, _ = assign(roster, Assign(rig="p1", athlete_id="c"), 3)
    roster, seen = assign_from_site(roster, site(p1="Athlete A", p2="", p3="New"), seen, (), 5)
    assert (wearers(roster, "p1", range(7)), wearers(roster, "p2", range(7))) == ("aaacccc", "bbbbb--")
    assert (roster.wearer("p3", 4), roster.wearer("p3", 5).name, len(roster.athletes)) == (None, "New", 4)


def test_a_first_athlete_does_not_inherit_what_the_store_holds_of_nobody():
    roster, _ = assign_from_site(SQUAD, site(p1="a"), {}, {"p1"}, 2)
    assert wearers(roster, "p1", range(4)) == "--aa"


def test_a_name_in_the_site_file_that_fits_two_is_given_to_neither():
    roster, _ = save_athlete(handed((0, "p1", "b")), Athlete(id="d", name="Athlete A"), 0)
    roster, _ = assign_from_site(roster, site(p1="Athlete A"), {}, (), 2)
    assert wearers(roster, "p1", range(4)) == "bb--"
    assert "Write an id" in site_problems(roster, site(p1="Athlete A"))[0]


def test_sessions_follow_one_another():
    roster = SQUAD
    for each in "xy":
        roster, _ = save_session(roster, SaveSession(id=each, name="Training", line_up=["a", "a"]), 0)
    with pytest.raises(InputError, match="has not started"):
        end_session(roster, "x", 5)
    roster, _ = start_session(roster, "x", 10)
    with pytest.raises(InputError, match="end it first"):
        start_session(roster, "y", 20)
    roster, _ = start_session(end_session(roster, "x", 20)[0], "y", 20)
    assert [each and each.id for each in map(roster.session_at, (9, 10, 20, 1e9))] == [None, "x", "y", "y"]
    assert (roster.running.line_up, roster.running.until) == (("a",), math.inf)
    with pytest.raises(InputError, match="would overlap Training"):
        save_session(roster, SaveSession(id="y", start=15), 30)
    with pytest.raises(InputError, match="2 sessions are called"):
        find_session(roster, "training")


def test_moving_a_start_moves_no_impact_within_the_video():
    roster, _ = save_session(SQUAD, SaveSession(id="x", name="Cup", start=100, video_offset_s=30), 200)
    moved, _ = save_session(roster, SaveSession(id="x", start=90), 200)
    assert roster.session("x").video_time_s(150) == moved.session("x").video_time_s(150) == 80
