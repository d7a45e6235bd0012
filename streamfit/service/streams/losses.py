"""Estimating what each stream lost with datagrams or records that were never read."""

from collections import defaultdict

# The mix of streams is taken from about this many of the latest messages.
_RECENT_MESSAGES = 10_000


class LossEstimator:
    """Takes the lost messages of one source to have been like those that it delivered lately."""

    def __init__(self) -> None:
        self._messages = 0.0
        self._events: defaultdict[str, float] = defaultdict(float)
        self._lost_messages = 0
        # Parts of an event, carried over so that small losses among many streams add up.
        self._fractions: dict[str, float] = {}

    def count_messages(self, messages: int) -> None:
        """Call it before counting their events."""
        if self._messages > _RECENT_MESSAGES:
            kept = _RECENT_MESSAGES / 2 / self._messages
            self._messages *= kept
            for stream in self._events:
                self._events[stream] *= kept
        self._messages += messages

    def count_events(self, stream: str, events: int) -> None:
        self._events[stream] += events

    def count_lost(self, messages: int) -> None:
        self._lost_messages += messages

    def take_lost_events(self) -> dict[str, int]:
        """Each stream's events lost since the last call. They wait until there is a message to judge by."""
        if not (self._lost_messages and self._messages):
            return {}
        scale, self._lost_messages = self._lost_messages / self._messages, 0
        lost = {}
        for stream, events in self._events.items():
            whole, self._fractions[stream] = divmod(events * scale + self._fractions.get(stream, 0.5), 1)
            if whole:
                lost[stream] = int(whole)
        return lost

    def forget(self, stream: str) -> None:
        self._events.pop(stream, None)
        self._fractions.pop(stream, None)
