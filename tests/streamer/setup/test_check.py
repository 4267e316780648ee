import math

import numpy as np
import pytest
from scipy.signal import butter, filtfilt

from schemas.rig import Rig, Sensor
from schemas.units import G
from streamer.setup.check import check_file
from streamer.setup.resolution import Resolution
from streamer.setup.rig_file import write_rig
from streamer.simulation.match import Match
from streamer.simulation.presets import mouthguard
from streamer.simulation.sensors import Sensors
from tests.support.trials import nine_accelerometers


def rig_at(*positions, **keys):
    return Rig(sample_rate_hz=3200, sensors=tuple(Sensor(position_mm=each) for each in positions), **keys)


FLAT = rig_at((25, 0, 0), (-25, 0, 0), (0, 25, 0), (0, -25, 0))
SERIAL = 'source = "serial"\nport = "COM3"\n'


def review(tmp_path, top="", entry="", rig=None):
    write_rig(rig or mouthguard(), tmp_path / "rig.toml")
    (tmp_path / "site.toml").write_text(f'{top}\n[[rigs]]\nid = "a"\nfile = "rig.toml"\n{entry}')
    result = check_file(tmp_path / "site.toml")
    return result.mistakes, result.warnings


def test_a_sound_site_draws_no_remark(tmp_path):
    assert review(tmp_path, entry=SERIAL, rig=FLAT) == ([], [])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"entry": f"{SERIAL}baud = 460800"}, "rigs[1].baud: 460800 baud is too low"),
        ({"entry": f'{SERIAL}format = "text"'}, "as text; use 3000000"),
        ({"top": 'method = "sqrt-ao"', "rig": FLAT}, "line 1: method: the sensors of rig.toml lie in one plane"),
        ({"top": '[broker]\npassword_env = "NOT_SET_HERE"'}, "broker.password_env: NOT_SET_HERE is not set"),
        ({"top": '[broker]\npassword_env = "hunter2"'}, "password_env: the variable that it names is not set"),
        ({"top": '[dashboard]\ncert_file = "a.pem"\nkey_file = "rig.toml"'}, "cert_file: there is no readable file"),
        ({"top": 'method = "ao"', "rig": nine_accelerometers()}, "needs all three axes"),
        ({"top": "[metrics]\nport = 8080"}, "metrics.port: 8080 is also dashboard.port"),
        ({"top": 'data_dir = "rig.toml"'}, "is a file"),
        ({"entry": '[[rigs]]\nid = "b"\nfile = "rigg.toml"'}, "did you mean rig.toml?"),
        ({"entry": '[[rigs]]\nid = "b"\nfile = "site.toml"'}, "not a rig file"),
    ],
)
def test_mistakes_in_a_site(tmp_path, changes, words):
    (mistake,), _ = review(tmp_path, **changes)
    assert words in mistake


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"entry": "alerts = { linear_g = 8 }"}, "rigs[1].alerts.linear_g: trigger_g (10) is above linear_g (8)"),
        ({"top": '[[users]]\nname = "b"\nrole = "device"\npassword = "x"'}, "'b' matches no rig"),
        ({"top": "[alerts]\ntrigger_rad_s2 = 50"}, "will pass this at rest"),
        ({"rig": FLAT.model_copy(update={"range_g": 16})}, "clip at 16 g"),
        ({"rig": FLAT.model_copy(update={"sample_rate_hz": 400})}, "will read too low"),
        ({"rig": FLAT.model_copy(update={"g_per_count": 0.001})}, "reach only 32.77 g"),
        ({"rig": FLAT.model_copy(update={"centre_of_gravity_mm": (0.06, 0, 0)})}, "seems to be in metres"),
        ({"rig": rig_at((10, 0, 0), (-10, 0, 0), (0, 9, 2), (0, -9, 2))}, "in millimetres"),
    ],
)
def test_warnings_about_a_site(tmp_path, changes, words):
    mistakes, (warning,) = review(tmp_path, **changes)
    assert not mistakes
    assert words in warning


def test_one_run_lists_the_mistakes_of_the_site_and_of_its_rigs(tmp_path):
    (tmp_path / "bad.toml").write_text("sample_rate_hz = 0\n")
    mistakes, _ = review(tmp_path, entry=f'{SERIAL}baud = 9600\n[[rigs]]\nid = "b"\nfile = "bad.toml"')
    assert [mistake.split(": ")[1] for mistake in mistakes] == ["rigs[1].baud", "sample_rate_hz", "sensors"]


def test_resolution_of_a_cross_is_as_worked_by_hand():
    resolution = Resolution.of(FLAT.model_copy(update={"noise_g_per_root_hz": 0, "g_per_count": 1e-9}))
    inertia = np.array([2, 2, 4]) * 0.025**2
    np.testing.assert_allclose(resolution.false_rad_s2_per_100_g, 0.3 * G / np.sqrt(inertia))
    np.testing.assert_allclose(resolution.smallest_spin_rad_s, np.sqrt(0.05 * G / np.sqrt(inertia)))
    assert resolution.flat


def test_the_stated_noise_is_that_of_a_filtered_fit():
    rig = mouthguard()
    readings = Sensors(rig, 1).read(Match(3200, hits=[], still_s=math.inf).advance(20_000))
    model = np.vstack([np.hstack([np.eye(3), [[0, z, -y], [-z, 0, x], [y, -x, 0]]]) for x, y, z in rig.positions()])
    fitted = filtfilt(*butter(2, 2.0775 * 180, fs=3200), np.linalg.lstsq(model, readings.reshape(-1, 12).T)[0])
    np.testing.assert_allclose(fitted[3:].std(axis=1), Resolution.of(rig).angular_noise_rad_s2, rtol=0.06)
    np.testing.assert_allclose(fitted[:3].std(axis=1) / G, Resolution.of(rig).linear_noise_g, rtol=0.06)


def test_ble_rigs_that_get_in_each_others_way(tmp_path):
    ble = 'source = "ble"\nname = "Guard"\n'
    mistakes, warnings = review(
        tmp_path, top=f'[[rigs]]\nid = "b"\nfile = "rig.toml"\n{ble}adapter = "hci1"', entry=ble
    )
    assert ["same BLE name" in text for text in mistakes] == [True]
    assert ["give it an adapter too" in text for text in warnings] == [True]
