"""Each layer imports only from those before it, and the core knows nothing of sockets, threads or clocks."""

import ast
import gc
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import streamfit
from streamfit.model.kinds import KINDS

PACKAGE = Path(streamfit.__file__).parent
LAYERS = [
    "support",
    "events",
    "clock",
    "model",
    "analysis",
    "likelihood",
    "estimation",
    "tracking",
    "results",
    "batch",
    "experiment",
    "formats",
    "service",
    "reporting",
    "cli",
]
OUTSIDE_WORLD = {
    "aiohttp",
    "aiokafka",
    "asyncio",
    "prometheus_client",
    "pydantic",
    "socket",
    "threading",
    "time",
}


@pytest.fixture(autouse=True, scope="module")
def _no_garbage():
    """Python 3.11's `ast.parse` fails if a finalizer, such as an old task's, prints a traceback meanwhile."""
    gc.collect()
    yield
    nodes_of.cache_clear()


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text())))


def imports(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_follow_the_layers(layer):
    later = {f"streamfit.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for name in imports(path):
            assert ".".join(name.split(".")[:2]) not in later, f"{path} imports {name}"
            assert layer in ("service", "cli") or name.split(".")[0] not in OUTSIDE_WORLD, (
                f"{path} imports {name}"
            )


def test_every_module_is_in_a_layer():
    assert {path.stem for path in PACKAGE.iterdir() if path.stem[0] != "_"} == {*LAYERS, "py"}


def test_the_library_loads_none_of_the_service_s_dependencies():
    program = "import sys; from streamfit import fit, read_events, Tracker; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert not {"aiohttp", "aiokafka", "prometheus_client", "pydantic", "typer"} & set(loaded.split())


SOURCES = sorted(PACKAGE.rglob("*.py"))


def test_no_folder_is_crowded():
    for folder in {path.parent for path in SOURCES}:
        assert len(list(folder.glob("[!_]*.py"))) <= 13, folder


def test_only_the_table_of_kinds_knows_their_names():
    for path in SOURCES:
        for node in nodes_of(path):
            if isinstance(node, ast.Compare | ast.Match):
                texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not texts & KINDS.keys(), f"{path}:{node.lineno}"


def test_no_module_uses_the_underscored_members_of_another():
    for path in set(SOURCES) - {PACKAGE / "service/kafka/cluster/protocol.py"}:  # that one mends aiokafka
        nodes = nodes_of(path)
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if getattr(node.value, "id", None) in ("self", "cls")}
        own |= {getattr(node.target, "id", "") for node in nodes if isinstance(node, ast.AnnAssign)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        used = {node.attr for node in attributes} | {name.rpartition(".")[2] for name in imports(path)}
        private = {name for name in used - own if name.startswith("_") and not name.endswith("__")}
        assert private <= {"_replace", "_asdict", "_fields", "_exit"}, path  # the standard library's
