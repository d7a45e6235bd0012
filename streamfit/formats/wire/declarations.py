"""The line with which a sender says what its numbers mean, whatever the daemon's settings."""

import re
from typing import NamedTuple, Self

from streamfit.formats.rejections import Rejection, excerpt
from streamfit.formats.times import UNIT_POWERS
from streamfit.formats.wire.protocol import DECLARATION

DECLARATION_LINE = re.compile(rb"(?m)^(%b(?:[ \t\r].*)?\n)" % DECLARATION)
_INCREASES = "counts=increases"


class Declaration(NamedTuple):
    """Each replaces the one before. The empty one leaves everything to the daemon's settings."""

    unit: str | None = None
    increases: bool = False  # whether counts are increases, even for a stream that is set to totals

    @classmethod
    def parse(cls, line: bytes) -> Self:
        declared = cls()
        for word in line.removeprefix(DECLARATION).decode(errors="replace").split():
            key, _, value = word.partition("=")
            if word == _INCREASES:
                declared = declared._replace(increases=True)
            elif key == "unit" and value in UNIT_POWERS:
                declared = declared._replace(unit=value)
            else:
                raise Rejection("bad_field", f"{excerpt(word)} is not unit=s, ms, us or ns, or {_INCREASES}")
        return declared

    def line(self) -> bytes:
        words = (f" unit={self.unit}" if self.unit else "") + (f" {_INCREASES}" if self.increases else "")
        return DECLARATION + words.encode() + b"\n"
