import asyncio
import shutil
import subprocess
import sys
import time

import pytest

from tests.store.sites import Replica, contents, until
from tests.support.redis import Redis
from thinkwatt.errors import InputError, Refusal, StateError, Unavailable

pytestmark = pytest.mark.anyio

CAPPED = """
[[models]]
name = "only"
parameters = 1e9
layers = 48
attention_dim = 2048
max_concurrent = 5
"""


@pytest.fixture
def replicas(opened):
    async def start(server, count=2, site="", **options):
        return [await Replica.on(await opened(server.url), site, **options) for _ in range(count)]

    return start


@pytest.fixture
def own_redis(tmp_path, monkeypatch):
    monkeypatch.setattr("thinkwatt.store.redis._HOLD_MS", 100)
    with Redis(tmp_path / "redis", "--appendfsync", "always") as server:
        yield server


async def agree(*replicas):
    for replica in replicas:
        await replica.journal.refresh()
    return all(contents(replica.site) == contents(replicas[0].site) for replica in replicas)


async def notice(*replicas):
    for replica in replicas:
        with pytest.raises(Unavailable):
            await replica.journal.refresh()
    for replica in replicas:
        await replica.recovered()


async def test_replicas_that_write_at_once_end_up_identical(replicas, shared_redis):
    three = await replicas(shared_redis, 3, snapshot_every=10**6)
    await asyncio.gather(*(each.work(range(first, 151, 3)) for first, each in enumerate(three, 1)))
    assert await agree(*three)
    assert three[0].site.tally.admitted == 150


async def test_an_id_a_settlement_and_a_reading_count_once(replicas, shared_redis):
    a, b = await replicas(shared_redis)
    first, second = await asyncio.gather(a.admit("same"), b.admit("same"))
    assert first == second
    clash = await asyncio.gather(a.admit("clash"), b.admit("clash", deadline_s=61.0))
    assert [each.code for each in clash if isinstance(each, Refusal)] == ["id_conflict"]
    settled = await asyncio.gather(a.settle("same", 1.0), b.settle("same", 2.0), return_exceptions=True)
    assert [each.code for each in settled if isinstance(each, Refusal)] == ["already_finished"]
    assert sorted(await asyncio.gather(a.read(1.0, 5.0), b.read(1.0, 5.0))) == [["accepted"], ["duplicate"]]
    assert await agree(a, b)
    assert (a.site.tally.admitted, a.site.tally.finished, a.site.ledger.totals.harvested_j) == (2, 1, 5.0)


async def test_max_concurrent_holds_across_replicas(replicas, shared_redis):
    three = await replicas(shared_redis, 3, CAPPED)
    results = await asyncio.gather(*(three[n % 3].admit(f"t{n}") for n in range(12)))
    assert [each.code for each in results if isinstance(each, Refusal)] == ["at_capacity"] * 7


async def test_a_commit_is_one_command_even_when_others_have_written(replicas, own_redis):
    a, b = await replicas(own_redis)
    own_redis.call("CONFIG", "RESETSTAT")
    for n in range(10):
        await asyncio.gather(*((a, b)[n % 2].admit(f"t{n}-{m}") for m in range(20)))
    stats = own_redis.call("INFO", "commandstats")
    assert stats["cmdstat_evalsha"]["calls"] == 10
    assert "cmdstat_eval" not in stats


async def test_a_replica_far_behind_reads_on_and_then_commits(replicas, shared_redis):
    a, b = await replicas(shared_redis)
    for n in range(600):
        await a.admit(f"t{n}")
    assert (await b.admit("late")).serial == 601


async def test_the_log_is_trimmed_and_a_replica_left_behind_loads_the_snapshot(replicas, shared_redis, name):
    a, b = await replicas(shared_redis, site="[site]\nretained_tasks = 10", snapshot_every=50)
    for n in range(300):
        await a.admit(f"t{n}")
        await a.settle(f"t{n}")
    await until(lambda: shared_redis.call("XLEN", f"thinkwatt:{{{name}}}:log") < 300)
    # The dispatcher must be moved to the new site before any request can run.
    told, read = [], b.journal.log.read
    b.journal.on_change = lambda: told.append(b.site)
    old, in_time = b.site, []

    async def watched(after):
        in_time.append(b.site is old or b.site in told)
        return await read(after)

    b.journal.log.read = watched
    await notice(b)
    assert all(in_time)
    assert await agree(a, b)
    assert b.journal.losses == 0


async def test_an_idle_replica_follows_without_being_asked(replicas, shared_redis):
    a, b = await replicas(shared_redis)
    follower = asyncio.create_task(b.journal.follow())
    await a.admit("a")
    await until(lambda: "a" in b.site.tasks.records)
    follower.cancel()
    await asyncio.wait([follower])


async def test_sites_share_a_redis_without_meeting(opened, shared_redis, name):
    north, south = [await Replica.on(await opened(shared_redis.url, name + side)) for side in "ns"]
    await north.admit("a")
    assert (await south.admit("a", deadline_s=61.0)).serial == 1


async def test_an_empty_redis_gets_the_longest_history_back(replicas, own_redis, name, monkeypatch):
    monkeypatch.setattr("thinkwatt.store.redis._HOLD_MS", 600_000)
    behind, ahead = await replicas(own_redis)
    await behind.admit("a")
    await ahead.admit("b")
    own_redis.call("FLUSHALL")
    with pytest.raises(Unavailable, match="Redis has lost data"):
        await behind.admit("c")
    await until(lambda: behind.journal.losses)
    with pytest.raises(Unavailable):
        await ahead.journal.refresh()
    await until(lambda: ahead.journal.losses)
    own_redis.call("DEL", f"thinkwatt:{{{name}}}:hold")
    await behind.recovered()
    await ahead.recovered()
    (fresh,) = await replicas(own_redis, 1)
    assert list(fresh.site.tasks.records) == ["a", "b"]
    assert await agree(behind, ahead, fresh)


async def roll_back(server, replica, tmp_path):
    """Redis restarts from files that have task a, but not task b."""
    await replica.admit("a")
    shutil.copytree(server.folder, tmp_path / "older")
    await replica.admit("b")
    server.wipe()
    shutil.copytree(tmp_path / "older", server.folder)
    server.start()


async def test_a_redis_that_lost_its_latest_writes_gets_them_back(replicas, own_redis, tmp_path):
    (replica,) = await replicas(own_redis, 1)
    await roll_back(own_redis, replica, tmp_path)
    await notice(replica)
    (fresh,) = await replicas(own_redis, 1)
    assert list(fresh.site.tasks.records) == ["a", "b"]
    assert replica.journal.losses == 1


@pytest.mark.parametrize("others", [["x"], ["x", "y"]])
async def test_histories_that_forked_are_never_mixed(replicas, own_redis, tmp_path, caplog, others):
    (old,) = await replicas(own_redis, 1)
    await roll_back(own_redis, old, tmp_path)
    (new,) = await replicas(own_redis, 1)
    for task_id in others:
        await new.admit(task_id)
    await notice(old)
    assert list(old.site.tasks.records) == ["a", *others]
    assert await agree(old, new)
    assert old.journal.losses == 1
    assert "another history" in caplog.text


@pytest.mark.parametrize("key", ["head", "log", "snapshot"])
async def test_a_state_that_lost_a_key_is_refused(replicas, shared_redis, name, key):
    (first,) = await replicas(shared_redis, 1)
    await first.journal.close()
    assert shared_redis.call("DEL", f"thinkwatt:{{{name}}}:{key}") == 1
    with pytest.raises(StateError, match="deleted or evicted"):
        await replicas(shared_redis, 1)


async def test_a_newer_layout_is_refused(replicas, shared_redis, name):
    await replicas(shared_redis, 1)
    shared_redis.call("HSET", f"thinkwatt:{{{name}}}:head", "version", 99)
    with pytest.raises(StateError, match=r"version 99.*upgrade thinkwatt"):
        await replicas(shared_redis, 1)


async def test_a_write_that_a_frozen_redis_stores_late_counts_once(opened, own_redis):
    replica = await Replica.on(await opened(f"{own_redis.url}?socket_timeout=0.5"))
    own_redis.freeze()
    with pytest.raises(Unavailable, match=r"did not answer within 0\.5 s"):
        await replica.admit("a")
    own_redis.thaw()
    await replica.recovered()
    assert list(replica.site.tasks.records) == ["a"]
    assert (await replica.admit("a")).serial == replica.site.tally.admitted == 1


async def test_a_stall_of_this_process_is_not_blamed_on_redis(opened, shared_redis):
    log = await opened(f"{shared_redis.url}?socket_timeout=1")
    await log.time()
    asyncio.get_running_loop().call_soon(time.sleep, 1.2)
    assert await log.time() == pytest.approx(time.time(), abs=30)


async def test_a_password_is_used_and_never_shown(opened, tmp_path, caplog):
    with Redis(tmp_path, "--appendonly", "no", password="s3cret/@#") as server:
        log = await opened(server.url)
        await Replica.on(log)
        with pytest.raises(Unavailable, match="invalid username-password") as refused:
            await Replica.on(await opened(server.url.replace("s3cret", "s3cret-not")))
    assert "appendonly is off" in caplog.text
    assert "s3cret" not in log.name + caplog.text + str(refused.value)


@pytest.mark.parametrize(
    "url",
    [
        "redis://:s3cret/x@127.0.0.1:{port}",
        "redis://:s3cret#x@127.0.0.1:{port}",
        "redis://:s3cret@127.0.0.1:{port}/zero",
        "redis://:s3cret@127.0.0.1:{port}?colour=red",
        "redis://:s3cret@127.0.0.1:{port}?socket_timeout=-1",
        "redis:/:s3cret@127.0.0.1:{port}",
        "reddis://:s3cret@127.0.0.1:{port}",
    ],
)
async def test_a_bad_url_is_explained_without_being_quoted(opened, shared_redis, url):
    with pytest.raises(InputError, match="rediss://") as refused:
        await opened(url.format(port=shared_redis.port))
    assert "s3cret" not in str(refused.value)


def test_redis_is_imported_only_when_used():
    code = "import sys, thinkwatt.api.server, thinkwatt.store.copy; sys.exit('redis' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
