"""The C device library: what it keeps, sends and forgets, and that the emulator does just the same."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.wire.cobs_stream import StreamDecoder, encode_stream_receipt
from firmware_bridge.wire.emulator import BurstConfig, BurstEmulator, DeviceStatus, Emulator
from firmware_bridge.wire.frames import encode_frame
from firmware_bridge.wire.receipts import Receipt, decode_receipt
from schemas.levels import Levels
from schemas.messages import Alert
from schemas.units import G
from streamer.pipeline import Pipeline
from streamer.simulation import presets
from streamer.simulation.match import Hit, Match
from streamer.simulation.sensors import Sensors
from tests.support.c_device import DEVICE, CDevice
from tests.support.ordering import Ordering

VECTORS = json.loads((DEVICE / "bursts/vectors.json").read_text())
RIG = presets.helmet()
FRAME = 32
BURST = 15
"""Frames: 4 before a loud one, and 10 after it."""


def rest(seconds, sensors=4):
    return np.tile([0, 0, -G], (round(seconds * RIG.sample_rate_hz), sensors, 1))


def knock(g, sensors=slice(None)):
    """A second, whose sixth frame is loud."""
    samples = rest(1)
    samples[5 * FRAME + 3 : 5 * FRAME + 19, sensors, 0] = g * G
    return samples


def sent(device):
    return list(iter(device.next_frame, None))


def with_samples(frames):
    return [frame for frame in frames if len(frame.counts)]


def hits_in(frames):
    peaks = (round(frame.counts[:, 0, 0].max() * RIG.g_per_count) for frame in with_samples(frames))
    return [peak for peak in peaks if peak]


def small(slot_count):
    return CDevice(RIG, 7, BurstConfig.of(RIG, slot_count=slot_count))


@pytest.mark.parametrize("scenario", VECTORS["scenarios"], ids=lambda scenario: scenario["name"])
@pytest.mark.parametrize("kind", [CDevice, BurstEmulator])
def test_conformance(kind, scenario):
    config = BurstConfig(**VECTORS["config"])
    device = kind(RIG.model_copy(update={"sample_rate_hz": config.sample_rate_hz}), VECTORS["boot_id"], config)
    for step in scenario["steps"]:
        match step:
            case {"sample": counts, "times": times}:
                device.sample(np.tile(np.reshape(counts, (4, 3)) * RIG.count_sizes(), (times, 1, 1)))
            case {"receipt": receipt}:
                device.take_receipt(decode_receipt(bytes.fromhex(receipt)))
            case {"link_up": _}:
                device.link_up()
            case {"reboot": boot_id}:
                device.reboot(boot_id)
            case _:
                assert [encode_frame(frame).hex() for frame in sent(device)] == step["sends"]


def test_at_rest_there_is_only_a_heartbeat_each_second_whatever_the_sensors_offsets():
    device, frames = CDevice(RIG, 7), []
    device.status = DeviceStatus(worn=True, battery_percent=81, temperature_c=36.5)
    for step in range(600):
        device.sample(rest(0.1) + step / 600 * 30 * G)
        frames += sent(device)
    assert [frame.clock_us for frame in frames] == list(range(100_000, 60_000_000, 1_000_000))
    told = {
        (len(each.counts), each.wants_receipt, each.worn, each.battery_percent, each.temperature_c) for each in frames
    }
    assert told == {(0, False, True, 81, 36.5)}


def test_a_burst_is_sent_again_unchanged_and_ever_more_slowly_until_its_receipt():
    device, times = CDevice(RIG, 7), {}
    device.sample(knock(50))
    for second in range(1, 25):
        for frame in with_samples(sent(device)):
            times.setdefault(encode_frame(frame), []).append(second)
        device.status = DeviceStatus(battery_percent=100 - second)
        device.sample(rest(1))
    assert list(times.values()) == [[1, 3, 7, 15, 23]] * BURST
    device.link_up()
    heartbeat, *burst = sent(device)
    assert not len(heartbeat.counts)
    assert [(frame.first_index, frame.wants_receipt) for frame in burst] == [(FRAME * n, True) for n in range(1, 16)]
    device.take_receipt(Receipt(7, FRAME, BURST * FRAME))
    device.sample(rest(10))
    assert not with_samples(sent(device))


@pytest.mark.parametrize(
    ("receipt", "forgotten"),
    [
        (Receipt(7, 2**32 - FRAME, FRAME), [2**32 - FRAME]),
        (Receipt(7, 2**32 - FRAME - 1, 3 * FRAME), [2**32 - FRAME, 0]),
        (Receipt(7, 1, FRAME), []),
        (Receipt(7, 0, FRAME - 1), []),
        (Receipt(7, 0, 0), []),
        (Receipt(8, 0, 65535), []),
    ],
)
@pytest.mark.parametrize("kind", [CDevice, BurstEmulator])
def test_a_frame_is_forgotten_only_if_a_receipt_covers_all_of_it(kind, receipt, forgotten):
    device = kind(RIG, 7)
    device.skip(2**32 - 5 * FRAME)
    device.sample(knock(50))
    before = {frame.first_index for frame in device.kept}
    device.take_receipt(receipt)
    assert before - {frame.first_index for frame in device.kept} == set(forgotten)


def test_a_clock_that_wraps_holds_nothing_up():
    device = CDevice(RIG, 7)
    device.set_clock(2**32 / 1e6 - 1)
    device.sample(knock(50))
    assert len(sent(device)) == 1 + BURST
    device.set_clock(0)
    assert len(sent(device)) == 1 + BURST
    assert not sent(device)


def test_over_a_byte_stream_with_noise_in_it():
    device = CDevice(RIG, 7)
    device.sample(knock(50))
    frames = with_samples(StreamDecoder().feed(b"".join(iter(lambda: device.next_bytes(stream=True), b""))))
    assert len(frames) == BURST
    for number, frame in enumerate(frames):
        assert device.kept_frames == BURST - number
        for byte in b"AT\r\n\0\x11"[: number % 7] + encode_stream_receipt(Receipt.of(frame)):
            device.take_bytes(bytes([byte]), stream=True)
    assert not device.kept_frames


def test_when_the_memory_is_full_the_hardest_hits_stay_whole_and_go_first():
    device = small(4 * BURST + 5)
    for g in (30, 90, 20, 150, 25, 60, 15, 100, 40):
        device.sample(knock(g))
    frames = with_samples(sent(device))
    assert hits_in(frames) == [150, 100, 90, 40]
    assert (len(frames), device.dropped_frames) == (4 * BURST, 5 * BURST)


def test_a_new_hit_is_sent_though_the_memory_is_full_of_harder_ones():
    device = small(3 * BURST)
    for g in (150, 160, 170, 180):
        device.sample(knock(g))
        sent(device)
    frames = []
    for block in np.split(knock(80), 50):
        device.sample(block)
        frames += sent(device)
    assert len([frame for frame in with_samples(frames) if frame.clock_us >= 4_000_000]) == BURST


@pytest.mark.parametrize(
    ("nuisance", "worn"),
    [
        pytest.param(np.tile(knock(190, sensors=2), (9, 1, 1)), True, id="a faulty sensor"),
        pytest.param(np.tile(knock(190), (9, 1, 1)), False, id="knocks in a kit bag"),
        pytest.param(rest(9) + 30 * G * np.sin(np.arange(14400) / 5)[:, None, None], True, id="endless shaking"),
    ],
)
def test_what_is_no_hit_pushes_none_out(nuisance, worn):
    device = small(3 * BURST)
    device.sample(knock(80))
    device.status = DeviceStatus(worn=worn)
    device.sample(nuisance)
    assert device.dropped_frames
    assert len([frame for frame in device.kept if frame.clock_us < 1_000_000]) == BURST


def test_kept_frames_outlive_a_reboot_unless_the_memory_was_damaged():
    device = CDevice(RIG, 7)
    device.sample(knock(50))
    burst = with_samples(sent(device))
    device.take_receipt(Receipt.of(burst[0]))
    device.counts[device.counts[:, 4, 0, 0] == round(50 / RIG.g_per_count), -1, -1, -1] ^= 1
    device.reboot(8)
    heartbeat, *again = sent(device)
    assert (heartbeat.boot_id, heartbeat.clock_us) == (8, 0)
    assert list(map(encode_frame, again)) == list(map(encode_frame, burst[1:4] + burst[5:]))
    device.reboot(9, memory_survives=False)
    assert not device.kept_frames


@pytest.mark.parametrize(
    "change",
    [
        {"slot_count": 39},
        {"frame_samples": 15},
        {"frame_samples": 1025},
        {"sample_rate_hz": 0},
        {"micro_g_per_count": (49_000, 49_000, 49_000, 0)},
        {"micro_g_per_count": (49_000,) * 9},
        {"trigger_milli_g": 1_000_001},
    ],
    ids=str,
)
def test_a_configuration_past_the_limits_is_refused(change):
    config = BurstConfig.of(RIG, slot_count=40)
    CDevice(RIG, 7, config)
    with pytest.raises(ValueError, match="refuses"):
        CDevice(RIG, 7, replace(config, **change))


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1), frame_s=st.sampled_from([0.01, 0.02, 0.033, 0.25]), mixed=st.booleans())
def test_the_emulator_does_just_what_the_library_does(seed, frame_s, mixed):
    rig, random = presets.with_quiet_partners(RIG) if mixed else RIG, np.random.default_rng(seed)
    config = BurstConfig.of(rig, frame_s, slot_count=4 * math.ceil(0.2 / frame_s) + seed % 20)
    devices, heard = [kind(rig, seed, config) for kind in (CDevice, BurstEmulator)], []

    def both(method, *arguments, **options):
        return [getattr(device, method)(*arguments, **options) for device in devices]

    for step in range(40):
        samples = rest(random.uniform(0, 0.3), len(rig.sensors))
        samples += random.normal(0, 0.3 * G, samples.shape)
        if random.random() < 0.4:
            first = random.integers(len(samples) + 1)
            samples[first : first + 12] += random.normal(0, random.choice([2, 10, 80, 2000]) * G, samples.shape[1:])
        both("sample", samples, 1 / 1543)
        match random.integers(24):
            case 0:
                both("link_up")
            case 1:
                both("reboot", step, memory_survives=step % 4 > 0)
            case 2 | 3:
                both("skip", int(random.integers(9000)))
            case 4 | 5:
                devices[0].status = devices[1].status = DeviceStatus([None, False, True][step % 3], step, -step / 4)
            case 6 | 7 | 8 | 9 if heard:
                receipt = Receipt.of(random.choice(heard[-30:]))
                both("take_receipt", replace(receipt, samples=int(random.integers(600))))
        for _ in range(random.integers(12)):
            frames = both("next_frame")
            assert len({frame and encode_frame(frame) for frame in frames}) == 1
            heard += filter(None, frames[:1])
        assert (devices[0].kept_frames, devices[0].dropped_frames) == (len(devices[1].kept), devices[1].dropped_frames)
    assert len({frozenset(map(encode_frame, device.kept)) for device in devices}) == 1


def detections(rig, frames):
    timeline, pipeline = Ordering(rig), Pipeline("p1", "No. 1", rig, "fused", Levels())
    blocks = [block for arrival_s, frame in frames for block in timeline.push(frame, arrival_s)]
    found = [each for block in blocks + timeline.poll(math.inf) for each in pipeline.feed(block)]
    found += pipeline.flush()
    return sorted((each.measure() for each in found if not isinstance(each, Alert)), key=lambda impact: impact.time)


HITS = {
    "one": [Hit(1.5, 90, 25)],
    "slow to rise": [Hit(1.5, 80, 10, duration_s=0.08)],
    **{f"a second after {ms} ms": [Hit(1.5, 20, 5), Hit(1.5 + ms / 1000, 90, 25)] for ms in (140, 190, 230, 290, 330)},
}


@pytest.mark.parametrize("stored", [False, True], ids=["live", "stored"])
@pytest.mark.parametrize("hits", HITS.values(), ids=HITS)
@pytest.mark.parametrize("rig", [presets.helmet(), presets.mouthguard()], ids=["helmet", "mouthguard"])
def test_the_service_finds_in_the_bursts_the_whole_impacts_that_it_finds_in_a_stream(rig, hits, stored):
    samples = Sensors(rig, 1).read(Match(rig.sample_rate_hz, 1, hits).advance(round(3 * rig.sample_rate_hz)))
    streaming, device, stream, bursts = Emulator(rig, 7), CDevice(rig, 7), [], []
    for block in np.split(samples, 150):
        stream.append((device.clock_s + 0.02, streaming.frame(block)))
        device.sample(block)
        if not (stored and 1.2 < device.clock_s < 2.9):
            bursts += [(device.clock_s, frame) for frame in sent(device)]
    assert sum(len(frame.counts) for _, frame in bursts) < len(samples) / 3
    expected, found = detections(rig, stream), detections(rig, bursts)
    assert len(found) == len(expected)
    assert sum(impact.alert for impact in found) == 1
    for impact, whole in zip(found, expected, strict=True):
        assert not {"truncated", "gap"} & set(impact.flags)
        assert impact.time == pytest.approx(whole.time, abs=0.005)
        assert impact.peak_linear_g == pytest.approx(whole.peak_linear_g, rel=0.03)
        assert impact.peak_angular_accel_rad_s2 == pytest.approx(whole.peak_angular_accel_rad_s2, rel=0.03, abs=50)


def test_a_pure_turn_at_the_alert_level_triggers_a_mouthguard_whatever_its_axis():
    rig = presets.mouthguard()
    arms = rig.positions() - rig.positions().mean(axis=0)
    for axis in np.random.default_rng(0).normal(size=(200, 3)):
        device, alpha = CDevice(rig, 7), Levels().angular_accel_rad_s2 * axis / np.linalg.norm(axis)
        device.sample(np.tile(np.cross(alpha, arms), (64, 1, 1)))
        assert device.kept_frames
