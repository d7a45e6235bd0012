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
