"""The log in embedded SQLite, for one process."""

import asyncio
import logging
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from thinkwatt.errors import StateError, Unavailable
from thinkwatt.store.log import Behind, Page, Trimmed
from thinkwatt.store.sqlite_file import FILE_NAME, PARTS, check, create, lock

_CHECKPOINT_S = 1.0
# Only an outside program can hold the write lock, and waiting for it stalls every request.
_BUSY_S = 0.1
_PAGE_BYTES = 4 * 2**20
_WAL_BYTES = 64 * 2**20

logger = logging.getLogger(__name__)


class SqliteLog:
    """A commit is a write to the write-ahead log, which outlives the process but not a power cut.

    A thread syncs it to disk every second; with `fsync`, every commit does.
    """

    def __init__(self, folder: Path, fsync: bool = False) -> None:
        self._path = folder / FILE_NAME
        self.name = str(self._path)
        self._lock = lock(folder)
        try:
            if not self._path.exists():
                create(self._path)
            check(self._path)
            self._db = sqlite3.connect(self._path, _BUSY_S, isolation_level=None)
            self._db.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
            self._db.execute("PRAGMA wal_autocheckpoint = 4000")
            self._db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        except (StateError, sqlite3.Error, OSError) as error:
            self._lock.close()
            raise StateError(f"cannot open {self._path}, and left it untouched: {error}") from None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="sqlite-sync", daemon=True)
        self._syncer.start()

    async def snapshot(self) -> tuple[int, list[bytes]]:
        with self._guard():
            (position,) = self._db.execute("SELECT snapshot FROM head").fetchone()
            return position, [part for (part,) in self._db.execute(PARTS)]

    async def read(self, after: int) -> Page:
        with self._guard():
            first, end = self._db.execute(
                "SELECT snapshot, max(snapshot, coalesce((SELECT max(position) FROM log), 0)) FROM head"
            ).fetchone()
            if after < first:
                raise Trimmed("a snapshot has replaced these entries")
            entries, size = [], 0
            query = "SELECT entry FROM log WHERE position > ? ORDER BY position"
            with closing(self._db.execute(query, (after,))) as rows:
                for (entry,) in rows:
                    entries.append(entry)
                    if (size := size + len(entry)) >= _PAGE_BYTES:
                        break
            return Page(entries, end)

    async def append(self, entry: bytes, after: int) -> list[bytes]:
        try:
            self._db.execute("INSERT INTO log VALUES (?, ?)", (after + 1, entry))
        except sqlite3.IntegrityError:
            raise Behind("an append that seemed to fail was stored") from None
        except sqlite3.Error as error:
            raise _unavailable(error) from error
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
            raise _unavailable(error) from error

    def _keep_synced(self) -> None:
        failing = False
        with closing(sqlite3.connect(self._path)) as db:
            while not self._closing.wait(_CHECKPOINT_S):
                try:
                    db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                    failing = False
                except sqlite3.Error as error:
                    if not failing:
                        logger.warning("cannot sync %s to disk: %s", self._path, error)
                    failing = True


def _unavailable(error: sqlite3.Error) -> Unavailable:
    return Unavailable(f"the state cannot be stored: {error}")
