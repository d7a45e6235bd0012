"""Runs of NUL bytes in text, which a crash or copy-truncate rotation leaves in a log."""

import re
from collections.abc import Callable

_UP_TO_A_HOLE = re.compile(r"(?m)^[^\n]*\0")
# Control characters other than blanks, the bell, and the escape of coloured logs.
_CONTROL = re.compile(r"[\x01-\x06\x0e-\x19\x1c-\x1f]")


def is_binary(opening: str) -> bool:
    """Whether the NULs at the start of some data are part of it, and no holes between lines of text."""
    text = opening.lstrip("\0")
    return "\0" in text and ("\0" in text.partition("\n")[0] or bool(_CONTROL.search(text)))


class Holes:
    """Takes them out and counts them. A line that runs into one was cut short, and goes with it."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._bytes = self._cut_lines = self._told_bytes = 0

    def removed(self, text: str) -> str:
        """`text` starts at the start of a line."""
        may_go_on = text.endswith("\0")
        if "\0" in text:
            text = _UP_TO_A_HOLE.sub(self._count, text)
        # A live input has no end to wait for. Waiting for tenfold growth keeps the notes few.
        if not may_go_on and self._bytes > 10 * self._told_bytes:
            self.tell()
        return text

    def tell(self) -> None:
        if self._bytes > self._told_bytes:
            in_all = " in all" if self._told_bytes else ""
            lines = f", with {self._cut_lines:,} line(s) that they cut short" if self._cut_lines else ""
            self._warn(
                f"{self._bytes:,} NUL bytes{in_all}, as a crash or copy-truncate rotation leaves, "
                f"were passed over{lines}"
            )
            self._told_bytes = self._bytes

    def _count(self, match: re.Match[str]) -> str:
        self._bytes += match[0].count("\0")
        self._cut_lines += len(re.findall(r"[^\0]\0", match[0])) if match[0].strip("\0") else 0
        return ""
