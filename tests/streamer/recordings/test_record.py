"""`headstream record`, from each kind of live rig."""

import signal

import numpy as np
import pytest

from firmware_bridge.raw import read_raw
from firmware_bridge.wire.cobs_stream import encode_stream
from firmware_bridge.wire.emulator import BurstEmulator, Emulator
from firmware_bridge.wire.frames import Frame, encode_frame
from schemas.errors import InputError
from schemas.rig import Rig
from streamer.simulation import poses
from streamer.simulation.presets import helmet
from streamer.simulation.sensors import Sensors
from tests.support.bluez import Bluez
from tests.support.brokers import Listener, mosquitto
from tests.support.needs import program
from tests.support.processes import Command, wait_for, write_site
from tests.support.ptys import Cable

COUNTS = np.arange(64 * 12, dtype=np.int16).reshape(64, 4, 3)
FRAME = Frame(1, 0, 0, COUNTS)


def recorded(path):
    return [frame for _, frame in read_raw(path, "bench")]


def test_a_rig_recorded_over_serial_calibrates(tmp_path, headstream):
    rig = helmet().model_copy(update={"sample_rate_hz": 400})
    specimen, resting, device = poses.uncalibrated(rig, 1), poses.Poses(400, poses.spread_poses(1)), Emulator(rig)
    samples = Sensors(specimen, 1).read(resting.advance(round(resting.seconds * 400)))
    parts, out = np.array_split(samples, 200), tmp_path / "poses.mcap"
    with Cable(tmp_path) as cable:
        site = write_site(tmp_path, [{"id": "bench"} | cable.entry], rig)
        with Command("record", site, "--out", out) as record:
            cable.wait_connected()
            cable.write(b"".join(encode_stream(device.frame(part)) for part in parts))
            wait_for(lambda: out.exists() and len(recorded(out)) == len(parts), "the file, while it is being written")
            record.process.send_signal(signal.SIGINT)
            assert record.process.wait(60) == 0
            assert f"{len(samples):,} samples" in record.output
            assert "warning" not in record.output
    headstream("calibrate", out, "--rig", tmp_path / "rig.toml", "--out", tmp_path / "new.toml")
    found, true = (np.array([s.zero_g for s in each.sensors]) for each in (Rig.load(tmp_path / "new.toml"), specimen))
    assert np.abs(true).max() > 1
    assert found == pytest.approx(true, abs=0.03)


def test_text_over_ble_for_a_given_time_replaces_a_file(tmp_path):
    out = tmp_path / "out.mcap"
    out.write_text("an earlier recording")
    with Bluez(program("dbus-daemon")) as bluez:
        site = write_site(tmp_path, ["other", {"id": "bench", "format": "text"} | bluez.entry])
        with Command(
            "record", site, "--id", "bench", "--out", out, "--seconds", 0.3, "--force", env=bluez.env
        ) as record:
            bluez.wait_connected()
            bluez.write(b"\n" + b"0 0 -1.25 " * 4 + b"\n")
            assert record.process.wait(60) == 0
    assert recorded(out)[0].counts.tolist() == [[[0, 0, -1.25]] * 4]


def test_over_mqtt_with_bad_frames_counted(tmp_path):
    out = tmp_path / "out.mcap"
    with mosquitto(tmp_path) as broker, Listener(broker.port, []) as device:
        site = write_site(tmp_path, ["bench"], broker={"url": broker.url})
        with Command("record", site, "--out", out) as record:

            def heard():
                device.publish("headstream/rig/bench/raw", encode_frame(FRAME))
                return out.exists()

            wait_for(heard)
            device.publish("headstream/rig/bench/raw", b"noise")
            device.publish("headstream/rig/bench/raw", encode_frame(Frame(1, 128, 80_000, COUNTS)))
            wait_for(lambda: any(frame.first_index == 128 for frame in recorded(out)))
            assert record.stop() == 0
            assert "lost samples: 64; bad frames or lines: 1" in record.output
    assert np.array_equal(recorded(out)[0].counts, COUNTS)


def test_a_device_that_asks_for_receipts_gets_none_and_its_resends_count_once(tmp_path):
    device, out = BurstEmulator(helmet()), tmp_path / "hit.mcap"
    samples = np.zeros((1600, 4, 3))
    samples[800:816] = 500
    device.sample(samples)
    frames = list(iter(device.next_frame, None)) + device.kept
    with Cable(tmp_path) as cable:
        with Command("record", write_site(tmp_path, [{"id": "bench"} | cable.entry]), "--out", out) as record:
            cable.wait_connected()
            cable.write(b"".join(map(encode_stream, frames)))
            wait_for(lambda: out.exists() and len(recorded(out)) == len(frames))
            assert record.stop() == 0
            assert record.output.count("only `serve` gives") == 1
            assert "480 samples" in record.output
        assert cable.read() == b""
    assert list(map(encode_frame, recorded(out))) == list(map(encode_frame, frames))


@pytest.mark.parametrize(("plugged", "words"), [(False, "no such port"), (True, "no samples came")])
def test_a_rig_that_is_not_heard_leaves_the_old_file(tmp_path, headstream, monkeypatch, plugged, words):
    monkeypatch.setattr(f"streamer.recordings.record_one_rig.{'FIRST_SAMPLES_S' if plugged else 'FAULT_S'}", 0.1)
    out = tmp_path / "out.mcap"
    out.write_text("an earlier recording")
    with Cable(tmp_path) as cable, pytest.raises(InputError, match=words):
        site = write_site(tmp_path, [{"id": "bench"} | cable.entry])
        if not plugged:
            cable.unplug()
        headstream("record", site, "--out", out, "--force")
    assert out.read_text() == "an earlier recording"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--out new.mcap", "--id: a, b"),
        ("--id a --out new.csv", r"ends in \.mcap"),
        ("--id a --out old.mcap", "--force"),
        ("--id a --out absent/new.mcap", "no such folder"),
        ("--id a --out new.mcap --seconds 0", "more than 0"),
        ("--id a --out new.mcap --broker mqtt://127.0.0.1", "is serial"),
    ],
)
def test_bad_options(tmp_path, headstream, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.mcap").touch()
    site = write_site(tmp_path, [{"id": name, "source": "serial", "port": f"absent-{name}"} for name in "ab"])
    with pytest.raises(InputError, match=words):
        headstream("record", site, *options.split())
