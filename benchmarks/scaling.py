"""The advice on servers that take time to start, beside an autoscaler that was tuned in hindsight.

The workloads, the queue and the rival are those of the yardstick `tools/pools.py`, beside the test data.
"""

import importlib.util
import sys

import numpy as np
from accuracy import DATA, row, table

from streamfit import Tracker


def yardstick():
    spec = importlib.util.spec_from_file_location("yardstick", DATA.parent / "tools" / "pools.py")
    spec.loader.exec_module(
        module := sys.modules.setdefault("yardstick", importlib.util.module_from_spec(spec))
    )
    return module


def advised(load, ticks, startup):
    """The servers at each tick, from the requests before it, and the record at the end."""
    tracker = Tracker(service_time="measured", wait_target=load.target, startup_time=startup)
    wanted, given = [], 0
    for tick, arrived in zip(ticks.tolist(), np.searchsorted(load.times, ticks).tolist(), strict=True):
        if arrived > given:
            tracker.update(load.times[given:arrived], work=load.work[given:arrived])
        wanted.append(tracker.servers_at(tick) or 1)
        given = arrived
    return np.array(wanted), tracker.latest.summary["capacity"]["observed_over_target"]


if __name__ == "__main__":
    pools = yardstick()
    table("workload", "start-up", "late", "its own record", "cost", "resizes an hour")
    for name, load in pools.workloads().items():
        for startup in (60, 300):
            wanted, record = advised(load, pools.ticks(load), startup)
            found, rival = pools.follow(load, wanted, startup), pools.tuned_hpa(load, startup)
            figures = f"{found.late:.1%}", f"{record:.1%}", f"{found.servers / rival.servers:.2f}"
            row(name, f"{startup} s", *figures, f"{found.resizes_per_hour:.0f}")
