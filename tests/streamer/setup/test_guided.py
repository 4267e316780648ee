"""The verdicts of the guided check. tests/project/test_getting_started.py runs it on a serial port."""

import pytest

from firmware_bridge.block import Block
from streamer.setup.guided import STEPS, GuidedCheck, Outcome
from streamer.simulation.presets import helmet, mouthguard
from streamer.simulation.sensors import Sensors
from tests.support.miswiring import following, reversed_axis
from tests.support.trials import nine_accelerometers


def verdict(rig, spoil=lambda samples: samples, vigour=1.0, steps=STEPS):
    check, sensors = GuidedCheck(rig), Sensors(rig, 4, placement_mm=1)
    for step in steps:
        check.begin()
        samples = spoil(sensors.read(following(step, rig.sample_rate_hz, vigour)))
        check.feed(Block(samples, 1, 0, 0.0, 1 / rig.sample_rate_hz))
        check.take(step)
    return check.verdict()


@pytest.mark.parametrize("preset", [helmet, mouthguard, nine_accelerometers])
def test_a_sound_rig_passes(preset):
    outcome, text = verdict(preset())
    assert outcome is Outcome.SOUND, text


@pytest.mark.parametrize("preset", [helmet, mouthguard])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda samples: samples[:, [1, 0, 2, 3]], "sensors 1 and 2 seem swapped"),
        (lambda samples: samples[:, [1, 0, 3, 2]], "in the order 2, 1, 4, 3"),
        (lambda samples: reversed_axis(samples, 3, 1), "y of sensor 4 seems reversed"),
        (lambda samples: samples * [1, -1, -1], "set axes = [[1, 0, 0], [0, -1, 0], [0, 0, -1]] for every sensor"),
    ],
)
def test_known_poses_settle_what_play_leaves_open(preset, spoil, words):
    outcome, text = verdict(preset(), spoil)
    assert outcome is Outcome.MISTAKE, text
    assert words in text
    assert "cannot tell" not in text


@pytest.mark.parametrize("options", [{"vigour": 0.03}, {"steps": STEPS[:3]}, {"steps": STEPS[3:]}, {"steps": ()}])
def test_too_little_evidence_is_no_pass(options):
    outcome, text = verdict(helmet(), **options)
    assert outcome is Outcome.UNDECIDED, text
