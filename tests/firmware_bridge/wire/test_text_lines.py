"""The text format."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.raw.encoding import pack
from firmware_bridge.wire.frames import MAX_SAMPLES
from firmware_bridge.wire.text_lines import TextDecoder
from schemas.units import G
from streamer.simulation.presets import helmet
from tests.support.ordering import Ordering

ROW = [0.25, -1.5, 12.125, *range(9)]
WORDS = [f"{value:.3f}" for value in ROW]
LINE = ",".join(WORDS)


def timed(indices, rate_hz=200, digits=6):
    return [f"{index / rate_hz:.{digits}f},{index},{','.join(WORDS[1:])}" for index in indices]


def decode(lines, size=None, start="\n", end="\n", rig=None):
    decoder, data = TextDecoder(rig or helmet()), (start + "".join(line + end for line in lines)).encode("latin-1")
    size = size or len(data)
    frames = [frame for first in range(0, len(data), size) for frame in decoder.feed(data[first : first + size])]
    return frames, decoder


def rows(frames):
    return [row.ravel().tolist() for frame in frames for row in frame.counts]


def indices(frames):
    return [frame.first_index + row for frame in frames for row in range(len(frame.counts))]


@pytest.mark.parametrize("size", [1, None])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "line",
    [
        LINE,
        LINE + ",",
        "  ".join(WORDS),
        "\t".join(WORDS),
        ";".join(WORDS).replace(".", ","),
        " ".join(WORDS).replace(".", ","),
        f"[{', '.join(WORDS)}]",
        " ".join(f"a{at}:{word}" for at, word in enumerate(WORDS)),
        ",".join(f"{value:+e}" for value in ROW),
        f"t=12.5 {LINE}",
    ],
)
def test_forms(line, end, size):
    frames, decoder = decode([line] * 3, size, end=end)
    assert (rows(frames), indices(frames), decoder.bad_frames) == ([ROW] * 3, [0, 1, 2], 0)


def test_banners_are_counted_and_take_no_place_among_the_samples():
    frames, decoder = decode(["ets Jun  8 2016 00:22:57", "\xff\xfe\x00", "ADXL375 found", LINE, "battery low", LINE])
    assert (rows(frames), indices(frames), decoder.bad_frames) == ([ROW] * 2, [0, 1], 4)


def test_the_first_line_is_not_trusted():
    assert rows(decode([LINE[2:], LINE], start="")[0]) == [ROW]


@pytest.mark.parametrize(
    "torn", [LINE[:30], LINE[:8] + "," + LINE[6:], LINE + LINE, LINE.replace("0.250", "0.2.50"), ",".join(["nan"] * 12)]
)
def test_a_torn_line_is_a_lost_sample(torn):
    frames, decoder = decode([LINE, torn, LINE])
    assert (rows(frames), indices(frames), decoder.bad_frames) == ([ROW] * 2, [0, 2], 1)


@pytest.mark.parametrize("word", ["nan", "-NaN", "inf"])
def test_a_dead_channel_keeps_its_last_reading_and_costs_no_sample(word):
    dead = ",".join([word, *WORDS[1:]])
    frames, decoder = decode([dead, LINE, dead, dead])
    assert (rows(frames), decoder.bad_frames) == ([[0, *ROW[1:]], ROW, ROW, ROW], 0)


@pytest.mark.parametrize("time", ["", "1.5,"])
def test_a_line_may_leave_out_the_channels_that_do_not_exist(time):
    rig = helmet()
    rig = rig.model_copy(update={"sensors": (*rig.sensors[:3], rig.sensors[3].model_copy(update={"channels": "y"}))})
    assert rows(decode([time + ",".join(WORDS[:10])], rig=rig)[0]) == [[*ROW[:9], 0, ROW[9], 0]]
    assert rows(decode([time + LINE], rig=rig)[0]) == [ROW]


def test_the_wrong_number_of_sensors_is_named():
    frames, decoder = decode([",".join(WORDS[:9])] * 5)
    assert not frames
    assert "is not 12 numbers in g" in decoder.complaint


def test_an_empty_field_does_not_turn_the_time_into_a_reading():
    assert not decode([f"95.5,{LINE.replace('12.125', '')}"] * 5)[0]


def test_times_show_lost_lines():
    sent = [*range(20), *range(21, 30), *range(500, 510)]
    assert indices(decode(timed(sent))[0]) == sent


def test_times_in_whole_milliseconds_show_no_false_losses():
    assert indices(decode(timed(range(2000), 1600, digits=3))[0]) == list(range(2000))


@pytest.mark.parametrize(("clump", "apart_s"), [(3, 0), (32, 0), (32, 1e-4)])
def test_lines_that_are_timed_in_clumps_show_no_false_losses(clump, apart_s):
    times_s = [n // clump * clump / 1600 + n % clump * apart_s for n in range(500)]
    assert indices(decode([f"{time_s:.6f},{LINE}" for time_s in times_s])[0]) == list(range(500))


def test_a_time_from_a_32_bit_counter_of_microseconds_may_wrap():
    frames, decoder = decode([f"{(625 * n) % 2**32 / 1e6:.6f},{LINE}" for n in range(-20, 20)], 100)
    assert (indices(frames), len({frame.boot_id for frame in frames}), decoder.bad_frames) == (list(range(40)), 1, 0)
    assert frames[-1].clock_us - frames[0].clock_us == 625 * frames[-1].first_index


def test_one_line_with_a_wrong_time_is_dropped():
    lines = timed(range(1000, 1030))
    lines[20] = lines[20][1:]
    frames, decoder = decode(lines)
    assert (indices(frames), decoder.bad_frames) == ([*range(20), *range(21, 30)], 1)


def test_a_time_that_starts_again_is_a_reboot():
    frames, _ = decode(timed([*range(1000, 1020), *range(10)]))
    assert [len(frame.counts) for frame in frames] == [20, 10]
    assert frames[0].boot_id != frames[1].boot_id


def test_without_times_a_broken_link_starts_afresh():
    before, decoder = decode([LINE])
    decoder.interrupt()
    assert decoder.feed(f"\n{LINE}\n".encode())[0].boot_id != before[0].boot_id


def test_a_flood_of_lines_makes_frames_within_the_limit():
    assert [len(frame.counts) for frame in decode([LINE] * (MAX_SAMPLES + 1))[0]] == [MAX_SAMPLES, 1]


@pytest.mark.parametrize(("lines", "rate_hz"), [(timed(range(8000), 1540), 1540), ([LINE] * 8000, 1600)])
def test_the_rate_comes_from_the_times_or_else_from_the_rig_file(lines, rate_hz):
    timeline, blocks = Ordering(helmet()), []
    for frame in decode(lines, 1500)[0]:
        blocks += timeline.push(frame, 50 + (frame.first_index + len(frame.counts)) / rate_hz)
    assert timeline.rate_hz == pytest.approx(rate_hz, rel=1e-4)
    assert timeline.problem is None
    assert [block.restart for block in blocks].count(True) == 1
    assert blocks[-1].start_time == pytest.approx(50 + blocks[-1].first_sample / rate_hz, abs=0.002)
    assert np.concatenate([block.samples for block in blocks])[:, 0, 1].tolist() == [-1.5 * G] * 8000


def test_times_in_milliseconds_are_named_as_a_problem():
    timeline = Ordering(helmet())
    for frame in decode(timed(range(8000), 1.6), 1500)[0]:
        timeline.push(frame, frame.first_index / 1600)
    assert "text lines in seconds" in timeline.problem


@pytest.mark.parametrize(("rate_hz", "stall_s", "named"), [(400, 0, True), (1800, 0, True), (1600, 1, False)])
def test_lines_without_times_that_keep_coming_at_another_rate_are_named(rate_hz, stall_s, named):
    timeline, problems = Ordering(helmet()), set()
    (frame,) = decode([LINE] * 40)[0]
    for index in range(0, 16 * rate_hz, 40):
        sent_s = index / rate_hz
        timeline.push(replace(frame, first_index=index), max(sent_s, 4.5 + stall_s) if sent_s > 4.5 else sent_s)
        problems.add(timeline.problem)
    assert [f"about {rate_hz} Hz" in problem for problem in problems - {None}] == [True] * named


NUMBERS = st.floats().map(repr) | st.integers(-5, 5).map(str) | st.sampled_from(["1e-400", "0." + "0" * 400, "1_0"])
LINES = NUMBERS.map(lambda time: f"{time},{LINE}") | st.lists(NUMBERS, min_size=11, max_size=14).map(",".join)


@given(st.lists(LINES | st.just(LINE) | st.binary().map(lambda data: data.decode("latin-1")), max_size=60))
def test_arbitrary_lines_give_only_frames_that_can_be_used(lines):
    timeline = Ordering(helmet())
    for frame in decode([*timed(range(10)), *lines], 97)[0]:
        assert np.abs(frame.counts).max() < 1e5
        assert pack(frame)
        assert all(np.isfinite(block.start_time) for block in timeline.push(frame, 1.0))
