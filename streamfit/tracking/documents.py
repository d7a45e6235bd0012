"""The sections of an update document as types. A test holds docs/schemas/update.json to them."""

from typing import Literal, NotRequired, TypedDict

from streamfit.support.arrays import Document


class Fit(TypedDict):
    loglik: float | None
    scored_events: int
    loglik_per_event: float | None
    baseline_loglik_per_event: float | None
    ks_distance: float | None
    memory_events: int
    recent_events: int
    resolution: float | None
    dead_time: NotRequired[float | None]
    early: NotRequired[bool]
    lost_share: NotRequired[float]
    suggestion: NotRequired[str | None]


class Capacity(TypedDict, total=False):
    service_rate: float | None
    servers: int | None
    utilisation: float | None
    wait_target: float | None
    wait_probability: float | None
    observed_over_target: float | None
    recent_over_target: float | None
    observed_events: int
    model_service_rate: float | None
    model_servers: int | None
    model_reason: str
    shortfall: str
    service_time: float
    plan: list[list[float]]
    assumes: str


class Summary(TypedDict):
    rate: float | None
    scv: float | None
    lag1_autocorrelation: float | None
    index_of_dispersion: float | None
    current_rate: float | None
    occupancy: NotRequired[dict[str, float | None]]
    mean_dwell: NotRequired[dict[str, float | None]]
    queue: NotRequired[Document | None]
    queue_reason: NotRequired[str | None]
    capacity: NotRequired[Capacity | None]
    capacity_reason: NotRequired[str | None]


class Incident(TypedDict):
    kind: Literal["surge", "drop", "pattern"]
    since: float
    size: NotRequired[float | None]
    usual_rate: NotRequired[float | None]


class Outlook(TypedDict):
    horizon: float
    rate: float | None
    quantiles: dict[str, float | None] | None
    exceeded: dict[str, float | None] | None
    incident: Incident | None
