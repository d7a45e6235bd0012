"""When the stream has changed, whether to announce it, and when to refit after it.

The estimator runs iterates of several memories side by side. Page's CUSUM adds up by how much each shorter
one predicts better than the longest; a large sum shows that the longest remembers a stream that is gone.
A collapse or surge cannot wait for blocks, and `rate_shifts` finds those.
"""

from collections.abc import Sequence
from typing import NamedTuple

from streamfit.tracking.changes.suspects import Suspect

# The CUSUM, in log-likelihood, that raises an alarm. Under the right model, a still stream reaches it with
# probability below e^-11 a block. `suspects` judges the alarms of any model.
_THRESHOLD = 11.0
# Below this a CUSUM is noise, so a change is dated from when it was last there.
_NOISE = 2.0
# After a CUSUM this large the recursion would be slow to arrive, so a refit follows the next block.
_REFIT_AT_ONCE = 100.0
# Some traffic never settles, and restarts the longest memory all the time. A restart may be a change only
# this many blocks after the last change, or when it is sudden: shown within this many blocks.
_SETTLED_BLOCKS, _SUDDEN_BLOCKS = 20, 2
# After this many restarts in a row without settling, none is a change.
_MOST_UNSETTLED = 3
# A regime of this many blocks, and this many times as long as the stream's restless stretch before it, has
# shown that the threshold holds for the stream.
_CALM_BLOCKS, _CALM_FACTOR = 160, 4
# Refits come each time the regime has grown by this factor, until it fills the window.
_REFIT_GROWTH = 4
# A scheme's likelihood has curved ridges, which steps soon leave.
_SCHEME_REFIT_GROWTH = 2
# The fewest blocks worth a refit. Each unsettled restart doubles that, this many times at most.
_REFIT_BLOCKS, _MOST_DOUBLINGS = 4, 10


class Alarm(NamedTuple):
    iterate: int  # the one that has been predicting better
    evidence: float  # in log-likelihood
    events: int  # since the change


def cusum_after(total: float, length: int, advantage: float, events: int) -> tuple[float, int, bool]:
    """One CUSUM and its events after a block on which its iterate beat the longest by `advantage`.

    The last result is whether it raises an alarm.
    """
    after = total + advantage
    return after if after > 0 else 0.0, events + (length if total > _NOISE else 0), after > _THRESHOLD


class Cusums(NamedTuple):
    """For each iterate, the CUSUM and the events since it was last noise. Empty before the first block."""

    sums: Sequence[float] = ()
    events: Sequence[int] = ()

    def alarm(self) -> Alarm | None:
        if not self.sums or not (evidence := max(self.sums)) > _THRESHOLD:
            return None
        iterate = self.sums.index(evidence)
        return Alarm(iterate, evidence, self.events[iterate])


class Regime(NamedTuple):
    """The part of a stream since its longest memory was last restarted."""

    began: int = 0  # a position in the stream, in gaps
    refit_at: int = 0  # the length at which the next refit is due; zero once the regime fills the window
    unsettled: int = 0  # changes in a row that came before the stream had settled
    # If nothing from before the regime may count: the length at which the model is next fitted afresh.
    afresh_at: int = 0
    unseen: int = 0  # its events that came too late to be learned
    unchanged: int = 0  # the gaps before it since the last announced change
    suspects: tuple[Suspect, ...] = ()  # restarts that may yet be announced

    def refitted(self, position: int, window: int, is_scheme: bool) -> "Regime":
        length, growth = position - self.began, _SCHEME_REFIT_GROWTH if is_scheme else _REFIT_GROWTH
        return self._replace(refit_at=min(growth * length, window) if length < window else 0)

    def is_calm(self, position: int, block: int) -> bool:
        """Whether the stream raises so few alarms that the next one needs no second look."""
        return position - self.began >= max(_CALM_BLOCKS * block, _CALM_FACTOR * self.unchanged)

    def ended(
        self, position: int, alarm: Alarm, unforeseen: bool, block: int, window: int
    ) -> tuple["Regime", bool]:
        """The regime that began with this alarm, and whether that may be news.

        The change is `unforeseen` if the longest memory was still the one being published.
        """
        length, shortest = position - self.began, shortest_refit(block, window)
        settled = length >= _SETTLED_BLOCKS * block
        sudden = unforeseen and alarm.events <= _SUDDEN_BLOCKS * block
        unsettled, length = 0 if settled else self.unsettled + 1, min(alarm.events, length)
        refit_at = min(max(shortest << min(unsettled, _MOST_DOUBLINGS), length + shortest), window)
        refit_at = length + 1 if alarm.evidence > _REFIT_AT_ONCE else refit_at
        began, last_change = position - length, self.began - self.unchanged
        is_apart = not last_change or position - last_change >= _SETTLED_BLOCKS * block
        regime = Regime(began, refit_at, unsettled, unchanged=began - last_change, suspects=self.suspects)
        return regime, (is_apart and unsettled <= _MOST_UNSETTLED) or (sudden and unsettled <= 1)

    def announced(self) -> "Regime":
        return self._replace(unchanged=0, suspects=())


def shortest_refit(block: int, window: int) -> int:
    """The fewest events worth a refit."""
    return min(_REFIT_BLOCKS * block, window)
