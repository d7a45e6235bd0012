"""An update: one version of a stream's model."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

from streamfit.model.chain import Model
from streamfit.support.arrays import Document
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.tracking.update_body import UpdateBody, UpdateSource

FORMAT = "streamfit.update/1"
REASONS = ("bootstrap", "step", "refit", "change")


class Update:
    """A stream's model after `events` gaps. `started` and `events` together are its version.

    Everything but the five attributes is worked out when first asked for, so what is unread costs little.
    docs/schemas/update.json describes each.

    >>> from streamfit import Tracker
    >>> update = Tracker(phases=1).update([0.5 * step for step in range(101)])[-1]
    >>> update.events, round(update.summary["rate"], 3)
    (100, 2.0)
    """

    __slots__ = ("__weakref__", "_details", "events", "reason", "started", "stream", "time")

    def __init__(
        self,
        stream: str,
        started: float,
        events: int,
        time: float,
        reason: str,
        _details: "Document | Callable[[], UpdateBody]",
    ) -> None:
        self.stream, self.started, self.events = stream, started, events
        self.time, self.reason = time, reason
        self._details: Document | UpdateBody | Callable[[], UpdateBody] = _details

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        if not isinstance(document, Mapping) or document.get("format") != FORMAT:
            raise InputError(f"not an update document of the format {FORMAT}")
        rest = {key: value for key, value in document.items() if key != "format"}
        try:
            head = [rest.pop(key) for key in ("stream", "started", "events", "time", "reason")]
        except KeyError as error:
            raise InputError(f"the update has no {error}") from None
        return cls(head[0], head[1], head[2], head[3], head[4], _copied(rest))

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
    def fit(self) -> Document:
        return dict(self._section("fit"))

    @property
    def summary(self) -> Document:
        return dict(_copied(self._section("summary")))

    @property
    def rate(self) -> float | None:
        """The model's mean events a second: `summary["rate"]`, without the cost of the rest."""
        rate: float | None = self._section("headline").get("rate")
        return rate

    @property
    def outlook(self) -> Document | None:
        """The forecast and any incident. None for a stream of states, and in the first release's updates."""
        outlook = self._section("outlook")
        return outlook and dict(_copied(outlook))

    def to_document(self) -> Document:
        """The update document, ready for `json.dumps`."""
        head = {name: getattr(self, name) for name in ("stream", "started", "events", "time", "reason")}
        if not isinstance(body := self._body(), dict):
            # This lets go of the learner that the sections were made from.
            body = self._details = {name: getattr(body, name) for name in body.SECTIONS}
        return {"format": FORMAT, **head, **_copied(body)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Update) and self.to_document() == other.to_document()

    def __hash__(self) -> int:
        return hash((self.stream, self.started, self.events))

    def __repr__(self) -> str:
        return f"<Update of {self.stream!r} at {self.events} events: {self.reason}>"

    def _section(self, name: str) -> Any:
        if isinstance(body := self._body(), dict):
            return body.get(name) if name == "outlook" else body["summary" if name == "headline" else name]
        return getattr(body, name)

    def _body(self) -> "Document | UpdateBody":
        details = self._details
        if callable(details):
            # Two threads may both get here; they compute the same thing.
            details = self._details = details()
        return details


def section_of(update: Update, name: str) -> Any:
    """One section of `UpdateBody`, computed alone. It is not a copy, so it must not be changed."""
    return update._section(name)


def source_of(update: Update) -> "UpdateSource | None":
    """What the update is made from; None once its whole document has been built."""
    return None if isinstance(body := update._body(), dict) else body.source


def _copied(value: Any) -> Any:
    """A deep copy of JSON data; `copy.deepcopy` is several times slower."""
    if type(value) is list:
        return [_copied(item) for item in value]
    return {key: _copied(item) for key, item in value.items()} if type(value) is dict else value
