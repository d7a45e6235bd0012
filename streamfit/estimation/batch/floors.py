"""Lower bounds on estimated rates, as expected jumps in the whole record, which have no time unit.

A rate of exactly zero could disconnect the chain, and no later EM step could raise it again.
"""

# EM approaches zero gradually. Its floor is too low to show in the log-likelihood.
EM_FLOOR_JUMPS = 1e-9
# For a rate that one of the other estimators sets to zero. It is above EM's floor, so EM can start from it.
ZERO_ESTIMATE_JUMPS = 1e-6
