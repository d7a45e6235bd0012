"""The models that the multiscale method chooses from.

Independent two-state switches each multiply the rate of events by a high or a low factor. Their product sets
the pace of a renewal process, whose gaps pass through one or more exponential stages. Every factor averages
1, so the mean rate is 1 whatever the parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from streamfit.support.arrays import Floats

# A switch has three parameters: the logarithms of its time scale, of its odds of being high, and of its high
# factor over its low one.
SWITCH_PARAMETERS = 3
# The bounds keep the rates close enough together for the queue to be solved precisely. The longest time scale
# is the length of the trace.
_SHORTEST_LOG_TIME, _LARGEST_LOG_ODDS, _LARGEST_LOG_RATIO = -7.0, 9.0, 12.0


class Cascade(NamedTuple):
    """A shape of model. Its parameters are the log odds of a short gap if it has stages, then the switches'.

    A short gap takes the last stage alone. Regular traffic often has some, such as pairs of requests.
    """

    stages: int
    switches: int

    @property
    def phases(self) -> int:
        return self.stages << self.switches

    @property
    def size(self) -> int:
        """The number of parameters."""
        return (self.stages > 1) + SWITCH_PARAMETERS * self.switches

    def bounds(self, length: float) -> tuple[Floats, Floats]:
        """The least and the greatest parameters for a trace of this length."""
        short = [_LARGEST_LOG_ODDS] * (self.stages > 1)
        least = [_SHORTEST_LOG_TIME, -_LARGEST_LOG_ODDS, 0.0] * self.switches
        greatest = [np.log(length), _LARGEST_LOG_ODDS, _LARGEST_LOG_RATIO] * self.switches
        return np.append(np.negative(short), least), np.append(short, greatest)

    def switches_in(self, parameters: Floats) -> Floats:
        """One row for each switch."""
        return parameters[int(self.stages > 1) :].reshape(self.switches, SWITCH_PARAMETERS)

    def matrices(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """D0, D1 and the stationary distribution."""
        generator, pace, shares = np.zeros((1, 1)), np.ones(1), np.ones(1)
        for log_time, log_odds, log_ratio in self.switches_in(parameters):
            own_shares, factors = expit([log_odds, -log_odds]), np.exp([log_ratio, 0.0])
            switching = (own_shares - np.eye(2)) * np.exp(-log_time)
            generator = _kron(generator, np.eye(2)) + _kron(np.eye(len(pace)), switching)
            pace = np.outer(pace, factors / (own_shares @ factors)).ravel()
            shares = np.outer(shares, own_shares).ravel()
        short = expit(parameters[0]) if self.stages > 1 else 1.0
        visits = np.append(np.full(self.stages - 1, 1 - short), 1.0)
        restart = np.zeros((self.stages, self.stages))
        restart[-1] = np.diff(visits, prepend=0.0)
        stage_rates = np.diag(pace * visits.sum())
        advance = np.eye(self.stages, k=1) - np.eye(self.stages)
        return (
            _kron(generator, np.eye(self.stages)) + _kron(stage_rates, advance),
            _kron(stage_rates, restart),
            np.outer(shares, visits / visits.sum()).ravel(),
        )


def _kron(left: Floats, right: Floats) -> Floats:
    """`np.kron` of square matrices, without the overhead that would dominate a search."""
    return np.asarray(left[:, None, :, None] * right[:, None, :]).reshape(len(left) * len(right), -1)
