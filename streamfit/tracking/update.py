"""An update: one version of a stream's model."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, cast

from streamfit.model.chain import Model
from streamfit.support.arrays import Document
from streamfit.support.errors import InputError
from streamfit.tracking.documents import Fit, Outlook, Summary

if TYPE_CHECKING:
    from streamfit.tracking.component import C, Component

FORMAT = "streamfit.update/1"
REASONS = ("bootstrap", "step", "refit", "change")
_HEAD = ("stream", "started", "events", "time", "reason")

# By name, in the order of `pipeline.COMPONENTS`. Such a dict is never changed.
Components = dict[str, "Component"]


class Update:
    """A stream's model after `events` gaps. `started` and `events` together are its version.

    Everything but the five attributes is worked out when first asked for, so what is unread costs little.
    docs/schemas/update.json describes each.

    >>> from streamfit import Tracker
    >>> update = Tracker(phases=1).update([0.5 * step for step in range(101)])[-1]
    >>> update.events, round(update.summary["rate"], 3)
    (100, 2.0)
    """

    __slots__ = ("__weakref__", "_components", "_sections", "events", "reason", "started", "stream", "time")

    def __init__(
        self,
        stream: str,
        started: float,
        events: int,
        time: float,
        reason: str,
        _components: Components | Callable[[], Components],
    ) -> None:
        self.stream, self.started, self.events = stream, started, events
        self.time, self.reason = time, reason
        self._components = _components
        # A cache, or for an update that was read from a document, all there is.
        self._sections: Document = {}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        if not isinstance(document, Mapping) or document.get("format") != FORMAT:
            raise InputError(f"not an update document of the format {FORMAT}")
        rest = {key: value for key, value in document.items() if key != "format"}
        try:
            head = [rest.pop(key) for key in _HEAD]
        except KeyError as error:
            raise InputError(f"the update has no {error}") from None
        update = cls(head[0], head[1], head[2], head[3], head[4], {})
        update._sections = _copied(rest)
        return update

    @property
    def model(self) -> Model:
        return Model.from_document(self._section("model"))

    @property
    def standard_errors(self) -> Document:
        return dict(_copied(self._section("standard_errors")))

    @property
    def state_probabilities(self) -> list[float]:
        return list(self._section("state_probabilities"))

    @property
    def fit(self) -> Fit:
        return cast(Fit, _copied(self._section("fit")))

    @property
    def summary(self) -> Summary:
        return cast(Summary, _copied(self._section("summary")))

    @property
    def rate(self) -> float | None:
        """The model's mean events a second: `summary["rate"]`, without the cost of the rest."""
        rate: float | None = self._section("headline").get("rate")
        return rate

    @property
    def outlook(self) -> Outlook | None:
        """The forecast and any incident. None for a stream of states, and in the first release's updates."""
        return cast(Outlook | None, _copied(self._section("outlook")))

    def to_document(self) -> Document:
        """The update document, ready for `json.dumps`."""
        names = [name for component in self._resolved().values() for name in component.sections]
        body = {name: self._section(name) for name in [*names, "outlook"] if name != "headline"}
        head = {name: getattr(self, name) for name in _HEAD}
        return {"format": FORMAT, **head, **_copied(body if names else self._sections)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Update) and self.to_document() == other.to_document()

    def __hash__(self) -> int:
        return hash((self.stream, self.started, self.events))

    def __repr__(self) -> str:
        return f"<Update of {self.stream!r} at {self.events} events: {self.reason}>"

    def _section(self, name: str) -> Any:
        if not (components := self._resolved()):
            return self._sections.get("summary" if name == "headline" else name)
        if name not in self._sections:
            section = None
            for component in components.values():
                if name in component.sections:
                    section = component.describe(name, section or {})
            self._sections[name] = section
        return self._sections[name]

    def _resolved(self) -> Components:
        components = self._components
        if callable(components):
            # Two threads may both get here; they compute the same thing.
            components = self._components = components()
        return components


def section_of(update: Update, name: str) -> Any:
    """One section, computed alone. It is not a copy, so it must not be changed."""
    return update._section(name)


def components_of(update: Update) -> Components:
    """The state that the update describes. It is empty for one that was read from a document."""
    return update._resolved()


def component_of(update: Update, kind: "type[C]") -> "C | None":
    return cast("C | None", update._resolved().get(kind.name))


def remade(update: Update, components: Components, stream: str | None = None) -> Update:
    """The same version, described by these components."""
    stream = update.stream if stream is None else stream
    return Update(stream, update.started, update.events, update.time, update.reason, components)


def _copied(value: Any) -> Any:
    """A deep copy of JSON data; `copy.deepcopy` is several times slower."""
    if type(value) is list:
        return [_copied(item) for item in value]
    return {key: _copied(item) for key, item in value.items()} if type(value) is dict else value
