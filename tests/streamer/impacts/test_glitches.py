import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.block import Block
from schemas.levels import Levels
from schemas.units import G
from streamer.impacts.cfc import design
from streamer.impacts.glitches import GlitchFilter
from streamer.pipeline import Pipeline
from streamer.simulation.match import Hit, Match
from streamer.simulation.presets import helmet, mouthguard, with_quiet_partners
from streamer.simulation.sensors import Faults, Sensors
from tests.support.pulses import through_pipeline
from tests.support.trials import nine_accelerometers

RIGS = {
    "helmet": helmet(),
    "mouthguard": mouthguard(),
    "mixed": with_quiet_partners(mouthguard()),
    "nine": nine_accelerometers(),
}
each_rig = pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
HIT = Hit(0.2, 60, 15, 0.012, (1, 2, 0.5), (1, -1, 1))


def read(rig, hits=(), seconds=0.45, **faults):
    truth = Match(rig.sample_rate_hz, 1, hits).advance(round(seconds * rig.sample_rate_hz))
    return Sensors(rig, 1, faults=Faults(**faults)).read(truth)


def peaks(impact):
    return impact.peak_linear_g, impact.peak_angular_accel_rad_s2, impact.peak_angular_velocity_rad_s


@each_rig
@pytest.mark.parametrize("sample", [0, 1, 300, -2, -1])
@pytest.mark.parametrize("axes", [0, slice(None)], ids=["one channel", "one sensor"])
def test_a_bad_reading_on_a_still_head_is_counted_and_is_no_impact(rig, sample, axes):
    readings = read(rig)
    readings[sample, 0, axes] = -199 * G
    found = through_pipeline(rig, readings)
    assert (found.glitches, found.impacts) == (1, [])
    assert found.samples.tolist() == list(range(len(readings)))


@each_rig
@pytest.mark.parametrize("into_hit_s", [-0.002, 0.003, 0.006, 0.01, 0.03])
def test_a_bad_reading_does_not_spoil_a_hit_and_is_flagged(rig, into_hit_s):
    readings = read(rig, [HIT])
    (sound,) = through_pipeline(rig, readings).impacts
    readings[round((HIT.time_s + into_hit_s) * rig.sample_rate_hz), 0, 2] = -150 * G
    (mended,) = through_pipeline(rig, readings).impacts
    assert peaks(mended) == pytest.approx(peaks(sound), rel=0.02)
    assert set(mended.flags) ^ set(sound.flags) == {"glitch"}


@each_rig
@pytest.mark.parametrize("faults", [{}, {"in_turn": True}, {"clock_error": 0.01}])
def test_sound_readings_are_untouched_even_where_they_clip(rig, faults):
    readings = read(rig, [Hit(0.1, 190, 35, 0.008), Hit(0.3, 15, 35, 0.008, axis=(1, 0, 1))], **faults)
    found = through_pipeline(rig, readings, cuts=range(0, len(readings), 7))
    assert found.glitches == 0
    assert np.array_equal(found.mended, readings)


@each_rig
def test_a_true_pulse_of_one_sample_is_spared_and_never_waits_whichever_way_it_acts(rig):
    random, quiet = np.random.default_rng(0), read(rig, seconds=0.01)[:8]
    # Among them are those that each sensor feels most beside the others.
    model = rig.rigid_model()
    pulses = [*random.standard_normal((100, 6)) * [1, 1, 1, 20, 20, 20], *np.linalg.pinv(model.reshape(-1, 6)).T]
    for pulse in filter(np.any, pulses):
        readings, glitch_filter = quiet.copy(), GlitchFilter(rig)
        readings[4] += model @ pulse * (120 * G / np.abs(model @ pulse).max())
        readings = readings.clip(-rig.clip_limits(), rig.clip_limits())
        for sample in range(len(readings)):
            block = Block(readings[sample : sample + 1], 1, sample, 0, 1e-3)
            assert glitch_filter.feed(block) == [(block, None)]


@pytest.mark.parametrize("rate_hz", [400, 1000, 3200, 20_000])
@pytest.mark.parametrize("samples", [2, 3])
def test_a_pulse_of_a_few_samples_is_spared_when_sensors_are_read_in_turn(rate_hz, samples):
    rig = helmet().model_copy(update={"sample_rate_hz": rate_hz})
    for start in np.arange(20, 21, 0.1):
        phase = (np.arange(40)[:, None] + [0, 0.25, 0.5, 0.75] - start) / samples
        readings = np.sin(np.pi * phase.clip(0, 1))[..., None] ** 2 * [150 * G, 0, 0]
        glitch_filter = GlitchFilter(rig)
        glitch_filter.feed(Block(readings, 1, 0, 0, 1 / rate_hz))
        assert glitch_filter.count == 0


def test_a_step_on_one_sensor_is_a_fault_for_the_estimator_and_waits_for_one_sample_only():
    readings, glitch_filter = read(helmet()), GlitchFilter(helmet())
    readings[100:, 1, 0] = 200 * G
    out = [glitch_filter.feed(Block(readings[n : n + 1], 1, n, 0, 1 / 1600)) for n in range(110)]
    assert [len(each) for each in out[99:]] == [1, 0, 1, 2, *[1] * 7]
    assert np.array_equal(np.concatenate([block.samples for each in out for block, _ in each]), readings[:110])


def test_an_alert_waits_one_sample_at_most_and_only_for_a_glitch():
    def raised_at(readings):
        pipeline = Pipeline("p07", "", helmet(), "fused", Levels())
        return next(n for n in range(len(readings)) if pipeline.feed(Block(readings[n : n + 1], 1, n, 0, 1 / 1600)))

    readings = read(helmet(), [Hit(0.2, 100)])
    (alert,) = through_pipeline(helmet(), readings).alerts
    soonest = alert.sample + design("CFC 180", 1600).reach
    assert raised_at(readings) == soonest
    readings[soonest, 3, 1] = 150 * G
    assert raised_at(readings) == soonest + 1


def test_whatever_an_absent_channel_holds_is_ignored():
    rig = nine_accelerometers()
    readings = read(rig)
    readings[:, ~rig.present()] = np.random.default_rng(0).normal(0, 500, (len(readings), 3))
    assert through_pipeline(rig, readings).glitches == 0
    readings[300, 0, 0] = 150 * G
    assert through_pipeline(rig, readings).glitches == 1


def test_a_sample_that_waits_is_not_judged_by_the_next_burst():
    readings, glitch_filter = read(helmet())[:50], GlitchFilter(helmet())
    readings[-1, 2, 1] = 90 * G
    glitch_filter.feed(Block(readings, 1, 0, 5.0, 0.001))
    burst = Block(np.full((5, 4, 3), 90 * G), 1, 5000, 10.0, 0.001, restart=True)
    (held, replaced), rest = glitch_filter.feed(burst)
    assert (held.first_sample, held.start_time, held.restart, replaced.tolist()) == (49, 5.049, False, [True])
    assert abs(held.samples[0, 2, 1]) < G
    assert rest == (burst, None)


@settings(max_examples=30)
@given(
    glitches=st.lists(st.tuples(st.integers(0, 719), st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=12),
    step=st.integers(1, 100),
)
def test_how_the_stream_is_cut_changes_nothing(glitches, step):
    readings = read(helmet(), [Hit(0.2, 100, 20)])
    for glitch in glitches:
        readings[glitch] = 120 * G
    whole = through_pipeline(helmet(), readings)
    cut = through_pipeline(helmet(), readings, [*range(0, 720, step), *(sample + 1 for sample, *_ in glitches)])
    assert cut.glitches == whole.glitches
    assert all(np.array_equal(getattr(cut, name), getattr(whole, name)) for name in ("samples", "mended", "omega"))
    assert [(each.id, each.flags, peaks(each)) for each in cut.impacts] == [
        (each.id, each.flags, peaks(each)) for each in whole.impacts
    ]


def test_a_clipped_quiet_partner_is_no_saturation_no_alert_and_no_glitch():
    found = through_pipeline(RIGS["mixed"], read(RIGS["mixed"], [Hit(0.2, 50, 10)]))
    (impact,) = found.impacts
    assert (found.alerts, found.glitches, "saturated" in impact.flags) == ([], 0, False)
    assert impact.peak_linear_g == pytest.approx(50, rel=0.03)


def test_bad_readings_of_two_sensors_in_successive_samples_are_both_replaced():
    rig = mouthguard()
    readings = read(rig)
    readings[300, 1, 2], readings[301, 3, 2] = 68 * G, 160 * G
    found = through_pipeline(rig, readings)
    assert (found.glitches, found.impacts) == (2, [])
