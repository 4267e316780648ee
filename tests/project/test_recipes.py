"""The recipes name only topics and keys that exist. tests/benchmarks/recipes.py runs them."""

import json
import re
import tomllib
from fnmatch import filter as matching

import pytest
import yaml

from schemas import topics
from schemas.messages import Alert, Impact, RigStatus
from schemas.version import NOTICE
from tests.support.needs import ROOT

RECIPES = ROOT / "deploy/recipes"
MODELS = {"alert": Alert, "impact": Impact, "status": RigStatus}
PROGRAMS = ["home-assistant.yaml", "node-red.json", "page.html"]
"""Those with code, which calls each message by its kind: `alert.athlete`."""


def text(name):
    return (RECIPES / name).read_text("utf-8")


def keys(*kinds):
    """As Telegraf names them, with a list's first items numbered."""
    fields = [(name, field.annotation) for kind in kinds for name, field in MODELS[kind].model_fields.items()]
    items = {f"{name}_{index}" for name, annotation in fields if annotation == list[str] for index in range(3)}
    return {name for name, _ in fields} | items


def telegraf_inputs():
    """Each, with the kinds of message that it takes."""
    inputs = tomllib.loads(text("telegraf.conf"))["inputs"]["mqtt_consumer"]
    return [(each, [topic.rpartition("/")[2] for topic in each["topics"]]) for each in inputs]


@pytest.mark.parametrize("name", sorted(path.name for path in RECIPES.glob("*.*")))
def test_a_recipe_parses_and_says_what_it_must(name):
    {"json": json.loads, "yaml": yaml.safe_load, "conf": tomllib.loads, "html": str}[name.split(".")[1]](text(name))
    assert NOTICE in text(name)
    assert "role viewer" in text(name)
    assert set(re.findall(r"://([^:/\s]+)", text(name))) <= {"127.0.0.1"}
    assert f"deploy/recipes/{name}" in (ROOT / "docs/recipes.md").read_text("utf-8")


@pytest.mark.parametrize("name", [*PROGRAMS, "telegraf.conf"])
def test_topics_exist(name):
    known = {topics.json_mirror(topics.rig("+", kind)) for kind in [*MODELS, "+"]}
    named = {re.sub(r"/p\d+/", "/+/", each) for each in re.findall(r"(?<![\w.])headstream[\w-]*/[\w/+#]+", text(name))}
    assert len(named) >= 2
    assert named <= known


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("kind", ["alert", "status"])
def test_code_reads_keys_that_exist(name, kind):
    named = set(re.findall(rf"\b{kind}\.(\w+)", text(name)))
    assert len(named) >= 2
    assert named <= set(MODELS[kind].model_fields)


def test_telegraf_takes_keys_that_exist():
    for each, kinds in telegraf_inputs():
        for pattern in [each["json_time_key"], *each["tag_keys"], *each["json_string_fields"], *each["fieldinclude"]]:
            assert matching(keys(*kinds), pattern), pattern


def test_grafana_asks_for_what_telegraf_stores():
    stored = {
        kind: {key for pattern in each["tag_keys"] + each["fieldinclude"] for key in matching(keys(kind), pattern)}
        for each, kinds in telegraf_inputs()
        for kind in kinds
    }
    asked = set()
    for panel in json.loads(text("grafana.json"))["panels"]:
        for query in (target["query"] for target in panel.get("targets", ())):
            asked.add(kind := re.search(r'FROM "(\w+)"', query)[1])
            assert set(re.findall(r'"(\w+)"', re.sub(r'(FROM|AS) "[^"]+"', "", query))) <= stored[kind], query
    assert asked == set(stored)
