"""What a snapshot holds: the settings, the tracker's own state, and each component's under its name.

The names of declared fields are a stored format. Adding one needs nothing here. To rename or remove one after
a release, raise `container.VERSION`, add a translation beside `version2`, and keep samples in tests/samples.
"""

import zlib
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, get_args

from streamfit.clock.settings import is_given
from streamfit.events.stamps import Field
from streamfit.support.arrays import Document
from streamfit.support.errors import InputError
from streamfit.support.state import Time, require
from streamfit.tracking.learning.live_model import LiveModel
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot import container, version1, version2
from streamfit.tracking.snapshot.codec import decode, encode
from streamfit.tracking.update import REASONS, Components, Update, component_of, components_of

DAMAGE = (zlib.error, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
# Stands for a component of the latest update that is also the stream's present one, as most are.
_CURRENT = "current"


@dataclass
class Progress:
    """What a tracker has been given."""

    stream: str
    received: int = 0
    # The last time given, and whether a dwell ends there whose next state the next chunk may tell.
    last_time: Time | None = None
    dwell_is_open: bool = False
    counts: Counter[str] = field(default_factory=Counter)


class Saved(NamedTuple):
    settings: TrackerSettings
    progress: Progress
    pipeline: Pipeline | None
    latest: Update | None


class _Head(NamedTuple):
    started: float = 0.0
    events: int = 0
    time: float = 0.0
    reason: str = ""


def write_snapshot(saved: Saved) -> bytes:
    settings, progress, pipeline, latest = saved
    stored = {"settings": _write_settings(settings), "progress": encode(progress)}
    current = pipeline.components if pipeline else {}
    if pipeline:
        stored |= {
            "pipeline": encode(pipeline),
            "components": {name: encode(current[name]) for name in current},
        }
    if latest and (model := component_of(latest, LiveModel)):
        # What the update is made from, rather than its document, which would be slow to build.
        own, made_under = components_of(latest), model.learner.settings
        stored["latest"] = {
            "head": encode(_Head(latest.started, latest.events, latest.time, latest.reason)),
            "settings": None if made_under == settings else _write_settings(made_under),
            "components": {
                name: _CURRENT if own[name] is current.get(name) else encode(own[name]) for name in own
            },
        }
    return container.pack(stored)


def read_snapshot(data: bytes) -> Saved:
    version = container.version_of(data)
    try:
        if version == 1:
            stored = version1.migrated(*container.header_and_payload(data))
        else:
            stored = container.unpack(data)
        return _read(version2.migrated(stored) if version <= 2 else stored)
    except DAMAGE as error:
        raise InputError(f"the snapshot is damaged: {error}") from None


def _write_settings(settings: TrackerSettings) -> Document:
    """Their names are public, and so as lasting as any key here. One that is missing takes its default."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    stored = {name: value for name, value in values.items() if is_given(value)}
    return stored | {"init": settings.init and settings.init.to_document()}


def _read(stored: Document) -> Saved:
    settings, progress = (
        TrackerSettings(**stored["settings"]),
        decode(stored["progress"], Progress(""), "progress"),
    )
    if "pipeline" not in stored:
        return Saved(settings, progress, None, None)
    first_field = stored["pipeline"]["clock"]["first_field"]
    require(first_field in (None, *get_args(Field)), "a known first field")
    pipeline = decode(stored["pipeline"], Pipeline.new(first_field, settings), "pipeline")
    fresh = pipeline.components
    pipeline.components = fresh | _read_components(stored["components"], fresh, {})
    labelled = [*pipeline.recent(), pipeline.model.learner.family]
    shown = {label for each in labelled if each is not None for label in each.labels}
    require(shown <= {*pipeline.clock.marks.labels}, "only labels that its clock stage knows")
    for name in fresh.keys() - stored["components"].keys():
        pipeline.catch_up(name)
    if (saved := stored.get("latest")) is None:
        return Saved(settings, progress, pipeline, None)
    if saved["settings"] is not None:
        fresh = Pipeline.new(first_field, TrackerSettings(**saved["settings"])).components
    head = decode(saved["head"], _Head(), "latest")
    latest = Update(progress.stream, *head, _read_components(saved["components"], fresh, pipeline.components))
    model = component_of(latest, LiveModel)
    has_model = model and (model.open_block or (model.learner.estimator and model.learner.window.parts))
    require(has_model and head.reason in REASONS, "a model and a reason in its latest update")
    return Saved(settings, progress, pipeline, latest)


def _read_components(stored: Any, fresh: Components, current: Components) -> Components:
    if unknown := stored.keys() - fresh.keys():
        raise ValueError(
            f"it has the component {min(unknown)!r}, which only a newer streamfit could have written"
        )
    return {
        name: current[name] if isinstance(stored[name], str) else decode(stored[name], new, name)
        for name, new in fresh.items()
        if name in stored
    }
