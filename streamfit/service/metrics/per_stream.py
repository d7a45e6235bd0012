"""The series that a stream contributes to a scrape, in groups from the most needed to the least."""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple, Self

from streamfit.service.plans import for_autoscaler, servers_now
from streamfit.service.streams.health import Verdict, judge
from streamfit.service.streams.table import Status
from streamfit.support.arrays import Document
from streamfit.tracking.incidents.detector import KINDS
from streamfit.tracking.update import Update, section_of

# A metric's name, then its label values after the stream's name.
Key = tuple[str, ...]
# An unknown value has no series.
Samples = dict[Key, float | None]

# A larger model has no series for its zeros, which in a model of branches are most of its entries.
_MOST_STATES_WITH_ZEROS = 8

# Each gauge that is costly to work out: its name, where the update document holds it, and its help.
_COSTLY_GAUGES = [
    ("log_likelihood_per_event", "fit.loglik_per_event", "Recent predictive log-likelihood per event."),
    ("baseline_log_likelihood_per_event", "fit.baseline_loglik_per_event", "The same with no hidden states."),
    ("ks_distance", "fit.ks_distance", "Kolmogorov-Smirnov distance of the recent residuals."),
    ("memory_events", "fit.memory_events", "Events that the estimate averages over."),
    ("gap_scv", "summary.scv", "Squared coefficient of variation of the gaps."),
    ("gap_autocorrelation", "summary.lag1_autocorrelation", "Correlation of successive gaps."),
    ("index_of_dispersion", "summary.index_of_dispersion", "Variance over mean of long counts."),
    ("queue_utilisation_ratio", "summary.queue.utilisation", "Modelled load at service_rate."),
    ("queue_mean_wait_seconds", "summary.queue.mean_wait", "Modelled mean wait at service_rate."),
    ("queue_mean_length", "summary.queue.mean_length", "Modelled mean number in the system."),
    ("queue_over_target_ratio", "summary.queue.probability_over_target", "Share of waits over wait_target."),
    ("model_service_rate_per_second", "summary.capacity.model_service_rate", "The model's own rate for it."),
    ("model_servers", "summary.capacity.model_servers", "The model's own servers for it."),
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
    "seconds_behind": ("How far the answers trail the traffic that is known to exist.", []),
    "lost_share_ratio": ("Share of recent events that the model never saw.", []),
    "allowed_lateness_seconds": ("How late an event may be and still be put in order.", []),
    "held_events": ("Events held for ordering.", []),
    "current_event_rate_per_second": ("The event rate now. It falls when events are overdue.", []),
    "forecast_rate_per_second": ("Quantiles of the event rate over the horizon.", ["quantile"]),
    "forecast_mean_rate_per_second": ("The event rate expected over the horizon.", []),
    "forecast_peak_rate_per_second": ("The highest five-minute rate expected so far ahead.", ["ahead"]),
    "forecast_high_peak_rate_per_second": ("The highest 0.9 quantile of those rates.", ["ahead"]),
    "forecast_peak_age_seconds": ("The stream's time since the peaks' forecast was made.", []),
    "forecast_exceeded_ratio": ("Share of past forecasts of each quantile that were exceeded.", ["quantile"]),
    "required_servers": ("Advised servers for wait_target, now.", []),
    "autoscaler_servers": ("The same, raised so that a 10% tolerance hides no shortage.", []),
    "incident": ("1 while an incident of this kind lasts.", ["kind"]),
    "log_likelihood_gain_per_event": ("Recent log-likelihood per event above the baseline.", []),
    "state_probability": ("Probability of each hidden state now.", ["state"]),
    "occupancy_ratio": ("Share of time in each observed state.", ["label"]),
    "mean_dwell_seconds": ("Mean stay in each observed state.", ["label"]),
    "transition_rate_per_second": ("Entries of the model's matrices.", ["matrix", "from", "to"]),
    "event_rate_per_second": ("The model's mean event rate.", []),
    "required_service_rate_per_second": ("Advised rate for wait_target.", []),
    "advice_over_target_ratio": ("Late share under the advice.", []),
    "advice_recent_over_target_ratio": ("The same, lately.", []),
    "advice_observed_events": ("Requests in the advice's record.", []),
    "advice_allowed_over_target_ratio": ("Late share aimed for.", []),
    "forecast_horizon_seconds": ("How far ahead the forecast looks.", []),
    "model_figures_age_seconds": ("How long the costly figures may have been out of date.", []),
    **{name: (description, []) for name, _, description in _COSTLY_GAUGES},
}


class Reading(NamedTuple):
    """What every scrape works out afresh for a stream. A section that it lacks is empty."""

    status: Status
    update: Update | None
    verdict: Verdict
    headline: Document
    advice: Document
    outlook: Document

    @classmethod
    def of(cls, status: Status, update: Update | None, now: float) -> Self:
        headline = section_of(update, "headline") if update else {}
        outlook = section_of(update, "outlook") if update else None
        verdict = judge(status, {"outlook": outlook}, now)
        return cls(status, update, verdict, headline, headline.get("capacity") or {}, outlook or {})


def alert_samples(reading: Reading) -> Samples:
    """What the rules of deploy/prometheus/alerts.yml read."""
    verdict, advice = reading.verdict, reading.advice
    samples: Samples = {
        ("health", verdict.health): 1,
        ("last_update_timestamp_seconds",): reading.status.updated_at,
        ("advice_recent_over_target_ratio",): advice.get("recent_over_target"),
        ("advice_observed_events",): advice.get("observed_events"),
        ("advice_allowed_over_target_ratio",): advice.get("wait_probability"),
    }
    # Each kind has a series from the start, so that an incident shows as a step from 0.
    for kind in filter(None, KINDS) if reading.outlook else ():
        samples["incident", kind] = int(verdict.incident is not None and verdict.incident["kind"] == kind)
    return samples


def traffic_samples(reading: Reading) -> Samples:
    """The traffic, its forecast and the advice."""
    status, _, verdict, headline, advice, outlook = reading
    servers, service_rate = servers_now(status, advice), advice.get("service_rate")
    if status.planned and servers is not None and advice.get("service_time"):
        service_rate = servers / advice["service_time"]
    samples: Samples = {
        ("events_total",): status.counters.received,
        ("arrivals_total",): status.arrivals,
        ("seconds_since_event",): verdict.seconds_since_event,
        ("seconds_behind",): verdict.seconds_behind,
        ("lost_share_ratio",): verdict.lost_share,
        ("event_rate_per_second",): headline.get("rate"),
        ("current_event_rate_per_second",): verdict.limit(headline.get("current_rate")),
        ("required_service_rate_per_second",): service_rate,
        ("required_servers",): servers,
        ("autoscaler_servers",): servers and for_autoscaler(servers),
        ("advice_over_target_ratio",): advice.get("observed_over_target"),
        ("forecast_horizon_seconds",): outlook.get("horizon"),
    }
    # Unknown rather than 0: silence may be a broken sender, and nothing should scale down on that.
    if verdict.health != "silent":
        samples["forecast_mean_rate_per_second",] = outlook.get("rate")
        for quantile, rate in (outlook.get("quantiles") or {}).items():
            samples["forecast_rate_per_second", quantile] = rate
    return samples


def detail_samples(reading: Reading) -> Samples:
    status, update, counters = reading.status, reading.update, reading.status.counters
    samples: Samples = {
        ("allowed_lateness_seconds",): status.lateness,
        ("held_events",): status.held_events,
        ("changes_total",): counters.changes,
        ("interventions_total", "break"): 0,
    }
    for outcome, count in counters.refits.items():
        samples["refits_total", outcome] = count
    for kind, count in counters.interventions.items():
        samples["interventions_total", kind] = count
    for quantile, share in (reading.outlook.get("exceeded") or {}).items():
        samples["forecast_exceeded_ratio", quantile] = share
    if update:
        samples["absorbed_events_total",] = counters.absorbed
        for state, probability in enumerate(section_of(update, "state_probabilities")):
            samples["state_probability", str(state)] = probability
    return samples


def costly_samples(update: Update) -> Samples:
    document = {name: section_of(update, name) for name in ("fit", "summary")}
    samples: Samples = {}
    for name, path, _ in _COSTLY_GAUGES:
        *sections, key = path.split(".")
        section = document
        for part in sections:
            section = section.get(part) or {}
        samples[name,] = section.get(key)
    loglik, baseline = document["fit"]["loglik_per_event"], document["fit"]["baseline_loglik_per_event"]
    if loglik is not None and baseline is not None:
        samples["log_likelihood_gain_per_event",] = loglik - baseline
    for name, key in [("occupancy_ratio", "occupancy"), ("mean_dwell_seconds", "mean_dwell")]:
        for label, value in document["summary"].get(key, {}).items():
            samples[name, str(label)] = value
    return samples


def matrix_entries(reading: Reading) -> int:
    return sum(
        len(row) - (row.count(0) if len(row) > _MOST_STATES_WITH_ZEROS else 0)
        for rows in _matrices(reading).values()
        for row in rows
    )


def matrix_samples(reading: Reading) -> Samples:
    samples: Samples = {}
    for name, rows in _matrices(reading).items():
        entries = zip(_entry_keys(name, len(rows)), chain.from_iterable(rows), strict=True)
        samples.update(
            entries if len(rows) <= _MOST_STATES_WITH_ZEROS else (each for each in entries if each[1])
        )
    return samples


def _matrices(reading: Reading) -> Document:
    model = section_of(reading.update, "model") if reading.update else {}
    return {key: rows for key, rows in model.items() if key == "generator" or key.removeprefix("D").isdigit()}


@lru_cache
def _entry_keys(matrix: str, size: int) -> list[Key]:
    states = [str(state) for state in range(size)]
    return [("transition_rate_per_second", matrix, row, column) for row in states for column in states]
