"""The series that each stream contributes to a scrape, within the cap on their number."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from streamfit.outlook.incidents import KINDS
from streamfit.service.http.documents import document_of
from streamfit.service.streams.health import Verdict, judge
from streamfit.service.streams.table import Status
from streamfit.support.arrays import Document

# A metric's name, its label values after the stream's name, and its value.
_Sample = tuple[str, tuple[str, ...], float | None]

# Each gauge's name, where the update document holds it, and its help.
_DOCUMENT_GAUGES = [
    ("log_likelihood_per_event", "fit.loglik_per_event", "Recent predictive log-likelihood per event."),
    ("baseline_log_likelihood_per_event", "fit.baseline_loglik_per_event", "The same with no hidden states."),
    ("ks_distance", "fit.ks_distance", "Kolmogorov-Smirnov distance of the recent residuals."),
    ("memory_events", "fit.memory_events", "Events that the estimate averages over."),
    ("event_rate_per_second", "summary.rate", "The model's mean event rate."),
    ("gap_scv", "summary.scv", "Squared coefficient of variation of the gaps."),
    ("gap_autocorrelation", "summary.lag1_autocorrelation", "Correlation of successive gaps."),
    ("index_of_dispersion", "summary.index_of_dispersion", "Variance over mean of long counts."),
    ("queue_utilisation_ratio", "summary.queue.utilisation", "Modelled load at service_rate."),
    ("queue_mean_wait_seconds", "summary.queue.mean_wait", "Modelled mean wait at service_rate."),
    ("queue_mean_length", "summary.queue.mean_length", "Modelled mean number in the system."),
    ("queue_over_target_ratio", "summary.queue.probability_over_target", "Share of waits over wait_target."),
    ("required_service_rate_per_second", "summary.capacity.service_rate", "Advised rate for wait_target."),
    ("model_service_rate_per_second", "summary.capacity.model_service_rate", "The model's own rate for it."),
    ("model_servers", "summary.capacity.model_servers", "The model's own servers for it."),
    ("advice_over_target_ratio", "summary.capacity.observed_over_target", "Late share under the advice."),
    ("advice_recent_over_target_ratio", "summary.capacity.recent_over_target", "The same, lately."),
    ("advice_observed_events", "summary.capacity.observed_events", "Requests in the advice's record."),
    ("advice_allowed_over_target_ratio", "summary.capacity.wait_probability", "Late share aimed for."),
    ("forecast_horizon_seconds", "outlook.horizon", "How far ahead the forecast looks."),
]

# Each metric's help, and its labels after `stream`.
STREAM_METRICS: dict[str, tuple[str, list[str]]] = {
    "events_total": ("Events received.", []),
    "arrivals_total": ("Events received, each taken as its count or batch size.", []),
    "absorbed_events_total": ("Gaps that the model has absorbed.", []),
    "changes_total": ("Changes of the model detected.", []),
    "refits_total": ("Refits tried.", ["outcome"]),
    "interventions_total": ("Breaks, ties and reordered events put right.", ["kind"]),
    "last_update_timestamp_seconds": ("Wall-clock time of the latest update.", []),
    "health": ("1, under the stream's present health.", ["health"]),
    "seconds_since_event": ("Wall-clock time since an event arrived.", []),
    "lost_share_ratio": ("Share of recent events that the model never saw.", []),
    "allowed_lateness_seconds": ("How late an event may be and still be put in order.", []),
    "held_events": ("Events held for ordering.", []),
    "current_event_rate_per_second": ("The event rate now. It falls when events are overdue.", []),
    "forecast_rate_per_second": ("Quantiles of the event rate over the horizon.", ["quantile"]),
    "forecast_mean_rate_per_second": ("The event rate expected over the horizon.", []),
    "forecast_exceeded_ratio": ("Share of past forecasts of each quantile that were exceeded.", ["quantile"]),
    "required_servers": ("Advised servers for wait_target.", []),
    "incident": ("1 while an incident of this kind lasts.", ["kind"]),
    "log_likelihood_gain_per_event": ("Recent log-likelihood per event above the baseline.", []),
    "state_probability": ("Probability of each hidden state now.", ["state"]),
    "occupancy_ratio": ("Share of time in each observed state.", ["label"]),
    "mean_dwell_seconds": ("Mean stay in each observed state.", ["label"]),
    "transition_rate_per_second": ("Entries of the model's matrices.", ["matrix", "from", "to"]),
    **{name: (description, []) for name, _, description in _DOCUMENT_GAUGES},
}


@dataclass
class StreamSeries:
    """The per-stream samples of one scrape, and how much was left out."""

    samples: dict[str, list[tuple[tuple[str, ...], float]]] = field(
        default_factory=lambda: {name: [] for name in STREAM_METRICS}
    )
    unexported_streams: int = 0
    unexported_matrices: int = 0

    @classmethod
    def within(cls, max_series: int, statuses: list[Status], now: float) -> "StreamSeries":
        """Take whole streams while they fit: those with a model first, and the oldest first.

        Then add their matrices while those fit, the smallest first.
        """
        room = max_series
        series = cls(unexported_streams=len(statuses))
        models: list[tuple[int, str, Document]] = []
        for status in sorted(statuses, key=lambda status: status.latest is None):
            update = document_of(status.latest) if status.latest else None
            verdict = judge(status, update, now)
            samples = [
                *_status_samples(status, verdict),
                *(_update_samples(update, verdict) if update else ()),
            ]
            size = sum(value is not None for _, _, value in samples)
            if size > room:
                break
            room -= size
            series._add(status.stream, samples)
            series.unexported_streams -= 1
            if update:
                matrices = {key: value for key, value in update["model"].items() if _is_matrix(key)}
                models.append((sum(len(rows) ** 2 for rows in matrices.values()), status.stream, matrices))
        for size, stream, matrices in sorted(models, key=lambda model: model[0]):
            room -= size
            if room < 0:
                series.unexported_matrices += 1
            else:
                series._add(stream, list(_matrix_samples(matrices)))
        return series

    def _add(self, stream: str, samples: list[_Sample]) -> None:
        for name, labels, value in samples:
            if value is not None:
                self.samples[name].append(((stream, *labels), value))


def _status_samples(status: Status, verdict: Verdict) -> Iterator[_Sample]:
    yield "health", (verdict.health,), 1
    yield "seconds_since_event", (), verdict.seconds_since_event
    yield "lost_share_ratio", (), verdict.lost_share
    yield "allowed_lateness_seconds", (), status.lateness
    yield "held_events", (), status.held_events
    yield "events_total", (), status.received
    yield "arrivals_total", (), status.arrivals
    yield "changes_total", (), status.changes
    yield "last_update_timestamp_seconds", (), status.updated_at
    for outcome, count in status.refits.items():
        yield "refits_total", (outcome,), count
    for kind, count in {"break": 0, **status.interventions}.items():
        yield "interventions_total", (kind,), count


def _update_samples(update: Document, verdict: Verdict) -> Iterator[_Sample]:
    yield "current_event_rate_per_second", (), verdict.limit(update["summary"].get("current_rate"))
    yield "absorbed_events_total", (), update["events"]
    for name, path, _ in _DOCUMENT_GAUGES:
        *sections, key = path.split(".")
        section = update
        for part in sections:
            section = section.get(part) or {}
        yield name, (), section.get(key)
    # With `servers` set and no `service_time`, their number is the question and not the advice.
    if "model_servers" in (capacity := update["summary"].get("capacity") or {}):
        yield "required_servers", (), capacity["servers"]
    if update["outlook"]:
        yield from _outlook_samples(update["outlook"], verdict)
    loglik, baseline = update["fit"]["loglik_per_event"], update["fit"]["baseline_loglik_per_event"]
    if loglik is not None and baseline is not None:
        yield "log_likelihood_gain_per_event", (), loglik - baseline
    for state, probability in enumerate(update["state_probabilities"]):
        yield "state_probability", (str(state),), probability
    for name, key in [("occupancy_ratio", "occupancy"), ("mean_dwell_seconds", "mean_dwell")]:
        for label, value in update["summary"].get(key, {}).items():
            yield name, (str(label),), value


def _outlook_samples(outlook: Document, verdict: Verdict) -> Iterator[_Sample]:
    # Each kind has a series from the start, so that an incident shows as a step from 0.
    for kind in filter(None, KINDS):
        yield "incident", (kind,), int(verdict.incident is not None and verdict.incident["kind"] == kind)
    for quantile, share in (outlook.get("exceeded") or {}).items():
        yield "forecast_exceeded_ratio", (quantile,), share
    # Unknown rather than 0: silence may be a broken sender, and nothing should scale down on that.
    if verdict.health != "silent":
        yield "forecast_mean_rate_per_second", (), outlook.get("rate")
        for quantile, rate in (outlook.get("quantiles") or {}).items():
            yield "forecast_rate_per_second", (quantile,), rate


def _matrix_samples(matrices: Document) -> Iterator[_Sample]:
    for name, matrix in matrices.items():
        for row, entries in enumerate(matrix):
            for column, rate in enumerate(entries):
                yield "transition_rate_per_second", (name, str(row), str(column)), rate


def _is_matrix(key: str) -> bool:
    return key == "generator" or key.removeprefix("D").isdigit()
