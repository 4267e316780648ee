"""Short runs of `python -m tests.benchmarks.fault_simulation`."""

from tests.support.fault_simulation import promising_early, simulate


def test_every_hit_that_a_device_kept_is_published_whole_under_one_id(tmp_path):
    result = simulate(tmp_path, seed=1, faults=40)
    assert result.wrong == []
    bursts = ("air", "wire", "both")
    assert sum(result.kept[rig] for rig in bursts) > max(20, 0.8 * sum(result.hits[rig] for rig in bursts))
    assert min(result.kept["qos0"], result.kept["qos1"]) > 1
    assert (
        min(
            result.revised,
            result.acknowledged,
            *(result.faults[each] for each in ("kill", "disk", "broker", "exception")),
        )
        > 1
    )


def test_hits_are_lost_if_receipts_are_sent_before_the_commit(tmp_path):
    with promising_early():
        result = simulate(tmp_path, seed=1, faults=40)
    assert any(each.startswith(("lost", "not whole")) for each in result.wrong)
