import pytest

from schemas.errors import InputError
from schemas.site import Site
from streamer.service.site_file import Shard

RIGS = [{"id": name, "file": "rig.toml"} for name in "abcde"]


def test_shards_take_each_rig_once():
    site = Site(rigs=RIGS, broker={"url": "mqtt://broker.example"})
    shares = ["".join(rig.id for rig in Shard.parse(f"{number}/3").rigs(site)) for number in (1, 2, 3)]
    assert shares == ["ad", "be", "c"]


@pytest.mark.parametrize("text", ["0/2", "3/2", "1", "a/b", "1/0", "-1/2"])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(InputError, match="from 1 to N"):
        Shard.parse(text)


def test_shards_need_a_shared_broker():
    with pytest.raises(InputError, match=r"broker\.url"):
        Shard(1, 2).rigs(Site(rigs=RIGS))
