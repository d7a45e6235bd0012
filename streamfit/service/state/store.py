"""The state folder: one SQLite file with a snapshot of each socket stream's tracker, and its journal.

Version 2 (SQLite's `user_version`) has the tables `changes(id, name, whole, data)` and `run(clean)`. A stream
is its last row that is `whole`, and its later rows, which are journal segments. A whole row with no data says
that the stream was deleted. Rows are only added at the end, so that a checkpoint touches few pages.

Version 1 has `streams(name, snapshot)` in place of `changes`. It is migrated by the first write.
"""

import fcntl
import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path

from streamfit.service.state.changes import is_segment, with_segments
from streamfit.support.errors import InputError

FILE_NAME = "streamfit.sqlite"
VERSION = 2
_APPLICATION_ID = int.from_bytes(b"sfit")
_SMALLEST_PAGE_BYTES = 512  # SQLite takes some shorter files for new databases
_CUT_SHORT = "it has been cut short: put back a copy, or delete it to start with no streams"
# Outdated segments lie among other streams' rows, so deleting them rewrites nearly every page of those. It
# waits until they outnumber the rest, and are at least this many.
_FEWEST_ROWS_SWEPT = 1000

_CREATE_CHANGES = (
    "CREATE TABLE changes (id INTEGER PRIMARY KEY, name TEXT NOT NULL, whole INTEGER NOT NULL, data BLOB)"
)
_WITH_LAST_WHOLE = (
    "changes JOIN (SELECT name, max(id) AS last FROM changes WHERE whole GROUP BY name) USING (name)"
)


class Store:
    """Holds an exclusive lock from opening to closing. It may be used from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._snapshot_rows: dict[str, int] = {}
        self._segment_counts: Counter[str] = Counter()
        self._outdated_rows = self._last_row = 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _create_if_missing(self.path)
            if self.path.stat().st_size < _SMALLEST_PAGE_BYTES:
                raise InputError(f"cannot use {self.path} ({_CUT_SHORT}); it was left as it is")
            self._database = sqlite3.connect(
                self.path, timeout=0, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot use the state folder {folder}: {error}") from None
        try:
            self.stopped_cleanly = self._open()
        except sqlite3.Error as error:
            self._database.close()
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(f"another daemon is using the state folder {folder}") from None
            raise InputError(f"cannot use {self.path} ({error}); it was left as it is") from None

    def _open(self) -> bool:
        run = self._database.execute
        run("PRAGMA locking_mode = EXCLUSIVE")
        run("PRAGMA secure_delete = OFF")  # some builds would write zeros over each outdated snapshot
        with self._database:
            run("BEGIN EXCLUSIVE")
            if self._pragma("application_id") != _APPLICATION_ID:
                raise sqlite3.DatabaseError("it is not a streamfit store")
            self._version = self._pragma("user_version")
            if self._version > VERSION:
                raise sqlite3.DatabaseError(f"its version {self._version} needs a newer streamfit")
            # SQLite reads the missing end of a page as zeros.
            if self.path.stat().st_size < self._pragma("page_count") * self._pragma("page_size"):
                raise sqlite3.DatabaseError(_CUT_SHORT)
            if run("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise sqlite3.DatabaseError("it is damaged")
            if self._version == VERSION:
                self._find_rows()
            return bool(run("SELECT min(clean) FROM run").fetchone()[0])

    @property
    def journaled(self) -> list[str]:
        """The streams that have a journal after their snapshot."""
        return list(self._segment_counts)

    def snapshots(self) -> Iterator[tuple[str, bytes]]:
        """Each stream's snapshot, with its journal if it has one."""
        run = self._database.execute
        if self._version < VERSION:
            yield from run("SELECT name, snapshot FROM streams")
            return
        journals: defaultdict[str, bytearray] = defaultdict(bytearray)
        for row, name, segment in run("SELECT id, name, data FROM changes WHERE NOT whole ORDER BY id"):
            if row > self._snapshot_rows.get(name, row):
                journals[name] += segment
        for name, row in self._snapshot_rows.items():
            (snapshot,) = run("SELECT data FROM changes WHERE id = ?", (row,)).fetchone()
            yield name, with_segments(snapshot, bytes(journals.pop(name, b"")))

    def write(self, changes: Mapping[str, bytes | None], clean: bool = False) -> None:
        """All of it or none. A stream whose change is None is deleted; `clean` marks a clean stop."""
        if self._version < VERSION:
            self._migrate()
        run, row = self._database.execute, self._last_row
        snapshot_rows, segment_counts = self._snapshot_rows.copy(), self._segment_counts.copy()
        outdated, replaced = self._outdated_rows, []
        with self._database:
            run("BEGIN")
            # A write that reported failure may have reached the disk, and its segments must not come twice.
            run("DELETE FROM changes WHERE id > ?", (row,))
            for name, change in changes.items():
                row, is_whole = row + 1, not is_segment(change)
                run("INSERT INTO changes VALUES (?, ?, ?, ?)", (row, name, is_whole, change))
                if not is_whole:
                    if name not in snapshot_rows:
                        raise sqlite3.IntegrityError(f"{name!r} has a journal but no snapshot")
                    segment_counts[name] += 1
                    continue
                replaced.append((snapshot_rows.pop(name, None),))
                outdated += segment_counts.pop(name, 0) + (change is None)
                if change is not None:
                    snapshot_rows[name] = row
            # Last, since a page that is freed and used again in one transaction is written twice.
            self._database.executemany("DELETE FROM changes WHERE id = ?", replaced)
            if outdated > max(_FEWEST_ROWS_SWEPT, segment_counts.total()):
                run(f"DELETE FROM changes WHERE id IN (SELECT id FROM {_WITH_LAST_WHOLE} WHERE id < last)")
                run("DELETE FROM changes WHERE typeof(data) = 'null'")
                outdated = 0
            run("UPDATE run SET clean = ?", (clean,))
        self._snapshot_rows, self._segment_counts = snapshot_rows, segment_counts
        self._outdated_rows, self._last_row = outdated, row

    def close(self) -> None:
        self._database.close()

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _find_rows(self) -> None:
        run = self._database.execute
        # `typeof` does not read the snapshot.
        whole = run("SELECT name, id, typeof(data) = 'null' FROM changes WHERE whole ORDER BY id")
        last = {name: (row, is_deleted) for name, row, is_deleted in whole}
        self._snapshot_rows = {name: row for name, (row, is_deleted) in last.items() if not is_deleted}
        segments = run("SELECT id, name FROM changes WHERE NOT whole")
        self._segment_counts = Counter(name for row, name in segments if row > last.get(name, (0,))[0])
        if self._segment_counts.keys() - self._snapshot_rows.keys():
            raise sqlite3.DatabaseError("it is damaged: a journal has no snapshot")
        rows, self._last_row = run("SELECT count(*), coalesce(max(id), 0) FROM changes").fetchone()
        self._outdated_rows = rows - len(self._snapshot_rows) - self._segment_counts.total()

    def _migrate(self) -> None:
        run = self._database.execute
        with self._database:
            run("BEGIN")
            if self._pragma("user_version") == 1:
                run(_CREATE_CHANGES)
                run("INSERT INTO changes SELECT NULL, name, 1, snapshot FROM streams")
                run("DROP TABLE streams")
                run(f"PRAGMA user_version = {VERSION}")
        self._find_rows()
        self._version = VERSION


def _create_if_missing(path: Path) -> None:
    """It is made under another name, so that not even a kill leaves an empty file under its own."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # not every file system can lock a folder
            fcntl.flock(folder, fcntl.LOCK_EX)
        if path.exists():
            return
        draft = path.with_name(f"{path.name}.new")
        # SQLite would apply the rollback journal of a deleted store to the new one.
        for leftover in (draft, Path(f"{draft}-journal"), Path(f"{path}-journal")):
            leftover.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as database:
            database.executescript(
                f"BEGIN; {_CREATE_CHANGES}; CREATE TABLE run (clean INTEGER NOT NULL);"
                f"INSERT INTO run VALUES (1); PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {VERSION}; COMMIT"
            )
        draft.rename(path)
        with suppress(OSError):  # nor sync one
            os.fsync(folder)
    finally:
        os.close(folder)
