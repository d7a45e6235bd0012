"""Racing several climbs, so that effort goes to the starts that lead somewhere."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from streamfit.estimation.em import Climb
from streamfit.likelihood.base import Likelihood
from streamfit.model.arrays import Floats


def race(
    likelihood: Likelihood,
    starts: Iterable[Floats],
    *,
    tolerance: float,
    first_lap: int,
    last_lap: int,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> Climb:
    """The best climb. After each lap the worse half drops out, and the laps grow longer.

    Laps are counted in passes over the record, so the winner does not depend on the executor.
    """
    each = map if executor is None else executor.map
    climbs = list(each(lambda rates: Climb(likelihood, rates, tolerance), starts))
    laps, lap = (len(climbs) - 1).bit_length(), first_lap
    for done in range(laps):
        climbs = list(each(Climb.run, climbs, [lap] * len(climbs)))
        climbs.sort(key=lambda climb: -climb.loglik)
        del climbs[(len(climbs) + 1) // 2 :]
        lap += lap * 3 // 4
        if progress:
            progress((done + 1) / (laps + 1))
    for tenth in range(10):
        climbs[0].run(last_lap // 10)
        if progress:
            progress((laps + (tenth + 1) / 10) / (laps + 1))
    return climbs[0]
