"""The examples in docstrings run, and every public name has one."""

import doctest
import inspect
from importlib import import_module
from pathlib import Path

import pytest

import streamfit

PACKAGE = Path(streamfit.__file__).parent
# Found by their text, so that modules without examples need not be imported.
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
CONSTRUCTORS = [
    getattr(owner, name)
    for owner in (streamfit.Model, streamfit.Events)
    for name, member in vars(owner).items()
    if isinstance(member, classmethod) and not name.startswith("_")
]


def has_example(value):
    return bool(doctest.DocTestParser().get_examples(value.__doc__ or ""))


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # an example may write a file
    assert doctest.testmod(import_module(name), verbose=False, optionflags=doctest.ELLIPSIS).failed == 0


@pytest.mark.parametrize("name", streamfit.__all__)
def test_each_public_name_has_an_example(name):
    assert has_example(getattr(streamfit, name))


@pytest.mark.parametrize("function", [*CONSTRUCTORS, streamfit.simulate], ids=lambda each: each.__qualname__)
def test_each_way_to_make_a_model_or_events_has_an_example_and_its_parameters(function):
    assert has_example(function)
    assert [
        name for name in inspect.signature(function).parameters if f"{name}: " not in function.__doc__
    ] == []
