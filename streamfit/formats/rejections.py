"""Why a piece of text is not an event, and how a message quotes it."""

from typing import Literal

from streamfit.support.errors import InputError

# Enough to detect_format a bad line by, and short enough for a message of one line.
_EXCERPT_CHARACTERS = 60

Reason = Literal[
    "bad_time", "time_out_of_range", "too_many_fields", "not_utf8", "name_too_long", "line_too_long",
    "bad_json", "too_deep", "bad_field",
]  # fmt: skip


class Rejection(InputError):
    """Text that is not an event. `reason` is one of a few fixed words, fit to label a counter."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def excerpt(text: str) -> str:
    return repr(text if len(text) <= _EXCERPT_CHARACTERS else text[:_EXCERPT_CHARACTERS] + "...")
