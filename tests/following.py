"""Following capacity advice in a queue simulation that shares nothing with the product's."""

import heapq

import numba
import numpy as np

# The advice is judged once it has seen this many requests.
UNSCORED = 2000


@numba.njit(cache=True)
def waits(times, work, changes, rates, servers):
    """First come, first served. From `changes[j]` on there are `servers[j]` servers, each at `rates[j]`."""
    found, busy = np.empty(len(times)), [np.inf]  # each server's finish, on a clock of work done
    now, done, j = times[0], 0.0, 0
    for i in range(len(times)):
        while True:
            while j + 1 < len(changes) and changes[j + 1] <= now:
                j += 1
            while busy[0] <= done:
                heapq.heappop(busy)
            if now >= times[i] and len(busy) - 1 < servers[j]:
                break
            until = times[i] if now < times[i] else now + (busy[0] - done) / rates[j]
            if j + 1 < len(changes) and changes[j + 1] < until:
                done, now = done + (changes[j + 1] - now) * rates[j], changes[j + 1]
            else:
                done, now = done + (until - now) * rates[j] if now < times[i] else busy[0], until
        found[i] = now - times[i]
        heapq.heappush(busy, done + work[i])
    return found


def service_times(count, scv, seed):
    rng = np.random.default_rng([seed, count])  # the seed alone may also have drawn the gaps
    return rng.gamma(1 / scv, scv, count) if scv else np.ones(count)


class Trial:
    """Requests at these times, and the question that a tracker is asked of them."""

    def __init__(self, times, seeds=3, **question):
        self.times, self.question = times, question
        self.work = [service_times(len(times), question.get("service_scv", 1), seed) for seed in range(seeds)]

    def late(self, changes, capacities, first=UNSCORED):
        """The share over the target. A capacity is a number of servers if that is sought, or else a rate."""
        changes, capacities = np.asarray(changes, float), np.asarray(capacities, float)
        if service_time := self.question.get("service_time"):
            plan = np.full(len(changes), 1 / service_time), capacities
        else:
            plan = capacities, np.full(len(changes), float(self.question.get("servers", 1)))
        runs = [waits(self.times, work, changes, *plan)[first:] for work in self.work]
        return np.mean([np.mean(run > self.question["wait_target"]) for run in runs])

    def best_fixed(self):
        """The least capacity that would have met the target, in hindsight."""
        rate, service_time = len(self.times) / np.ptp(self.times), self.question.get("service_time")
        low = rate * (service_time or 1 / self.question.get("servers", 1))
        high, probability = 2 * low, self.question.get("wait_probability", 0.01)
        whole = np.ceil if service_time else float
        while self.late([0], [whole(high)]) > probability:
            low, high = high, 2 * high
        while whole(high) > 1.004 * whole(low) and high > 1.0001 * low:
            middle = (low + high) / 2
            low, high = (middle, high) if self.late([0], [whole(middle)]) > probability else (low, middle)
        return whole(high)

    def mean_capacity(self, changes, capacities):
        edges = np.clip(np.append(changes, np.inf), self.times[UNSCORED], self.times[-1])
        return np.average(capacities, weights=np.diff(edges))

    def advice(self, updates):
        """When each update came, the capacity that it advised, and the last one's record."""
        key = "servers" if "service_time" in self.question else "service_rate"
        advice = [update.summary["capacity"] for update in updates]
        changes = [update.time for update in updates]
        return changes, [each[key] for each in advice], advice[-1]["observed_over_target"]


def on_off(bursts, seed):
    """Bursts of uneven size and pace between long silences: an SCV over 100."""
    rng = np.random.default_rng(seed)
    sizes, paces = rng.geometric(1 / 220, bursts), rng.lognormal(-2.3, 0.5, bursts)
    parts = [np.append(rng.exponential(65), rng.exponential(p, n)) for n, p in zip(sizes, paces, strict=True)]
    return np.concatenate(parts).cumsum()


def stepped(factor, count, seed):
    """Poisson arrivals whose rate is multiplied by `factor` halfway."""
    gaps = np.random.default_rng(seed).exponential(0.01, count)
    gaps[count // 2 :] /= factor
    return gaps.cumsum()


def daily(count, seed):
    """Poisson arrivals whose rate swings ninefold, four times."""
    rates = 100 * 3 ** np.sin(np.linspace(0, 8 * np.pi, count))
    return np.random.default_rng(seed).exponential(1 / rates).cumsum()
