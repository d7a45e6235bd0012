"""The clock stage in a snapshot. Only what it has seen is stored; the rest follows from the settings."""

import numpy as np

from streamfit.clock.stage import ClockStage
from streamfit.clock.ties.recognition import BrokenClock
from streamfit.clock.ties.restoring import TieRestorer
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.records import read_stamps, write_stamps
from streamfit.tracking.snapshot.section import Section


def write_clock(clock: ClockStage) -> Document:
    buffer, ties, outages = clock.buffer, clock.cleaner.spreader, clock.cleaner.outages
    return {
        "labels": clock.marks.labels,
        "started": clock.started,
        "previous": None if clock.previous is None else write_stamps(clock.previous),
        "gaps": clock.cleaner.position,
        "buffer": {
            "held": write_stamps(buffer.pending),
            "released": buffer.earlier,
            "depth": buffer.depth,
            "whole_ticks_for": buffer.ties_expected,
            "suspect_span": buffer.notable,
            "last_release": buffer.anchor,
            "least_held": buffer.least_pending,
        },
        "ties": {
            "count": ties.ties,
            "shortest_gaps": ties.shortest,
            "offset": ties.offset,
            "tick_events": list(ties.crowds),
            "broken": _write_restorer(ties.restorer),
        },
        "outages": {
            "mean_gap": outages.mean_gap,
            "latest": [{"position": position, "seconds": length} for position, length in outages.silences],
        },
    }


def read_clock(stored: Section, clock: ClockStage) -> None:
    """Fill in a new stage that has the saved settings."""
    clock.marks.labels = stored.list_of("labels", str)
    stored.require(len(clock.marks.labels) <= clock.marks.most_labels, "labels", "few enough")
    clock.started = stored.time("started") if stored.has("started") else None
    if stored.has("previous"):
        clock.previous = read_stamps(stored.section("previous"), clock.marks)
        stored.require(len(clock.previous), "previous", "an event")
    clock.cleaner.position = stored.count("gaps")

    buffer, saved = clock.buffer, stored.section("buffer")
    buffer.pending = read_stamps(saved.section("held"), clock.marks)
    buffer.earlier = saved.array("released", np.int64, None)
    buffer.depth, buffer.least_pending = saved.count("depth"), saved.count("least_held")
    buffer.ties_expected, buffer.notable = saved.count("whole_ticks_for"), saved.number("suspect_span")
    buffer.anchor = saved.time("last_release") if saved.has("last_release") else None

    ties, saved = clock.cleaner.spreader, stored.section("ties")
    ties.ties, ties.shortest = saved.count("count"), saved.rates("shortest_gaps", None)
    before_last, last = saved.list_of("tick_events", int, 2)
    ties.offset, ties.crowds = saved.number("offset"), (before_last, last)
    if saved.has("broken"):
        ties.restorer = _read_restorer(saved.section("broken"), clock.marks.marking == "size")

    outages, saved = clock.cleaner.outages, stored.section("outages")
    outages.mean_gap = saved.number("mean_gap")
    outages.silences = [(each.count("position"), each.number("seconds")) for each in saved.sections("latest")]


def _write_restorer(restorer: TieRestorer) -> Document:
    clock = restorer.clock
    return {
        "clock": None if clock is None else {"tick": clock.tick, "longest_tie": clock.longest_tie},
        "gaps_examined": restorer.examined,
        "last_examined": restorer.recent,
        "held_gaps": restorer.held,
        "held_sizes": restorer.held_sizes,
        "added": restorer.added,
    }


def _read_restorer(saved: Section, has_sizes: bool) -> TieRestorer:
    clock = None
    if saved.has("clock"):
        found = saved.section("clock")
        clock = BrokenClock(found.number("tick"), found.number("longest_tie"))
        found.require(0 < clock.longest_tie < clock.tick < np.inf, "tick", "longer than a tie")
    held = saved.array("held_gaps", np.float64, None)
    saved.require(0 <= saved.number("added") < np.inf, "added", "finite and positive")
    return TieRestorer(
        clock,
        saved.count("gaps_examined"),
        saved.array("last_examined", np.float64, None),
        held,
        saved.array("held_sizes", np.int64, len(held) if has_sizes else 0),
        saved.number("added"),
    )
