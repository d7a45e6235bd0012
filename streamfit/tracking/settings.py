"""What a tracker can be told. Every field has a default that needs no tuning."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamfit.errors import InputError
from streamfit.estimation.structure import check_kind, parse_phases
from streamfit.model.chain import Model
from streamfit.model.document import MAX_BATCH, STATE_KINDS
from streamfit.model.durations import parse_duration
from streamfit.model.queueing import check_question

# The default block. An interval stands for many events, so a block of counts is shorter.
BLOCK_GAPS, BLOCK_COUNTS = 250, 25


@dataclass(frozen=True, kw_only=True)
class TrackerSettings:
    """The settings of one stream. Durations are seconds, or text such as "30us"."""

    # The model. With no kind, the first event decides: `bivariate` if it has a state, `bmap` if a size.
    kind: str | None = None
    values: str | None = None  # "times" or "counts"; likewise
    phases: int | str | Mapping[str, int] = 2
    init: Model | None = None
    seed: int = 0
    max_batch: int = 64
    max_phases: int = 8

    # The clock.
    resolution: float | str = "auto"
    max_gap: float | str = "auto"
    reorder_events: int = 1000
    clock_faults: bool = True
    dead_time: float | str = "off"
    critical_time: float | str = "off"
    shut_state: str = "0"

    # Blocks and refits.
    block_events: int | None = None
    block_seconds: float | str = 10.0
    window: int = 20_000
    refit_every: int = 100_000

    # The recursion: `scaled` picks its own memory unless given one; the rest belongs to `plain`.
    estimator: str = "scaled"
    memory: int | None = None
    gain: float = 0.1
    gain_decay: float = 0.7
    min_rate: float = 1e-3
    max_rate: float = 1e12
    average: bool = True

    # Questions about a queue that the stream feeds, answered in each update's summary.
    service_rate: float | None = None
    wait_target: float | str | None = None
    wait_probability: float = 0.01

    def __post_init__(self) -> None:
        if not isinstance(self.init, Model | None):
            raise InputError("init must be a Model")
        kind, phases = check_kind(self.kind, self.init), parse_phases(self.phases)
        if isinstance(phases, dict) and kind not in (None, *STATE_KINDS):
            raise InputError(f"phases by label need a kind with states, not {kind}")
        if isinstance(phases, dict) and kind == "mmmp" and len(set(phases.values())) > 1:
            raise InputError("an MMMP has the same number of phases for each label")
        labels = self.init.labels if self.init else phases if isinstance(phases, dict) else "ab"
        if span_option("dead_time", self.dead_time) and (
            kind not in (None, *STATE_KINDS) or len(labels) != 2
        ):
            raise InputError("dead_time needs a model with two states, such as open and shut")
        if self.values not in (None, "times", "counts"):
            raise InputError(f"values must be times or counts, not {self.values!r}")
        if self.values == "counts" and (kind not in (None, "mmpp", "map") or isinstance(phases, dict)):
            raise InputError("counts need a model of single arrivals: the kind mmpp or map")
        if self.estimator not in ("scaled", "plain"):
            raise InputError(f"estimator must be scaled or plain, not {self.estimator!r}")
        normalised = {
            "phases": phases,
            "resolution": clock_option("resolution", self.resolution),
            "max_gap": clock_option("max_gap", self.max_gap),
            "dead_time": span_option("dead_time", self.dead_time),
            "critical_time": span_option("critical_time", self.critical_time),
            "block_seconds": clock_option("block_seconds", self.block_seconds, ("off",)),
            "wait_target": check_question(self.service_rate, self.wait_target, self.wait_probability),
        }
        for name, value in normalised.items():
            object.__setattr__(self, name, value)
        ranges = {
            "seed": (0, 2**63 - 1),
            "max_batch": (1, MAX_BATCH),
            "max_phases": (1, 32),
            "reorder_events": (0, 1_000_000),
            "refit_every": (0, 2**63 - 1),
        }
        if self.block_events is not None:
            ranges["block_events"] = (1 if self.estimator == "plain" else 20, 1_000_000)
        block = self.block_events if isinstance(self.block_events, int) else BLOCK_GAPS
        ranges["window"] = (max(block, 100), 100_000_000)
        if self.memory is not None:
            ranges["memory"] = (block, 2**63 - 1)
        for name, (least, most) in ranges.items():
            number = getattr(self, name)
            if not isinstance(number, int) or not least <= number <= most:
                span = f"{least:,} or more" if most > 1e18 else f"from {least:,} to {most:,}"
                raise InputError(f"{name} must be a whole number, {span}; not {number!r}")
        if not (0 < self.gain < float("inf") and 0.5 < self.gain_decay <= 1):
            raise InputError("gain must be above 0, and gain_decay above 0.5 and at most 1")
        if not 0 < self.min_rate < self.max_rate < float("inf"):
            raise InputError("min_rate must be above 0, and max_rate finite and above it")


def span_option(name: str, value: float | str) -> float:
    """Seconds, where zero and `off` are the same."""
    seconds = "off" if value in (0, "0") else clock_option(name, value, ("off",))
    return 0.0 if isinstance(seconds, str) else seconds


def clock_option(name: str, value: float | str, words: tuple[str, ...] = ("auto", "off")) -> float | str:
    """One of the words, or a positive number of seconds."""
    if value in words:
        return value
    try:
        seconds = parse_duration(value)
    except InputError:
        seconds = 0.0
    if not seconds > 0:
        raise InputError(f"{name} must be {', '.join(words)} or a duration such as 5ms; not {value!r}")
    return seconds
