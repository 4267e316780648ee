"""The manual's code runs, and its links and names are real."""

import re
import subprocess
import sys
from importlib import import_module

import pytest
import typer

from schemas import flags
from schemas.rig import Rig
from schemas.site import Site
from streamer.cli.app import build
from tests.support.brokers import listening
from tests.support.in_process import headstream
from tests.support.needs import ROOT, free_port
from tests.support.processes import Command, wait_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def words_in_code(*names):
    """Every word that these pages set in backticks."""
    return set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]+)`+", " ".join(map(read, names))))))


def keys_of(model):
    """Those of the model and of all the models inside it."""
    schema = model.model_json_schema()
    return {key for each in (schema, *schema.get("$defs", {}).values()) for key in each.get("properties", ())}


def test_the_ten_line_subscriber_hears_the_demo(tmp_path):
    code = re.search(r"```python\n(.*?)```", read("messages.md"), re.S)[1]
    assert len(code.splitlines()) <= 10
    port, heard = free_port(), tmp_path / "heard"
    with Command("demo", "--no-dashboard", "--mqtt-port", port, "--data-dir", tmp_path) as demo, heard.open("w") as out:
        wait_for(lambda: listening(port), "the broker")
        subscriber = subprocess.Popen([sys.executable, "-uc", code.replace("1883", str(port))], stdout=out)
        try:
            wait_for(lambda: "Assess No. " in heard.read_text(), "an alert", 120)
        finally:
            subscriber.kill()
            subscriber.wait()
        assert demo.stop() == 0
    assert not listening(port)
    with Command("export", tmp_path / "demo.toml", "--out", tmp_path / "out") as export:
        assert export.process.wait(60) == 0
    assert "No. 1" in (tmp_path / "out/impacts.csv").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_options_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}
    commands = typer.main.get_command(build()).commands
    for name, rest in re.findall(r"(?:^|`|bin/)headstream ([a-z]+)([^`\n#|]*)", text, re.M):
        known = {option for parameter in commands[name].params for option in parameter.opts}
        assert set(re.findall(r"(?<![\w-])--[a-z-]+", rest)) <= known | {"--help"}, name


def test_every_flag_is_documented():
    text = read("messages.md")
    assert [flag for flag in flags.MEANINGS if f"`{flag}`" not in text] == []


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    headstream("simulate --out match --seconds 1")
    estimating, decoding = re.findall(r"```python\n(.*?)```", read("python.md"), re.S)
    exec(estimating, names := {})
    assert names["motion"].angular_velocity[-1] == pytest.approx([0, 0, 0], abs=0.01)
    exec(decoding, {})
    assert capsys.readouterr().out.endswith("medic\n")


def test_the_readme_leads_to_every_page_and_picture():
    linked = set(re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8")))
    assert {path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.*")} - linked == set()


def test_every_command_is_listed():
    listed = set(re.findall(r"^\| `headstream (\w+)", read("commands.md"), re.M))
    assert listed == set(typer.main.get_command(build()).commands)


@pytest.mark.parametrize(("model", "page"), [(Site, "site.md"), (Rig, "rig.md")])
def test_every_key_of_a_file_is_documented(model, page):
    assert keys_of(model) - words_in_code(page) == set()


def test_every_key_of_every_message_is_documented():
    documented = words_in_code("messages.md", "roster-messages.md", "site.md")
    listed = re.findall(r"^\| `(schemas\.\w+)` \|(.*)", read("python.md"), re.M)
    assert len(listed) == 4
    for module, names in listed:
        for name in re.findall(r"`(\w+)`", names):
            assert keys_of(getattr(import_module(module), name)) - documented == set(), name
