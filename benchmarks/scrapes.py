"""The cost of a scrape when every stream has changed: 4 phases and a wait target.

python benchmarks/scrapes.py [STREAMS ...]
"""

import gc
import sys
import time
from dataclasses import replace

from streamfit import Model, simulate
from streamfit.events.operations import stamps_of
from streamfit.service.ingest.engine import Engine
from streamfit.service.metrics.collector import Metrics
from streamfit.service.settings import Settings
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.table import Streams
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.update import Update, components_of

MODEL = Model.mmpp([[-10, 10], [1, -1]], [100, 10])
PROFILES = Profiles({"phases": 4, "wait_target": "5ms"})
# Fitting thousands of streams would take minutes, so they share the updates of a few. Each is unread.
DISTINCT, EVENTS = 4, 3000


def fresh(components):
    """With nothing worked out yet."""
    return {name: replace(component) for name, component in components.items()}


def main(counts: list[int]) -> None:
    settings, streams, publisher = Settings(), Streams(PROFILES, max(counts)), Publisher(0)
    sources = []
    for seed in range(DISTINCT):
        tracker = TrackerCore(PROFILES.of("s"), "s")
        updates = tracker.feed(stamps_of(simulate(MODEL, EVENTS, seed=seed)))
        updates[0].to_document()
        sources += map(components_of, updates[len(updates) // 2 :])
        streams.add(tracker)
    status = streams.statuses["s"]
    # As in `serve`.
    gc.set_threshold(50_000, 20, 100)
    gc.freeze()
    for is_within_block in (False, True):
        chosen = [source for source in sources if bool(source["model"].open_block) == is_within_block]
        for count in counts:
            streams.statuses.clear()
            for index in range(count):
                name, cadence = f"stream-{index}", status.cadence._replace(delivered_at=time.monotonic() + 60)
                latest = Update(name, 0.0, EVENTS, 0.0, "step", fresh(chosen[index % len(chosen)]))
                streams.statuses[name] = replace(status, stream=name, latest=latest, cadence=cadence)
            metrics = Metrics(Engine(settings, streams, publisher), publisher, settings.max_series)
            wall, cpu = time.monotonic(), time.process_time()
            body = metrics.exposition()
            wall, cpu = time.monotonic() - wall, time.process_time() - cpu
            series, health = body.count(b'stream="'), body.count(b"streamfit_health{")
            print(
                f"{count} streams, {'within a block' if is_within_block else 'at the end of a block'}: "
                f"{wall:.2f} s, {cpu:.2f} s of CPU, {series} series, {health} with their health"
            )


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [5000, 10_000])
