"""The search for the smallest pool, and what is said when there is none."""

import math
from collections.abc import Callable

from streamfit.analysis.question import Pool
from streamfit.support.limits import MAX_SERVERS


class NoAnswerError(Exception):
    """Why a question about the queue has no answer."""


def fewest_servers(is_enough: Callable[[Pool], bool], arrival_rate: float, service_time: float) -> Pool:
    """The smallest stable pool that is enough."""
    too_few = math.floor(min(arrival_rate * service_time * (1 + 1e-6), MAX_SERVERS))
    # The spare servers that smooth traffic needs grow as the square root of its load.
    step = math.isqrt(too_few) + 1
    while too_few < MAX_SERVERS:
        enough = min(too_few + step, MAX_SERVERS)
        if is_enough(Pool(enough, 1 / service_time)):
            break
        too_few, step = enough, 4 * step
    else:
        raise NoAnswerError(f"no pool of up to {MAX_SERVERS:,} servers is enough")
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(Pool(middle, 1 / service_time)) else (middle, enough)
    return Pool(enough, 1 / service_time)


def waiting_power(servers: float) -> float:
    """Sakasegawa's approximation: a Poisson arrival waits with the chance utilisation ** this."""
    return math.sqrt(2 * servers + 2) - 1
