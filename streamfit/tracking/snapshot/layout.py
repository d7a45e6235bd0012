"""What a snapshot holds, key by key: here, and in the files beside this one.

The keys are a stored format. To change one, raise `container.VERSION`, add a migration beside `version1`, and
keep a sample of the old version in tests/samples.
"""

import zlib
from collections import Counter
from dataclasses import fields
from typing import NamedTuple, get_args

from streamfit.clock.settings import is_given
from streamfit.events.stamps import Field
from streamfit.outlook.outlook import Outlook
from streamfit.support.arrays import Document
from streamfit.support.errors import InputError
from streamfit.tracking.pipeline import Pipeline, new_outlook
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot import container, version1
from streamfit.tracking.snapshot.capacity import read_adviser, write_adviser
from streamfit.tracking.snapshot.clock import read_clock, write_clock
from streamfit.tracking.snapshot.forecast import read_forecaster, write_forecaster
from streamfit.tracking.snapshot.incidents import read_incidents, write_incidents
from streamfit.tracking.snapshot.learner import read_learner, write_learner
from streamfit.tracking.snapshot.records import read_events, write_events
from streamfit.tracking.snapshot.section import Section, write_record
from streamfit.tracking.update import REASONS, Update
from streamfit.tracking.update_body import UpdateSource

DAMAGE = (zlib.error, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
_RATE_BOUNDS = (
    "position", "total", "longest", "observed", "groups", "typical", "lowest", "highest", "run_groups",
    "run_evidence", "run_total", "run_extreme", "shifted_at",
)  # fmt: skip


class Saved(NamedTuple):
    stream: str
    settings: TrackerSettings
    received: int
    last_time: int | None
    dwell_is_open: bool
    tally: Counter[str]
    pipeline: Pipeline | None
    latest: tuple[Update, UpdateSource] | None


def write_snapshot(saved: Saved) -> bytes:
    state = saved.pipeline and _write_pipeline(saved.pipeline)
    latest = saved.latest and _write_update(*saved.latest, saved.settings)
    if (
        state
        and latest
        and saved.pipeline
        and saved.latest
        and saved.latest[1].outlook is saved.pipeline.outlook
    ):
        latest["outlook"] = state["outlook"]  # so that it is stored, and read, once
    return container.pack(
        {
            "stream": saved.stream,
            "settings": _write_settings(saved.settings),
            "received": saved.received,
            "last_time": saved.last_time,
            "dwell_is_open": saved.dwell_is_open,
            "counts": {name: count for name, count in sorted(saved.tally.items()) if count},
            "state": state,
            "latest": latest,
        }
    )


def read_snapshot(data: bytes) -> Saved:
    version = container.version_of(data)
    try:
        header, payload = container.header_and_payload(data)
        if version == 1:
            return _read(Section(version1.migrated(header, payload), []), has_indices=False)
        return _read(Section(header["tracker"], container.arrays_of(header["arrays"], payload)))
    except DAMAGE as error:
        raise InputError(f"the snapshot is damaged: {error}") from None


def _read(stored: Section, has_indices: bool = True) -> Saved:
    stream, counts = stored.typed("stream", str), stored.section("counts")
    settings = _read_settings(stored.section("settings"))
    pipeline = _read_pipeline(stored.section("state"), settings) if stored.has("state") else None
    latest = None
    if stored.has("latest"):
        update = stored.section("latest")
        # A migration gives arrays, which cannot be compared as their indices can.
        is_shared = (
            pipeline and has_indices and update.values.get("outlook") == stored.values["state"].get("outlook")
        )
        latest = _read_update(update, stream, settings, pipeline.outlook if pipeline and is_shared else None)
    return Saved(
        stream,
        settings,
        stored.count("received"),
        stored.time("last_time") if stored.has("last_time") else None,
        stored.typed("dwell_is_open", bool),
        Counter({name: counts.count(name) for name in counts.values}),
        pipeline,
        latest,
    )


def _write_settings(settings: TrackerSettings) -> Document:
    """Their names are public, and so as lasting as any key here. One that is missing takes its default."""
    stored = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if not is_given(settings.reorder_events):
        del stored["reorder_events"]
    return stored | {"init": settings.init and settings.init.to_document()}


def _read_settings(stored: Section) -> TrackerSettings:
    return TrackerSettings(**stored.values)


def _write_pipeline(pipeline: Pipeline) -> Document:
    return {
        "first_field": pipeline.clock.first_field,
        "clock": write_clock(pipeline.clock),
        "open_block": [write_events(piece) for piece in pipeline.open_block],
        "learner": write_learner(pipeline.learner),
        "announced": pipeline.announced,
        "outlook": _write_outlook(pipeline.outlook),
        "outlook_gaps": pipeline.outlook_gaps,
        "rate_bounds": write_record(pipeline.rate_bounds, _RATE_BOUNDS),
    }


def _read_pipeline(stored: Section, settings: TrackerSettings) -> Pipeline:
    pipeline = Pipeline.new(stored.choice("first_field", [None, *get_args(Field)]), settings)
    read_clock(stored.section("clock"), pipeline.clock)
    pipeline.open_block = [read_events(piece) for piece in stored.sections("open_block")]
    pipeline.open_gaps = sum(len(piece.gaps) for piece in pipeline.open_block)
    learner, expected = read_learner(stored.section("learner"), settings), pipeline.learner
    stored.require((learner.kind, learner.block) == (expected.kind, expected.block), "learner", "as set")
    pipeline.learner, pipeline.announced = learner, stored.typed("announced", bool)
    if pipeline.outlook and stored.has("outlook"):
        pipeline.outlook = _read_outlook(stored.section("outlook"), settings)
        pipeline.outlook_gaps = stored.count("outlook_gaps", 0, pipeline.open_gaps)
    else:
        pipeline.recall_traffic()
    if stored.has("rate_bounds"):
        stored.section("rate_bounds").fill(pipeline.rate_bounds, _RATE_BOUNDS)
    return pipeline


def _write_outlook(outlook: Outlook | None) -> Document | None:
    return outlook and {
        "forecast": write_forecaster(outlook.forecaster),
        "incidents": write_incidents(outlook.incidents),
        "capacity": outlook.adviser and write_adviser(outlook.adviser),
    }


def _read_outlook(stored: Section, settings: TrackerSettings) -> Outlook:
    fresh = new_outlook(settings)
    return Outlook(
        read_forecaster(stored.section("forecast"), fresh.forecaster),
        read_incidents(stored.section("incidents"), fresh.incidents),
        fresh.adviser and read_adviser(stored.section("capacity"), fresh.adviser),
    )


def _write_update(update: Update, source: UpdateSource, settings: TrackerSettings) -> Document:
    """What the update is made from, rather than its document, which would be slow to build."""
    made_under = source.settings
    return {
        "started": update.started,
        "events": update.events,
        "time": update.time,
        "reason": update.reason,
        "settings": None if made_under == settings else _write_settings(made_under),
        "learner": write_learner(source.learner),
        "unlearned": [write_events(piece) for piece in source.unlearned],
        "resolution": source.tick,
        "lost_share": source.lost_share,
        "outlook": _write_outlook(source.outlook),
    }


def _read_update(
    stored: Section, stream: str, settings: TrackerSettings, outlook: Outlook | None
) -> tuple[Update, UpdateSource]:
    """`outlook` is the stored one, if it has been read already."""
    made_under = _read_settings(stored.section("settings")) if stored.has("settings") else settings
    source = UpdateSource(
        made_under,
        read_learner(stored.section("learner"), made_under),
        [read_events(piece) for piece in stored.sections("unlearned")],
        stored.number("resolution") if stored.has("resolution") else None,
        stored.number("lost_share"),
        (outlook or _read_outlook(stored.section("outlook"), made_under)) if stored.has("outlook") else None,
    )
    stored.require(source.learner.estimator and source.learner.window.parts, "learner", "one with a model")
    started, events, time = stored.number("started"), stored.count("events"), stored.number("time")
    return Update(stream, started, events, time, stored.choice("reason", REASONS), source.describe), source
