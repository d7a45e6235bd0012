"""The state folder: one SQLite file with a tracker snapshot for each socket stream.

Version 1 (SQLite's `user_version`) has the tables `streams(name, snapshot)` and `run(clean)`.
"""

import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path

from streamfit.support.errors import InputError

FILE_NAME = "streamfit.sqlite"
VERSION = 1
_APPLICATION_ID = int.from_bytes(b"sfit")


class Store:
    """Holds an exclusive lock from opening to closing. It may be used from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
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
        with self._database:
            run("BEGIN EXCLUSIVE")
            if not run("SELECT 1 FROM sqlite_master").fetchone():
                run("CREATE TABLE streams (name TEXT PRIMARY KEY, snapshot BLOB NOT NULL)")
                run("CREATE TABLE run (clean INTEGER NOT NULL)")
                run("INSERT INTO run VALUES (1)")
                run(f"PRAGMA application_id = {_APPLICATION_ID}")
                run(f"PRAGMA user_version = {VERSION}")
            if run("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise sqlite3.DatabaseError("it is not a streamfit store")
            if (version := run("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise sqlite3.DatabaseError(f"its version {version} needs a newer streamfit")
            if run("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise sqlite3.DatabaseError("it is damaged")
            return bool(run("SELECT min(clean) FROM run").fetchone()[0])

    def snapshots(self) -> Iterator[tuple[str, bytes]]:
        return self._database.execute("SELECT name, snapshot FROM streams")

    def write(self, snapshots: Mapping[str, bytes | None], clean: bool = False) -> None:
        """All of it or none. A stream without a snapshot is deleted; `clean` marks a clean stop."""
        with self._database:
            self._database.execute("BEGIN")
            for name, snapshot in snapshots.items():
                if snapshot is None:
                    self._database.execute("DELETE FROM streams WHERE name = ?", (name,))
                else:
                    self._database.execute("REPLACE INTO streams VALUES (?, ?)", (name, snapshot))
            self._database.execute("UPDATE run SET clean = ?", (clean,))

    def close(self) -> None:
        self._database.close()
