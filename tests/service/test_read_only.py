import os
import shutil
from pathlib import Path

from daemons import serving, tracked, wire
from examples import BURSTY

import streamfit


def unwritable_install(folder):
    """A file stands wherever a cache folder would go, which stops root too. Returns the environment."""
    source = Path(streamfit.__file__).parent
    package = shutil.copytree(source, folder / "streamfit", ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (folder / "home").touch()
    return os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(folder / "home"))


async def test_with_nowhere_to_cache_it_says_so_and_gives_the_same_model(tmp_path):
    with serving(tmp_path, cwd=tmp_path, env=unwritable_install(tmp_path)) as daemon:
        await daemon.send(wire(BURSTY, 1000))
        assert await daemon.latest("lan") == tracked(wire(BURSTY, 1000))[-1].to_document()
    assert (tmp_path / "daemon.log").read_text().count("no writable folder") >= 1
