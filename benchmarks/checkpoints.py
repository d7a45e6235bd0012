"""What the state folder and the state topic are sent for mature streams at one event a second, and restores.

python benchmarks/checkpoints.py [STREAMS] [SECONDS]. The seconds are simulated. It needs Linux, for /proc.
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from streamfit import Model, TrackerSettings, simulate
from streamfit.events.stamps import Stamps
from streamfit.service.kafka.state import PartitionState
from streamfit.service.state.changes import changes_of, restored_from
from streamfit.service.state.store import Store
from streamfit.tracking.core import TrackerCore

MATURE, INTERVAL = 25_000, 2


def written() -> int:
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def restore_milliseconds(folder: str) -> float:
    began = time.process_time()
    with closing(Store(Path(folder))) as store:
        trackers = [restored_from(data, TrackerSettings()) for _, data in store.snapshots()]
    return 1e3 * (time.process_time() - began) / len(trackers)


def main(streams: int = 100, seconds: int = 800) -> None:
    model = Model.mmpp([[-0.02, 0.02], [0.01, -0.01]], [2, 0.5])
    stamps = Stamps.from_arrays(simulate(model, MATURE + streams + seconds + INTERVAL, seed=1).times)
    first = TrackerCore(TrackerSettings())
    first.feed(stamps[:MATURE])
    trackers = [TrackerCore.restore(first.snapshot()) for _ in range(streams)]
    for number, tracker in enumerate(trackers):
        tracker.feed(stamps[MATURE : MATURE + number])
    with tempfile.TemporaryDirectory() as folder:
        topic, sent = PartitionState("streamfit", "streamfit.events"), 0
        with closing(Store(Path(folder))) as store:
            store.write(whole := {f"s{n}": changes_of(tracker) for n, tracker in enumerate(trackers)})
        topic.records(0, whole)
        print(f"restore after a stop: {restore_milliseconds(folder):.2f} ms of CPU a stream")
        with closing(Store(Path(folder))) as store:
            before = written()
            for second in range(0, seconds, INTERVAL):
                for tracker in trackers:
                    tracker.feed(stamps[tracker.received : tracker.received + INTERVAL])
                store.write(changes := {f"s{n}": changes_of(tracker) for n, tracker in enumerate(trackers)})
                sent += sum(len(key) + len(value or b"") for key, value in topic.records(second, changes))
            wrote = written() - before
        print(
            f"folder {wrote / seconds / 1e3:.1f} kB/s; topic keys and values {sent / seconds / 1e3:.1f} kB/s"
        )
        print(f"restore after a kill: {restore_milliseconds(folder):.2f} ms of CPU a stream")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
