"""The compiled reader of a flat JSON object. It leaves to Python all that it is not sure to read alike."""

from typing import NamedTuple

import numpy as np

from streamfit.formats.wire.grouping import FIELDS
from streamfit.formats.wire.scanned_times import DEFER, Bytes, read_digits
from streamfit.support.arrays import Integers
from streamfit.support.compiling import inlined

# The rows of `places`, which has where each of a line's values starts and ends.
TIME, STREAM, MARK, WORK = range(4)

_QUOTE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _COLON = b'"+,-.0:'
_BACKSLASH, _CLOSING_BRACE, _SMALL_E, _CAPITAL_E = b"\\}eE"
_ESCAPED, _WORDS = np.frombuffer(b'"\\/bfnrt', np.uint8), np.frombuffer(b"true false null ", np.uint8)
_LAST_ASCII = 127
_BYTES = np.arange(256)
_IS_BLANK, _IS_TEXT = (
    np.isin(_BYTES, [*b" \t\r"]),
    (ord(" ") <= _BYTES) & ~np.isin(_BYTES, [_QUOTE, _BACKSLASH]),
)


class JsonKeys(NamedTuple):
    """The keys read: the time's, the stream's, each of `FIELDS`, any for Python alone, and the work's."""

    text: Bytes
    starts: Integers  # of each in `text`, and the end of the last
    is_foreign: bool  # if so, every key is needed, and what is not read need not be UTF-8
    work: int  # which key is the work's, or -1

    @classmethod
    def of(cls, *keys: str, work: str | None, is_foreign: bool) -> "JsonKeys":
        texts = [key.encode(errors="surrogatepass") for key in (*keys, *filter(None, [work]))]
        text, starts = np.frombuffer(b"".join(texts), np.uint8), np.cumsum([0, *map(len, texts)])
        return cls(text, starts, is_foreign, len(keys) if work else -1)


OWN_KEYS = JsonKeys.of("time", "stream", *FIELDS, "break", work="work", is_foreign=False)
_PYTHON_ONLY = MARK + len(FIELDS)


@inlined
def skip_blanks(text: Bytes, at: int) -> int:
    while _IS_BLANK[text[np.uint64(at)]]:
        at += 1
    return at


@inlined
def _text_end(text: Bytes, at: int, highest_byte: int) -> int:
    """The first quote, backslash, or byte that a string cannot hold."""
    while _IS_TEXT[text[np.uint64(at)]] and text[np.uint64(at)] <= highest_byte:
        at += 1
    return at


@inlined
def _matches(text: Bytes, at: int, known: Bytes, first: int, last: int) -> bool:
    while first < last and text[np.uint64(at)] == known[np.uint64(first)]:
        at, first = at + 1, first + 1
    return first == last


@inlined
def _skip_value(text: Bytes, at: int, highest_byte: int) -> tuple[int, bool]:
    """Its end, and whether it is a number with a fraction or exponent, a word, or a string with escapes."""
    if text[at] == _QUOTE:
        end = plain_end = _text_end(text, at + 1, highest_byte)
        while text[end] == _BACKSLASH and text[end + 1] in _ESCAPED:
            end = _text_end(text, end + 2, highest_byte)
        return end + 1 if text[end] == _QUOTE else DEFER, end > plain_end
    first = at + (text[at] == _MINUS)
    end = whole_end = read_digits(0, text, first)[1]
    if end == first:
        for start, stop in ((0, 4), (5, 10), (11, 15)):
            if _matches(text, at, _WORDS, start, stop):
                return at + stop - start, True
        return DEFER, True
    is_valid = text[first] != _ZERO or end == first + 1
    if text[end] == _POINT:
        end = read_digits(0, text, end + 1)[1]
        is_valid &= end > whole_end + 1
    if text[end] == _SMALL_E or text[end] == _CAPITAL_E:
        first = end + 1 + (text[end + 1] == _PLUS or text[end + 1] == _MINUS)
        end = read_digits(0, text, first)[1]
        is_valid &= end > first
    return end if is_valid else DEFER, end > whole_end


@inlined
def read_object(text: Bytes, at: int, keys: JsonKeys, highest_byte: int, places: Integers) -> tuple[int, int]:
    """From its opening brace, fill `places`. Returns its end or DEFER, and the number of its mark's field."""
    (known, starts, is_foreign, work), field, seen = keys, 0, 0
    highest_unread = 255 if is_foreign else _LAST_ASCII
    while True:
        first = skip_blanks(text, at + 1)
        last = _text_end(text, first + 1, highest_unread) if text[first] == _QUOTE else first
        if text[last] != _QUOTE:
            return DEFER, 0
        key = len(starts) - 2
        while key >= 0 and not (
            starts[key + 1] - starts[key] == last - first - 1
            and _matches(text, first + 1, known, starts[key], starts[key + 1])
        ):
            key -= 1
        at = skip_blanks(text, last + 1)
        if text[at] != _COLON:
            return DEFER, 0
        first = skip_blanks(text, at + 1)
        last, is_complex = _skip_value(text, first, highest_unread if key < 0 else highest_byte)
        if last == DEFER or key == _PYTHON_ONLY:
            return DEFER, 0
        if key >= 0:
            role, quote = WORK if key == work else min(key, MARK), text[first] == _QUOTE
            if (
                seen >> role & 1
                or (is_complex and (quote or role in (STREAM, MARK)))
                or ((is_foreign or role == WORK) and last - first == 2 * quote)
            ):
                return DEFER, 0
            places[role, 0], places[role, 1] = first + quote, last - quote
            seen, field = seen | 1 << role, key - MARK if role == MARK else field
        at = skip_blanks(text, last)
        if text[at] != _COMMA:
            every = (1 << len(starts) - 1) - 1 if work < 0 else (1 << work) - 1 | 1 << WORK
            needed = every if is_foreign else 1 << TIME
            return at + 1 if text[at] == _CLOSING_BRACE and seen & needed == needed else DEFER, field
