"""Prometheus metrics, built at scrape time from the streams' statuses."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import get_args

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, UnknownMetricFamily
from prometheus_client.registry import Collector

from streamfit.clock.notices import REJECTIONS
from streamfit.formats.rejections import Reason
from streamfit.service.ingest.engine import Engine
from streamfit.service.metrics.exposition import series_lines
from streamfit.service.metrics.per_stream import STREAM_METRICS
from streamfit.service.metrics.reloads import RELOADS
from streamfit.service.metrics.selection import CostlyFigures, StreamSeries
from streamfit.service.state.durability import Durability
from streamfit.service.streams.publisher import Publisher

# A sample's label values, then its value. An unknown value has no series.
_Samples = Iterable[tuple[Sequence[str], float | None]]

_REFUSALS = ("too_many_connections", "too_many_subscribers", "unauthorized", "forbidden", "tls_failed")
# Each has a series from the start, or `increase` would miss its first burst.
REJECTION_REASONS = (
    *get_args(Reason), *REJECTIONS, "truncated_line", "too_many_streams", "kafka_stream", "internal_error",
    "stream_busy",
)  # fmt: skip


class _Families(Collector):
    """Metrics already made, in the form that `generate_latest` takes."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


class Metrics(Collector):
    """Runs on a rendering thread, so it copies each table that another thread may be changing."""

    def __init__(self, engine: Engine, publisher: Publisher, max_series: int) -> None:
        self._max_series = max_series
        self._engine, self._publisher = engine, publisher
        self._version = version("streamfit")
        self._process = ProcessCollector(registry=None)
        self._profiles, self._costly = engine.streams.profiles, CostlyFigures()

    def exposition(self) -> bytes:
        """The body of a scrape: what `generate_latest` makes of this collector, but far sooner."""
        count, series = self._select()
        lines = {
            name: [generate_latest(_Families([_family(name, description, labels, ())]))]
            for name, (description, labels) in STREAM_METRICS.items()
        }
        for (name, *values), by_stream in series.values.items():
            labels = list(zip(STREAM_METRICS[name][1], values, strict=True))
            lines[name].append(series_lines(f"streamfit_{name}", labels, by_stream))
        own = generate_latest(_Families(self._own_metrics(count, series)))
        return b"".join([own, *(text for family in lines.values() for text in family)])

    def collect(self) -> Iterator[Metric]:
        count, series = self._select()
        yield from self._own_metrics(count, series)
        for name, (description, labels) in STREAM_METRICS.items():
            columns = [(key[1:], column) for key, column in series.values.items() if key[0] == name]
            samples = (
                ((stream, *rest), value) for rest, column in columns for stream, value in column.items()
            )
            yield _family(name, description, ["stream", *labels], samples)

    def _select(self) -> tuple[int, StreamSeries]:
        now, streams = self._engine.caught_up_at, self._engine.streams
        if streams.profiles is not self._profiles:
            # What was kept may answer another question.
            self._profiles, self._costly = streams.profiles, CostlyFigures()
        statuses = list(streams.statuses.copy().values())
        return len(statuses), StreamSeries(self._max_series, statuses, now, self._costly)

    def _own_metrics(self, stream_count: int, series: StreamSeries) -> Iterator[Metric]:
        yield _family("build_info", "The running version.", ["version"], [((self._version,), 1)])
        yield from self._daemon_metrics(stream_count, series)
        yield from _durability_metrics(self._engine.durability)
        histogram, *_ = self._engine.streams.refit_seconds.collect()
        histogram.samples = [sample for sample in histogram.samples if not sample.name.endswith("_created")]
        yield histogram
        yield from self._process.collect()

    def _daemon_metrics(self, stream_count: int, series: StreamSeries) -> Iterator[Metric]:
        engine, publisher, streams = self._engine, self._publisher, self._engine.streams
        rejected = dict.fromkeys(REJECTION_REASONS, 0) | streams.rejected.copy()
        dropped = {"queue_full": 0, "socket_buffer": 0, **engine.dropped_datagrams.copy()}
        received = engine.received_bytes.copy()
        yield _family("rejected_total", "Lines and events left out.", ["reason"], _labelled(rejected))
        yield _family("dropped_datagrams_total", "UDP datagrams lost unread.", ["reason"], _labelled(dropped))
        yield _family("received_bytes_total", "Bytes queued for parsing.", ["transport"], _labelled(received))
        refused = {reason: engine.refused[reason] for reason in _REFUSALS}
        yield _family("refused_total", "Connections and requests refused.", ["reason"], _labelled(refused))
        reloads = {"applied": RELOADS.applied, "failed": RELOADS.failed}
        yield _family("reloads_total", "Reloads of the settings.", ["outcome"], _labelled(reloads))
        for name, description, value in [
            (
                "unexported_streams",
                "Streams left out of this scrape by max_series.",
                series.unexported_streams,
            ),
            ("unexported_matrices", "Streams exported without their matrices.", series.unexported_matrices),
            (
                "unexported_details",
                "Streams exported with only their main series.",
                series.unexported_details,
            ),
            ("stale_model_figures", "Streams whose costly figures are old or missing.", series.stale_figures),
            ("last_reload_successful", "0 if the last reload was refused.", RELOADS.last_succeeded),
            ("settings_awaiting_restart", "Changed settings that need a restart.", RELOADS.awaiting_restart),
            ("expired_streams_total", "Streams removed for being idle.", streams.expired),
            ("displaced_streams_total", "Streams with no model that gave way to others.", streams.displaced),
            ("busy_streams", "Streams with events that wait for their own slow work.", streams.busy_count),
            ("backlog_bytes", "Bytes of events that wait in busy streams.", streams.backlog_bytes),
            ("stream_conflicts_total", "Times that two trackers had one name.", streams.conflicts),
            ("streams", "Streams being tracked.", stream_count),
            ("queue_bytes", "Bytes waiting for the worker.", engine.queued_bytes),
            ("held_bytes", "Bytes of events held for ordering.", streams.held_bytes),
            (
                "early_releases_total",
                "Streams' held events released by reorder_bytes.",
                streams.early_releases,
            ),
            ("connections", "Open TCP connections from senders.", engine.connections),
            ("subscribers", "Open subscriptions.", publisher.subscribers),
            (
                "dropped_subscribers_total",
                "Subscribers dropped for not reading.",
                publisher.dropped_subscribers,
            ),
            ("failures_total", "Internal errors in a tracker or parser.", streams.failures),
        ]:
            yield _family(name, description, [], [((), value)])


def _durability_metrics(durability: Durability) -> Iterator[Metric]:
    ages = {name: time.monotonic() - saved for name, saved in durability.checkpointed.copy().items()}
    failures = {part: durability.failures[part] for part in ("kafka", "store")}
    yield _family(
        "checkpoint_age_seconds", "Time since the state was known saved.", ["source"], _labelled(ages)
    )
    yield _family("retries_total", "Failed steps that will be tried again.", ["part"], _labelled(failures))
    yield _family(
        "kafka_lag_records", "Records not yet read.", ["partition"], _labelled(durability.kafka_lag())
    )
    yield _family("kafka_connected", "Whether a broker answers.", [], [((), durability.kafka_connected)])
    yield _family("kafka_lost_records_total", "Records deleted unread.", [], [((), durability.lost_records)])
    yield _family(
        "kafka_log_resets_total", "Input logs cut short or made anew.", [], [((), durability.log_resets)]
    )
    partitions = durability.partitions.copy()
    # With repartitioning, a number stands for several steps, of which any may stall.
    stalled = {str(partition.number): False for partition in partitions}
    stalled |= {str(partition.number): True for partition in partitions if partition.readiness != "ready"}
    yield _family(
        "kafka_partition_stalled", "1 while it makes no progress.", ["partition"], _labelled(stalled)
    )
    blocked = Counter(unrestored=0, too_large=len(durability.too_large_from_sockets))
    for partition in partitions:
        blocked.update(partition.blocked_streams)
    yield _family(
        "kafka_blocked_streams", "Streams not restored or not published.", ["reason"], _labelled(blocked)
    )


def _labelled(values: Mapping[str, float | None]) -> _Samples:
    """The samples of a metric that has one label."""
    return (((label,), value) for label, value in values.items())


def _family(name: str, description: str, labels: list[str], samples: _Samples) -> Metric:
    # promtool objects to the label `quantile` on a gauge, and these are no summaries of observations.
    gauge = UnknownMetricFamily if "quantile" in labels else GaugeMetricFamily
    kind = CounterMetricFamily if name.endswith("_total") else gauge
    family = kind(f"streamfit_{name}", description, labels=labels)
    for values, value in samples:
        if value is not None:
            family.add_metric(values, value)
    return family
