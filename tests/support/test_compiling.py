import os
import resource
import subprocess
import sys

import pytest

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


SCORE = """
import numpy, streamfit
events = streamfit.Events(numpy.random.default_rng(0).exponential(0.1, 3000))
silent, arrivals = [[-9, 1, 2], [3, -30, 1], [1, 1, -4]], [[5, 1, 0], [0, 20, 6], [1, 0, 1]]
print(streamfit.score(streamfit.Model.map(silent, arrivals), events).to_document())
"""


@pytest.mark.slow
def test_two_processes_share_the_compiling_and_cached_kernels_give_what_fresh_ones_give(tmp_path):
    """tests/service/test_read_only.py does the same for a tracker's kernels."""
    command, environment = [sys.executable, "-c", SCORE], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as other:
        fresh = subprocess.check_output(command, env=environment)
        assert other.stdout.read() == fresh
    cache = sorted(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output(command, env=environment) == fresh
    assert cache
    assert sorted(tmp_path.rglob("*.nbc")) == cache
