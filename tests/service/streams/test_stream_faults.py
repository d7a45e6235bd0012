"""No wrong answer is marked ok. STREAMFIT_FAULT_CASES sets the number of random cases."""

import os
from collections import Counter

import numpy as np
import pytest
from stream_faults import Case, Traffic, answers, answers_to, case_of, stamps_of, wrong_answers

from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions
from streamfit.service.metrics.per_stream import Reading
from streamfit.service.streams.doubts import doubt_about
from streamfit.service.streams.monitor import Monitor
from streamfit.service.streams.plain_count import Counted, PlainCount
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("STREAMFIT_FAULT_CASES", 36))))
def test_random_faults_leave_no_wrong_answer_ok(seed):
    assert wrong_answers(case := case_of(seed)) == [], str(case)


@pytest.mark.parametrize("form", ["times", "counts", "totals"])
@pytest.mark.parametrize("senders", [1, 7])
def test_clean_streams_stay_ok(form, senders):
    case = Case(0, Traffic(form, 5, 10, 1), (1 / senders,) * senders, 5, ())
    assert {answer.health for answer in answers_to(case) if answer.now > 600} == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [None, 10], ids=["at its own pace", "at full speed"])
@pytest.mark.parametrize(
    "name",
    [
        *(f"traffic/{name}-gaps.txt" for name in ("bellcore", "dec-udp", "livemaps")),
        "traffic/azure-llm-requests.csv",
        "traffic/nasa-http.csv",
        "load/bank-calls.csv.gz",
        "load/llm-requests.csv.gz",
        "load/tweets-AAPL.csv.gz",
    ],
)
def test_real_traffic_is_not_doubted(data_dir, name, seconds):
    form = "gaps" if "gaps" in name else "counts" if "tweets" in name else "times"
    options = ReadOptions(values=form, unit="s" if form == "times" and "load/" in name else None)
    stamps = Stamps.concatenate([batch for _, batch in read_stamps(data_dir / name, options)])
    times, counts = np.sort(stamps.times - stamps.times[0]) / 1e9, None
    if form == "counts":
        times, counts = times[1:300], np.array([stamps.labels[code] for code in stamps.marks[1:300]], float)
    gap, span = times[-1] / (len(times) if counts is None else counts.sum()), seconds or times[-1]
    settings = TrackerSettings(service_time=10 * gap, wait_target=25 * gap)
    found = answers(settings, times * span / times[-1], times, counts, None, span / 1200, span / 100)
    healths = Counter(answer.health for answer in found)
    assert healths.keys() <= {"ok", "learning", "incident", "silent"}
    assert healths["ok"] >= 75


@pytest.mark.parametrize("speed", [1, 10_000], ids=["live", "from a file"])
@pytest.mark.parametrize(("seen", "health"), [(1, "ok"), (2, "suspect")])
def test_a_tracker_that_misses_events_unawares_is_suspect(speed, seen, health):
    times = np.sort(np.random.default_rng(0).uniform(0, 900, 18_000))
    tracker = TrackerCore(TrackerSettings(), "a")
    monitor = Monitor(lambda _: tracker)
    monitor.add(tracker, 0)
    for part in np.split(times, 180):
        monitor.note_delivery("a", stamps_of(part), now := part[-1] / speed)
    tracker.feed(stamps_of(times[:: seen**2]))
    status = monitor.note_tracked(tracker, now, now)
    verdict = Reading.of(status, status.latest, now).verdict
    assert verdict.health == health
    assert health == "ok" or verdict.reason.startswith("The model's rate is ")


def test_advice_far_above_the_count_is_doubted():
    tracker = TrackerCore(TrackerSettings(service_time=0.2, wait_target=0.001, wait_probability=0.5), "a")
    tracker.feed(stamps_of(np.sort(np.random.default_rng(0).uniform(0, 100, 5000))))
    steady = Counted(48, 52, 3100, 0, 50)
    assert doubt_about(tracker.latest, steady, False, True) is None
    # The same mean rate, in bursts that the count does not show.
    tracker = TrackerCore(TrackerSettings(service_time=0.2, wait_target=0.5, horizon=60), "a")
    bursts = np.arange(200).repeat(500) * 10 + np.random.default_rng(0).uniform(0, 1, 100_000)
    tracker.feed(stamps_of(np.sort(bursts)))
    assert doubt_about(tracker.latest, steady, False, False) is None
    assert doubt_about(tracker.latest, steady, False, True).startswith("The advice is ")


def test_a_fall_of_a_total_adds_nothing_to_the_count():
    count, totals = PlainCount(TrackerSettings(values="totals")), 10**6 + 500 * np.arange(200)
    totals[100] -= 503
    for line, total in enumerate(totals):
        count.add(stamps_of([10 * line], [total]), 10.0 * line)
    assert count.counted.highest < 60


def test_events_that_are_held_for_a_lagging_sender_are_behind():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 3000, 15_000))
    sent = times + 300 * (random.random(len(times)) < 0.3)
    order = np.argsort(sent)
    *_, last = answers(TrackerSettings(), sent[order], times[order], until=3000)
    verdict = last.reading.verdict
    assert verdict.health == "behind"
    assert verdict.seconds_behind == pytest.approx(3000 - (last.reading.update.time - 1.7e9), abs=30)


def test_an_early_answer_is_learning():
    times = np.random.default_rng(0).exponential(3600, 400).cumsum()
    found = [each for each in answers(TrackerSettings(), times, times, None, None, 600, 36_000) if each.rate]
    assert found[0].reading.update.fit["early"]
    assert (found[0].health, found[-1].health) == ("learning", "ok")


def test_each_change_of_health_is_logged_once_with_its_reason(caplog):
    caplog.set_level("INFO", "streamfit")
    tracker = TrackerCore(TrackerSettings(), "a")
    monitor = Monitor(lambda _: tracker)
    monitor.add(tracker, 0)
    tracker.feed(stamps_of(np.sort(np.random.default_rng(0).uniform(0, 100, 2000))))
    monitor.note_tracked(tracker, 0, 0)
    for now in (1, 2, 60, 61):
        monitor.log_health(now)
    assert [record.fields for record in caplog.records] == [
        {"stream": "a", "was": "learning"},
        {"stream": "a", "health": "silent", "was": "ok", "reason": "No event has come for 1 min."},
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [49, 60, 65, 139, 142, 225, 264, 284, 505, 532, 565, 613, 711, 856, 948, 960, 1023, 1564, 1842]
)
def test_cases_that_once_failed(seed):
    assert wrong_answers(case := case_of(seed)) == [], str(case)
