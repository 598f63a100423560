"""All that a service must not forget, in one SQLite file. docs/service.md gives its tables.

Every change is a transaction, so a service may be killed at any point. Each changed row gets a new serial.
"""

import json
import sqlite3
import sys
import time
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from peerwatt.outcome._text import json_text
from peerwatt.protocol._program import Floats, Indices
from peerwatt.schema._errors import InputError, Problem

HISTORY, VERSION = "history.sqlite", 1
KEPT_MONTHS = 14
"""Corrections to readings may come a year late."""
RECENT_DAYS = 3
"""For the samples, and for the papers that only an open market needs."""
_APPLICATION = int.from_bytes(b"pwat")
_TABLES = (
    "CREATE TABLE counter (serial INTEGER NOT NULL)",
    "INSERT INTO counter VALUES (0)",
    "CREATE TABLE papers (serial INTEGER PRIMARY KEY, kind TEXT NOT NULL, key TEXT NOT NULL,"
    " member TEXT NOT NULL, at REAL, body BLOB NOT NULL, UNIQUE (kind, member, key))",
    "CREATE INDEX papers_by_time ON papers (kind, at)",
    "CREATE TABLE readings (name TEXT, start INTEGER, value REAL NOT NULL, serial INTEGER NOT NULL,"
    " PRIMARY KEY (name, start)) WITHOUT ROWID",
    "CREATE INDEX readings_by_serial ON readings (serial)",
    "CREATE TABLE samples (name TEXT, time REAL, value REAL NOT NULL,"
    " PRIMARY KEY (name, time)) WITHOUT ROWID",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)
_RESTORE = "Put a backup in its place"
sqlite3.register_adapter(np.int64, int)  # It would go in as bytes, which compare above every number.


class Entry(NamedTuple):
    serial: int
    kind: str
    key: str
    member: str
    """Empty if it concerns all."""
    at: float | None
    """When that which it is about begins. One with no time is never pruned."""
    body: Any


class History:
    def __init__(self, folder: Path) -> None:
        self.path = path = folder / HISTORY
        if not path.exists():  # Closing a file that is open elsewhere in this process would drop its locks.
            path.touch(0o600)
        self._db = sqlite3.connect(path, timeout=60, isolation_level=None)
        try:
            self._prepare()
        except sqlite3.DatabaseError as error:
            self._db.close()
            raise InputError(Problem(str(path), "", f"cannot be opened ({error})", _RESTORE)) from None

    def _prepare(self) -> None:
        if not self._one("PRAGMA user_version") and not self._one("SELECT count(*) FROM sqlite_master"):
            self._db.execute("PRAGMA journal_mode = WAL")
            with self.transaction():
                for statement in () if self._one("PRAGMA user_version") else _TABLES:
                    self._db.execute(statement)
        if self._one("PRAGMA application_id") != _APPLICATION:
            raise sqlite3.DatabaseError("it is not the history of a peerwatt service")
        if (version := self._one("PRAGMA user_version")) > VERSION:
            self._db.close()
            message = f"has version {version}, and this peerwatt reads up to {VERSION}"
            raise InputError(Problem(str(self.path), "", message, "Upgrade peerwatt"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """It also shuts out every other writer, so it serves as the lock on the folder's files."""
        if self._db.in_transaction:
            yield
            return
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
            sys.audit("peerwatt.commit")
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    @property
    def serial(self) -> int:
        return int(self._one("SELECT serial FROM counter"))

    def put(self, kind: str, key: str, body: Any, *, member: str = "", at: float | None = None) -> None:
        """The same body again changes nothing."""
        packed, where = zlib.compress(json_text(body, indent=None).encode()), (kind, member, key)
        if self._one("SELECT body FROM papers WHERE kind = ? AND member = ? AND key = ?", *where) != packed:
            with self.transaction():
                row = self._serials(1), kind, key, member, at, packed
                self._db.execute("REPLACE INTO papers VALUES (?, ?, ?, ?, ?, ?)", row)

    def get(self, kind: str, key: str = "", *, member: str = "") -> Any:
        found = self._papers("kind = ? AND member = ? AND key = ?", kind, member, key)
        return found[0].body if found else None

    def drop(self, kind: str, key: str = "", *, member: str = "") -> None:
        with self.transaction():
            self._serials(1)
            self._db.execute(
                "DELETE FROM papers WHERE kind = ? AND member = ? AND key = ?", (kind, member, key)
            )

    def every(self, kind: str) -> list[Entry]:
        return self._papers("kind = ? ORDER BY key, member", kind)

    def between(self, kind: str, begin: float, end: float) -> list[Entry]:
        return self._papers("kind = ? AND at >= ? AND at < ? ORDER BY at, member", kind, begin, end)

    def latest(self, kind: str, count: int = 1, before: float = np.inf) -> list[Entry]:
        """The newest first."""
        return self._papers("kind = ? AND at < ? ORDER BY at DESC LIMIT ?", kind, before, count)

    def last_serial(self, *kinds: str) -> int:
        return int(self._one(f"SELECT max(serial) FROM papers WHERE kind IN ({_marks(kinds)})", *kinds) or 0)

    def keys(self, kind: str) -> list[str]:
        return [
            key for (key,) in self._db.execute("SELECT key FROM papers WHERE kind = ? ORDER BY key", (kind,))
        ]

    def after(self, serial: int, kinds: Collection[str], member: str, count: int) -> list[Entry]:
        among = f"+kind IN ({_marks(kinds)}) AND member IN ('', ?)"
        return self._papers(f"serial > ? AND {among} ORDER BY serial LIMIT ?", serial, *kinds, member, count)

    def record(self, name: str, starts: Iterable[int], values: Iterable[float]) -> None:
        """A value that is NaN leaves the one that is there."""
        rows = [
            (int(start), float(value)) for start, value in zip(starts, values, strict=True) if value == value
        ]
        if not rows:
            return
        with self.transaction():
            first = self._serials(len(rows))
            self._db.executemany(
                "INSERT INTO readings VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
                " SET value = excluded.value, serial = excluded.serial WHERE value != excluded.value",
                ((name, *row, first + at) for at, row in enumerate(rows)),
            )

    def read(self, name: str, starts: Indices) -> Floats:
        """In the shape of `starts`, with NaN where there is no reading."""
        query = "SELECT start, value FROM readings WHERE name = ? AND start BETWEEN ? AND ? ORDER BY start"
        rows = self._db.execute(query, (name, int(starts.min()), int(starts.max()))).fetchall()
        known, values = np.array([*rows, (np.inf, np.nan)]).T
        at = np.searchsorted(known, starts)
        return np.where(known[at] == starts, values[at], np.nan)

    def last_reading(self, name: str) -> int | None:
        start: int | None = self._one("SELECT max(start) FROM readings WHERE name = ?", name)
        return start

    def readings_after(
        self, serial: int, names: Collection[str], count: int
    ) -> list[tuple[str, int, float, int]]:
        query = (
            f"SELECT * FROM readings WHERE serial > ? AND +name IN ({_marks(names)}) ORDER BY serial LIMIT ?"
        )
        return self._db.execute(query, (serial, *names, count)).fetchall()

    def last_change(self, begin: float, end: float) -> int:
        """The highest serial among the readings of this time."""
        query = "SELECT serial FROM readings WHERE +start >= ? AND +start < ? ORDER BY serial DESC LIMIT 1"
        return int(self._one(query, begin, end) or 0)

    def add_samples(self, name: str, samples: Iterable[tuple[float, float]]) -> None:
        with self.transaction():
            self._db.executemany("REPLACE INTO samples VALUES (?, ?, ?)", ((name, *one) for one in samples))

    def samples(self, name: str, since: float) -> Floats:
        """[time and value, samples], with the last one at or before `since`."""
        first = self.sample(name, since)
        query = "SELECT time, value FROM samples WHERE name = ? AND time >= ? ORDER BY time"
        return (
            np.array(self._db.execute(query, (name, first[0] if first else since)).fetchall())
            .reshape(-1, 2)
            .T
        )

    def sample(self, name: str, until: float = np.inf) -> tuple[float, float] | None:
        """The latest, as its time and its value."""
        query = "SELECT time, value FROM samples WHERE name = ? AND time <= ? ORDER BY time DESC LIMIT 1"
        found: tuple[float, float] | None = self._db.execute(query, (name, until)).fetchone()
        return found

    def prune(self, recent: float, short_lived: Collection[str]) -> None:
        """Samples and these kinds are kept from `recent` on, and all else for whole months.

        Months are counted and not timed, so that a clock that leaps ahead cannot empty the history.
        """
        firsts: dict[str, float] = {}
        for day, at in self._db.execute("SELECT key, at FROM papers WHERE kind = 'day' ORDER BY key"):
            firsts.setdefault(day[:7], at)
        oldest = [*firsts.values()][-KEPT_MONTHS] if len(firsts) > KEPT_MONTHS else -np.inf
        with self.transaction():
            of_kinds = f"at < ? OR (at < ? AND kind IN ({_marks(short_lived)}))"
            self._db.execute(f"DELETE FROM papers WHERE {of_kinds}", (oldest, recent, *short_lived))
            self._db.execute("DELETE FROM readings WHERE start < ?", (oldest,))
            self._db.execute("DELETE FROM samples WHERE time < ?", (recent,))

    def back_up(self, target: Path) -> None:
        """A consistent copy, also while the service runs."""
        target.touch(0o600)
        with closing(sqlite3.connect(target)) as copy:
            self._db.backup(copy)

    def _serials(self, count: int) -> int:
        """The first of so many. They keep up with the time, so none comes twice after a restore."""
        first = max(self.serial + 1, time.time_ns() // 1000)
        self._db.execute("UPDATE counter SET serial = ?", (first + count - 1,))
        return first

    def _papers(self, where: str, *values: Any) -> list[Entry]:
        rows = self._db.execute(f"SELECT * FROM papers WHERE {where}", values)
        return [Entry(*row[:5], json.loads(zlib.decompress(row[5]))) for row in rows]  # type: ignore[call-arg]

    def _one(self, query: str, *values: Any) -> Any:
        return (self._db.execute(query, values).fetchone() or (None,))[0]


def _marks(values: Collection[str]) -> str:
    return ", ".join("?" * len(values))
