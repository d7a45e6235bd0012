"""Seeded mixes of faults in a steady stream, and what the daemon would publish meanwhile.

The real tracker, monitor and judge run under a simulated wall clock. benchmarks/hard_cases.py uses it too.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.service.metrics.per_stream import Reading
from streamfit.service.streams.monitor import Monitor
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings

EPOCH = 1_700_000_000
FORMS = ("times", "counts", "totals")
KINDS = {
    "times": ("clock", "wild", "stall", "resend", "outage", "loss"),
    "counts": ("clock", "wild", "stall", "resend", "outage", "loss"),
    "totals": ("clock", "wild", "stall", "resend", "outage", "loss", "dip", "lost pod", "wrap"),
}
YEAR, HOUR = 31_536_000, 3600
# Faults begin in this span of seconds, and last up to the longest.
FIRST_START, LAST_START, LONGEST = 1200, 1800, 1800
SECONDS = LAST_START + LONGEST + HOUR + 300
# The daemon reads its sockets once a round, and the answers are looked at once a scrape.
ROUND, SCRAPE = 5, 60
# Cases share this many records of each form, so that few clean streams need tracking.
RECORDS = 12


class Fault(NamedTuple):
    kind: str
    start: float
    end: float
    sender: int | None  # None for all
    size: float  # of a clock's error, in seconds

    def __str__(self):
        who = "all" if self.sender is None else f"sender {self.sender}"
        size = f" by {self.size:+.3g} s" if self.kind in ("clock", "wild") else ""
        return f"{self.kind}{size} of {who} at {self.start:.0f}-{self.end:.0f}"


class Traffic(NamedTuple):
    """Poisson arrivals that keep 10 servers busy."""

    form: str
    rate: float
    interval: int  # of counts and totals
    seed: int

    @property
    def settings(self):
        values = None if self.form == "times" else self.form
        return TrackerSettings(values=values, service_time=10 / self.rate, wait_target=25 / self.rate)

    def record(self):
        """The times, and the events at each."""
        random = np.random.default_rng(self.seed)
        if self.form == "times":
            times = np.sort(random.uniform(0, SECONDS, random.poisson(self.rate * SECONDS)))
            return times, np.ones(len(times))
        times = np.arange(0.0, SECONDS, self.interval)
        return times, random.poisson(self.rate * self.interval, len(times))

    def rate_until(self, now):
        times, events = self.record()
        return events[times < now].sum() / now


class Case(NamedTuple):
    seed: int
    traffic: Traffic
    shares: tuple[float, ...]  # of each sender. Totals are one sum over them.
    period: int  # of each sender's flushes of times
    faults: tuple[Fault, ...]

    @property
    def recovered_by(self):
        return max((fault.end for fault in self.faults), default=0) + HOUR

    def heard_share(self, now):
        """Of the traffic. No daemon can tell a sender that holds its events from one that has none."""
        heard = np.ones(len(self.shares))
        for fault in self.faults:
            if fault.kind in ("stall", "outage", "loss") and fault.start <= now <= fault.end + ROUND:
                heard[slice(None) if fault.sender is None else fault.sender] = 0
        return float(heard @ self.shares)

    def __str__(self):
        form, rate, interval, _ = self.traffic
        every, shares = self.period if form == "times" else interval, np.round(self.shares, 2).tolist()
        faults = "; ".join(map(str, self.faults))
        return f"seed {self.seed}: {form}, {rate:g}/s, sent every {every} s, shares {shares}: {faults}"


class Answer(NamedTuple):
    now: float
    health: str
    rate: float | None
    servers: int | None
    reading: Reading


def case_of(seed):
    random, form = np.random.default_rng(seed), FORMS[seed % 3]
    record = int(random.integers(RECORDS))
    rate = (2, 3, 5)[record % 3]
    senders, faults = int(random.integers(1, 11)), []
    for kind in random.choice(KINDS[form], random.integers(1, 4)).tolist():
        start = random.uniform(FIRST_START, LAST_START)
        seconds = 0 if kind in ("wild", "dip", "lost pod", "wrap") else 30 * (LONGEST / 30) ** random.random()
        is_of_all = form == "totals" or kind in ("outage", "loss") or random.random() < 0.25
        size = random.choice([-1, 1]) * (10 * YEAR) ** random.random()
        faults.append(
            Fault(kind, start, start + seconds, None if is_of_all else random.integers(senders), size)
        )
    shares, period = tuple(random.dirichlet(np.ones(senders))), int(random.choice([1, 5, 15]))
    return Case(seed, Traffic(form, rate, (10, 15)[record % 2], record), shares, period, tuple(faults))


def lines_of(case):
    """Rows of the moment of delivery, the stamp and the value, in the order of delivery."""
    form, senders, random = case.traffic.form, len(case.shares), np.random.default_rng([case.seed, 1])
    times, values = case.traffic.record()
    if form == "times":
        sender = random.choice(senders, len(times), p=case.shares)
        phases = random.random(senders)[sender]
        sent = (np.ceil(times / case.period - phases) + phases) * case.period
    else:
        sender = np.zeros(len(times), int)
        if form == "counts":
            values = random.multinomial(values, case.shares).ravel()
            sender, times = np.tile(np.arange(senders), len(times)), np.repeat(times, senders)
        sent = times + random.random(senders)[sender]
    for fault in case.faults:
        if fault.kind == "outage":
            values[(fault.start <= times) & (times < fault.end)] = 0
    if form == "totals":
        values = _totals(case, times, values)
    stamps, copies = times.copy(), np.where((values == 0) & (form == "times"), 0, 1)
    resent = []
    for kind, start, end, who, size in case.faults:
        own = np.ones(len(times), bool) if who is None else sender == who
        during = own & (start <= times) & (times < end)
        if kind == "clock":
            stamps[during] += size
        elif kind == "wild":
            stamps[np.flatnonzero(own & (start <= times))[:1]] += size
        elif kind == "stall":
            sent[during] = np.maximum(sent[during], end)
        elif kind == "loss":
            copies[during] = 0
        elif kind == "resend":
            resent += [(moment, own) for moment in np.arange(start, end, 300)]
    lines = np.column_stack([sent, stamps, values])
    parts = [lines[copies > 0]]
    for moment, own in resent:
        parts.append(again := lines[own & (copies > 0) & (sent < moment)][-(30 if form == "times" else 3) :])
        again[:, 0] = moment
    lines = np.concatenate(parts)
    return lines[np.argsort(lines[:, 0], kind="stable")]


def _totals(case, times, counts):
    totals = 50_000_000 + counts.cumsum()
    for fault in sorted(case.faults, key=lambda fault: fault.start):
        at = np.searchsorted(times, fault.start)
        if fault.kind == "dip":
            totals[at] = max(totals[at - 1] - 3, 0)
        elif fault.kind == "lost pod":
            totals[at:] -= int(totals[at] * case.shares[0])
        elif fault.kind == "wrap":
            totals[at:] -= totals[at] - counts[at] // 2
    return np.maximum(totals, 0)


def stamps_of(times, values=None):
    nanoseconds = np.round(np.asarray(times) * 1e9).astype(np.int64) + EPOCH * 10**9
    if values is None:
        return Stamps(nanoseconds)
    labels, codes = np.unique(np.asarray(values, np.int64), return_inverse=True)
    return Stamps(nanoseconds, codes.astype(np.int32), tuple(map(str, labels.tolist())), "count")


def answers(settings, sent, times, values=None, until=None, read_every=ROUND, scrape_every=SCRAPE):
    """What each scrape would show of lines that arrive at the moments `sent`, which are in order."""
    tracker = TrackerCore(settings, "a")
    monitor = Monitor(lambda _: tracker)
    monitor.add(tracker, 0.0)
    moments = np.arange(read_every, (until or sent[-1]) + read_every, read_every)
    read = tracked = 0

    def lines(first, end):
        return stamps_of(times[first:end], None if values is None else values[first:end])

    for round_, (now, end) in enumerate(
        zip(moments.tolist(), np.searchsorted(sent, moments, "right"), strict=True)
    ):
        if end > read:
            monitor.note_delivery("a", lines(read, end), now)
            read = end
        if (round_ + 1) % round(scrape_every / read_every) == 0:
            if read > tracked:
                monitor.note_tracked(tracker, now, now if tracker.feed(lines(tracked, read)) else None)
                tracked = read
            monitor.measure_gaps(now)
            if status := monitor.statuses.get("a"):
                reading = Reading.of(status, status.latest, now)
                rate = reading.verdict.limit(reading.headline.get("rate"))
                yield Answer(now, reading.verdict.health, rate, reading.advice.get("servers"), reading)


def answers_to(case, until=None):
    sent, stamps, values = lines_of(case).T
    values = None if case.traffic.form == "times" else values
    return answers(case.traffic.settings, sent, stamps, values, until or case.recovered_by + 3 * SCRAPE)


@cache
def clean_advice(traffic):
    clean = answers_to(Case(0, traffic, (1.0,), 1, ()), SECONDS)
    return {answer.now: answer.servers for answer in clean}


def wrong_answers(case):
    """A sentence for each wrong answer that is marked `ok`, and each not `ok` an hour after the faults."""
    clean, wrong = clean_advice(case.traffic), []
    for now, health, rate, servers, _ in answers_to(case):
        # A young stream has had only a few hundred events, whose own rate is all the truth there is.
        truth = case.traffic.rate if now >= FIRST_START else case.traffic.rate_until(now)
        heard = case.heard_share(now)
        if health != "ok":
            if now >= case.recovered_by:
                wrong.append(f"at {now:.0f} still {health}")
        elif not 0.8 * heard * truth <= rate <= 1.2 * truth:
            wrong.append(f"at {now:.0f} ok with a rate of {rate:.3g}")
        elif clean[now] and not clean[now] / 2 * heard <= (servers or 0) <= 2 * clean[now]:
            wrong.append(f"at {now:.0f} ok with {servers} servers for {clean[now]}")
    return wrong
