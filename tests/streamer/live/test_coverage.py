import numpy as np
import pytest

from firmware_bridge.block import Block
from firmware_bridge.wire.frames import Frame
from streamer.live.coverage import LOST, MAX_SPANS, NOT_RUNNING, NOT_WORN, OVERLOADED, SILENT, Coverage, Presence, Span


def block(start, end, *words, **marks):
    samples = np.zeros((round((end - start) * 100), 4, 3))
    return Block(samples, 1, 0, start, 0.01, **{"restart": bool(words)} | marks, flags=frozenset(words))


def frame(clock_s, samples=0, boot_id=1, **state):
    return Frame(boot_id, 0, round(clock_s * 1e6), np.zeros((samples, 4, 3), np.int16), 2, **state)


def spans(coverage):
    return [(round(start, 2), round(end, 2), cause) for start, end, cause in coverage.spans]


def test_each_break_in_a_stream_is_a_span_with_its_cause():
    coverage = Coverage(0)
    for each in (block(0, 1), block(1.04, 2, "gap"), block(3, 4, "gap", "shed"), block(4, 5, worn=False), block(5, 6)):
        coverage.take_block(each, 1.5)
    assert coverage.unmonitored_since is None
    coverage.tick(8, silent=True)
    assert coverage.unmonitored_since == 6
    coverage.take_block(block(10, 11, "gap"), 1.5)
    assert spans(coverage) == [(1, 1.04, LOST), (2, 3, OVERLOADED), (4, 5, NOT_WORN), (6, 10, SILENT)]


def test_heartbeats_vouch_for_the_time_between_them_and_a_late_burst_for_its_own():
    coverage = Coverage(0)
    for sent in (0, 1, 2, 4, 60, 61):
        coverage.take_heartbeat(sent, 2.5, worn=True)
    coverage.take_block(block(61.5, 61.8, restart=True), 2.5)
    coverage.take_block(block(30, 30.3, restart=True), 2.5)
    coverage.take_block(block(20, 20.3, backfill=True), 2.5)
    assert spans(coverage) == [(4, 20, SILENT), (20.3, 30, SILENT), (30.3, 60, SILENT)]


def test_the_time_without_the_service_is_a_span_until_the_brokers_backlog_covers_it():
    coverage = Coverage(100)
    coverage.restore([Span(10, 20, SILENT)], until=90)
    assert coverage.take_changes() == ([], [Span(90, 100, NOT_RUNNING)])
    coverage.take_block(block(93, 95, restart=True), 1.5)
    coverage.take_block(block(95, 101), 1.5)
    assert coverage.take_changes() == ([Span(90, 100, NOT_RUNNING)], [Span(90, 93, NOT_RUNNING)])
    assert coverage.take_changes() == ([], [])


def test_a_lossy_link_gives_one_span_and_not_thousands():
    coverage = Coverage(0)
    for second in range(2 * MAX_SPANS):
        coverage.take_block(block(second, second + 0.9, "gap"), 1.5)
        coverage.take_changes()
    assert len(coverage.spans) < 15
    assert coverage.spans[0].start == pytest.approx(0.9)


@pytest.mark.parametrize("interval_s", [1, 5, 12])
def test_a_burst_device_is_watched_between_its_heartbeats_and_silent_without_them(interval_s):
    presence = Presence()
    for number in (0, 1, 2, 4, 5):
        presence.hear(frame(number * interval_s), number * interval_s)
        assert presence.present((number + 1) * interval_s + 0.1)
    assert not presence.present(8 * interval_s)


def test_a_stream_that_also_has_heartbeats_is_silent_soon():
    presence = Presence()
    presence.flow(block(0, 3), 0)
    presence.hear(frame(0), 0)
    assert not presence.present(1.9)


def test_a_frame_that_is_sent_again_does_not_speak_for_the_device():
    presence = Presence()
    presence.hear(frame(100, battery_percent=20), 0)
    presence.hear(frame(5, 32, wants_receipt=True, battery_percent=90), 0)
    presence.hear(frame(500, 32, boot_id=0, wants_receipt=True, battery_percent=80), 0)
    assert presence.latest.battery_percent == 20
    presence.hear(frame(101, 32, wants_receipt=True, battery_percent=19), 0)
    assert presence.latest.battery_percent == 19


@pytest.mark.parametrize(
    ("lost", "share"), [([0] * 5 + [3000] * 6, None), (range(0, 1100, 100), 0.1), (range(11), None)]
)
def test_only_loss_that_goes_on_and_matters_is_sustained(lost, share):
    presence = Presence()
    for second, total in enumerate(lost):
        presence.hear(frame(second, 900), second)
        found = presence.sustained_loss(total, second)
    assert found == share
