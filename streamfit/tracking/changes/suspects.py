"""Whether an alarm is a change, judged against how the stream's own scores vary.

The CUSUM's threshold holds for a model that is right. Under one with too few phases, the scores of a steady
stream vary more and are correlated from block to block, so shorter memories often win for a while. An alarm
is therefore only a suspect until the scores of the model from before it have moved unusually far.
"""

from typing import NamedTuple

import numpy as np

from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Floats, are_rates
from streamfit.support.state import require
from streamfit.tracking.changes.block_scores import block_scores

# By how many standard errors the scores must have moved, given that the alarm picked their stretch; and the
# most standard deviations that a block counts for, since one visit to a rare phase can give any number.
_LIMITS = 6.0, 3.5
# The first alarm since a change has had only one chance to be false, so it needs less.
_FIRST_LIMITS = 4.5, 6.0
# A suspect is judged again each time its stretch has grown by this factor, up to this many blocks.
_GROWTH, _MOST_BLOCKS = 1.5, 300
# It is dropped once it is under this many standard errors, and under this many for the root of its blocks.
_WEAK, _WEAK_A_BLOCK = 3.0, 0.6
# Fewer blocks say nothing of how scores vary, and this many say enough without those since the alarm.
_FEWEST_BLOCKS, _ENOUGH_BLOCKS = 4, 30


def scored_block(block: int, window: int) -> int:
    """The gaps that are scored together: the stream's block, unless its window holds too few of those."""
    return min(block, max(window // (2 * _ENOUGH_BLOCKS), 1))


class Suspect(NamedTuple):
    """A change that an alarm has dated. Positions are in gaps."""

    began: int
    family: Family  # with `rates`, the model from before it
    rates: Floats
    fitted_blocks: float  # how many blocks before it that model rests on
    is_first: bool  # whether it is the first alarm since the last change, and the stream had settled
    scored_to: int
    scores: Floats  # (block, rate): that model's, for the blocks up to `scored_to`
    due: int = 0  # when it is next judged

    def check(self) -> None:
        size = self.family.size
        require(are_rates(self.rates, size) and self.scores.shape[1:] == (size,), "a score for each rate")

    def extended(self, events: Events, position: int, block: int) -> "Suspect":
        """With the scores of these events, which end at `position`."""
        rows = block_scores(self.family, events, self.rates, block)
        rows = rows[np.isfinite(rows).all(axis=1)]
        wait = max(int((_GROWTH - 1) * (position - self.began)) // block, 1) * block
        return self._replace(scored_to=position, scores=np.vstack([self.scores, rows]), due=position + wait)

    def verdict(self, block: int) -> bool | None:
        """Whether the stream has changed, or None while that is open."""
        blocks = max(round((self.scored_to - self.began) / block), 1)
        needed, most_a_block = _FIRST_LIMITS if self.is_first else _LIMITS
        if len(self.scores) < _FEWEST_BLOCKS:
            return None if blocks < _MOST_BLOCKS else False
        with np.errstate(all="ignore"):
            moved = deviations(self.scores, blocks, self.fitted_blocks, most_a_block)
        if moved > needed:
            return True
        return None if moved > min(_WEAK, _WEAK_A_BLOCK * blocks**0.5) and blocks < _MOST_BLOCKS else False


def deviations(scores: Floats, blocks: int, fitted_blocks: float, most_a_block: float) -> float:
    """By how many standard errors the last blocks' scores have moved, in the direction that shows it best.

    Their model was fitted to `fitted_blocks` earlier blocks, on which its scores average zero.
    """
    earlier, since = scores[:-blocks], scores[-blocks:]
    stretches = [earlier] if len(earlier) >= _ENOUGH_BLOCKS else [earlier, since]
    residuals = np.concatenate([part - part.mean(axis=0) for part in stretches if len(part)])
    count, size = residuals.shape
    moves = since - (earlier.mean(axis=0) if len(earlier) >= max(fitted_blocks, 1) else 0.0)
    covariance = residuals.T @ residuals / count
    direction = np.linalg.solve(
        covariance + np.diag(size / count * covariance.diagonal() + 1e-300), moves.mean(axis=0)
    )
    along = residuals @ direction
    squares = along @ along
    # The variance of a mean of scores that follow an autoregression of order one.
    correlation, lags = max(along[1:] @ along[:-1] / squares, 0.0), np.arange(1, len(since))
    variance = squares / count * (1 + 2 * (1 - lags / len(since)) @ correlation**lags)
    variance *= 1 / len(since) + 1 / max(len(earlier), fitted_blocks, 1)
    shift = np.minimum(moves @ direction, most_a_block * np.sqrt(squares / count)).mean()
    # Student's t as a normal deviate, since the variance is itself estimated.
    return float(np.sign(shift) * np.sqrt(count * np.log1p(shift**2 / variance / count)))
