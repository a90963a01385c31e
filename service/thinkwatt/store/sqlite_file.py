"""Making, checking and copying a state file."""

import fcntl
import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import IO

from thinkwatt.errors import StateError
from thinkwatt.store.codec import FORMAT_VERSION, require_known, verify

FILE_NAME = "state.sqlite3"
PARTS = "SELECT part FROM snapshot_parts, head WHERE id BETWEEN first_part AND last_part ORDER BY id"

_APPLICATION_ID = 0x74687774
_SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA journal_mode = OFF;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
BEGIN;
CREATE TABLE log (position INTEGER PRIMARY KEY, entry BLOB NOT NULL);
CREATE TABLE snapshot_parts (id INTEGER PRIMARY KEY, position INTEGER NOT NULL, part BLOB NOT NULL);
CREATE TABLE head (snapshot INTEGER NOT NULL, first_part INTEGER NOT NULL, last_part INTEGER NOT NULL);
"""


def lock(folder: Path) -> IO[str]:
    """Held until the file is closed or the process ends, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / "lock").open("a")
    except OSError as error:
        raise StateError(f"cannot use {folder} as a state folder: {error.strerror}") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise StateError(
            f"the state folder {folder} is in use by another thinkwatt process; "
            "give each its own --state, or let them share one with --state redis://..."
        ) from None
    return file


def create(path: Path, position: int = 0, parts: Iterable[bytes] = ()) -> None:
    """Built aside and renamed, so that a file without its schema or snapshot can only be a damaged one."""
    if _has_wal(path):
        # SQLite would apply those pages to the new file.
        raise StateError(f"it is missing, but {path.name}-wal is there; restore it, or remove the folder")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(draft, isolation_level=None)) as db:
            db.executescript(_SCHEMA)
            db.executemany("INSERT INTO snapshot_parts VALUES (NULL, ?, ?)", ((position, p) for p in parts))
            db.execute("INSERT INTO head SELECT ?, 1, count(*) FROM snapshot_parts", (position,))
            db.execute("COMMIT")
            db.execute("PRAGMA journal_mode = WAL")
        _sync(draft)
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync(path.parent)


def check(path: Path, copy_to: Path | None = None) -> None:
    """Check all of one moment's state through a read-only connection, which cannot alter what it refuses."""
    # Without `immutable`, even a reader makes files beside the database, and fails on a read-only disk.
    uri = f"{path.resolve().as_uri()}?{'mode=ro' if _wal(path).exists() else 'immutable=1'}"
    if not path.stat().st_size:
        # SQLite deletes the write-ahead log of an empty file.
        raise StateError("it is damaged: it is empty")
    with closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as db:
        try:
            db.execute("BEGIN")
            _check(db)
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise StateError(f"it is damaged or unreadable: {error}") from None
        if copy_to is not None:
            with closing(sqlite3.connect(copy_to)) as copy:
                db.backup(copy)


def _check(db: sqlite3.Connection) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise StateError("it is damaged, or is not a thinkwatt state file")
    require_known(db.execute("PRAGMA user_version").fetchone()[0])
    if (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise StateError(f"it is damaged: {finding}")
    heads = db.execute(
        "SELECT snapshot, last_part - first_part + 1, "
        "(SELECT count(*) FROM snapshot_parts WHERE position = snapshot "
        "AND id BETWEEN first_part AND last_part) FROM head"
    ).fetchall()
    if len(heads) != 1 or heads[0][1] != heads[0][2] or bool(heads[0][0]) != bool(heads[0][2]):
        raise StateError("it is damaged: its snapshot is incomplete")
    for (part,) in db.execute(PARTS):
        verify(part)
    expected = heads[0][0]
    for position, entry in db.execute("SELECT position, entry FROM log WHERE position > ?", (expected,)):
        expected += 1
        if position != expected:
            raise StateError(f"it is damaged: entry {expected} of its log is missing")
        verify(entry)


def _wal(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _has_wal(path: Path) -> bool:
    return _wal(path).exists() and _wal(path).stat().st_size > 0


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
