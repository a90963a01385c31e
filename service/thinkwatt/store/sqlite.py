"""The log in embedded SQLite, for one process."""

import asyncio
import fcntl
import logging
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from thinkwatt.errors import StateError, Unavailable
from thinkwatt.store.codec import FORMAT_VERSION, require_known, verify

_APPLICATION_ID = 0x74687774
_CHECKPOINT_S = 1.0
_SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE log (position INTEGER PRIMARY KEY, entry BLOB NOT NULL);
CREATE TABLE snapshot_parts (id INTEGER PRIMARY KEY, position INTEGER NOT NULL, part BLOB NOT NULL);
CREATE TABLE head (snapshot INTEGER NOT NULL, first_part INTEGER NOT NULL, last_part INTEGER NOT NULL);
INSERT INTO head VALUES (0, 1, 0);
PRAGMA journal_mode = WAL;
"""
_PARTS = "SELECT part FROM snapshot_parts, head WHERE id BETWEEN first_part AND last_part ORDER BY id"

logger = logging.getLogger(__name__)


class SqliteLog:
    """A commit is a write to the write-ahead log, which outlives the process but not a power cut.

    A thread syncs it to disk every second; with `fsync`, every commit does.
    """

    shared = False

    def __init__(self, folder: Path, fsync: bool = False) -> None:
        self._path = folder / "state.sqlite3"
        self.name = str(self._path)
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = (folder / "lock").open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not self._path.exists():
                self._create()
            self._inspect()
            self._db = sqlite3.connect(self._path, isolation_level=None)
            self._db.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
            self._db.execute("PRAGMA wal_autocheckpoint = 4000")
        except BlockingIOError:
            self._lock.close()
            raise StateError(
                f"the state folder {folder} is in use by another thinkwatt process; "
                "give each its own --state, or let them share one with --state redis://..."
            ) from None
        except (StateError, sqlite3.Error) as error:
            self._lock.close()
            raise StateError(f"cannot open {self._path}, and left it untouched: {error}") from None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="sqlite-sync", daemon=True)
        self._syncer.start()

    async def snapshot(self) -> tuple[int, list[bytes]]:
        with self._guard():
            (position,) = self._db.execute("SELECT snapshot FROM head").fetchone()
            return position, [part for (part,) in self._db.execute(_PARTS)]

    async def read(self, after: int) -> list[bytes]:
        with self._guard():
            rows = self._db.execute(
                "SELECT entry FROM log WHERE position > ? ORDER BY position LIMIT 256", (after,)
            )
            return [entry for (entry,) in rows]

    async def append(self, entry: bytes, after: int) -> list[bytes]:
        with self._guard():
            self._db.execute("INSERT INTO log VALUES (?, ?)", (after + 1, entry))
        return []

    async def compact(self, position: int, parts: Iterator[bytes]) -> None:
        with self._guard():
            await self._sweep()
            ids = []
            for part in parts:
                ids.append(
                    self._db.execute(
                        "INSERT INTO snapshot_parts VALUES (NULL, ?, ?)", (position, part)
                    ).lastrowid
                )
                await asyncio.sleep(0)
            self._db.execute(
                "UPDATE head SET snapshot = ?, first_part = ?, last_part = ?", (position, ids[0], ids[-1])
            )
            await self._sweep()

    async def close(self) -> None:
        self._closing.set()
        self._syncer.join()
        self._db.close()
        self._lock.close()

    async def _sweep(self) -> None:
        """Drop what the snapshot has replaced, a little at a time."""
        for delete in (
            "DELETE FROM snapshot_parts WHERE id IN "
            "(SELECT id FROM snapshot_parts, head WHERE id NOT BETWEEN first_part AND last_part LIMIT 8)",
            "DELETE FROM log WHERE position IN "
            "(SELECT position FROM log, head WHERE position <= snapshot LIMIT 64)",
        ):
            while self._db.execute(delete).rowcount:  # noqa: ASYNC110
                await asyncio.sleep(0)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise Unavailable(f"the state cannot be stored: {error}") from error

    def _create(self) -> None:
        # Built aside and renamed, so that a file without the schema can only be a damaged one.
        draft = self._path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(_SCHEMA)
        draft.rename(self._path)

    def _inspect(self) -> None:
        """Check everything through a read-only connection, which cannot alter a file that it refuses."""
        with closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            try:
                if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                    raise StateError("it is damaged, or is not a thinkwatt state file")
                require_known(db.execute("PRAGMA user_version").fetchone()[0])
                if (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise StateError(f"it is damaged: {finding}")
                for (part,) in db.execute(_PARTS):
                    verify(part)
                (expected,) = db.execute("SELECT snapshot FROM head").fetchone() or (-1,)
                for position, entry in db.execute("SELECT * FROM log WHERE position > ?", (expected,)):
                    expected += 1
                    if position != expected:
                        raise StateError(f"it is damaged: entry {expected} of its log is missing")
                    verify(entry)
            except sqlite3.DatabaseError as error:
                raise StateError(f"it is damaged: {error}") from None

    def _keep_synced(self) -> None:
        with closing(sqlite3.connect(self._path)) as db:
            while not self._closing.wait(_CHECKPOINT_S):
                try:
                    db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                except sqlite3.Error as error:
                    logger.warning("cannot sync %s to disk: %s", self._path, error)
