"""A program for a second core, which compiles the kernels of a first model while its parent reads events.

Its arguments are the model's phases, and `live` for a tracker. Whichever process reaches a kernel second
waits for it, so this one starts with those that the parent needs last.
"""

import sys
from collections import Counter
from contextlib import nullcontext

import numpy as np

from streamfit.events.record import Events
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family


def compile_kernels(phases: int, is_live: bool) -> None:
    events = Events(np.random.default_rng(0).exponential(size=350))
    family = Family.full("mmpp", [phases], [], [1])
    likelihood, rates = likelihood_of(family, events), np.arange(1.0, family.size + 1)
    # With more than two phases the trace has a slow kernel of its own, and the parent needs it last.
    for work in (likelihood.evaluate, likelihood.trace)[:: 1 if phases <= 2 else -1]:
        work(rates)
    if is_live:
        from streamfit.outlook.forecast import Forecaster
        from streamfit.tracking.learning.learner import Learner
        from streamfit.tracking.settings import TrackerSettings

        Forecaster.new(1.0).through(events, np.array([0, 100]))
        Forecaster.new(1.0).describe()
        learner = Learner(TrackerSettings(phases=phases), family.kind, 250)
        for edges in ([0, 100], [100, 250]):
            learner.absorb_blocks(events, edges, Counter(), nullcontext)


if __name__ == "__main__":
    compile_kernels(int(sys.argv[1]), "live" in sys.argv[2:])
