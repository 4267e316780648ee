import msgpack
import numpy as np
import pytest

from schemas.errors import InputError
from schemas.messages import Ack, Impact, Waveform
from tests.support import samples


def test_a_reader_ignores_keys_that_it_does_not_know():
    impact = samples.impact()
    assert Impact.unpack(msgpack.packb(msgpack.unpackb(impact.pack()) | {"later": [1]})) == impact


@pytest.mark.parametrize(
    ("payload", "cause"),
    [(b"\xc1", "msgpack"), (msgpack.packb({"by": "x"}), "id"), (msgpack.packb({"v": 2, "id": "a", "by": "x"}), "v: ")],
)
def test_a_bad_payload_names_its_cause(payload, cause):
    with pytest.raises(InputError, match=cause):
        Ack.unpack(payload)


@pytest.mark.parametrize("count", [1, 15, 16, 641, 65_536])  # msgpack writes a list's length in three ways
def test_a_waveform_of_arrays_is_packed_as_msgpack_packs_its_lists(count):
    columns = np.random.default_rng(0).normal(0, 100, (9, count)).T
    arrays = {"linear_g": columns[:, :3], "angular_velocity_rad_s": columns[:, 3:6].copy()}
    arrays["angular_accel_rad_s2"] = columns[:16, 6:]
    impact = samples.impact()
    summary = impact.model_dump(exclude_none=True, exclude={"waveform"})
    lists = {"rate_hz": 3200.0, "start_s": -0.05} | {key: signal.tolist() for key, signal in arrays.items()}
    impact.waveform = Waveform.model_construct(rate_hz=3200.0, start_s=-0.05, **arrays)
    assert impact.pack_with_summary() == (msgpack.packb(summary | {"waveform": lists}), msgpack.packb(summary))
