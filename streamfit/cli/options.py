"""Options that several commands share, singly and in groups.

A model or clock option is None unless given, so that its default lives in one place: the library.
"""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from streamfit.formats.options import ReadOptions


def _option(metavar: str, text: str, default: str | bool = False) -> Any:
    return Option(metavar=metavar, help=text, show_default=default)


EventFile = Annotated[
    str,
    Argument(metavar="FILE", help="Text, CSV, JSON Lines, .npy, pcap, .dwt or .scn; - is standard input."),
]
ModelFile = Annotated[str, Argument(metavar="MODEL", help="A model, fit or update as JSON.")]
Json = Annotated[bool, Option("--json", help="Print only JSON on standard output.")]

Kind = Annotated[
    str | None, _option("NAME", "mmpp, map, bmap, bivariate or mmmp.", "mmpp; bivariate with states")
]
Phases = Annotated[str | None, _option("N", "Hidden phases: a number, auto, or by label as 1=1,0=2.", "2")]
Init = Annotated[Path | None, _option("MODEL", "A starting model; its zeros stay zero.")]
Seed = Annotated[int | None, _option("N", "Seed of the starting points.", "0")]

Resolution = Annotated[
    str | None, _option("DURATION", "The clock's tick, off, or auto: only where times tie.", "auto")
]
MaxGap = Annotated[
    str | None, _option("DURATION", "A longer gap is a break in observation; also auto or off.", "auto")
]
ClockFaults = Annotated[
    bool | None,
    Option(
        "--clock-faults/--no-clock-faults",
        help="Drop wild stamps, and take clock steps as breaks.",
        show_default="on",
    ),
]

Values = Annotated[
    str, _option("WHAT", "What the numbers are: times, gaps, counts, dwells or samples.", True)
]
Interval = Annotated[str | None, _option("DURATION", "The spacing of counts or samples.")]
Unit = Annotated[str | None, _option("NAME", "The numbers' unit: s, ms, us or ns.")]
Column = Annotated[str | None, _option("NAME", "The column of values, by name or number from 1.")]
StateColumn = Annotated[str | None, _option("NAME", "The column of observed states.")]
SizeColumn = Annotated[str | None, _option("NAME", "The column of batch sizes.")]
SegmentColumn = Annotated[
    str | None, _option("NAME", "A column in which each new value starts an independent record.")
]
OnlyStream = Annotated[str | None, _option("NAME", "The stream to read, if the file has several.")]


@dataclass(frozen=True)
class OptionGroup:
    """A command parameter of such a type stands for one option for each field (see `groups.expand`)."""

    def given(self) -> dict[str, Any]:
        """The options that have a value, as the library's keyword arguments."""
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class ModelOptions(OptionGroup):
    kind: Kind = None
    phases: Phases = None
    init: Init = None
    seed: Seed = None
    max_phases: Annotated[int | None, _option("N", "The most phases that auto may choose.", "8")] = None

    def given(self) -> dict[str, Any]:
        from streamfit.estimation.families import check_phases
        from streamfit.formats.models import read_model

        if self.init is None:
            return super().given()
        init = read_model(self.init)
        if self.phases is not None:
            check_phases(self.phases, init)
        return super().given() | {"init": init}


@dataclass(frozen=True)
class TrackingOptions(OptionGroup):
    estimator: Annotated[
        str | None, _option("NAME", "scaled, or plain for Li's recursion as written.", "scaled")
    ] = None
    memory: Annotated[int | None, _option("N", "Average over about this many events.", "chosen live")] = None
    block_events: Annotated[int | None, _option("N", "Events in a block.", "250")] = None
    reorder_events: Annotated[
        int | None, _option("N", "Events held back to put late ones in order.", "1000")
    ] = None
    gain: Annotated[float | None, _option("G", "plain: the first gain, γ0.", "0.1")] = None
    gain_decay: Annotated[float | None, _option("A", "plain: the gain's exponent, α.", "0.7")] = None
    min_rate: Annotated[float | None, _option("RATE", "plain: the projection box's floor.", "0.001")] = None
    max_rate: Annotated[float | None, _option("RATE", "plain: the projection box's ceiling.", "1e12")] = None
    average: Annotated[
        bool | None, Option("--average/--raw", help="plain: publish the average, or the iterate.")
    ] = None


@dataclass(frozen=True)
class ClockOptions(OptionGroup):
    resolution: Resolution = None
    max_gap: MaxGap = None
    dead_time: Annotated[
        str | None, _option("DURATION", "Impose this resolution on dwells, and correct for the missed ones.")
    ] = None
    critical_time: Annotated[str | None, _option("DURATION", "A longer shut time ends a burst.")] = None
    shut_state: Annotated[str | None, _option("LABEL", "The shut state, for --critical-time.", "0")] = None
    clock_faults: ClockFaults = None

    def after_reading(self) -> dict[str, Any]:
        """The options of a batch fit or score, where the reader has already dealt with clock faults."""
        return {name: value for name, value in self.given().items() if name != "clock_faults"}


@dataclass(frozen=True)
class FileOptions(OptionGroup):
    values: Values = "times"
    interval: Interval = None
    unit: Unit = None
    column: Column = None
    state_column: StateColumn = None
    size_column: SizeColumn = None
    segment_column: SegmentColumn = None
    stream_column: Annotated[str | None, _option("NAME", "The column of stream names.")] = None
    date_order: Annotated[str | None, _option("ORDER", "Of dates like 01/02/2024: dmy, mdy or ymd.")] = None
    timezone: Annotated[str | None, _option("NAME", "Of times with no zone, as Europe/Berlin.", "UTC")] = None
    encoding: Annotated[str | None, _option("NAME", "The text's encoding, as cp1252.", "detected")] = None

    def for_reading(self, stream: str | None = None) -> "ReadOptions":
        from streamfit.formats.options import ReadOptions

        return ReadOptions(stream=stream, **self.given())
