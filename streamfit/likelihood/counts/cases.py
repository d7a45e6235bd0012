"""What a method for counts gives: for each interval's length and count, a matrix from phase to phase."""

from collections.abc import Callable
from typing import NamedTuple

from streamfit.support.arrays import Floats


class Derivative(NamedTuple):
    by_stack: Floats  # in each entry of D0 and D1
    # For each phase, how many events would fix its event rate as well as these counts do; None for as many
    # as it had.
    precision: Floats | None = None


class Cases(NamedTuple):
    matrices: Floats
    scales: Floats  # the logarithm of a factor on each matrix
    derivative: Callable[[Floats], Derivative]  # from that in the matrices
