"""Views of one stream, each through a pipeline of its own, as after a restart."""

import math

import pytest

from firmware_bridge.block import INDEX_MODULUS, Block
from schemas.levels import Levels
from schemas.messages import Alert
from streamer.live import hits as hits_module
from streamer.live.hits import Hit, Hits
from streamer.pipeline import Pipeline
from streamer.simulation import match
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors

RATE = 1600


def stream(*hits):
    """One second, with a hit at each (time, peak)."""
    blows = [match.Hit(time_s, peak_g, peak_g / 8) for time_s, peak_g in hits]
    return Sensors(helmet(), 1).read(match.Match(RATE, hits=blows, still_s=math.inf).advance(RATE))


ONE = stream((0.3, 100))
PEAK = int(abs(ONE[:, 0]).max(axis=1).argmax())


def view(hits, first, stop, samples=ONE, boot_id=7, index=0, levels=None):
    pipeline = Pipeline("a", "a", helmet(), "fused", levels or Levels())
    block = Block(samples[first:stop], boot_id, index + first, first / RATE, 1 / RATE, restart=True)
    messages = [
        hits.take_alert(each, 1 / RATE) if isinstance(each, Alert) else hits.take_window(each)
        for each in pipeline.feed(block) + pipeline.flush()
    ]
    return [each for each in messages if each]


def restarted(hits, **functions):
    later = Hits(**functions)
    for hit in hits.by_id.values():
        later.restore(Hit.unpack(hit.pack()))
    return later


@pytest.mark.parametrize("index", [0, 65536 - PEAK, INDEX_MODULUS - PEAK])
@pytest.mark.parametrize("part", [(0, PEAK + 20), (PEAK - 2, RATE), (PEAK - 2, PEAK + 30)])
def test_the_whole_follows_a_part_under_its_id_and_nothing_follows_the_whole(part, index):
    hits = Hits()
    alert, broken = view(hits, *part, index=index)
    hits = restarted(hits)
    assert len(hits.unfinished) == 1
    (whole,) = view(hits, 0, RATE, index=index)
    assert (whole.id, broken.id, whole.revision, broken.revision, whole.alert) == (alert.id, alert.id, 1, 0, True)
    assert ("truncated" in broken.flags, "truncated" in whole.flags, hits.unfinished) == (True, False, set())
    assert view(hits, *part, index=index) == view(hits, 100, RATE, index=index) == []


def test_the_alert_comes_with_the_part_that_holds_the_peak_and_a_tail_does_not_replace_it():
    hits = Hits()
    (tail,) = view(hits, PEAK + 6, RATE)
    alert, head = view(hits, 0, PEAK + 4)
    assert (tail.alert, head.alert, alert.id, head.id, head.revision) == (False, True, tail.id, tail.id, 1)
    assert view(hits, PEAK + 5, RATE) == []


def test_hits_in_quick_succession_keep_their_own_ids():
    hits, samples = Hits(), stream((0.3, 100), (0.48, 110))
    first_pass = view(hits, 0, RATE, samples)
    assert len({each.id for each in first_pass}) == 2 == len(first_pass) / 2
    assert view(restarted(hits), 200, RATE, samples) == []


def test_a_hit_just_after_a_whole_one_is_new_although_its_start_is_missing():
    hits, samples = Hits(), stream((0.3, 100), (0.48, 110))
    _, earlier = view(hits, 0, round(0.47 * RATE), samples)
    alert, _ = view(hits, round(0.475 * RATE), RATE, samples)
    assert alert.id != earlier.id


def test_lower_levels_raise_no_alert_for_a_hit_that_was_judged_whole():
    hits = Hits()
    (impact,) = view(hits, 0, RATE, levels=Levels(linear_g=150, angular_accel_rad_s2=1e5))
    assert not impact.alert
    assert view(hits, 0, RATE) == []


@pytest.mark.parametrize(("checksum", "messages"), [(1, 0), (2, 2)])
def test_a_boot_id_that_is_used_again_after_a_restart_hides_no_hit(checksum, messages):
    hits = Hits(marks=lambda *_: [(448, 64, 1)])
    alert, _ = view(hits, 0, RATE)
    later = view(restarted(hits, marks=lambda *_: [(448, 64, checksum)]), 0, RATE)
    assert len(later) == messages
    assert alert.id not in {each.id for each in later}
    assert len({each.id for each in later}) == messages / 2


@pytest.mark.parametrize(("mark", "same_hit"), [((384, 256, 2), True), ((448, 32, 2), True), ((480, 64, 2), False)])
def test_a_frame_that_was_joined_to_others_is_not_taken_for_another_boots(mark, same_hit):
    hits = Hits(marks=lambda *_: [(448, 64, 1)])
    view(hits, 0, RATE)
    assert (view(restarted(hits, marks=lambda *_: [mark]), 0, RATE) == []) == same_hit


def test_old_hits_are_packed_away_and_still_known_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(hits_module, "_MOST_UNPACKED", 2)
    monkeypatch.setattr(hits_module, "MAX_HITS", 8)
    hits, places = Hits(), [number * 200_000 for number in range(10)]
    first_pass = [view(hits, 0, RATE, index=index) for index in places]
    assert len(hits.by_id) <= 3
    assert [view(hits, 100, RATE, index=index) for index in places[2:]] == [[]] * 8
    assert [each.id for each in view(hits, 0, RATE, index=places[0])] == [each.id for each in first_pass[0]]


def test_a_hit_that_was_published_but_not_stored_is_published_again_under_its_id():
    hits, later = Hits(), Hits()
    alert, broken = view(hits, PEAK - 2, RATE)
    later.restore_unsaved(Hit.unpack(hits.by_id[alert.id].pack()))
    again, whole = view(later, 0, RATE)
    assert (again.id, whole.id, whole.revision) == (alert.id, alert.id, broken.revision + 1)
    assert whole.sample != broken.sample


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(hits_module, "MAX_HITS", 2)
    hits = Hits()
    ids = [view(hits, 0, PEAK + 20, boot_id=boot_id)[0].id for boot_id in range(4)]
    assert (list(hits.by_id), len(hits.unfinished)) == (ids[2:], 2)


@pytest.mark.parametrize("packed", [b"", b"\x92\x01\x02", b"\xc1", b"\x01"])
def test_a_damaged_record_is_refused(packed):
    with pytest.raises(ValueError):
        Hit.unpack(packed)
