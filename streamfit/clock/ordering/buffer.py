"""The reorder buffer: events in arrival order in, ordered releases out, the same however they are chunked."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from streamfit.clock.marks import UNREADABLE
from streamfit.clock.ordering.jumps import Finding, Verdict, judge
from streamfit.clock.ordering.lateness import MARGIN, lost_share
from streamfit.clock.ordering.other_clock import describe_other_clock
from streamfit.clock.ordering.release import (
    END,
    FOLLOWING,
    FULL,
    LOST_SHARE,
    OVERDUE,
    REASON,
    RELEASE_COLUMNS,
)
from streamfit.clock.ordering.scales import FEWEST_WITNESSES, MAX_LAG, STEP_EVENTS, offsets_from, scales
from streamfit.clock.ordering.state import NO_TIME, RISES, WATERMARK, State, new_state
from streamfit.clock.ordering.watermark import NEEDS_VERDICT, NO_STATE, RAN_AHEAD, take_events
from streamfit.clock.settings import ClockSettings, is_given
from streamfit.events.marks import Marking
from streamfit.events.stamps import Stamps
from streamfit.events.work import MEASURED, NO_WORK, check_work, or_unknown
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.limits import MAX_HELD
from streamfit.support.state import FromSettings, require

# Events and releases taken in one call of the kernel, which bounds the memory for its results.
_EVENTS_A_CALL, _RELEASES_A_CALL = 1 << 15, 256
# Room for more than the usual `reorder_events` asks for deeper jumps back to be sorted, and not judged.
_USUAL_ROOM = 1000
_COUNTED = ("reordered", "late", "wild", "resent", "other_clock")
_NO_MARKS = np.empty(0, np.int32)


class Released(NamedTuple):
    stamps: Stamps  # in order
    releases: Floats  # into which they fall; see `release.RELEASE_COLUMNS`


class Due(NamedTuple):
    """When the next blocks are full."""

    lacking: int  # events, in the open block
    block: int = 0  # the length of later ones, if that is known
    state: int = NO_STATE  # the last one entered; a release that repeats a state has fewer gaps than events


Schedule = Callable[[], Due]


@dataclass(eq=False)
class ReorderBuffer:
    """Holds events until a block is due, and beyond that for as long as the stream has been seen to lag.

    Until it is given settings, it holds any number of events for any time.
    """

    marked: FromSettings[bool]
    one_source: FromSettings[bool]
    states: Annotated[Any, WATERMARK] = field(default_factory=new_state)
    held_times: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    held_marks: Codes = field(default_factory=lambda: np.empty(0, np.int32))
    measured: FromSettings[bool] = False  # whether events keep their work
    held_work: Floats = field(default_factory=lambda: NO_WORK)  # empty unless measured
    # Events that are not yet judged, and how many of them it takes to go on.
    waiting: list[Stamps] = field(default_factory=list)
    waiting_events: int = 0
    needed: int = 0
    next_arrival_breaks: bool = False
    next_release_breaks: bool = False
    # Of held events that follow a loss.
    break_times: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    def __post_init__(self) -> None:
        self.state: State = self.states[0]

    def compacted(self) -> Self:
        held, waiting = self.state["held"], self.waiting and [Stamps.concatenate(self.waiting)]
        times, marks, work = self.held_times[:held], self.held_marks[:held], self.held_work[:held]
        return replace(self, held_times=times, held_marks=marks, held_work=work, waiting=waiting)

    def copy(self) -> Self:
        """One that can be fed or flushed with no effect on this one."""
        twin = replace(self, states=self.states.copy(), waiting=list(self.waiting))
        twin._resize(int(self.state["held"]))
        return twin

    def check(self) -> None:
        state = self.state
        require(
            self.held_times.shape == self.held_marks.shape == (state["held"],), "the events that it counts"
        )
        check_work(self.held_work, len(self.held_times))
        require(self.waiting_events == sum(map(len, self.waiting)), "the events that it counts")
        require(state["rise_count"] >= 0 and state["lateness"] >= 0, "a consistent watermark")
        require(0 <= state["compared"] <= state["held"] and state["finest_gap"] > 0, "a consistent watermark")

    def apply(self, settings: ClockSettings, marking: Marking) -> None:
        state, room = self.state, settings.reorder_events
        state["period"] = np.inf if isinstance(settings.block_seconds, str) else settings.block_seconds * 1e9
        state["most_held"] = room if is_given(room) else MAX_HELD
        state["sortable_gaps"] = room if room > _USUAL_ROOM else 0
        state["finds_faults"], state["finds_ties"] = settings.clock_faults, settings.resolution != "off"
        state["finds_repeats"] = settings.clock_faults and not self.one_source
        state["whole_ticks"] = marking == "size" or not isinstance(settings.resolution, str)
        self.measured = settings.service_time == MEASURED or settings.stamped == "end"
        self.held_work = self._work_of(self.held_work, len(self.held_times))

    @property
    def held_events(self) -> int:
        return int(self.state["held"]) + self.waiting_events

    @property
    def held_bytes(self) -> int:
        return (20 if self.measured else 12) * (len(self.held_times) + self.waiting_events)

    @property
    def lost_share(self) -> float:
        return lost_share(self.states)

    def interrupt(self, lost: int) -> None:
        """Events are missing before the next one; `lost` of them, if that is known."""
        self.next_arrival_breaks = True
        self.state["missing"] += lost

    def push(self, stamps: Stamps, schedule: Schedule, tally: Counter[str]) -> Iterator[Released]:
        """The releases that these events bring about. `schedule` is asked again once each is learned."""
        if stamps.marks is not None and not self.marked:  # counts, in a stream of times
            self.interrupt(len(stamps))
            return
        if self.next_arrival_breaks:
            stamps, self.next_arrival_breaks = stamps.broken_at([0]), False
        if self.waiting_events + len(stamps) < self.needed and len(self._segment_starts(stamps)) == 0:
            self.wait_with(stamps)
        else:
            yield from self._take_all(Stamps.concatenate([*self.waiting, stamps]), schedule, tally, False)

    def flush(self, schedule: Schedule, tally: Counter[str]) -> Iterator[Released]:
        if self.waiting:
            yield from self._take_all(Stamps.concatenate(self.waiting), schedule, tally, True)
        if self.state["held"]:
            yield self.closing_release()

    def stop_waiting(self) -> None:
        """Take a jump that awaits its verdict as a sender that lags. If that is wrong, the loss shows."""
        if self.needed >= STEP_EVENTS and self.state["frontier"] != NO_TIME:
            self.state["judged"] = self.waiting_events

    def learn_scales(self, times: Integers) -> None:
        """Start from these times, of which a few may be wild."""
        gaps, state = np.diff(np.sort(offsets_from(int(times[0]), times))), self.state
        rises = gaps[gaps > 0][-RISES:]
        state["rises"][: len(rises)], state["rise_count"] = rises, len(rises)
        state["rise_arrivals"][: len(rises)] = len(gaps) / max(len(rises), 1)
        state["mean_gap"], state["far"], state["deep"] = scales(rises, float(len(gaps)))

    def start_segment(self, time: int) -> None:
        state = self.state
        for name in ("frontier", "segment_start", "skipped_to", "block_start", "group_start"):
            state[name] = time
        if state["last_release"] != NO_TIME:
            state["last_release"] = time
        else:
            state["epoch_start"] = state["loss_span_start"] = time
        state["released"] = state["skipped_from"] = state["last_try"] = state["wary_until"] = NO_TIME
        state["segment_is_empty"], state["judged"], state["least_held"] = True, 0, 0
        state["block_arrivals"] = state["arrivals"]

    def wait_with(self, stamps: Stamps) -> None:
        # A copy, so that a few events do not keep the caller's whole batch alive. Merging parts of like size
        # keeps their number, and the copies of each event, to a logarithm.
        self.waiting_events += len(stamps)
        parts = [stamps[np.arange(len(stamps))]]
        while self.waiting and len(self.waiting[-1]) <= sum(map(len, parts)):
            parts.insert(0, self.waiting.pop())
        self.waiting.append(Stamps.concatenate(parts))

    def _segment_starts(self, stamps: Stamps) -> list[int]:
        """Events that follow a loss, and the first of each run of those with no usable mark."""
        starts = stamps.breaks
        if stamps.marks is not None and (unusable := stamps.marks == UNREADABLE).any():
            edges = unusable != np.append(False, unusable[:-1])
            starts = edges if starts is None else starts | edges
        return [] if starts is None else np.flatnonzero(starts).tolist()

    def _take_all(
        self, stamps: Stamps, schedule: Schedule, tally: Counter[str], is_final: bool
    ) -> Iterator[Released]:
        self.waiting, self.waiting_events = [], 0
        counted = [self.state[name] for name in _COUNTED]
        starts, count = self._segment_starts(stamps), len(stamps)
        edges = starts if starts[:1] == [0] else [0, *starts]
        for first, last in zip(edges, [*edges[1:], count], strict=True):
            segment = replace(stamps, breaks=None)[first:last] if starts else stamps
            if segment.marks is not None and segment.marks[0] == UNREADABLE:
                self.state["missing"] += last - first
                self.next_arrival_breaks = last == count
                continue
            if (first or starts[:1] == [0]) and self.state["frontier"] != NO_TIME:
                yield from self._break_at(int(segment.times[0]))
            yield from self._take(segment, schedule, tally, is_final or last < count)
        for name, before in zip(_COUNTED, counted, strict=True):
            if self.state[name] != before:
                tally[name] += int(self.state[name] - before)
                if name == "other_clock":
                    describe_other_clock(self.state, tally)
        if len(self.held_times) > 4 * self.state["held"] + _USUAL_ROOM:
            self._resize(2 * int(self.state["held"]))

    def _break_at(self, time: int) -> Iterator[Released]:
        lateness = self.state["lateness"]
        if lateness and not self.one_source and abs(time - int(self.state["frontier"])) <= lateness:
            # One sender lost events. The others' are still to come, so the held ones must go on waiting.
            self.break_times = np.append(self.break_times, time)
        else:
            yield from self._restart_at(time)

    def _restart_at(self, time: int) -> Iterator[Released]:
        """Release everything, and go on from this time after a break."""
        if self.state["held"]:
            is_overdue = abs(time - int(self.state["last_release"])) >= self.state["period"]
            yield self.closing_release(
                OVERDUE if is_overdue and self.state["last_release"] != NO_TIME else FULL
            )
        self.start_segment(time)
        self.next_release_breaks = True

    def _take(
        self, stamps: Stamps, schedule: Schedule, tally: Counter[str], is_final: bool
    ) -> Iterator[Released]:
        """Take events among which there is no break, and leave those that cannot be judged yet waiting."""
        state, position, count = self.state, 0, len(stamps)
        self.needed = 0
        if state["frontier"] == NO_TIME:
            # The first events are judged by those that follow, since there are none before.
            wanted = min(STEP_EVENTS, schedule().lacking)
            if count < wanted and not is_final:
                self.needed = wanted
                self.wait_with(stamps)
                return
            self.learn_scales(stamps.times[:wanted])
            self.start_segment(int(stamps.times[: min(FEWEST_WITNESSES, wanted)].min()))
        times = np.ascontiguousarray(stamps.times)
        marks = _NO_MARKS if stamps.marks is None else np.ascontiguousarray(stamps.marks)
        work = self._work_of(stamps.work, count)
        while position < count:
            position, released, needed = self._take_some(times, marks, work, position, is_final, schedule())
            if released is not None:
                yield released
            if needed == RAN_AHEAD:
                yield from self._restart_at(int(times[position]))
                continue
            if needed == NEEDS_VERDICT:
                verdict, needed = self._verdict(times[position:], is_final)
                if verdict is not None:
                    window = stamps[position : position + needed]
                    if verdict.stayed is not None and verdict.stayed.any():
                        yield from self._take(window[verdict.stayed], schedule, tally, True)
                        position += len(window)
                        window = window[~verdict.stayed]
                        yield from self._follow(verdict, window.times, tally)
                        yield from self._take(window, schedule, tally, True)
                    else:
                        yield from self._follow(verdict, window.times, tally)
                    continue
            if needed:
                self.needed = needed
                self.wait_with(stamps[position:])
                return

    def _take_some(
        self, times: Integers, marks: Codes, work: Floats, position: int, is_final: bool, due: Due
    ) -> tuple[int, Released | None, int]:
        end_of_call = min(position + _EVENTS_A_CALL, len(times))
        room = int(self.state["held"]) + end_of_call - position + 1
        if room > len(self.held_times):
            self._resize(room * 3 // 2)
        out_times, out_marks = np.empty(room, np.int64), np.empty(room, np.int32)
        out_work = np.empty(room) if self.measured else NO_WORK
        releases = np.empty((_RELEASES_A_CALL, len(RELEASE_COLUMNS)))
        position, count, needed = take_events(
            self.states, self.held_times, self.held_marks, self.held_work, times, marks, work, position,
            end_of_call, is_final, max(due.lacking, 1), due.block, due.state, out_times, out_marks, out_work,
            releases,
        )  # fmt: skip
        if not count:
            return position, None, needed
        end = int(releases[count - 1, END])
        stamps = self._ordered(out_times[:end], out_marks[:end], out_work[:end])
        return position, Released(stamps, releases[:count]), needed

    def _verdict(self, times: Integers, is_final: bool) -> tuple[Verdict | None, int]:
        """It is sought after fixed numbers of events, so that it does not depend on how they came."""
        length = STEP_EVENTS
        while length <= len(times) or is_final:
            is_last = length > len(times) or length >= MAX_HELD
            if verdict := judge(self.state, times[:length], self.one_source, is_last):
                return verdict, length
            length += length // 4
        return None, length

    def _follow(self, verdict: Verdict, times: Integers, tally: Counter[str]) -> Iterator[Released]:
        state, time = self.state, int(times[0])
        frontier = int(state["frontier"])
        if verdict.finding is Finding.LAGGING:
            state["judged"] = len(times)
            if len(times) >= FEWEST_WITNESSES:
                state["lateness"] = max(state["lateness"], MARGIN * (frontier - time))
                self._reopen_skipped(time)
            return
        if verdict.finding is Finding.OTHER_CLOCK:
            state["judged"], time = len(times), frontier
        elif time < frontier:
            tally["clock_step"] += 1
            state["last_step"] = float(frontier - time)
            yield from self._restart_at(time)
        else:
            state["frontier"], state["segment_is_empty"] = time, True
            return
        state["wary_until"] = time + int(MAX_LAG)

    def _reopen_skipped(self, time: int) -> None:
        """A sender whose clock is ahead took the stream past times that the others have yet to send."""
        state = self.state
        start, end, released = (int(state[name]) for name in ("skipped_from", "skipped_to", "released"))
        if time >= start - state["deep"] and 0 <= 2 * (released - end) < end - time:
            state["released"], state["skipped_to"], self.next_release_breaks = start, start, True

    def closing_release(self, reason: int = FULL) -> Released:
        """Every event held, if there is any, as a release that nothing follows."""
        state, held = self.state, int(self.state["held"])
        stamps = Stamps(self.held_times[:0], self.held_marks[:0] if self.marked else None)
        if held:
            stamps = self._ordered(self.held_times[:held], self.held_marks[:held], self.held_work[:held])
            state["held"], state["compared"], state["least_held"], state["tied"] = 0, 0, 0, False
            state["released"] = stamps.times[-1]
            state["frontier"] = state["last_release"] = max(state["frontier"], state["released"])
            self._resize(0)
        release = np.zeros((1, len(RELEASE_COLUMNS)))
        release[0, [END, REASON, FOLLOWING, LOST_SHARE]] = held, reason, np.inf, self.lost_share
        return Released(stamps, release)

    def _ordered(self, times: Integers, marks: Codes, work: Floats) -> Stamps:
        """Each release is later than the one before, so sorting them together sorts each."""
        if (times[1:] < times[:-1]).any():
            if self.marked or self.measured:
                order = np.argsort(times, kind="stable")
                times, marks, work = times[order], marks[order], work[order] if self.measured else work
            else:
                times.sort()
        stamps = Stamps(times, marks if self.marked else None, work=work if self.measured else None)
        if self.next_release_breaks:
            stamps, self.next_release_breaks = stamps.broken_at([0]), False
        if len(self.break_times):
            is_past = self.break_times <= times[-1]
            stamps = stamps.broken_at(np.searchsorted(times, self.break_times[is_past]))
            self.break_times = self.break_times[~is_past]
        return stamps

    def _resize(self, room: int) -> None:
        held = int(self.state["held"])
        times, marks = np.empty(room, np.int64), np.empty(room, np.int32)
        times[:held], marks[:held] = self.held_times[:held], self.held_marks[:held]
        self.held_times, self.held_marks = times, marks
        if self.measured:
            self.held_work = np.append(self.held_work[:held], np.zeros(room - held))

    def _work_of(self, work: Floats | None, events: int) -> Floats:
        return np.ascontiguousarray(or_unknown(work, events)) if self.measured else NO_WORK
