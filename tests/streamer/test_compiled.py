import gc
import itertools
import logging
import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest

from streamer import compiled
from tests.support.needs import ROOT

KERNEL = """
from streamer.compiled import kernel
from part import scaled

@kernel
def run(x):
    return scaled(x)

print(run(1.0), sum(run.stats.cache_hits.values()))
"""
PART = """
import figures
from streamer.compiled import helper

@helper
def scaled(x):
    return x * figures.SCALE {} 1
"""


def test_the_cache_is_used_until_a_helper_or_a_constant_in_another_file_changes(tmp_path):
    (tmp_path / "whole.py").write_text(KERNEL)

    def run(scale, operator):
        (tmp_path / "figures.py").write_text(f"SCALE = {scale}")
        (tmp_path / "part.py").write_text(PART.format(operator))
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output([sys.executable, "-B", "whole.py"], cwd=tmp_path, env=environment).split()

    assert run(2, "+") == [b"3.0", b"0"]
    assert run(2, "+") == [b"3.0", b"1"]
    assert run(5, "+") == [b"6.0", b"0"]
    assert run(5, "-") == [b"4.0", b"0"]


def test_a_command_shows_progress_while_it_compiles_and_nothing_once_that_is_cached(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "streamer", "validate", "--realisations", "2"]
    first, later = (
        subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True) for _ in range(2)
    )
    assert first.stderr.count("compiling for this machine") == 1
    assert "compiling" not in later.stderr
    assert first.stdout == later.stdout


def test_a_long_compilation_keeps_reporting_and_leaves_the_process_as_it_was(caplog, monkeypatch, tmp_path):
    clock = itertools.count(step=10)
    monkeypatch.setattr(compiled, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    before = gc.get_threshold(), os.environ.get("NUMBA_OPT"), numba.config.OPT
    with caplog.at_level(logging.INFO, "streamer.compiled"):
        assert numba.njit(lambda x: x + 1)(1) == 2
        assert not caplog.records  # that function is not ours
        assert compiled.kernel(lambda x: max(x, 3))(1) == 3
        with pytest.raises(numba.TypingError):
            compiled.kernel(lambda x: x.nothing)(1)
    assert any("s so far" in message for message in caplog.messages)
    assert (gc.get_threshold(), os.environ.get("NUMBA_OPT"), numba.config.OPT) == before
