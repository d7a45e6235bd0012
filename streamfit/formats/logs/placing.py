"""Which of the times in a log's lines are the lines' own: their spelling, and their place."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from streamfit.formats.logs import scanner
from streamfit.formats.logs.scanner import END, SECOND, SPELLING, SPELLINGS, START, Place, scan
from streamfit.support.arrays import Integers

TIME_KEYS = ("ts", "time", "timestamp", "@timestamp", "t", "datetime", "date-time")
# What this share of lines has in common is taken as the rule.
NEARLY_ALL = 0.9
# A field before the time may hold blanks now and then, as the name of a thread does.
_SPARE_WORDS = 2
_LEAD = re.compile(rb'(?:(?<!\S)[\w.@-]{1,40}="?|\[)\Z')
_WITHIN_A_WORD = re.compile(rb"\w[._/-]?\Z")
_FIRST_PAIR = re.compile(r"[\w.@-]+=")


class Timing(NamedTuple):
    spelling: str
    place: Place
    example: str


def scan_lines(lines: list[str], spellings: tuple[str, ...], place: Place | None = None) -> Integers:
    return scan("\n".join([*lines, ""]), spellings, place)


def find_timing(lines: list[str], place: Place | None = None, is_column: bool = False) -> Timing | None:
    """The commonest spelling of a line's first time. In a column of times, any number will do."""
    if (
        place is None
        and not is_column
        and 2 * sum(bool(_FIRST_PAIR.match(line)) for line in lines) > len(lines)
    ):
        # Pairs come in any order, so the key says which time is the line's own.
        leads = (f"{key}={quote}" for key in TIME_KEYS for quote in ("", '"'))
        for lead in leads:
            is_common = 2 * sum(lead in line for line in lines) > len(lines)
            timing = find_timing(lines, Place(lead.encode())) if is_common else None
            if timing and timing.spelling != scanner.TIME_OF_DAY:  # or the date has a key of its own
                return timing
    dated = scan_lines(lines, scanner.DATED, place)
    numbers = scan_lines(lines, (scanner.EPOCH_NUMBER,), place)
    # A time with no date must come first in its line, or it is too easily part of something else.
    undated = (scanner.TIME_OF_DAY, scanner.SECONDS if is_column else scanner.UPTIME)
    clocks = scan_lines(lines, undated, place or Place(most_words=1))
    found = dated.copy()
    has_dates, seconds = _count(dated), numbers[numbers[:, SPELLING] >= 0, SECOND]
    # Unlike identifiers, times lie close to their neighbours.
    are_close = len(seconds) < 3 or np.median(np.abs(np.diff(seconds))) < 30 * 86400
    for others in (numbers, clocks) if are_close else (clocks,):
        is_first = (others[:, SPELLING] >= 0) & (
            (found[:, SPELLING] < 0) | (others[:, START] < found[:, START])
        )
        opens_line = is_first & (others[:, START] <= 1)
        if 2 * opens_line.sum() > has_dates or is_first.sum() > 2 * _count(found):
            found[is_first] = others[is_first]
    if not _count(found):
        return None
    spelling = int(np.bincount(found[found[:, SPELLING] >= 0, SPELLING]).argmax())
    rows = np.flatnonzero(found[:, SPELLING] == spelling).tolist()
    texts = [lines[row].encode(errors="replace") for row in rows]
    prefixes = [text[: found[row, START]] for row, text in zip(rows, texts, strict=True)]
    if SPELLINGS[spelling] == scanner.UPTIME and not prefixes[0].rstrip().endswith(b"["):
        return None
    # A time within a word, such as a rotated file's name, gives way to one apart that moves as much.
    if place is None and 2 * sum(bool(_WITHIN_A_WORD.search(prefix[-2:])) for prefix in prefixes) > len(rows):
        apart = scan_lines(lines, scanner.DATED, Place(b" "))
        if _count(apart) >= NEARLY_ALL * len(rows) and _distinct(apart) >= _distinct(found):
            return find_timing(lines, Place(b" "))
    example = texts[0][found[rows[0], START] : found[rows[0], END]].decode(errors="replace")
    is_number = is_column and SPELLINGS[spelling] == scanner.EPOCH_NUMBER
    return Timing(scanner.SECONDS if is_number else SPELLINGS[spelling], place or _place(prefixes), example)


def _count(found: Integers) -> int:
    return int((found[:, SPELLING] >= 0).sum())


def _distinct(found: Integers) -> int:
    return len(np.unique(found[found[:, SPELLING] >= 0, SECOND]))


def _place(prefixes: list[bytes]) -> Place:
    """The place that the texts before the times have in common. It keeps out times that a message quotes."""
    at_start = [len(prefix) for prefix in prefixes if len(prefix) <= 1 and not prefix.isspace()]
    if 2 * len(at_start) >= len(prefixes) or (len(prefixes[0]) <= 1 and 5 * len(at_start) > len(prefixes)):
        return Place(last_start=1, may_be_indented=False)
    is_indented = 10 * sum(prefix[:1].isspace() for prefix in prefixes) > 5 * len(prefixes)
    leads = Counter(match[0] if (match := _LEAD.search(prefix[-50:])) else b"" for prefix in prefixes)
    lead, count = leads.most_common(1)[0]
    if lead and count >= NEARLY_ALL * len(prefixes):
        return Place(lead, may_be_indented=is_indented)
    words = int(np.quantile([len((prefix + b"x").split()) - 1 for prefix in prefixes], NEARLY_ALL))
    return Place(most_words=words + _SPARE_WORDS, may_be_indented=is_indented)
