"""Noticing the end of a rare run of zeros: an outage, which says nothing of the traffic to come."""

from dataclasses import dataclass, field

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events

# A run of zeros is an outage if it has this many intervals, and lacks this many events.
_FEWEST_ZEROS, _LACKING_EVENTS = 3, 30
# They are the stream's habit once this many others lie within this many intervals.
_HABIT, _HABIT_INTERVALS = 3, 20_000
# The usual count moves this share of the way to each new one.
_GAIN = 0.05


@dataclass
class ZeroRuns:
    position: int = 0  # the intervals so far
    usual: float = 0.0  # of the counts above zero
    zeros: int = 0  # in the present run
    ends: list[int] = field(default_factory=list)  # the positions at which the latest outages ended
    lacking: int = 0  # the events of outages that have ended, until they are reported

    def take(self, intervals: Events) -> None:
        assert intervals.marks is not None
        for count in intervals.marks[1:].tolist():
            self.position += 1
            if count == 0:
                self.zeros += 1
            elif count != UNSEEN:
                self._end_run()
                self.usual += max(_GAIN, 1 / self.position) * (count - self.usual)

    def report(self) -> tuple[int, int]:
        """The events that outages lacked since the last report, and the intervals since they ended."""
        lacking, self.lacking = self.lacking, 0
        return lacking, max(self.position - self.ends[-1], 1) if lacking else 0

    def _end_run(self) -> None:
        zeros, self.zeros = self.zeros, 0
        if zeros >= _FEWEST_ZEROS and (lacking := zeros * self.usual) >= _LACKING_EVENTS:
            recent = [end for end in self.ends if self.position - end < _HABIT_INTERVALS]
            self.lacking += round(lacking) if len(recent) < _HABIT else 0
            self.ends = [*recent, self.position][-_HABIT:]
