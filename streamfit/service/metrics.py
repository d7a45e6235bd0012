"""Prometheus metrics, built at scrape time from the streams' statuses."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence

from prometheus_client import Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from streamfit.model.arrays import Document
from streamfit.service.documents import document_of
from streamfit.service.engine import Engine
from streamfit.service.health import Health
from streamfit.service.hub import Hub
from streamfit.service.streams import Status

# A sample's label values, then its value. An unknown value has no series.
_Samples = Iterable[tuple[Sequence[str], float | None]]

_REFUSALS = ("too_many_connections", "too_many_subscribers", "unauthorized", "tls_failed")

# Each gauge's name, where the update document holds it, and its help.
_FIGURES = [
    ("log_likelihood_per_event", "fit", "loglik_per_event", "Recent predictive log-likelihood per event."),
    (
        "baseline_log_likelihood_per_event",
        "fit",
        "baseline_loglik_per_event",
        "Recent log-likelihood per event of a model with no hidden states.",
    ),
    ("ks_distance", "fit", "ks_distance", "Kolmogorov-Smirnov distance of the recent residuals."),
    ("event_rate_per_second", "summary", "rate", "The model's mean event rate."),
]


class Metrics(Collector):
    """Runs on a rendering thread, so it copies each table that another thread may be changing."""

    def __init__(self, engine: Engine, hub: Hub, max_series: int) -> None:
        self._max_series = max_series
        self._engine, self._hub = engine, hub
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        statuses = list(self._engine.streams.statuses.copy().values())
        exported, documents = _within(self._max_series, statuses)
        yield from self._daemon(len(statuses), len(statuses) - len(exported))
        yield from _durability(self._engine.health)
        yield from _streams(exported)
        yield from _models(documents)
        yield from self._engine.streams.refit_seconds.collect()
        yield from self._process.collect()

    def _daemon(self, stream_count: int, unexported: int) -> Iterator[Metric]:
        engine, hub, streams = self._engine, self._hub, self._engine.streams
        rejected = {"too_many_streams": 0, **streams.rejected.copy()}
        dropped = {"queue_full": 0, "socket_buffer": 0, **engine.dropped_datagrams.copy()}
        received = engine.received_bytes.copy()
        yield _family("rejected_total", "Lines and events left out.", ["reason"], _each(rejected))
        yield _family("dropped_datagrams_total", "UDP datagrams lost unread.", ["reason"], _each(dropped))
        yield _family("received_bytes_total", "Bytes queued for parsing.", ["transport"], _each(received))
        refused = {reason: engine.refused[reason] for reason in _REFUSALS}
        yield _family("refused_total", "Connections and requests refused.", ["reason"], _each(refused))
        for name, description, value in [
            ("unexported_streams", "Streams left out of this scrape by max_series.", unexported),
            ("expired_streams_total", "Streams removed for being idle.", streams.expired),
            ("stream_conflicts_total", "Times that two trackers had one name.", streams.conflicts),
            ("streams", "Streams being tracked.", stream_count),
            ("queue_bytes", "Bytes waiting for the worker.", engine.queued_bytes),
            ("connections", "Open TCP connections from senders.", engine.connections),
            ("subscribers", "Open subscriptions.", hub.subscribers),
            ("dropped_subscribers_total", "Subscribers dropped for not reading.", hub.dropped_subscribers),
            ("failures_total", "Internal errors in a tracker or parser.", streams.failures),
        ]:
            yield _family(name, description, [], [((), value)])


def _durability(health: Health) -> Iterator[Metric]:
    ages = {name: time.monotonic() - saved for name, saved in health.checkpointed.copy().items()}
    failures = {part: health.failures[part] for part in ("kafka", "store")}
    yield _family("checkpoint_age_seconds", "Time since the state was known saved.", ["source"], _each(ages))
    yield _family("retries_total", "Failed steps that will be tried again.", ["part"], _each(failures))
    yield _family("kafka_lag_records", "Records not yet read.", ["partition"], _each(health.kafka_lag()))
    yield _family("kafka_connected", "Whether a broker answers.", [], [((), health.kafka_connected)])
    yield _family("kafka_lost_records_total", "Records deleted unread.", [], [((), health.lost_records)])


def _within(room: int, statuses: list[Status]) -> tuple[list[Status], list[Document]]:
    """As many whole streams as fit in `room` series: those with a model first, and then the oldest."""
    exported, documents = [], []
    for status in sorted(statuses, key=lambda status: status.latest is None):
        room -= 3 + len(status.refits) + len(status.interventions)
        if document := document_of(status.latest) if status.latest else None:
            states = len(document["state_probabilities"])
            room -= 1 + len(_FIGURES) + states + states**2 * sum(map(_is_matrix, document["model"]))
        if room < 0:
            break
        exported.append(status)
        if document:
            documents.append(document)
    return exported, documents


def _is_matrix(key: str) -> bool:
    return key == "generator" or key.removeprefix("D").isdigit()


def _streams(statuses: list[Status]) -> Iterator[Metric]:
    for name, description, attribute in [
        ("events_total", "Events received.", "received"),
        ("changes_total", "Changes of the model detected.", "changes"),
        ("last_update_timestamp_seconds", "Wall-clock time of the latest update.", "updated_at"),
    ]:
        values = {status.stream: getattr(status, attribute) for status in statuses}
        yield _family(name, description, ["stream"], _each(values))
    for name, description, attribute, label in [
        ("refits_total", "Refits tried.", "refits", "outcome"),
        ("interventions_total", "Breaks, ties and reordered events put right.", "interventions", "kind"),
    ]:
        samples = [
            ((status.stream, key), count)
            for status in statuses
            for key, count in getattr(status, attribute).items()
        ]
        yield _family(name, description, ["stream", label], samples)


def _models(updates: list[Document]) -> Iterator[Metric]:
    rates = (
        ((update["stream"], name, str(row), str(column)), rate)
        for update in updates
        for name, matrix in update["model"].items()
        if _is_matrix(name)
        for row, entries in enumerate(matrix)
        for column, rate in enumerate(entries)
    )
    labels = ["stream", "matrix", "from", "to"]
    yield _family("transition_rate_per_second", "Entries of the model's matrices.", labels, rates)
    shares = (
        ((update["stream"], str(state)), share)
        for update in updates
        for state, share in enumerate(update["state_probabilities"])
    )
    yield _family("state_probability", "Probability of each hidden state now.", ["stream", "state"], shares)
    absorbed = {update["stream"]: update["events"] for update in updates}
    yield _family("absorbed_events_total", "Gaps that the model has absorbed.", ["stream"], _each(absorbed))
    for name, section, key, description in _FIGURES:
        values = {update["stream"]: update[section].get(key) for update in updates}
        yield _family(name, description, ["stream"], _each(values))


def _each(values: Mapping[str, float | None]) -> _Samples:
    return (((label,), value) for label, value in values.items())


def _family(name: str, description: str, labels: list[str], samples: _Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"streamfit_{name}", description, labels=labels)
    for values, value in samples:
        if value is not None:
            family.add_metric(values, value)
    return family
