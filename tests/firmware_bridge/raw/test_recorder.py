"""Raw recordings: written, rotated, capped, damaged and read again."""

import logging
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader

from firmware_bridge.raw import RawRecorder, raw_rigs, read_raw
from firmware_bridge.raw.encoding import pack
from firmware_bridge.raw.writer import RawFile, RawFolder
from firmware_bridge.wire.frames import Frame, decode_frame, encode_frame
from schemas.errors import InputError
from tests.support.needs import ROOT
from tests.support.processes import wait_for


def frame(number, samples=128):
    return Frame(7, number, number, np.random.default_rng(number).integers(-32768, 32767, (samples, 4, 3), np.int16))


def numbers(paths, rig_id="a", warnings=None):
    warn = pytest.fail if warnings is None else warnings.append
    return [each.first_index for _, each in read_raw(paths, rig_id, warn=warn)]


def write_file(path, count=10):
    """A chunk for each frame."""
    file = RawFile(path)
    for number in range(count):
        file.add("a", number, *pack(frame(number, 8)))
        file.flush()
    file.finish()
    return path


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("firmware_bridge.raw.recorder.FLUSH_S", 0.01)
    monkeypatch.setattr("firmware_bridge.raw.recorder.RETRY_S", 0.01)


def test_frames_come_back_by_rig_and_any_mcap_reader_opens_them(tmp_path):
    recorder, in_g = RawRecorder(tmp_path / "raw", 1e8), Frame(1, 2, 0, np.full((3, 4, 3), 0.123456789))
    recorder.write("a", frame(1), 1.8e9)
    recorder.write("b", in_g, 1.8e9 + 1)
    recorder.write("a", frame(2, samples=0), 1.8e9 + 2)
    recorder.close()
    (path,) = (tmp_path / "raw").iterdir()
    assert [each.stat().st_mode & 0o777 for each in (path.parent, path)] == [0o700, 0o600]
    assert raw_rigs(path) == ["a", "b"]
    assert [(at, len(each.counts)) for at, each in read_raw(path, "a")] == [(1.8e9, 128), (1.8e9 + 2, 0)]
    assert np.array_equal(next(read_raw(path, "b"))[1].counts, in_g.counts)
    with path.open("rb") as stream:
        _, channel, message = next(make_reader(stream, validate_crcs=True).iter_messages())
    assert (channel.topic, channel.message_encoding) == ("headstream/rig/a/raw", "headstream.frame.v1")
    assert np.array_equal(decode_frame(message.data).counts, frame(1).counts)


def test_files_rotate_under_the_cap_across_restarts_and_spare_other_files(tmp_path):
    cap, keepsake = 1_000_000, write_file(tmp_path / "final.mcap")
    for start in (0, 500):
        folder = RawFolder(tmp_path, cap)
        for first in range(start, start + 500, 25):
            folder.write([("b", number, *pack(frame(number))) for number in range(first, first + 25)])
            assert sum(path.stat().st_size for path in tmp_path.glob("headstream-*")) <= cap
        folder.finish()
    kept = numbers(tmp_path, "b")
    assert kept == list(range(kept[0], 1000))
    assert len(kept) * 3096 > 0.7 * cap
    assert numbers(keepsake) == list(range(10))


def test_files_rotate_by_age_and_when_deleted(tmp_path, monkeypatch):
    folder = RawFolder(tmp_path, 10**8)
    folder.write([("a", 0, *pack(frame(0)))])
    next(tmp_path.iterdir()).unlink()
    folder.write([("a", 1, *pack(frame(1)))])
    monkeypatch.setattr("firmware_bridge.raw.writer._LONGEST_FILE_S", 0)
    folder.write([("a", 2, *pack(frame(2)))])
    folder.finish()
    assert [numbers(path) for path in sorted(tmp_path.iterdir())] == [[1], [2]]


RECORD_AND_DIE = """
import os, pathlib, sys, time, numpy
from firmware_bridge.raw import RawRecorder
from firmware_bridge.wire.frames import Frame
recorder = RawRecorder(pathlib.Path(sys.argv[1]), 1e8)
for number in range(40):
    recorder.write("a", Frame(7, number, number, numpy.ones((128, 4, 3), "i2")), time.time())
    time.sleep(0.04)
os.kill(os.getpid(), 9)
"""


def test_after_kill_9_all_but_the_last_second_is_there(tmp_path):
    assert subprocess.run([sys.executable, "-c", RECORD_AND_DIE, tmp_path], cwd=ROOT).returncode == -signal.SIGKILL
    assert raw_rigs(tmp_path) == ["a"]
    kept = numbers(tmp_path)
    assert kept == list(range(len(kept)))
    assert len(kept) >= 40 - 25


def test_a_file_cut_anywhere_gives_what_came_before(tmp_path):
    data, cut, counts = write_file(tmp_path / "whole.mcap", 3).read_bytes(), tmp_path / "cut.mcap", []
    for size in range(len(data)):
        with cut.open("ab") as growing:
            growing.write(data[size - 1 : size])
        found = numbers(cut)
        assert found == list(range(len(found)))
        assert not found or raw_rigs(cut) == ["a"]
        counts.append(len(found))
    assert counts == sorted(counts)
    assert set(counts) == {0, 1, 2, 3}


def test_a_damaged_chunk_is_skipped_with_a_warning(tmp_path):
    path, warnings = write_file(tmp_path / "one.mcap"), []
    path.write_bytes(path.read_bytes().replace(frame(4, 8).counts.tobytes()[20:40], bytes(20)))
    assert numbers(path, warnings=warnings) == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert len(warnings) == 1


@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=12)), min_size=1, max_size=5))
def test_no_damage_crashes_the_reader_or_alters_a_frame(tmp_path_factory, patches):
    path = write_file(tmp_path_factory.mktemp("damage") / "one.mcap")
    data = bytearray(path.read_bytes())
    for fraction, patch in patches:
        at = int(fraction * len(data))
        data[at : at + len(patch)] = patch
    path.write_bytes(data)
    with suppress(InputError):
        raw_rigs(path)
        for _, found in read_raw(path, "a", warn=lambda _: None):
            assert np.array_equal(found.counts, frame(found.first_index, 8).counts)


def test_what_is_not_a_recording_is_refused(tmp_path):
    (tmp_path / "table.csv").write_text("time,x,y,z\n")
    for path, words in ((tmp_path, "no .mcap file"), (tmp_path / "x", "no such"), (tmp_path / "table.csv", "not an")):
        with pytest.raises(InputError, match=words):
            numbers(path)
    file = RawFile(tmp_path / "later.mcap")
    file.add("a", 0, "headstream.frame.v3", b"")
    file.finish()
    with pytest.raises(InputError, match="upgrade"):
        numbers(file.path)


def test_a_folder_that_cannot_be_written_is_reported_once_and_tried_again(tmp_path, quick, caplog):
    (tmp_path / "raw").write_text("in the way")
    recorder = RawRecorder(tmp_path / "raw", 1e8)
    for number in range(3):
        recorder.write("a", frame(number), 0)
        wait_for(lambda: not recorder.queued_bytes)
    assert "cannot be saved" in recorder.problem
    assert recorder.dropped_frames == 3
    (tmp_path / "raw").unlink()
    wait_for(lambda: recorder.write("a", frame(9), 0) or recorder.problem is None)
    recorder.close()
    assert set(numbers(tmp_path / "raw")) == {9}
    assert [record.levelno for record in caplog.records].count(logging.WARNING) == 1


def test_an_owner_that_is_always_busy_cannot_hold_the_recorder_back(tmp_path):
    pauses = []
    recorder = RawRecorder(tmp_path, 1e8, pause=lambda: pauses.append(time.sleep(0.05)))
    for number in range(800):
        recorder.write("a", frame(number, 1), 0)
    recorder.close()
    assert numbers(tmp_path) == list(range(800))
    assert 0 < len(pauses) < 30


def test_a_disk_that_hangs_costs_bounded_memory_and_no_wait(tmp_path, quick, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(RawFolder, "write", lambda *_: released.wait())
    monkeypatch.setattr("firmware_bridge.raw.recorder.MAX_QUEUED_BYTES", 100_000)
    recorder = RawRecorder(tmp_path, 1e8)
    for _ in range(200):
        recorder.write("a", frame(1), 0)
    assert recorder.queued_bytes < 104_000
    assert recorder.dropped_frames > 160
    assert "cannot keep up" in recorder.problem
    released.set()
    recorder.close()


@pytest.mark.parametrize("with_payload", [False, True])
def test_frames_of_both_versions_come_back_whole(tmp_path, with_payload):
    frames = [frame(1), Frame(7, 2, 3, frame(2).counts, 2, True, False, 81, 36.55), frame(3)]
    recorder = RawRecorder(tmp_path, 1e8)
    for each in frames:
        recorder.write("a", each, 1.8e9, encode_frame(each) if with_payload else None)
    recorder.close()
    assert [encode_frame(each) for _, each in read_raw(tmp_path, "a")] == [encode_frame(each) for each in frames]
