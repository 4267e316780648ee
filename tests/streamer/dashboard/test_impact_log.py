from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.messages import Ack, Review
from schemas.roster import Assignment, Athlete, Roster
from streamer.dashboard.state.impact_log import ImpactLog, nobody
from tests.support import samples

STEPS = {
    "alert": lambda impact_log: impact_log.add_alert(samples.alert()),
    "impact": lambda impact_log: impact_log.add_impact(samples.summary()),
    "ack": lambda impact_log: impact_log.add_ack("p07", Ack(id="a", by="medic")),
    "listed": lambda impact_log: impact_log.add_status(samples.status(open_alerts=["a"])),
    "unlisted": lambda impact_log: impact_log.add_status(samples.status()),
}


def roster(*wearers):
    """They wear p07 in turn, each for 100 s and the last for good."""
    spans = [
        Assignment(rig="p07", athlete_id=each, start=100 * turn, end=None if each == wearers[-1] else 100 * (turn + 1))
        for turn, each in enumerate(wearers)
    ]
    return Roster(athletes=[Athlete(id=each, name=each) for each in wearers], assignments=spans)


def after(*steps):
    impact_log = ImpactLog()
    for step in steps:
        STEPS[step](impact_log)
    return impact_log


@given(st.lists(st.sampled_from(sorted(STEPS))))
def test_in_any_order_only_an_acknowledgement_closes_a_known_alert(steps):
    impact_log = after("alert", *steps)
    assert ("a" in impact_log.open) == ("ack" not in steps)
    assert len(list(impact_log.impacts())) == 1


def test_an_acknowledgement_may_come_before_its_alert():
    assert not after("ack", "alert", "impact", "listed").open


def test_an_impact_stands_in_for_a_lost_alert():
    assert "a" in after("impact").open


def test_an_alert_known_only_from_a_status_comes_and_goes_with_it():
    assert after("listed").open["a"].reported is None
    assert not after("listed", "unlisted").open


def test_a_later_acknowledgement_only_sets_the_note():
    impact_log = after("alert", "ack")
    impact_log.add_ack("p07", Ack(id="a", by="other", note="Taken off"))
    impact_log.add_ack("p07", Ack(id="a", by="third"))
    assert impact_log.get("a").reported.ack == Ack(id="a", by="medic", note="Taken off")


def test_an_acknowledgement_under_another_rig_closes_nothing():
    impact_log = after("alert")
    impact_log.add_ack("p08", Ack(id="a", by="medic"))
    assert "a" in impact_log.open


def test_a_full_impact_log_forgets_the_oldest_and_keeps_open_alerts():
    impact_log = ImpactLog(max_entries=20)
    impact_log.add_alert(samples.alert(time=0))
    for number in range(1, 100):
        impact_log.add_impact(samples.summary(f"i{number}", time=number, peak_g=20))
        impact_log.add_ack("p07", Ack(id=f"junk{number}", by=""))
        assert len(impact_log) <= 20
    assert list(impact_log.open) == ["a"]
    assert sorted(impact.time for impact in impact_log.impacts()) == [
        0,
        *range(int(impact_log.dropped_before) + 1, 100),
    ]


def test_age_does_not_remove_an_open_alert():
    impact_log = after("alert")
    impact_log.add_impact(samples.summary("b", peak_g=20))
    impact_log.forget_before(1e9)
    assert [impact.id for impact in impact_log.impacts()] == ["a"]


def test_a_higher_revision_replaces_a_lower_one_in_either_order_and_never_reopens():
    first = samples.summary(athlete_id="A", peak_g=80)
    second = samples.summary(athlete_id="B", peak_g=120, revision=1)
    for order in ((first, second), (second, first)):
        impact_log = after("ack")
        for impact in order:
            impact_log.add_impact(impact)
        assert [impact.linear_g for impact in impact_log.impacts("B")] == [120]
        assert not list(impact_log.impacts("A")) and not impact_log.open


def test_a_revision_that_measures_less_does_not_close_the_alert():
    impact_log = after("impact")
    impact_log.add_impact(samples.summary(peak_g=20, revision=1))
    assert "a" in impact_log.open


def test_an_impact_without_an_athletes_id_goes_by_who_wore_the_rig_then():
    impact_log = after("alert")
    impact_log.set_roster(roster("A", "B"))
    assert impact_log.open["a"].wearer == "A"


@pytest.mark.parametrize(("wearers", "blamed"), [(["A"], "A"), (["A", "B"], nobody("p07"))])
def test_an_alert_with_no_time_is_not_put_on_a_rigs_new_wearer(wearers, blamed):
    impact_log = after("listed")
    impact_log.set_roster(roster(*wearers))
    assert impact_log.open["a"].wearer == blamed


def test_an_erased_athlete_is_forgotten():
    impact_log = after("alert", "ack")
    impact_log.set_roster(roster("A"))
    impact_log.set_roster(Roster())
    assert len(impact_log) == 0


def test_an_open_alert_outlasts_a_change_of_its_athletes_id():
    impact_log = ImpactLog()
    impact_log.set_roster(roster("old"))
    impact_log.add_alert(samples.alert(athlete_id="old"))
    impact_log.set_roster(roster("new"))
    assert "a" in impact_log.open
    impact_log.add_alert(samples.alert(athlete_id="new", revision=1))
    assert impact_log.open["a"].wearer == "new"


def test_the_newest_review_holds():
    impact_log = after("impact")
    for time_s, verdict in ((2, "false"), (1, "confirmed")):
        impact_log.add_review(Review(id="a", rig="p07", by="medic", time=time_s, verdict=verdict))
    assert impact_log.get("a").reported.is_false
    assert "a" in impact_log.open


NOW_S = datetime(2026, 3, 14, 9).timestamp()


def struck(*ages_h):
    impact_log = ImpactLog()
    for age_h in ages_h:
        impact_log.add_impact(samples.summary(str(age_h), time=NOW_S - 3600 * age_h, athlete_id="A"))
    return impact_log


def test_today_begins_at_midnight_and_the_week_seven_days_ago():
    tally = struck(10, 1, 8, 166, 170).tally("A", NOW_S)
    assert (len(tally.today), tally.exposure_today.impacts, tally.exposure_this_week.impacts) == (2, 2, 4)
    assert tally.last.time == NOW_S - 3600


def test_an_impact_older_than_a_week_is_not_the_last():
    assert struck(170).tally("A", NOW_S).last is struck().tally("A", NOW_S).last is None


def test_a_tally_follows_new_impacts_reviews_and_midnight():
    impact_log = struck(1)
    assert impact_log.tally("A", NOW_S).hardest_today.id == "1"
    impact_log.add_impact(samples.summary("hard", time=NOW_S, peak_g=200, athlete_id="A"))
    assert impact_log.tally("A", NOW_S).hardest_today.id == "hard"
    impact_log.add_review(Review(id="hard", rig="p07", by="medic", time=NOW_S, verdict="false"))
    tally = impact_log.tally("A", NOW_S)
    assert (tally.hardest_today.id, tally.alerts_today, tally.exposure_today.false_impacts) == ("1", 1, 1)
    midnight_s = datetime(2026, 3, 15).timestamp()
    assert [len(impact_log.tally("A", midnight_s + offset_s).today) for offset_s in (-0.001, 0)] == [1, 0]
