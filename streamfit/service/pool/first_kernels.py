"""A program for a second core, which compiles the kernels of a first model while its parent reads events.

Its arguments are the model's phases, and `live` for a tracker. Whichever process reaches a kernel second
waits for it, so this one starts with those that the parent needs last.
"""

import sys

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
        from streamfit.tracking.component import Batch
        from streamfit.tracking.pipeline import Pipeline
        from streamfit.tracking.settings import TrackerSettings

        components = Pipeline.new(None, TrackerSettings(phases=phases)).components
        for name in ("forecast", "model"):
            batch = Batch(events, np.arange(len(events)), edges=[0] if name == "model" else [0, 100])
            state = components[name].through(batch)(0)
            state.describe(state.sections[0], {})


if __name__ == "__main__":
    compile_kernels(int(sys.argv[1]), "live" in sys.argv[2:])
