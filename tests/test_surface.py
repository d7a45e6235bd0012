"""The public surface, name by name.

`samples/surface-RELEASE.txt` lists what that release added, and never changes. What has been added since the
last release is in `samples/surface.txt`, whose lines move to such a file at the next one.
"""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import typer
from examples import BURSTY

import streamfit
from streamfit.cli.app import build_app
from streamfit.formats.options import ReadOptions
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.settings import Settings

# Their constructors are internal: each is made by its class methods, or returned by the library.
MADE_BY_THE_LIBRARY = {"Model", "Events", "Update", "FitResult", "ScoreResult"}


def arguments(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, parameter in enumerate(parameters):
        position = "" if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD) else f"{place}: "
        yield f"{name}({position}{parameter.replace(annotation=parameter.empty)})"


def python_surface():
    for name in streamfit.__all__:
        value = getattr(streamfit, name)
        yield name
        if name not in MADE_BY_THE_LIBRARY and name != "InputError":
            yield from arguments(name, value)
        members = (
            {*vars(value), *(each.name for each in fields(value))} if is_dataclass(value) else vars(value)
        )
        for member in members if inspect.isclass(value) else ():
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(found := getattr(value, member, None)) and callable(found):
                    yield from arguments(f"{name}.{member}", found)
    yield from (f"read_events({each.name}={each.default!r})" for each in fields(ReadOptions))


def command_surface():
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield from (
            f"streamfit {name} {flag}" for each in command.params for flag in each.opts + each.secondary_opts
        )
    yield from (f"setting {key}" for key in Settings.model_fields)
    yield from (f"setting kafka.{key}" for key in KafkaSettings.model_fields)


def document_surface():
    events = streamfit.simulate(BURSTY, 300)
    update, result = streamfit.Tracker().update(events)[-1].to_document(), streamfit.fit(events).to_document()
    for name, document in {
        "fit": result,
        "update": update,
        "update.fit": update["fit"],
        "summary": update["summary"],
    }.items():
        yield from (f"document {name}.{key}" for key in document)


def surface():
    return sorted({*python_surface(), *command_surface(), *document_surface()})


def test_nothing_is_added_to_the_surface_or_taken_from_it_by_accident():
    lists = (Path(__file__).parent / "samples").glob("surface*.txt")
    assert surface() == sorted(line for file in lists for line in file.read_text().splitlines())
