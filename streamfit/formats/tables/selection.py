"""Which rows are read: those that `--where` keeps, without those that `--skip-bad-rows` leaves out."""

from collections import Counter
from collections.abc import Mapping, Sequence

from streamfit.formats.charsets import Warn
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.support.errors import InputError

# A followed file has no end at which to count its bad rows, so these counts are reported on the way.
_REPORTED_COUNTS = frozenset(10**power for power in range(2, 12))
# Of a field's values, so many are shown when no row matches.
_EXAMPLES = 8


class Selection:
    """Applies the two options to one file, and tells the user what was left out."""

    def __init__(self, options: ReadOptions, warn: Warn) -> None:
        self.wanted = options.conditions
        self.skips_bad_rows = options.skip_bad_rows
        self._warn = warn
        self._examples: dict[str, dict[str, None]] = {field: {} for field in self.wanted}
        self._has_match = False
        self._counts: Counter[str] = Counter()
        self._first: dict[str, tuple[int, str]] = {}

    def matching(self, columns: Mapping[str, Sequence[str]]) -> list[int]:
        """The rows to keep, given the cells of each field in `wanted`."""
        tests = [[cell in values for cell in columns[field]] for field, values in self.wanted.items()]
        kept = [row for row, passed in enumerate(zip(*tests, strict=True)) if all(passed)]
        self._has_match = self._has_match or bool(kept)
        if not self._has_match:
            for field, seen in self._examples.items():
                self._examples[field] = dict.fromkeys([*(seen | dict.fromkeys(columns[field]))][:_EXAMPLES])
        return kept

    def reject(self, line: int, reason: object) -> None:
        """A row that cannot be read."""
        if not self.skips_bad_rows:
            raise InputError(f"line {line}: {reason}; --skip-bad-rows leaves such rows out")
        self.leave_out("bad row", line, str(reason))
        if self._counts["bad row"] in _REPORTED_COUNTS:
            self._warn(f"{self._counts['bad row']:,} bad rows so far, such as line {line}: {reason}")

    def leave_out(self, kind: str, line: int, detail: str) -> None:
        self._counts[kind] += 1
        self._first[kind] = min(self._first.get(kind, (line, detail)), (line, detail))

    def finish(self, has_rows: bool) -> None:
        if not self._has_match and any(self._examples.values()):
            found = "; ".join(
                f"{excerpt(field)} has values such as {', '.join(map(excerpt, filter(None, seen)))}"
                if any(seen)
                else f"no row has a value for {excerpt(field)}"
                for field, seen in self._examples.items()
            )
            wanted = ", ".join(f"{field}={min(values)}" for field, values in self.wanted.items())
            raise InputError(f"no row matches --where {wanted}: {found}")
        if not has_rows and "bad row" in self._first:
            line, reason = self._first["bad row"]
            raise InputError(f"no row can be read; line {line}: {reason}")
        for kind, (line, detail) in self._first.items():
            self._warn(f"left out {self._counts[kind]:,} {kind}(s), the first at line {line}: {detail}")
