"""Decoding's speed and memory, and how often a tracker names the true phase between updates."""

import time
import tracemalloc

import numpy as np

from streamfit import Model, Tracker, decode, simulate

GENERATOR, RATES = np.array([[-10.0, 10.0], [1.0, -1.0]]), np.array([100.0, 10.0])


def branches(count: int = 4, stages: int = 8) -> Model:
    speeds = np.repeat(10.0 ** np.arange(count), stages)
    is_last = np.arange(len(speeds)) % stages == stages - 1
    arrivals = np.outer(speeds * is_last, np.roll(is_last, 1)) / count
    return Model.map(np.diag((speeds * ~is_last)[:-1], 1) - np.diag(speeds), arrivals)


def measure_decoding(name: str, model: Model, count: int) -> None:
    events = simulate(model, count)
    for method in ("filtered", "smoothed", "viterbi"):
        decode(model, simulate(model, 10), method)
        tracemalloc.start()
        began, result = time.process_time(), decode(model, events, method)
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = result.times.nbytes + result.states.nbytes + result.probabilities.nbytes
        print(f"{name}, {count:,}, {method}: {seconds:.1f} s, {peak / 1e6:.0f} MB for {size / 1e6:.0f} MB")


def measure_current_state(count: int = 30_000, every: int = 17) -> None:
    random, phase, now, events = np.random.default_rng(0), 0, 0.0, []
    while len(events) < count:
        outflow = RATES[phase] - GENERATOR[phase, phase]
        now += random.exponential(1 / outflow)
        if random.random() < RATES[phase] / outflow:
            events.append((now, phase))
        else:
            phase = 1 - phase
    (times, phases), tracker, right, seconds = np.array(events).T, Tracker(), [], 0.0
    for given in range(3000, count, every):
        tracker.update(times[tracker.received : given])
        began, state = time.process_time(), tracker.current_state
        seconds += time.process_time() - began
        fastest = tracker.latest.model.matrices["D1"].diagonal().argmax()
        answers = np.argmax([state, tracker.latest.state_probabilities], axis=1)
        right.append((answers != fastest) == phases[given - 1])
    current, latest = np.mean(right, axis=0)
    print(f"right: current_state {current:.0%} ({seconds / len(right) * 1e3:.2f} ms), latest {latest:.0%}")


if __name__ == "__main__":
    measure_current_state()
    measure_decoding("2 phases", Model.mmpp(GENERATOR, RATES), 1_000_000)
    measure_decoding("32 phases in 4 branches", branches(), 200_000)
