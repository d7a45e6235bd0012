"""What a tracker can be told. Every field has a default that needs no tuning."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamfit.analysis.queueing import check_question
from streamfit.estimation.families import check_kind
from streamfit.events.marks import label_text
from streamfit.model.chain import Model, model_in
from streamfit.model.kinds import STATE_KINDS
from streamfit.model.phases import parse_phases
from streamfit.support.checks import real_number, whole_number
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_BATCH, MAX_PHASES

# The default block. An interval stands for many events, so a block of counts is shorter.
BLOCK_GAPS, BLOCK_COUNTS = 250, 25
_CHOICES: dict[str, tuple[object, ...]] = {
    "values": (None, "times", "counts"),
    "estimator": ("scaled", "plain"),
    "clock_faults": (True, False),
    "average": (True, False),
}
_RANGES: dict[str, tuple[int, ...]] = {
    "seed": (0,),
    "max_batch": (1, MAX_BATCH),
    "max_phases": (1, MAX_PHASES),
    "reorder_events": (0, 1_000_000),
    "refit_every": (0,),
}
_REALS = ("gain", "gain_decay", "min_rate", "max_rate", "wait_probability")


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
    dead_time: float | str | None = "off"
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
        for name, value in self._normalised().items():
            object.__setattr__(self, name, value)
        self._check_model()
        if not (0 < self.gain < float("inf") and 0.5 < self.gain_decay <= 1):
            raise InputError("gain must be above 0, and gain_decay above 0.5 and at most 1")
        if not 0 < self.min_rate < self.max_rate < float("inf"):
            raise InputError("min_rate must be above 0, and max_rate finite and above it")
        object.__setattr__(
            self, "wait_target", check_question(self.service_rate, self.wait_target, self.wait_probability)
        )

    def _normalised(self) -> dict[str, object]:
        """Each setting in the one form that is stored and compared."""
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                listed = " or ".join(str(choice).lower() for choice in choices if choice is not None)
                raise InputError(f"{name} must be {listed}, not {getattr(self, name)!r}")
        found: dict[str, object] = {
            "init": None if self.init is None else model_in(self.init),
            "phases": parse_phases(self.phases),
            "resolution": clock_option("resolution", self.resolution),
            "max_gap": clock_option("max_gap", self.max_gap),
            "dead_time": span_option("dead_time", self.dead_time),
            "critical_time": span_option("critical_time", self.critical_time),
            "shut_state": label_text(self.shut_state),
            "block_seconds": clock_option("block_seconds", self.block_seconds, ("off",)),
        }
        found |= {name: bool(getattr(self, name)) for name in ("clock_faults", "average")}
        block = BLOCK_GAPS
        if self.block_events is not None:
            least = 1 if self.estimator == "plain" else 20
            block = found["block_events"] = whole_number("block_events", self.block_events, least, 1_000_000)
        ranges = (
            _RANGES
            | {"window": (max(block, 100), 100_000_000)}
            | ({} if self.memory is None else {"memory": (block,)})
        )
        found |= {name: whole_number(name, getattr(self, name), *limits) for name, limits in ranges.items()}
        reals = _REALS if self.service_rate is None else (*_REALS, "service_rate")
        return found | {name: real_number(name, getattr(self, name)) for name in reals}

    def _check_model(self) -> None:
        kind, by_label = (
            getattr(check_kind(self.kind, self.init), "name", None),
            self.phases if isinstance(self.phases, dict) else {},
        )
        labels = self.init.labels if self.init else tuple(by_label)
        if by_label and kind not in (None, *STATE_KINDS):
            raise InputError(f"phases by label need a kind with states, not {kind}")
        if kind == "mmmp" and len(set(by_label.values())) > 1:
            raise InputError("an MMMP has the same number of phases for each label")
        if self.dead_time and (kind not in (None, *STATE_KINDS) or len(labels) not in (0, 2)):
            raise InputError("dead_time needs a model with two states, such as open and shut")
        if self.critical_time and labels and self.shut_state not in labels:
            raise InputError(
                f"critical_time needs shut_state to be one of the labels, not {self.shut_state!r}"
            )
        if self.values == "counts" and (kind not in (None, "mmpp", "map") or by_label):
            raise InputError("counts need a model of single arrivals: the kind mmpp or map")


def span_option(name: str, value: float | str | None) -> float:
    """Seconds, where zero, None and `off` are the same."""
    seconds = "off" if value is None or value in (0, "0") else clock_option(name, value, ("off",))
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
