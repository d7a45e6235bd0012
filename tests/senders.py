"""The order in which events arrive from several senders. Benchmarks use it too."""

import numpy as np

EPOCH = 1_700_000_000


def poisson_times(rate, seconds, random):
    return random.exponential(1 / rate, int(rate * seconds)).cumsum()


def deliveries(times, sender, period, random, together=False):
    """When each event is delivered, if every sender flushes once a period, at a moment of its own."""
    phases = np.arange(sender.max() + 1) * 1e-6 if together else random.random(sender.max() + 1)
    return (np.ceil(times / period - phases[sender]) + phases[sender]) * period


def as_delivered(times, delivered):
    """The times in the order of delivery, to the nanosecond and in this century."""
    nanoseconds = (times * 1e9).astype(np.int64) + EPOCH * 10**9
    return nanoseconds[np.argsort(delivered, kind="stable")].astype("m8[ns]")


def flushed(times, senders, period, random, together=False):
    sender = random.integers(0, senders, len(times))
    return as_delivered(times, deliveries(times, sender, period, random, together))
