"""The clock stage in a snapshot. Only what it has seen is stored; the rest follows from the settings."""

import numpy as np

from streamfit.clock.counters import RECENT_TOTALS, RunningTotal
from streamfit.clock.marks import MarkReader
from streamfit.clock.ordering.buffer import ReorderBuffer
from streamfit.clock.ordering.state import NO_TIME
from streamfit.clock.stage import ClockStage
from streamfit.clock.ties.recognition import BrokenClock
from streamfit.clock.ties.restoring import TieRestorer
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Document
from streamfit.support.limits import MAX_HELD
from streamfit.tracking.snapshot.records import read_stamps, write_stamps
from streamfit.tracking.snapshot.section import Section, write_record

# The key of each field of the watermark's record, in its order.
_WATERMARK = (
    "frontier", "segment_is_empty", "segment_start", "released", "held", "arrivals", "last_release",
    "last_try", "least_held", "tied", "whole_ticks_for", "block_start", "block_arrivals", "block_mean_gap",
    "group_start", "rises", "rise_arrivals", "rise_count", "last_rise", "mean_gap", "far", "deep",
    "lateness", "depths", "depths_events", "epoch_start", "epoch_arrivals", "judged", "wary_until",
    "last_step", "skipped_from", "skipped_to", "reordered", "late", "wild", "missing", "late_reported",
    "lateness_reported", "loss_span_start", "loss_span_events", "loss_span_lost",
)  # fmt: skip


def write_clock(clock: ClockStage) -> Document:
    ties, outages = clock.cleaner.spreader, clock.cleaner.outages
    return {
        "labels": clock.marks.labels,
        **_write_counter(clock.marks),
        "started": clock.started,
        "previous": None if clock.previous is None else write_stamps(clock.previous),
        "gaps": clock.cleaner.position,
        "buffer": _write_buffer(clock.buffer),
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
    _read_counter(stored, clock.marks)
    clock.started = stored.time("started") if stored.has("started") else None
    if stored.has("previous"):
        clock.previous = read_stamps(stored.section("previous"), clock.marks)
        stored.require(len(clock.previous), "previous", "an event")
    clock.cleaner.position = stored.count("gaps")

    _read_buffer(stored.section("buffer"), clock)

    ties, saved = clock.cleaner.spreader, stored.section("ties")
    ties.ties, ties.shortest = saved.count("count"), saved.rates("shortest_gaps", None)
    before_last, last = saved.list_of("tick_events", int, 2)
    ties.offset, ties.crowds = saved.number("offset"), (before_last, last)
    if saved.has("broken"):
        ties.restorer = _read_restorer(saved.section("broken"), clock.marks.marking == "size")

    outages, saved = clock.cleaner.outages, stored.section("outages")
    outages.mean_gap = saved.number("mean_gap")
    outages.silences = [(each.count("position"), each.number("seconds")) for each in saved.sections("latest")]


def _write_counter(marks: MarkReader) -> Document:
    """Few streams have either key, so each is written only where it applies."""
    stored: Document = {"count_remainder": marks.rounding.remainder} if marks.rounding.remainder else {}
    if counter := marks.running_total:
        stored["running_total"] = {
            "time": counter.time,
            "total": counter.total,
            "stale": counter.stale,
            "turned_at": counter.turned_at,
            "resets": counter.resets,
        }
    return stored


def _read_counter(stored: Section, marks: MarkReader) -> None:
    if stored.has("count_remainder"):
        marks.rounding.remainder = stored.number("count_remainder")
        stored.require(abs(marks.rounding.remainder) <= 0.5, "count_remainder", "at most a half")
    if marks.running_total and stored.has("running_total"):
        saved = stored.section("running_total")
        saved.require(0 <= saved.number("total") < np.inf, "total", "finite and positive")
        marks.running_total = RunningTotal(
            saved.time("time") if saved.has("time") else None,
            saved.number("total"),
            saved.count("stale"),
            saved.time("turned_at") if saved.has("turned_at") else None,
            saved.count("resets", 0, (1 << RECENT_TOTALS) - 1),
        )


def _write_buffer(buffer: ReorderBuffer) -> Document:
    held = int(buffer.state["held"])
    marks = buffer.held_marks[:held] if buffer.marked else None
    return {
        "watermark": write_record(buffer.states, _WATERMARK),
        "held": write_stamps(Stamps(buffer.held_times[:held], marks)),
        "waiting": write_stamps(Stamps.concatenate(buffer.waiting)),
        "needed": buffer.needed,
        "next_arrival_breaks": buffer.next_arrival_breaks,
        "next_run_breaks": buffer.next_run_breaks,
        "break_times": buffer.break_times,
    }


def _read_buffer(stored: Section, clock: ClockStage) -> None:
    buffer, state = clock.buffer, clock.buffer.state
    if len(waiting := read_stamps(stored.section("waiting"), clock.marks)):
        buffer.wait_with(waiting)
    buffer.next_arrival_breaks = stored.typed("next_arrival_breaks", bool)
    if not stored.has("watermark"):
        _resume_buffer(stored, buffer)
        return
    stored.section("watermark").fill(buffer.states, _WATERMARK)
    held = read_stamps(stored.section("held"), clock.marks)
    is_sound = state["held"] == len(held) and state["rise_count"] >= 0 and state["lateness"] >= 0
    stored.require(is_sound, "watermark", "consistent")
    buffer.held_times = held.times.copy()
    buffer.held_marks = np.zeros(len(held), np.int32) if held.marks is None else held.marks.copy()
    buffer.needed, buffer.next_run_breaks = stored.count("needed"), stored.typed("next_run_breaks", bool)
    buffer.break_times = stored.array("break_times", np.int64, None)


def _resume_buffer(stored: Section, buffer: ReorderBuffer) -> None:
    """Version 1 had no watermark, but the last times released and a depth of disorder in events."""
    released, state = stored.array("released", np.int64, None), buffer.state
    if len(released):
        buffer.learn_scales(released)
        buffer.start_segment(int(released[-1]))
        state["released"], state["segment_is_empty"], state["segment_start"] = released[-1], False, NO_TIME
        state["last_release"] = stored.time("last_release") if stored.has("last_release") else released[-1]
        state["lateness"] = stored.count("depth", 0, MAX_HELD) * state["mean_gap"]
        state["whole_ticks_for"], state["least_held"] = map(stored.count, ("whole_ticks_for", "least_held"))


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
