"""The outlook's adviser in a snapshot."""

import numpy as np

from streamfit.outlook import ladder
from streamfit.outlook.capacity import Adviser
from streamfit.support.arrays import Document
from streamfit.support.limits import MAX_SERVERS
from streamfit.tracking.snapshot.section import Section


def write_adviser(adviser: Adviser) -> Document:
    rows = dict(zip(ladder.ROWS, adviser.queues, strict=True))
    return rows | {"sums": adviser.sums, "pool": adviser.pool, "counted": adviser.counted}


def read_adviser(stored: Section, fresh: Adviser) -> Adviser:
    """`fresh` is a new one with the saved settings."""
    queues = np.array([stored.rates(row, ladder.RUNGS + 1) for row in ladder.ROWS])
    capacities = queues[ladder.CAPACITY]
    stored.require(capacities.all() or not capacities.any(), "capacity", "set for every rung or for none")
    sums = stored.rates("sums", ladder.SUMS)
    for missed, judged in ((ladder.MISSED, ladder.JUDGED), (ladder.RECENT_MISSED, ladder.RECENT_JUDGED)):
        stored.require(sums[missed] <= sums[judged], "sums", "a record with no more late than served")
    has_rates = sums[ladder.SECONDS] > 0 and sums[ladder.WEIGHTS :].all()
    stored.require(has_rates or not capacities.any(), "sums", "complete, though there is advice")
    pool = stored.rates("pool", None if fresh.question.asks_for_servers else len(fresh.pool))
    stored.require(1 <= len(pool) <= MAX_SERVERS, "pool", "of a size within its range")
    stored.require((pool[1:] >= pool[np.arange(len(pool) - 1) // 2]).all(), "pool", "a heap")
    return fresh._replace(queues=queues, sums=sums, pool=pool, counted=stored.typed("counted", bool))
