"""The reference pages against the code. The daemon's settings and metrics are checked in tests/service."""

import json
import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import typer

import streamfit
from streamfit.cli.app import build_app
from streamfit.clock.notices import INTERVENTIONS
from streamfit.clock.settings import DefaultCount
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.metrics.collector import REJECTION_REASONS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def test_every_model_setting_has_its_default():
    rows = dict(re.findall(r"^\| `(\w+)` \| `?([^`|]*?)`? ?\|", PAGES["settings.md"], re.M))
    assert rows.keys() == {field.name for field in fields(streamfit.TrackerSettings)}
    for field in fields(streamfit.TrackerSettings):
        if isinstance(field.default, float):
            assert float(rows[field.name]) == field.default
        else:
            is_unset = field.default is None or isinstance(field.default, DefaultCount)
            assert rows[field.name] == ("" if is_unset else json.dumps(field.default).strip('"'))


def test_every_kafka_setting_and_public_name_is_documented():
    assert [key for key in KafkaSettings.model_fields if f"`{key}`" not in PAGES["kafka.md"]] == []
    assert [name for name in streamfit.__all__ if f"`{name}" not in PAGES["python.md"]] == []
    surface = (ROOT / "tests/samples/surface.txt").read_text()
    members = re.findall(r"^(?:Model|Events|Tracker)\.(\w+)$", surface, re.MULTILINE)
    assert [name for name in members if not re.search(rf"[`.]{name}[`(]", PAGES["python.md"])] == []


def test_every_reason_and_kind_of_intervention_is_documented():
    pages = PAGES["formats.md"] + PAGES["daemon.md"] + PAGES["clocks.md"]
    assert [name for name in (*REJECTION_REASONS, *INTERVENTIONS) if f"`{name}`" not in pages] == []


def test_every_flag_is_documented():
    commands = typer.main.get_command(build_app()).commands.values()
    flags = {
        flag for command in commands for option in command.params for flag in option.opts if flag[:2] == "--"
    }
    assert sorted(flags - set(re.findall(r"--[a-z-]+", "".join(PAGES.values())))) == []


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    folder = ROOT if name == "README.md" else ROOT / "docs"
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", PAGES[name]):
        assert (folder / target).exists(), target
        headings = re.findall(r"^#+ (.*)", PAGES.get(Path(target).name or name, ""), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings
        ]
    assert name == "README.md" or f"docs/{name}" in PAGES["README.md"]


@pytest.mark.parametrize("name", PAGES)
def test_named_source_files_exist(name):
    for path in re.findall(r"`((?:\w+/)*\w+\.py)\b", PAGES[name]):
        assert any((ROOT / folder / path).exists() for folder in ("", "streamfit", "streamfit/likelihood")), (
            path
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README.md", "python.md"])
def test_the_examples_run(name):
    program = re.search(r"```python\n(.*?)```", PAGES[name], re.S)[1]
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout


@pytest.mark.slow
def test_the_readme_shows_what_its_first_command_prints(data_dir):
    command = re.search(r"^streamfit .*", PAGES["README.md"][PAGES["README.md"].index("```sh") :], re.M)[0]
    printed = subprocess.check_output(
        [sys.executable, "-m", *command.split()], cwd=data_dir / "load", text=True
    )
    assert printed.endswith(re.search(r"```text\n(.*?)```", PAGES["README.md"], re.S)[1])


@pytest.mark.slow
def test_the_tutorial_shows_what_its_commands_print(tmp_path):
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed, checked = "", 0
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGES["tutorial.md"], re.S):
        if language == "sh":
            printed = subprocess.check_output(text, shell=True, cwd=tmp_path, env=environment, text=True)
        else:
            lines = [line.split() for line in printed.splitlines()]
            assert [line for line in text.splitlines() if line.split() not in lines] == []
            checked += 1
    assert checked == 4
