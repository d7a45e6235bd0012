"""Recognising lines of the form `TIME BYTES`, whose second field is taken for a stream's name."""

from streamfit.formats.times import NUMBER

# More than a few numbered sensors or ports, and reached within the first packets of a trace.
_FLOOD_NAMES = 32

NUMERIC_NAMES_HINT = (
    "many stream names are numbers: a line's second field names its stream, so lines of the form TIME BYTES "
    "make a stream of each size. Send TIME or TIME STREAM; with `streamfit send`, give --column 1"
)


class NumericNames:
    """Counts distinct names that are numbers, in bounded memory."""

    def __init__(self) -> None:
        self._names: set[str] = set()

    @property
    def is_flood(self) -> bool:
        return len(self._names) >= _FLOOD_NAMES

    def add(self, name: str) -> None:
        if not self.is_flood and NUMBER.fullmatch(name):
            self._names.add(name)
