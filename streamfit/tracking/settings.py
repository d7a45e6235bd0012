"""What a tracker can be told: each setting with its default, its check and its flag.

`--help` reads this file, so whatever would load numba is imported only when settings are made.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from streamfit.analysis.question import Question, checked_question
from streamfit.clock.settings import DefaultCount, is_given
from streamfit.events.marks import label_text
from streamfit.events.work import MEASURED as MEASURED
from streamfit.model.kinds import AUTO, KINDS, Kind, default_kind
from streamfit.model.phases import parse_phases
from streamfit.support.checks import whole_number
from streamfit.support.declarations import (
    DURATION_OR_ZERO,
    REAL,
    SWITCH,
    Check,
    Flag,
    apply_checks,
    duration_or,
    one_of,
    whole,
)
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_BATCH, MAX_HELD, MAX_PHASES, MAX_SERVERS

if TYPE_CHECKING:
    from streamfit.model.chain import Model

# The default block. An interval stands for many events, so a block of counts is shorter.
BLOCK_GAPS, BLOCK_COUNTS = 250, 25
# Below this, a block's score is too noisy for the scaled step.
_SHORTEST_SCALED_BLOCK = 20
# Programs may read this default as a number, but only a number that is given limits the buffer.
_UNLIMITED = DefaultCount(1000)


def _unless_default(least: int, most: int) -> Check:
    return Check(lambda name, value: whole_number(name, value, least, most) if is_given(value) else value)


def _zone_name(name: str, value: object) -> object:
    from streamfit.events.zones import find_zone

    find_zone(value)
    return value


def _starting_model(name: str, value: object) -> "Model":
    from streamfit.model.chain import model_in

    return model_in(value)


@dataclass(frozen=True, kw_only=True)
class TrackerSettings:
    """The settings of one stream. Every one has a default that needs no tuning.

    docs/settings.md explains each keyword. Durations are seconds, or text such as "30us".

    >>> TrackerSettings(phases=3, max_gap="5ms").max_gap
    0.005
    """

    # The model. With no kind, the first event decides: `bivariate` if it has a state, `bmap` if a size.
    kind: Annotated[
        str | None,
        Flag(
            "model",
            "NAME",
            f"One of {', '.join(KINDS)}; or auto, to choose what predicts best.",
            "mmpp; bivariate with states",
        ),
    ] = None
    values: Annotated[
        str | None,
        one_of("times", "counts", "totals"),
        Flag("wire", "WHAT", "What a line reports: times, counts or running totals.", "by its fields"),
    ] = None
    phases: Annotated[
        int | str | Mapping[str, int],
        Check(lambda _, value: parse_phases(value)),
        Flag("model", "N", "Hidden phases: a number, auto, or by label as 1=1,0=2."),
    ] = 2
    init: Annotated[
        "Model | None",
        Check(_starting_model),
        Flag("model", "MODEL", "A starting model; its zeros stay zero."),
    ] = None
    seed: Annotated[int, whole(0), Flag("model", "N", "Seed of the starting points.")] = 0
    max_batch: Annotated[int, whole(1, MAX_BATCH)] = 64
    max_phases: Annotated[
        int,
        _unless_default(1, MAX_PHASES),
        Flag("model", "N", "The most phases that auto may choose.", "8; 32 with --kind auto"),
    ] = DefaultCount(8)

    # The clock.
    resolution: Annotated[
        float | str,
        duration_or("auto", "off"),
        Flag("clock", "DURATION", "The clock's tick, off, or auto: only where times tie."),
    ] = "auto"
    max_gap: Annotated[
        float | str,
        duration_or("auto", "off"),
        Flag("clock", "DURATION", "A longer gap is a break in observation; also auto or off."),
    ] = "auto"
    reorder_events: Annotated[
        int,
        _unless_default(0, MAX_HELD),
        Flag("tracking", "N", "The most events held back to put late ones in order.", "as many as it takes"),
    ] = _UNLIMITED
    clock_faults: Annotated[
        bool, SWITCH, Flag("ordering", None, "Drop wild stamps, and take clock steps as breaks.", "on")
    ] = True
    dead_time: Annotated[
        float | str | None,
        DURATION_OR_ZERO,
        Flag("clock", "DURATION", "Impose this resolution on dwells, and correct for the missed ones."),
    ] = "off"
    critical_time: Annotated[
        float | str, DURATION_OR_ZERO, Flag("clock", "DURATION", "A longer shut time ends a burst.")
    ] = "off"
    shut_state: Annotated[
        str,
        Check(lambda _, value: label_text(value)),
        Flag("clock", "LABEL", "The shut state, for --critical-time."),
    ] = "0"
    burst_vectors: Annotated[
        str,
        one_of("auto", "chs", "equilibrium"),
        Flag("clock", "NAME", "How bursts start and end: chs, equilibrium, or auto by the starting model."),
    ] = "auto"
    last_dwell: Annotated[
        str,
        one_of("auto", "whole", "cut"),
        Flag("clock", "NAME", "A segment's last dwell: whole, cut by the end of a sweep, or auto."),
    ] = "auto"

    # Blocks and refits.
    block_events: Annotated[
        int | None, whole(1, 1_000_000), Flag("tracking", "N", "Events in a block.", str(BLOCK_GAPS))
    ] = None
    block_seconds: Annotated[float | str, duration_or("off")] = 10.0
    window: Annotated[int, whole(100, 100_000_000)] = 20_000
    refit_every: Annotated[int, whole(0)] = 100_000

    # The recursion: `scaled` picks its own memory unless given one; the rest belongs to `plain`.
    estimator: Annotated[
        str,
        one_of("scaled", "plain"),
        Flag("tracking", "NAME", "scaled, or plain for Li's recursion as written."),
    ] = "scaled"
    memory: Annotated[
        int | None, whole(1), Flag("tracking", "N", "Average over about this many events.", "chosen live")
    ] = None
    gain: Annotated[float, REAL, Flag("tracking", "G", "plain: the first gain, γ0.")] = 0.1
    gain_decay: Annotated[float, REAL, Flag("tracking", "A", "plain: the gain's exponent, α.")] = 0.7
    min_rate: Annotated[float, REAL, Flag("tracking", "RATE", "plain: the projection box's floor.")] = 1e-3
    max_rate: Annotated[float, REAL, Flag("tracking", "RATE", "plain: the projection box's ceiling.")] = 1e12
    average: Annotated[
        bool,
        SWITCH,
        Flag("tracking", None, "plain: publish the average, or the iterate.", "average", "--average/--raw"),
    ] = True

    horizon: Annotated[
        float | str, duration_or(), Flag("tracking", "DURATION", "How far ahead the forecast looks.", "10s")
    ] = 10.0

    timezone: Annotated[
        str, Check(_zone_name), Flag("calendar", "NAME", "The zone whose days and weeks the traffic follows.")
    ] = "UTC"

    # Questions about a queue that the stream feeds, answered in each update's summary.
    service_rate: Annotated[
        float | None, Flag("queue", "MU", "Give the waits when a server has this rate, per second.")
    ] = None
    wait_target: Annotated[
        float | str | None,
        Flag("queue", "DURATION", "Give the smallest service rate that keeps waits under this."),
    ] = None
    wait_probability: Annotated[float, Flag("queue", "P", "The share of waits that may pass the target.")] = (
        Question().wait_probability
    )
    servers: Annotated[int | None, Flag("queue", "N", "The servers that share the queue.", "1")] = None
    service_time: Annotated[
        float | str | None,
        Flag(
            "queue",
            "DURATION",
            "A request's mean service time, or measured. With a target, give the servers.",
        ),
    ] = None
    service_scv: Annotated[
        float, Flag("queue", "X", "A service time's variance over its squared mean; 0 is constant.")
    ] = Question().service_scv

    # The pool that is planned, given a service time and a wait target.
    startup_time: Annotated[
        float | str,
        DURATION_OR_ZERO,
        Flag("pool", "DURATION", "How long a new server takes to be ready.", "0"),
    ] = 0.0
    min_servers: Annotated[int, whole(0, MAX_SERVERS), Flag("pool", "N", "The fewest servers to advise.")] = 1
    max_servers: Annotated[
        int | None, whole(1, MAX_SERVERS), Flag("pool", "N", "The most servers to advise.")
    ] = None

    stamped: Annotated[
        str,
        one_of("start", "end"),
        Flag("wire", "WHEN", "Whether a time marks a request's start, or its end, which needs work."),
    ] = "start"

    def __post_init__(self) -> None:
        apply_checks(self)
        self._check_model()
        self._check_recursion()
        self._check_queue()
        # The default cannot be told from a 2 that was given; `Tracker` can, and checks that case.
        if self.phases != TrackerSettings.phases:
            warn_of_unused_phases(self)

    def _check_model(self) -> None:
        kind, labels = given_kind(self), given_labels(self)
        by_label = self.phases if isinstance(self.phases, dict) else {}
        if self.kind == AUTO and self.phases not in ("auto", TrackerSettings.phases):
            raise InputError("kind auto chooses the phases itself; max_phases limits them")
        if self.kind == AUTO and self.estimator == "plain":
            raise InputError("kind auto needs the refits of the estimator scaled")
        if by_label and kind and not kind.has_states:
            raise InputError(f"phases by label need a kind with states, not {kind.name}")
        if kind and kind.shares_phases and len(set(by_label.values())) > 1:
            raise InputError("an MMMP has the same number of phases for each label")
        if self.dead_time and ((kind and not kind.has_states) or len(labels) == 1):
            raise InputError("dead_time needs a model with two states or more, such as open and shut")
        if self.last_dwell == "cut" and self.burst_vectors == "chs":
            raise InputError("burst_vectors chs needs whole bursts, so it does not go with last_dwell cut")
        if self.critical_time and labels and self.shut_state not in labels:
            raise InputError(
                f"critical_time needs shut_state to be one of the labels, not {self.shut_state!r}"
            )
        if self.burst_vectors == "chs" and not self.critical_time:
            raise InputError("burst_vectors chs needs the critical_time at which bursts are cut")
        if self.burst_vectors == "chs" and ((kind and not kind.has_states) or len(labels) not in (0, 2)):
            raise InputError("burst_vectors chs needs a model with two states, such as open and shut")
        if self.stamped == "end" and (self.values in ("counts", "totals") or (kind and kind.has_states)):
            raise InputError("stamped end is for the times of requests, not for counts or states")
        if self.values in ("counts", "totals") and kind and kind.marking != "none":
            raise InputError("counts need a model of single arrivals: the kind mmpp or map")

    def _check_queue(self) -> None:
        given = {name: getattr(self, name) for name in Question._fields}
        is_measured = isinstance(self.service_time, str) and self.service_time == MEASURED
        if is_measured and (self.wait_target is None or self.servers or self.service_rate):
            raise InputError(
                "service_time measured needs wait_target, and takes neither servers nor service_rate"
            )
        checked = checked_question(**given | ({"service_time": None} if is_measured else {}))._asdict()
        for name, value in (checked | ({"service_time": MEASURED} if is_measured else {})).items():
            object.__setattr__(self, name, value)
        if self.min_servers > (self.max_servers or MAX_SERVERS):
            raise InputError("min_servers must be at most max_servers")

    def _check_recursion(self) -> None:
        block = self.block_events or BLOCK_GAPS
        if self.estimator == "scaled":
            whole_number("block_events", block, _SHORTEST_SCALED_BLOCK)
        whole_number("window", self.window, block)
        whole_number("memory", self.memory or block, block)
        if not (0 < self.gain < float("inf") and 0.5 < self.gain_decay <= 1):
            raise InputError("gain must be above 0, and gain_decay above 0.5 and at most 1")
        if not 0 < self.min_rate < self.max_rate < float("inf"):
            raise InputError("min_rate must be above 0, and max_rate finite and above it")


def question_of(settings: TrackerSettings) -> Question:
    """What the model itself is asked. A measured service time is known only to the planner."""
    if settings.service_time == MEASURED:
        return Question()
    return Question(*(getattr(settings, name) for name in Question._fields))


def most_phases(settings: TrackerSettings) -> int:
    """Among which `kind = "auto"` chooses."""
    return settings.max_phases if is_given(settings.max_phases) else MAX_PHASES


def given_kind(settings: TrackerSettings) -> Kind | None:
    """The kind, if the settings decide it."""
    from streamfit.estimation.families import check_kind

    named = check_kind(settings.kind, settings.init)
    return named or (default_kind("state") if given_labels(settings) else None)


def given_labels(settings: TrackerSettings) -> list[str]:
    """The states that a stream may show, if the settings name them."""
    if settings.init is not None:
        return list(settings.init.labels)
    return list(settings.phases) if isinstance(settings.phases, dict) else []


def warn_of_unused_phases(settings: TrackerSettings) -> None:
    """A starting model decides the order. `fit` refuses another; a tracker has always taken the model's."""
    from streamfit.estimation.families import check_phases

    try:
        if settings.init is not None:
            check_phases(settings.phases, settings.init)
    except InputError as error:
        warnings.warn(f"phases is ignored: {error}", stacklevel=3)
