import random
from dataclasses import replace
from datetime import datetime

from schemas.flags import SUSPECT
from streamer.dashboard.state.tallies import RunningExposure, Tally
from streamer.report.reported_impact import Exposure, ReportedImpact
from tests.support import samples

NOW_S = datetime(2026, 3, 14, 9).timestamp()


def tally(*ages_h):
    impacts = [ReportedImpact.join(None, samples.summary(time=NOW_S - 3600 * age), None) for age in ages_h]
    return Tally(impacts, NOW_S, RunningExposure())


def test_today_begins_at_midnight_and_the_week_seven_days_ago():
    counted = tally(10, 1, 8, 166, 170)
    assert (counted.today.impacts, counted.week.impacts, counted.last.time) == (2, 4, NOW_S - 3600)


def test_an_impact_older_than_a_week_is_not_the_last():
    assert tally(170).last is tally().last is None


def test_a_running_exposure_is_that_of_the_whole_list_however_the_list_changes():
    chance, running, impacts, results = random.Random(1), RunningExposure(), [], []
    model = ReportedImpact.join(None, samples.summary(time=NOW_S), None)
    for _ in range(300):
        impact = replace(model, linear_g=chance.uniform(10, 120), flags=chance.choice([(), (SUSPECT,)]))
        at = chance.choice([len(impacts), max(len(impacts) - 1, 0), chance.randint(0, len(impacts))])
        impacts[at : at + chance.randint(0, 1)] = [impact] * (chance.random() < 0.8)
        whole = Exposure()
        for each in impacts:
            whole.add(each)
        results.append((running.of(list(impacts)), whole))
    # Compared only now, since a page may still hold an earlier result.
    assert all(kept == whole for kept, whole in results)
