"""EM from several starts by successive halving, so that most passes go to the most promising runs."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from streamfit.estimation.batch.em import EmRun
from streamfit.likelihood.base import Likelihood
from streamfit.support.arrays import Floats

# Each round is longer than the last by this share. With half the runs, it then costs a little less.
_ROUND_GROWTH = 0.75
# The best run finishes in this many parts, with a report of progress after each.
_FINAL_PARTS = 10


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
    """The best EM run. After each round the worse half is dropped, and the next round is longer.

    The last run left gets up to `final_passes` more. Rounds are counted in passes over the record, not in
    time, so the result does not depend on the executor.
    """
    each = map if executor is None else executor.map
    runs = list(each(lambda rates: EmRun(likelihood, rates, tolerance), starts))
    rounds, round_passes = (len(runs) - 1).bit_length(), first_round_passes
    for done in range(rounds):
        runs = list(each(EmRun.run, runs, [round_passes] * len(runs)))
        runs.sort(key=lambda run: -run.loglik)
        del runs[(len(runs) + 1) // 2 :]
        round_passes += int(round_passes * _ROUND_GROWTH)
        if progress:
            progress((done + 1) / (rounds + 1))
    for part in range(_FINAL_PARTS):
        runs[0].run(final_passes // _FINAL_PARTS)
        if progress:
            progress((rounds + (part + 1) / _FINAL_PARTS) / (rounds + 1))
    return runs[0]
