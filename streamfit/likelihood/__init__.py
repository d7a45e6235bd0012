"""The E-step: (model, events, starting filter) -> log-likelihood, expected statistics and final filter.

Terms that the modules here share:

    class          the hidden states that show one label; a model of arrivals has a single class
    silent block   the part of the generator within a class: jumps that no event shows (D0 for arrivals)
    filter         the distribution of the hidden state, given the events so far
    break          a gap that was not observed, after which the chain starts again from equilibrium
    exposure       the expected time spent in the states that a rate leaves
    score          the derivative of the log-likelihood in the rates
    adjoint        the derivative of the log-likelihood in each entry of an array; `by_x` is that of x
    width          the number of phases, padded to a power of two (see `vectors`)
"""
