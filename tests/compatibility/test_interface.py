"""The commands, models, exports and C functions that each release offered are still there."""

import subprocess
import sys
from importlib import import_module
from importlib.metadata import distribution
from importlib.util import find_spec

import pytest
import typer

import streamer
from streamer.cli.app import build, main
from tests.compatibility.releases import RELEASE_0_1, RELEASE_0_2
from tests.support.needs import ROOT, program

MODELS = [
    *((f"messages.{name}", keys) for name, keys in RELEASE_0_1.interface["models"].items()),
    *RELEASE_0_2.interface["models"].items(),
]


def options_of(command):
    return {option for each in command.params for option in (*each.opts, *each.secondary_opts)}


@pytest.mark.parametrize("release", [RELEASE_0_1, RELEASE_0_2], ids=lambda release: release.folder.name)
def test_commands_keep_their_options(release):
    group = typer.main.get_command(build())
    assert options_of(group) >= set(release.interface.get("options", "").split())
    for name, options in release.interface["commands"].items():
        assert options_of(group.commands[name]) >= set(options.split()), name


@pytest.mark.parametrize(("path", "keys"), MODELS, ids=[path for path, _ in MODELS])
def test_models_keep_their_keys_and_require_no_more(path, keys):
    module, name = path.split(".")
    model = getattr(import_module(f"schemas.{module}"), name)
    assert model.model_fields.keys() >= {*keys["required"].split(), *keys["optional"].split()}
    assert {key for key, field in model.model_fields.items() if field.is_required()} == set(keys["required"].split())
    assert set(dir(model)) >= set(keys.get("members", "").split())
    if "v" in keys["optional"].split():
        with pytest.raises(streamer.InputError, match=name):
            model.unpack(b"\xc1")


def test_exports():
    for name in RELEASE_0_2.interface["exports"].split():
        assert name in streamer.__all__
        assert getattr(streamer, name)


def test_entry_points():
    (script,) = distribution("headstream").entry_points.select(group="console_scripts", name="headstream")
    assert script.load() is main
    for module in RELEASE_0_2.interface["modules"].split():
        arguments = ["--version"] if module == "streamer" else []
        assert subprocess.run([sys.executable, "-m", module, *arguments], capture_output=True).returncode == 0
    for name in ("accuracy", "analyze", "calibration", "dashboard", "estimators", "squad"):
        assert callable(import_module(f"tests.benchmarks.{name}").main)
    assert find_spec("tests.benchmarks.relays")  # it runs when it is imported


def test_the_c_files_keep_their_paths_and_functions(tmp_path):
    """The program declares each function again as it was, which C refuses if its type has changed, and links to it."""
    assert [name for name in RELEASE_0_2.interface["c_files"] if not (ROOT / name).is_file()] == []
    lines, names, sources = [], [], []
    for header, offered in RELEASE_0_2.interface["c_headers"].items():
        lines += [f'#include "{ROOT / header}"']
        lines += [f"#ifndef {macro}\n#error {macro} is gone\n#endif" for macro in offered["macros"].split()]
        for declaration in offered["functions"]:
            names.append(declaration.partition("(")[0].split()[-1])
            lines += [f"void (*use_{names[-1]})(void) = (void (*)(void)){names[-1]};", declaration]
        sources.append((ROOT / header).with_suffix(".c"))
    assert {"headstream_encode_frame", "headstream_encode_stream"} <= set(names)  # those of release 0.1.0
    (tmp_path / "old.c").write_text("\n".join([*lines, "int main(void) { return 0; }\n"]))
    command = [program("gcc"), "-std=c99", "-I", ROOT / "firmware_bridge/device", "old.c", *sources]
    compiled = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert compiled.returncode == 0, compiled.stderr
