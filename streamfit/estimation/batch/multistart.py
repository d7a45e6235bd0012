"""Racing several climbs, so that effort goes to the starts that lead somewhere."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from streamfit.estimation.batch.em import EmRun
from streamfit.likelihood.base import Likelihood
from streamfit.support.arrays import Floats


def best_of_starts(
    likelihood: Likelihood,
    starts: Iterable[Floats],
    *,
    tolerance: float,
    first_round_passes: int,
    final_passes: int,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> EmRun:
    """The best climb. After each lap the worse half drops out, and the laps grow longer.

    Laps are counted in passes over the record, so the winner does not depend on the executor.
    """
    each = map if executor is None else executor.map
    climbs = list(each(lambda rates: EmRun(likelihood, rates, tolerance), starts))
    laps, lap = (len(climbs) - 1).bit_length(), first_round_passes
    for done in range(laps):
        climbs = list(each(EmRun.run, climbs, [lap] * len(climbs)))
        climbs.sort(key=lambda climb: -climb.loglik)
        del climbs[(len(climbs) + 1) // 2 :]
        lap += lap * 3 // 4
        if progress:
            progress((done + 1) / (laps + 1))
    for tenth in range(10):
        climbs[0].run(final_passes // 10)
        if progress:
            progress((laps + (tenth + 1) / 10) / (laps + 1))
    return climbs[0]
