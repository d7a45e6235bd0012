import os
import resource
import subprocess
import sys

PROGRAM = "import streamfit; print(streamfit.Model.mmpp([[-3, 3], [1, -1]], [5, 1]).stationary)"


def test_a_cache_that_cannot_be_written_is_only_a_warning(tmp_path):
    result = subprocess.run(
        [sys.executable, "-B", "-c", PROGRAM],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)),
        capture_output=True,
        text=True,
    )
    assert result.stdout.strip() == "[0.25 0.75]"
    assert "cannot be cached" in result.stderr


MODELS = """
import streamfit
events = streamfit.simulate(streamfit.Model.mmpp([[-10, 10], [1, -1]], [100, 10]), 6000)
for settings in ({"phases": 2}, {"phases": 3, "kind": "map"}):
    print(streamfit.Tracker(**settings).update(events)[-1].to_document())
"""


def test_cached_kernels_give_the_models_that_fresh_ones_give(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh = subprocess.check_output([sys.executable, "-c", MODELS], env=environment)
    cache = sorted(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output([sys.executable, "-c", MODELS], env=environment) == fresh
    assert cache
    assert sorted(tmp_path.rglob("*.nbc")) == cache
