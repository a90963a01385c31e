import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.store.sites import Replica, contents, until
from thinkwatt.errors import StateError, Unavailable

pytestmark = pytest.mark.anyio


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "state.sqlite3-shm"}


def run_sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


@pytest.fixture
async def stored(opened, tmp_path):
    """A state file with a snapshot and entries after it, and the site that it holds."""
    replica = await Replica.on(await opened(tmp_path))
    await replica.work(range(1, 41))
    await replica.journal.close()
    replica = await Replica.on(await opened(tmp_path))
    await replica.work(range(41, 81))
    await replica.crash()
    return tmp_path / "state.sqlite3", contents(replica.site)


DAMAGE = {
    "emptied": (lambda path: path.write_bytes(b""), "empty"),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[:40_000]), "damaged"),
    "other bytes": (lambda path: path.write_bytes(b"name,watts\n" * 5000), "damaged"),
    "another database": (lambda path: run_sql(path, "PRAGMA application_id = 7"), "not a thinkwatt state"),
    "newer": (lambda path: run_sql(path, "PRAGMA user_version = 99"), "version 99.*upgrade thinkwatt"),
    "an entry gone": (
        lambda path: run_sql(path, "DELETE FROM log WHERE position = (SELECT min(position) FROM log)"),
        "is missing",
    ),
    "the snapshot gone": (lambda path: run_sql(path, "DELETE FROM snapshot_parts"), "snapshot is incomplete"),
    "the head gone": (lambda path: run_sql(path, "DELETE FROM head"), "snapshot is incomplete"),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_damaged_or_newer_file_is_refused_untouched(opened, stored, damage):
    (path, _), (inflict, message) = stored, DAMAGE[damage]
    inflict(path)
    before = files_in(path.parent)
    with pytest.raises(StateError, match=f"(?s)left it untouched.*{message}"):
        await opened(path.parent)
    assert files_in(path.parent) == before


async def test_a_flipped_bit_is_refused_or_harmless(opened, stored):
    (path, expected), rng, refused = stored, random.Random(1), 0
    whole = path.read_bytes()
    for at in rng.sample([at for at, byte in enumerate(whole) if byte], 60):
        damaged = whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :]
        path.write_bytes(damaged)
        try:
            replica = await Replica.on(await opened(path.parent))
        except StateError:
            refused += 1
            assert path.read_bytes() == damaged
        else:
            await replica.crash()
            assert contents(replica.site) == expected
    assert refused > 20


async def test_a_write_ahead_log_without_its_file_is_refused(opened, tmp_path):
    await Replica.on(await opened(tmp_path / "live"))
    shutil.copytree(tmp_path / "live", tmp_path / "copy", ignore=shutil.ignore_patterns("state.sqlite3"))
    with pytest.raises(StateError, match=r"missing, but state\.sqlite3-wal is there"):
        await opened(tmp_path / "copy")


async def test_a_power_cut_loses_only_the_latest_commits(opened, tmp_path, monkeypatch):
    """What a power cut leaves is the file and some first part of the write-ahead log."""
    monkeypatch.setattr("thinkwatt.store.sqlite._CHECKPOINT_S", 3600)
    replica = await Replica.on(await opened(tmp_path / "live"))
    ids = [(await replica.admit(f"t{n}")).id for n in range(20)]
    wal, kept = (tmp_path / "live" / "state.sqlite3-wal").read_bytes(), []
    for eighths in range(9):
        folder = shutil.copytree(tmp_path / "live", tmp_path / str(eighths))
        (folder / "state.sqlite3-wal").write_bytes(wal[: len(wal) * eighths // 8])
        survivors = list((await Replica.on(await opened(folder))).site.tasks.records)
        assert survivors == ids[: len(survivors)]
        kept.append(len(survivors))
    assert kept == sorted(set(kept))
    assert kept[-1] == 20


async def test_commits_reach_the_synced_file_without_further_writes(opened, tmp_path):
    replica = await Replica.on(await opened(tmp_path / "live"))
    await replica.admit("a-task-to-look-for")
    await until(lambda: b"a-task-to-look-for" in (tmp_path / "live" / "state.sqlite3").read_bytes())


async def test_compaction_drops_old_entries_and_old_snapshots(opened, tmp_path):
    replica = await Replica.on(await opened(tmp_path), "[site]\nretained_tasks = 20", snapshot_every=50)
    for n in range(200):
        await replica.admit(f"t{n}")
        await replica.settle(f"t{n}")
    await replica.crash()
    path = tmp_path / "state.sqlite3"
    ((snapshot,),) = run_sql(path, "SELECT DISTINCT position FROM snapshot_parts")
    assert replica.journal.position - 50 < snapshot
    assert run_sql(path, "SELECT count(*) FROM log") == [(replica.journal.position - snapshot,)]


async def test_an_outside_lock_is_an_outage_that_ends_by_itself(opened, tmp_path):
    replica = await Replica.on(await opened(tmp_path))
    with closing(sqlite3.connect(tmp_path / "state.sqlite3", isolation_level=None)) as shell:
        shell.execute("BEGIN IMMEDIATE")
        with pytest.raises(Unavailable, match="locked"):
            await replica.admit("a")
    await replica.recovered()
    assert (await replica.admit("a")).serial == 1
