"""A model's answers for pools whose service is not exponential, against an independent simulation."""

import itertools
import time

import numpy as np
from accuracy import row, table
from pool_oracle import pool_waits

from streamfit import Model, simulate
from streamfit.analysis.question import Question
from streamfit.analysis.queues.answers import answer_questions

# Each has 10 arrivals a second.
MODELS = (Model.mmpp([[0]], [10]), Model.mmpp([[-1, 1], [0.25, -0.25]], [30, 5]))
LOAD, CUSTOMERS = 0.7, 400_000


def span(values):
    return f"{min(values):.2f} to {max(values):.2f}"


def main():
    arrivals = [simulate(model, CUSTOMERS, seed=5).times for model in MODELS]
    table("servers", "SCV", "`describe`: mean wait", "rate", "update: mean wait", "rate", "ms")
    for servers, scv in itertools.product((1, 4, 32), (0.0, 0.5, 4.0)):
        ratios, seconds, rate = [], [], 10 / LOAD / servers
        for model, times in zip(MODELS, arrivals, strict=True):
            waits = pool_waits(times, servers, 1 / rate, scv)
            # With this target, the right capacity is the rate that was simulated.
            question = Question(rate, float(np.quantile(waits, 0.99)), 0.01, servers, None, scv)
            for live in (False, True):
                started = time.process_time()
                answers = answer_questions(model, question, live=live)
                ratios += [
                    answers["queue"]["mean_wait"] / waits.mean(),
                    answers["capacity"]["service_rate"] / rate,
                ]
            seconds.append(time.process_time() - started)
        row(servers, f"{scv:g}", *map(span, np.reshape(ratios, (-1, 4)).T), f"{1000 * max(seconds):.0f}")


if __name__ == "__main__":
    main()
