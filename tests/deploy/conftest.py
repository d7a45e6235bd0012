import os
import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def tools(require):
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamfit/prometheus/usr/bin"
    path = f"{os.environ['PATH']}{os.pathsep}{cache}"
    reason = "no Prometheus; run .ci/install-prometheus"
    return {name: require(shutil.which(name, path=path), reason) for name in ("prometheus", "promtool")}
