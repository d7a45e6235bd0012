"""Making a whole record ready to be fitted or scored: through the clock stage, and into a model's terms."""

import math
from dataclasses import replace

import numpy as np

from streamfit.clock.cleaning import Cleaner
from streamfit.clock.sweeps import judge_sweeps
from streamfit.clock.whole_records import clean_with_rows
from streamfit.events.operations import marking_of, noting, with_labels_as_sizes
from streamfit.events.record import Events
from streamfit.likelihood.choice import align, first_impossible, impossible_event, likelihood_of
from streamfit.likelihood.missed.apparent import check_resolvable
from streamfit.likelihood.missed.apparent_dwells import apparent_dwells
from streamfit.model.chain import Model
from streamfit.model.family import Family
from streamfit.model.kinds import Kind, default_kind
from streamfit.support.arrays import Integers
from streamfit.support.errors import InputError
from streamfit.tracking.bursts import as_recorded
from streamfit.tracking.settings import TrackerSettings


def cleaned_record(
    record: Events, kind: Kind, clock: TrackerSettings, fewest: int
) -> tuple[Events, float | None]:
    return cleaned_with_rows(record, kind, clock, fewest)[:2]


def cleaned_with_rows(
    record: Events, kind: Kind, clock: TrackerSettings, fewest: int
) -> tuple[Events, float | None, Integers | None]:
    """The record after the clock stage, the clock's tick, and the rows of the events kept, if not all."""
    if clock.dead_time and not (kind.has_states and record.form == "times" and len(record.labels) >= 2):
        raise InputError("a dead time needs dwells in two states or more, such as open and shut")
    if clock.critical_time and clock.shut_state not in record.labels:
        raise InputError(f"the record has no state {clock.shut_state!r}; name the shut one with --shut-state")
    if kind.has_states and not record.labels and len(record.gaps):
        raise InputError(f"the kind {kind.name} needs each event's state, and the record has none")
    if kind.has_batches and record.labels:
        record = with_labels_as_sizes(record)
    if record.resolution and clock.resolution == "auto":
        clock = replace(clock, resolution=record.resolution)
    in_sweeps, notes = judge_sweeps(record, "whole" if clock.burst_vectors == "chs" else clock.last_dwell)
    clock = replace(clock, last_dwell="cut" if in_sweeps else "whole")
    cleaner = Cleaner.under(clock, kind.marking)
    record, rows = clean_with_rows(record, cleaner)
    record = as_recorded(noting(record, *notes), clock)
    if len(record) < fewest:
        raise InputError(
            f"too few events: {fewest + 1} in a row are needed, and the record has {len(record)} usable gaps"
            + "".join(f"; {note}" for note in record.notes)
        )
    if not np.nansum(record.gaps) > 0:
        raise InputError("all events have the same time; at least two distinct times are needed")
    return record, cleaner.tick, rows


def arrivals_to_queue(record: Events, kind: Kind, clock: TrackerSettings) -> Events:
    """The record after the clock stage. Batches keep their sizes, even if the model has no use for them."""
    if kind.has_states:
        raise InputError(f"a queue needs a model of arrivals, not one of states ({kind.name})")
    has_sizes = marking_of(record) == "size"
    return cleaned_record(record, default_kind("size") if has_sizes else kind, clock, fewest=1)[0]


def aligned_record(family: Family, record: Events, model: Model | None) -> Events:
    """The record in the family's terms, after making sure that the given model can produce it."""
    aligned, forbidden = align(family, record)
    if forbidden is not None:
        error = impossible_event(record, int(forbidden.argmax()))
        if family.labels and set(record.labels) - set(family.labels):
            seen, known = (", ".join(map(repr, sorted(one.labels))) for one in (record, family))
            raise InputError(
                f"the record's labels ({seen}) differ from the scheme's ({known}), so {error}; "
                "give each state of the scheme the label that the record shows"
            )
        raise error
    if model is not None and record.form != "samples":
        check_resolvable(model, record.dead_time)
        likelihood, rates = likelihood_of(family, aligned), family.rates_of(model)
        if likelihood.evaluate(rates).loglik == -math.inf:
            if record.dead_time:
                apparent_dwells(model, record.dead_time)  # raises if the fault lies with the model alone
            raise impossible_event(record, first_impossible(likelihood, rates))
    return aligned
