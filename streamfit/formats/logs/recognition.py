"""Telling a log from wire lines, tables and JSON, which also have times in their lines."""

import re
from collections import Counter
from collections.abc import Iterator

from streamfit.formats.dates import DATE_TIME
from streamfit.formats.logs.fields import LEVEL, find_layout
from streamfit.formats.logs.placing import NEARLY_ALL, find_timing, scan_lines
from streamfit.formats.logs.scanner import END, SPELLING, START, TIME_OF_DAY
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import find_separator, is_ignorable, split_cells
from streamfit.formats.tables.columns import is_heading_for
from streamfit.formats.times import NUMBER
from streamfit.support.errors import InputError

# Zeek's header, and that of the W3C's extended format.
FIELDS_HEADER = re.compile(r"^#(?:fields\t|Fields: ?(?=.*(?:date.time|time.date|\w-\w)))(.*)\n", re.MULTILINE)
# The lines that a log is judged by: enough to get past a banner or a long stack trace.
SAMPLE_LINES = 500
# The most that is held back while the start of a pipe or a growing file leaves its format open.
_MAX_WAITING_CHARACTERS = 1 << 18
# Lines such as "TIME INFO started" are wire lines too. A log soon has a longer one.
_DOUBTFUL_LINES = 20
# A table's header is among its first lines.
_HEADING_LINES = 25
_JSON = re.compile(r'\s*(?:\{|\[\s*(?:[{"[]|[-\d.,\s]*+\]?\s*$))')
_WIRE = re.compile(rf"\s*(?:{DATE_TIME.pattern}|{NUMBER.pattern})(?:(?:\s*+,\s*+|\s++)[^\s,]*+){{0,2}}\s*")
_GO_DATE = re.compile(r"\d{4}/\d\d/\d\d [\d:.]++ \S")
_LOG_PUNCTUATION = re.compile(r'[\[\]=()<>]|: |"[A-Z]+ ')


def recognise_log(
    first: TextBlock, blocks: Iterator[TextBlock], options: ReadOptions
) -> tuple[bool, TextBlock]:
    """Whether the text is a log, and its first block, with any more that it took to tell."""
    while True:
        verdict = _verdict(first.text, options)
        if verdict is not None or len(first.text) > _MAX_WAITING_CHARACTERS:
            return bool(verdict), first
        if (block := next(blocks, None)) is None:
            return False, first
        first = TextBlock(first.first_line, first.text + block.text)


def _verdict(text: str, options: ReadOptions) -> bool | None:
    """None if more lines are needed."""
    head = text.split("\n", SAMPLE_LINES)[:-1]
    lines = [line for line in head if not is_ignorable(line)]
    if not lines:
        return None if len(head) < SAMPLE_LINES else False
    above = head[: head.index(lines[0])]
    if FIELDS_HEADER.search("\n".join([*above, ""])):
        return True
    if _JSON.match(lines[0]):
        return False
    wire = [line for line in lines if _WIRE.fullmatch(line)]
    others = len(lines) - len(wire)
    has_levels = 2 * sum(bool(LEVEL.search(line)) for line in wire) > len(wire)
    if not others:
        return None if len(lines) < _DOUBTFUL_LINES and (has_levels or _GO_DATE.match(lines[0])) else False
    # A few long lines among wire lines are bad rows.
    if not has_levels and 2 * others <= len(lines) and (others < 3 or len(wire) > NEARLY_ALL * len(lines)):
        return False
    try:
        return (
            False
            if _has_header([*(line.lstrip("# ") for line in above[-1:]), *lines])
            else _is_log(lines, options)
        )
    except InputError:  # cells that no table could have
        return find_timing(lines) is not None


def _has_header(lines: list[str]) -> bool:
    """Whether some line has only names, and the lines below it have a cell for each."""
    for index, line in enumerate(lines[:_HEADING_LINES]):
        if re.search(r"\d:\d\d", line) and (LEVEL.search(line) or find_layout([line])):
            break  # a log's line is no title, and what follows it is no header
        separator = find_separator(line)
        names = split_cells(line.casefold(), separator)
        below = lines[index + 1 : index + 1 + _HEADING_LINES]
        if len(names) < 2 or not below or re.search(r"\d:\d\d|\d{6}", line) or line[:1].isspace() * index:
            continue
        names_times = any(is_heading_for("times", name) and len(name.split()) <= 3 for name in names)
        fitting = sum(len(split_cells(row, separator)) == len(names) for row in below)
        if fitting >= NEARLY_ALL * len(below) and (names_times or separator or len(below) > 2):
            return True
        if names_times and separator and (index == 0 or len(split_cells(below[0], separator)) == len(names)):
            return True
    return False


def _has_number(line: str) -> bool:
    separator = find_separator(line)
    cells = split_cells(line, separator)
    return any(
        NUMBER.fullmatch(cell) or DATE_TIME.fullmatch(cell) for cell in (cells if separator else cells[:2])
    )


def _is_log(lines: list[str], options: ReadOptions) -> bool | None:
    timing = find_timing(lines) if any(re.search(r"\d[:.-]\d|\d{6}", line) for line in lines) else None
    if timing is None:
        return None if len(lines) < SAMPLE_LINES // 2 and not any(map(_has_number, lines)) else False
    timed, untimed, parts = [], [], []
    for line, row in zip(lines, scan_lines(lines, (timing.spelling,), timing.place).tolist(), strict=True):
        if row[SPELLING] < 0:
            untimed.append(line)
            continue
        data = line.encode(errors="replace")
        split = data[: row[START]], data[row[START] : row[END]], data[row[END] :]
        timed.append(line)
        parts.append([part.decode(errors="replace") for part in split])
    # The time may be in a title above rows of numbers.
    if not timed or (len(untimed) >= len(timed) and 2 * sum(map(_has_number, untimed)) > len(untimed)):
        return False
    return _has_messages(timed, parts, timing.spelling, options)


def _has_messages(lines: list[str], parts: list[list[str]], spelling: str, options: ReadOptions) -> bool:
    """Whether lines, each cut into the text before its time, the time and the rest, are more than rows."""
    rests = [f"{before} {after}" for before, _, after in parts]
    separator = find_separator(lines[0])
    rows = [split_cells(line, separator) for line in lines]
    is_even = Counter(map(len, rows)).most_common(1)[0][1] >= NEARLY_ALL * len(rows)
    time = parts[0][1]
    is_cell = any(
        cell == time or (separator and cell.startswith(f"{time} ") and len(cell) < len(time) + 7)
        for cell in rows[0]
    )
    is_cell = is_cell or (
        separator is not None
        and (separator in time or spelling == TIME_OF_DAY)
        and _is_bounded(parts[0], separator)
    )
    columns = (
        options.column,
        options.stream_column,
        options.state_column,
        options.size_column,
        options.segment_column,
    )
    is_readable = bool(DATE_TIME.fullmatch(time) or NUMBER.fullmatch(time))
    if is_even and is_cell and is_readable and any(str(column).isdecimal() for column in columns):
        return False
    if find_layout(lines) or 2 * sum(bool(LEVEL.search(rest)) for rest in rests) > len(rests):
        return True
    if not any(re.search(r"[^\W\d_]{2}", rest) for rest in rests):
        return False
    if separator and is_even and is_cell:
        return not is_readable and spelling != TIME_OF_DAY and not time.replace(separator, "").isdigit()
    is_plain = 2 * sum(bool(_LOG_PUNCTUATION.search(rest)) for rest in rests) <= len(rests)
    return not (is_even and is_plain and " " not in time and (is_cell or spelling == TIME_OF_DAY))


def _is_bounded(parts: list[str], separator: str) -> bool:
    before, after = parts[0].rstrip(' "'), parts[2].lstrip(' "')
    return before[-1:] in ("", separator) and after[:1] in ("", separator)
