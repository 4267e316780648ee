"""Which frames wait for each other, and what becomes of them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.raw import RawRecorder, read_raw
from firmware_bridge.wire.frames import MAX_SAMPLES, Frame, decode_frame, encode_frame
from schemas.units import G
from streamer.service.rigs.gatherer import MAX_RUNS, MAX_UNCONFIRMED, Gatherer
from streamer.service.rigs.problems import Problems
from streamer.service.rigs.reception import Reception
from streamer.simulation.presets import helmet

RIG = helmet()
LOUD = round(5 / RIG.g_per_count)


def stream(count=20, size=64, first=0, **keys):
    noise = np.random.default_rng(1).integers(-9, 9, (count, size, 4, 3), np.int16)
    return [Frame(7, (first + n * size) % 2**32, n * size * 625, noise[n], **keys) for n in range(count)]


def gatherer(phase=0.0, rig=RIG):
    made = Gatherer(rig, phase)
    made.set_loud(4 * G)
    made.set_pace(1 / 1600, 0.2)
    return made


class Bench:
    """Takes what is due after each payload, as the scheduler would."""

    def __init__(self, phase=0.0, recorder=None):
        self.gatherer, self.taken = gatherer(phase), []
        timeline = SimpleNamespace(epoch_s=1.8e9)
        self.reception = Reception("a", self.gatherer, timeline, Problems("a"), recorder, self._take, lambda _: None)

    def _take(self, frame, _arrival_s, _reply, confirm):
        self.taken.append(frame)
        if confirm:
            confirm()
        return True

    def send(self, frames, confirm=None):
        """Returns the lengths of all that has been taken."""
        for frame in frames:
            self.reception.take_payload(frame if isinstance(frame, bytes) else encode_frame(frame), confirm)
            self.reception.take_gathered(open_too=False)
        return [len(frame.counts) // 64 for frame in self.taken]


@pytest.mark.parametrize("keys", [{}, {"version": 2, "worn": True, "temperature_c": 36.5}])
def test_a_quiet_stream_is_taken_in_runs_with_every_sample_and_recorded_frame_by_frame(tmp_path, keys):
    bench, frames = Bench(recorder=(recorder := RawRecorder(tmp_path, 1e8))), stream(**keys)
    assert bench.send(frames) == [1, 4, 5, 5, 5]
    recorder.close()
    assert np.array_equal(*(np.concatenate([each.counts for each in side]) for side in (bench.taken, frames)))
    assert [(each.first_index, each.clock_us, each.worn) for each in bench.taken[2:3]] == [
        (320, 200_000, frames[0].worn)
    ]
    assert [encode_frame(frame) for _, frame in read_raw(tmp_path, "a")] == list(map(encode_frame, frames))
    assert bench.reception.frames == 20


def test_the_runs_of_different_rigs_end_at_different_frames():
    assert sorted(Bench(phase / 5 + 0.1).send(stream(6))[1] for phase in range(5)) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("reading", [LOUD, -LOUD])
def test_a_loud_reading_on_any_channel_ends_the_wait_at_once_and_so_does_the_next_frame(reading):
    for channel in range(12):
        frames, waiting = stream(8), gatherer()
        frames[6].counts[63].flat[channel] = reading
        due = []
        for frame in frames:
            assert waiting.add(encode_frame(frame), 0.0, None)
            due += [(waiting.loud, len(run)) for run in waiting.runs]
            waiting.take(open_too=False)
        assert due == [(False, 1), (False, 4), (True, 2), (False, 1)]


@pytest.mark.parametrize(("rate_hz", "lengths"), [(3200, [16, 16, 8]), (1600, [8] * 5)])
def test_a_run_that_nobody_has_come_for_grows_to_the_longest_frame_but_never_to_a_stall(rate_hz, lengths):
    waiting = gatherer()
    waiting.set_pace(1 / rate_hz, 0.2)
    for frame in stream(40):
        assert waiting.add(encode_frame(replace(frame, clock_us=frame.clock_us * 1600 // rate_hz)), 0.0, None)
    assert [len(run) for run in waiting.take(open_too=True)] == lengths


def test_rubbish_on_a_channel_that_does_not_exist_is_not_loud():
    sensors = [*RIG.sensors[:3], RIG.sensors[3].model_copy(update={"channels": "xy"})]
    waiting, (frame,) = gatherer(rig=RIG.model_copy(update={"sensors": sensors})), stream(1)
    frame.counts[:, 3, 2] = 32_767
    assert waiting.add(encode_frame(frame), 0.0, None)
    assert not waiting.loud


@pytest.mark.parametrize(
    "change",
    [
        {"boot_id": 8},
        {"first_index": 7 * 64 + 1},
        {"clock_us": 7 * 40_000 + 3000},
        {"worn": False},
        {"wants_receipt": True},
    ],
)
def test_a_frame_that_differs_from_its_neighbours_is_not_joined_to_them(change):
    frames = stream(10, version=2, worn=True)
    frames[7] = replace(frames[7], **change)
    bench = Bench()
    assert bench.send(frames) == [1, 4, 2, 1, 1, 1]
    assert encode_frame(bench.taken[3]) == encode_frame(frames[7])


def test_a_damaged_frame_costs_only_itself():
    payloads = [encode_frame(frame) for frame in stream(10)]
    payloads[7] = payloads[7][:-1] + bytes([payloads[7][-1] ^ 1])
    bench = Bench()
    assert bench.send(payloads) == [1, 4, 1, 1, 1, 1]
    assert (bench.reception.frames, bench.reception.bad_frames) == (9, 1)


def test_few_frames_wait_unconfirmed_however_short_they_are():
    bench, confirmed = Bench(), []
    for sent, frame in enumerate(stream(200, size=2), 1):
        bench.send([frame], lambda: confirmed.append(True))
        assert sent - len(confirmed) < MAX_UNCONFIRMED


def test_what_waits_is_bounded_if_nobody_comes_for_it():
    waiting = gatherer()
    taken = [waiting.add(encode_frame(frame), 0.0, None) for frame in stream(200)]
    assert (len(waiting.runs), taken[-1]) == (MAX_RUNS, False)


@pytest.mark.parametrize("size", [1, 33, 384, 385, MAX_SAMPLES])
def test_a_run_can_be_saved_as_a_frame_also_where_the_index_wraps(size):
    bench, frames = Bench(0.3), stream(3000 // size, size, first=2**32 - 1500)
    bench.gatherer.set_pace(1 / 1600, 10.0)
    bench.send(frames)
    bench.reception.take_gathered()
    assert sum(len(decode_frame(encode_frame(each)).counts) for each in bench.taken) == len(frames) * size


@given(st.integers(0, 1559), st.binary(max_size=30), st.integers(0, 1560))
def test_a_mangled_payload_is_refused_or_whole_and_its_neighbours_are_taken(at, patch, length):
    payloads = [encode_frame(frame) for frame in stream(5)]
    sound = payloads[2]
    payloads[2] = (sound[:at] + patch + sound[at + len(patch) :])[: max(length, at)]
    bench = Bench()
    bench.send(payloads)
    bench.reception.take_gathered()
    assert sum(bench.send([])) == 5 - bench.reception.bad_frames == 4 + (payloads[2] == sound)
