"""The SQLite database of files, batches, lines and answers.

A line is finished by the transaction that stores its answer, so it has one answer however the process
ends. Output files are views of those rows, and ending a batch needs no room for a copy.
"""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from msgspec import json
from msgspec.structs import astuple

from thinkwatt.batches.records import ENDED, Batch, Energy, File, Line, Result, Totals
from thinkwatt.errors import StateError, Unavailable
from thinkwatt_client import Report

T = TypeVar("T")

FORMAT_VERSION = 1
FILE_NAME = "batches.sqlite3"

_APPLICATION_ID = 0x74687762
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE files (
    serial INTEGER PRIMARY KEY, id TEXT UNIQUE NOT NULL, owner TEXT NOT NULL, purpose TEXT NOT NULL,
    expires_at INTEGER NOT NULL, deleted INTEGER NOT NULL DEFAULT 0, record BLOB NOT NULL);
CREATE INDEX files_by_owner ON files (owner, serial);
CREATE TABLE batches (
    serial INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE NOT NULL, owner TEXT NOT NULL,
    sealed INTEGER, forget_at INTEGER, retried_j REAL NOT NULL DEFAULT 0, record BLOB,
    retried_g REAL NOT NULL DEFAULT 0, retried_cost REAL NOT NULL DEFAULT 0);
CREATE INDEX batches_by_owner ON batches (owner, serial);
CREATE TABLE lines (
    batch INTEGER NOT NULL, number INTEGER NOT NULL, custom_id TEXT NOT NULL, offset INTEGER NOT NULL,
    length INTEGER NOT NULL, model TEXT NOT NULL, seconds REAL NOT NULL, task BLOB NOT NULL, alias TEXT,
    succeeded INTEGER, status_code INTEGER, duration_s REAL,
    input_tokens INTEGER, cached_tokens INTEGER, output_tokens INTEGER, reasoning_tokens INTEGER,
    energy_j REAL, energy_method TEXT, renewable_share REAL,
    carbon_g REAL, carbon_basis TEXT, cost REAL, currency TEXT,
    PRIMARY KEY (batch, number), UNIQUE (batch, custom_id)) WITHOUT ROWID;
CREATE TABLE answers (
    batch INTEGER NOT NULL, number INTEGER NOT NULL, body BLOB NOT NULL, UNIQUE (batch, number));
CREATE TABLE tasks (
    id TEXT PRIMARY KEY, batch INTEGER NOT NULL, number INTEGER, report BLOB) WITHOUT ROWID;
CREATE TABLE catalog (only INTEGER PRIMARY KEY, record BLOB NOT NULL);
COMMIT;
"""
_TOTALS = """
SELECT count(*) FILTER (WHERE succeeded), count(*) FILTER (WHERE NOT succeeded),
    coalesce(sum(input_tokens), 0), coalesce(sum(cached_tokens), 0),
    coalesce(sum(output_tokens), 0), coalesce(sum(reasoning_tokens), 0),
    total(duration_s) FILTER (WHERE succeeded), total(seconds) FILTER (WHERE succeeded),
    total(energy_j) + (SELECT retried_j FROM batches WHERE serial = ?1),
    total(energy_j) FILTER (WHERE renewable_share NOT NULL),
    total(energy_j * renewable_share),
    sum(carbon_g) + (SELECT retried_g FROM batches WHERE serial = ?1), max(carbon_basis),
    sum(cost) + (SELECT retried_cost FROM batches WHERE serial = ?1), max(currency)
FROM lines WHERE batch = ?1
"""
_SET_ENERGY = (
    "energy_j = ?, energy_method = ?, renewable_share = coalesce(?, renewable_share), "
    "carbon_g = ?, carbon_basis = ?, cost = ?, currency = ?"
)
_ADD_RETRIED = """
UPDATE batches SET retried_j = retried_j + ?, retried_g = retried_g + ?, retried_cost = retried_cost + ?
WHERE serial = ?
"""
_PAGE_BYTES = 2**18
_RETRY_S = 1.0

logger = logging.getLogger(__name__)


async def persist(write: Callable[[], T]) -> T:
    """Repeat a write until the disk takes it."""
    while True:
        try:
            return write()
        except Unavailable:
            await asyncio.sleep(_RETRY_S)


class Store:
    """One process holds it at a time. A write that the disk refuses raises Unavailable, and is undone.

    `failure` says why the latest write failed, until one succeeds.
    """

    def __init__(self, folder: Path) -> None:
        self.failure: str | None = None
        path = folder / FILE_NAME
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, isolation_level=None, timeout=0)
        except (OSError, sqlite3.Error) as error:
            raise StateError(f"cannot use {folder} as a state folder: {error}") from None
        try:
            self._prepare()
        except (sqlite3.DatabaseError, StateError) as error:
            self._db.close()
            busy = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
            why = "another `thinkwatt batches` is using it; give each its own --state" if busy else error
            raise StateError(f"cannot open {path}: {why}") from None

    def _prepare(self) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        new = not self._one("SELECT count(*) FROM sqlite_schema")
        if not new and self._one("PRAGMA application_id") != _APPLICATION_ID:
            raise StateError("it is not the state of `thinkwatt batches`")
        if (version := self._one("PRAGMA user_version")) > FORMAT_VERSION:
            raise StateError(f"it has format {version}, and this release reads up to {FORMAT_VERSION}")
        if new:
            self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 4000;"
            "PRAGMA journal_size_limit = 33554432; BEGIN IMMEDIATE; COMMIT;"
        )
        if new:
            self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    def require_writable(self) -> None:
        """After a failure, try a write, since an idle process would make none."""
        if self.failure:
            with self._writing():
                self._db.execute("INSERT OR REPLACE INTO tasks (id, batch) VALUES ('', 0)")
                self._db.execute("DELETE FROM tasks WHERE id = ''")

    # Files

    def add_file(self, file: File) -> None:
        with self._writing(sync=True):
            self._insert_file(file)

    def file(self, owner: str, file_id: str) -> File | None:
        record = self._one(
            "SELECT record FROM files WHERE id = ? AND owner = ? AND NOT deleted", file_id, owner
        )
        return None if record is None else json.decode(record, type=File)

    def files(
        self, owner: str, purpose: str | None, after: int | None, limit: int, rising: bool
    ) -> list[File]:
        beyond, order = (">", "ASC") if rising else ("<", "DESC")
        rows = self._db.execute(
            "SELECT record FROM files WHERE owner = ?1 AND NOT deleted AND purpose = coalesce(?2, purpose) "
            f"AND (?3 IS NULL OR serial {beyond} ?3) ORDER BY serial {order} LIMIT ?4",
            (owner, purpose, after, limit),
        )
        return [json.decode(record, type=File) for (record,) in rows]

    def file_serial(self, owner: str, file_id: str) -> int | None:
        """Also of a deleted file, so that a caller can delete files as it pages through them."""
        serial: int | None = self._one("SELECT serial FROM files WHERE id = ? AND owner = ?", file_id, owner)
        return serial

    def upload_ids(self) -> set[str]:
        return {
            id_ for (id_,) in self._db.execute("SELECT id FROM files WHERE purpose = 'batch' AND NOT deleted")
        }

    def expired_files(self, now: float) -> list[File]:
        rows = self._db.execute("SELECT record FROM files WHERE expires_at <= ? AND NOT deleted", (now,))
        return [json.decode(record, type=File) for (record,) in rows]

    def delete_file(self, file: File) -> None:
        with self._writing(sync=True):
            self._db.execute("UPDATE files SET deleted = 1, record = '' WHERE id = ?", (file.id,))
            if file.batch is not None:
                self._drop_lines(file.batch, "succeeded IS NOT 1" if file.of_errors else "succeeded")

    # Batches

    def add_batch(self, batch: Batch) -> None:
        with self._writing(sync=True):
            added = self._db.execute("INSERT INTO batches (id, owner) VALUES (?, ?)", (batch.id, batch.owner))
            batch.serial = added.lastrowid or 0
            self._update_batch(batch)

    def save_batch(self, batch: Batch, outputs: Iterable[File] = ()) -> None:
        with self._writing(sync=True):
            self._update_batch(batch)
            for file in outputs:
                self._insert_file(file)

    def batch(self, owner: str, batch_id: str) -> Batch | None:
        record = self._one("SELECT record FROM batches WHERE id = ? AND owner = ?", batch_id, owner)
        return None if record is None else json.decode(record, type=Batch)

    def batch_numbered(self, serial: int) -> Batch:
        return json.decode(self._one("SELECT record FROM batches WHERE serial = ?", serial), type=Batch)

    def batches(self, owner: str, before: int | None, limit: int) -> list[Batch]:
        rows = self._db.execute(
            "SELECT record FROM batches WHERE owner = ?1 AND (?2 IS NULL OR serial < ?2) "
            "ORDER BY serial DESC LIMIT ?3",
            (owner, before, limit),
        )
        return [json.decode(record, type=Batch) for (record,) in rows]

    def open_batches(self) -> list[Batch]:
        rows = self._db.execute("SELECT record FROM batches WHERE forget_at IS NULL ORDER BY serial")
        return [json.decode(record, type=Batch) for (record,) in rows]

    def forget(self, now: float) -> None:
        """Drop what has outlived its time, and give free pages back to the disk."""
        with self._writing():
            self._db.execute("DELETE FROM files WHERE deleted AND expires_at <= ?", (now,))
            old = self._db.execute("DELETE FROM batches WHERE forget_at <= ? RETURNING serial", (now,))
            for (serial,) in old.fetchall():
                self._drop_lines(serial)
        with self._guarded():
            self._db.executescript("PRAGMA incremental_vacuum(20000)")

    # Lines

    def add_lines(self, batch: int, lines: Iterable[Line]) -> list[tuple[Line, int]]:
        """Returns the lines left out, each with the number of the line that already has its custom_id."""
        repeats = []
        with self._writing():
            for line in lines:
                added = self._db.execute(
                    "INSERT OR IGNORE INTO lines (batch, number, custom_id, offset, length, model, seconds, "
                    "task, alias) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    (batch, *astuple(line)[:6], json.encode(line.task), line.alias),
                )
                if not added.rowcount:
                    first = "SELECT number FROM lines WHERE batch = ? AND custom_id = ?"
                    repeats.append((line, self._one(first, batch, line.custom_id)))
        return repeats

    def drop_lines(self, batch: int) -> None:
        with self._writing():
            self._drop_lines(batch)

    def unfinished(self, batch: int, after: int, limit: int) -> list[Line]:
        rows = self._db.execute(
            "SELECT number, custom_id, offset, length, model, seconds, task, alias FROM lines "
            "WHERE batch = ? AND number > ? AND succeeded IS NULL ORDER BY number LIMIT ?",
            (batch, after, limit),
        )
        return [Line(*row[:6], json.decode(row[6]), row[7]) for row in rows]  # type: ignore[call-arg]

    def work_left(self, batch: int) -> dict[str, tuple[float, float]]:
        """For each model, the seconds of all its unfinished lines, and those of the longest."""
        rows = self._db.execute(
            "SELECT model, sum(seconds), max(seconds) FROM lines WHERE batch = ? AND succeeded IS NULL "
            "GROUP BY model",
            (batch,),
        )
        return {model: (total_s, longest_s) for model, total_s, longest_s in rows}

    def totals(self, batch: int) -> Totals:
        return Totals(*self._db.execute(_TOTALS, (batch,)).fetchone())

    def finish_line(
        self, batch: int, number: int, result: Result, task_id: str, report: Report | None
    ) -> None:
        energy = astuple(result.energy) if result.energy else (None,) * len(Energy.__struct_fields__)
        outcome = (result.succeeded, result.status_code, result.duration_s, *astuple(result.usage), *energy)
        with self._writing():
            self._db.execute("INSERT INTO answers VALUES (?, ?, ?)", (batch, number, result.body))
            self._db.execute(
                "UPDATE lines SET succeeded = ?, status_code = ?, duration_s = ?, input_tokens = ?, "
                f"cached_tokens = ?, output_tokens = ?, reasoning_tokens = ?, {_SET_ENERGY} "
                "WHERE batch = ? AND number = ?",
                (*outcome, batch, number),
            )
            if report is not None:
                owed = (number, json.encode(report), task_id)
                self._db.execute("UPDATE tasks SET number = ?, report = ? WHERE id = ?", owed)

    def results(self, batch: int, of_errors: bool, after: int) -> list[tuple[int, str, Result | None]]:
        """A page of numbers, custom ids and results. Lines that never finished count as errors."""
        rows = self._db.execute(
            "SELECT number, custom_id, status_code, body, duration_s, energy_j, energy_method, "
            "renewable_share, carbon_g, carbon_basis, cost, currency "
            "FROM lines LEFT JOIN answers USING (batch, number) "
            "WHERE batch = ? AND number > ? AND (succeeded IS NOT 1) = ? ORDER BY number LIMIT 500",
            (batch, after, of_errors),
        )
        page, size = list[tuple[int, str, Result | None]](), 0
        for number, custom_id, status_code, body, duration_s, joules, *more in rows:
            energy = None if joules is None else Energy(joules, *more)
            result = None if body is None else Result(status_code, body, duration_s=duration_s, energy=energy)
            page.append((number, custom_id, result))
            if (size := size + len(body or b"")) > _PAGE_BYTES:
                break
        rows.close()
        return page

    # The site's catalog as it was last seen, and the tasks that the site may hold open

    def catalog(self) -> bytes | None:
        record: bytes | None = self._one("SELECT record FROM catalog")
        return record

    def save_catalog(self, record: bytes) -> None:
        with self._writing():
            self._db.execute("INSERT OR REPLACE INTO catalog VALUES (1, ?)", (record,))

    def open_tasks(self, batch: int, task_ids: Iterable[str]) -> None:
        with self._writing():
            rows = ((task_id, batch) for task_id in task_ids)
            self._db.executemany("INSERT INTO tasks (id, batch) VALUES (?, ?)", rows)

    def tasks(self, after: str, limit: int) -> list[tuple[str, Report | None]]:
        rows = self._db.execute(
            "SELECT id, report FROM tasks WHERE id > ? ORDER BY id LIMIT ?", (after, limit)
        )
        return [(id_, report and json.decode(report)) for id_, report in rows]

    def close_tasks(self, energies: dict[str, Energy | None]) -> None:
        """A settled energy goes to the task's line, or to its batch if the line had to be tried again."""
        with self._writing():
            for task_id, energy in energies.items():
                place = self._db.execute(
                    "SELECT batch, number FROM tasks JOIN batches ON serial = batch "
                    "WHERE tasks.id = ? AND NOT sealed",
                    (task_id,),
                ).fetchone()
                if energy and place and place[1] is None:
                    more = (energy.joules, energy.carbon_g or 0.0, energy.cost or 0.0, place[0])
                    self._db.execute(_ADD_RETRIED, more)
                elif energy and place:
                    values = (*astuple(energy), *place)
                    self._db.execute(f"UPDATE lines SET {_SET_ENERGY} WHERE batch = ? AND number = ?", values)
                self._db.execute("DELETE FROM tasks WHERE id = ?", (task_id,))

    def _insert_file(self, file: File) -> None:
        row = (file.id, file.owner, file.purpose, file.expires_at, json.encode(file))
        self._db.execute("INSERT INTO files VALUES (NULL, ?, ?, ?, ?, 0, ?)", row)

    def _update_batch(self, batch: Batch) -> None:
        forget_at = batch.times[batch.status] + batch.keep_s if batch.status in ENDED else None
        self._db.execute(
            "UPDATE batches SET sealed = ?, forget_at = ?, record = ? WHERE serial = ?",
            (batch.sealed, forget_at, json.encode(batch), batch.serial),
        )

    def _drop_lines(self, batch: int, which: str = "1") -> None:
        chosen = f"FROM lines WHERE batch = ?1 AND {which}"
        self._db.execute(
            f"DELETE FROM answers WHERE batch = ?1 AND number IN (SELECT number {chosen})", (batch,)
        )
        self._db.execute(f"DELETE {chosen}", (batch,))

    def _one(self, query: str, *values: object) -> Any:
        rows = self._db.execute(query, values).fetchall()
        return rows[0][0] if rows else None

    @contextmanager
    def _writing(self, sync: bool = False) -> Iterator[None]:
        """One transaction. Any survives the process's end; with `sync`, it also survives a power cut."""
        with self._guarded():
            if sync:
                self._db.execute("PRAGMA synchronous = FULL")
            try:
                self._db.execute("BEGIN")
                changes = self._db.total_changes
                with self._db:
                    yield
                if self._db.total_changes > changes:
                    self.failure = None
            finally:
                if sync:
                    self._db.execute("PRAGMA synchronous = NORMAL")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if self.failure is None:
                logger.error("work pauses until the state folder can be written again: %s", error)
            self.failure = f"the state folder cannot be written: {error}"
            raise Unavailable(self.failure) from None
