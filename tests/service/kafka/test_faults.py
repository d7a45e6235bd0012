"""The fault campaign in short: each kind of fault once, and the upgrade if the clone has the release."""

import subprocess
import sys
from pathlib import Path

from brokers import launcher

CAMPAIGN = Path(__file__).parents[3] / "benchmarks" / "faults.py"


def test_every_stream_ends_exact(require):
    reason = launcher.lacking()
    require(reason is None, reason)
    done = subprocess.run([sys.executable, CAMPAIGN, "6"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "every stream is exact" in done.stdout
