"""What every part of a tracker offers. `pipeline.COMPONENTS` lists the parts."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar

from streamfit.clock.marks import MarkReader
from streamfit.clock.stage import Release
from streamfit.events.record import Events
from streamfit.support.arrays import Floats, Integers
from streamfit.tracking.forecasts.past import Past
from streamfit.tracking.settings import TrackerSettings

Timer = Callable[[], AbstractContextManager[object]]
C = TypeVar("C", bound="Component")
# A component's state at each update of a batch, by the update's number. Most are never asked for.
States = Callable[[int], C]
# Of an update: the gaps absorbed so far, and why the model is new, or None while there is no model.
Version = tuple[int, str | None]


@dataclass
class Batch:
    """A stream's cleaned gaps since its last update. Positions count gaps from there."""

    events: Events
    times: Integers  # at which each gap ends, in nanoseconds
    work: Floats | None = None  # the service time of the event that ends each, or NaN; a count's mean
    releases: list[Release] = field(default_factory=list)
    # Where the rate was seen to collapse or surge, and the gaps since it did.
    rate_shifts: list[tuple[int, int]] = field(default_factory=list)
    tally: Counter[str] = field(default_factory=Counter)
    refit_timer: Timer = nullcontext

    # The model, which is the first component, decides where the updates fall. Update k covers the gaps from
    # `edges[k]` to `edges[k + 1]`, and those after the last edge come again with the next batch.
    edges: list[int] = field(default_factory=lambda: [0])
    versions: list[Version] = field(default_factory=list)
    # The earlier components' states, by name.
    states: "dict[str, States[Any]]" = field(default_factory=dict)
    # The whole hours that were known before the first update, and before each later one that has more.
    pasts: list[tuple[int, Past]] = field(default_factory=list)
    # The same hours, by the number of gaps after which each was complete.
    new_hours: dict[int, Past] = field(default_factory=dict)
    # Each update by which a surge or a drop has begun or ended, with the rate then.
    new_levels: list[tuple[int, float]] = field(default_factory=list)


class Component(ABC):
    """A frozen dataclass, whose fields are its state (see `support/state.py`).

    It is never changed, so an update can keep the one that it was made from.
    """

    # Its key in snapshots, and the sections of the update document that it adds to.
    name: ClassVar[str]
    sections: ClassVar[tuple[str, ...]]

    @classmethod
    @abstractmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self | None:
        """For a new stream with this kind of marks. None if such a stream has no use for it."""

    @abstractmethod
    def through(self, batch: Batch) -> States[Self]:
        """Take the batch's gaps up to its last edge. The result must not depend on where batches begin."""

    @abstractmethod
    def describe(self, section: str, so_far: Any) -> Any:
        """One of its sections, given what earlier components put there, which is an empty dict at first."""

    def under(self, fresh: Self) -> Self:
        """The state to go on with when the settings become those of `fresh`."""
        return self
