"""What both stores must do alike."""

import asyncio

import pytest

from tests.store.sites import Replica, contents
from thinkwatt.dispatch.events import ClockAdvanced
from thinkwatt.errors import Refusal, StateError, Unavailable
from thinkwatt.store import codec
from thinkwatt.store.log import Trimmed

pytestmark = pytest.mark.anyio


def sealed(*values):
    return [codec.encode_entry([ClockAdvanced(float(value))]) for value in values]


async def fill(log, entries, after=0):
    for position, entry in enumerate(entries, after):
        assert await log.append(entry, position) == []


async def read_all(log, after):
    found = []
    while (page := await log.read(after + len(found))).entries:
        found += page.entries
    assert page.end == after + len(found)
    return found


async def test_a_new_log_is_empty(opened, state):
    log = await opened(state)
    assert await log.snapshot() == (0, [])
    assert await log.read(0) == ([], 0)


async def test_entries_come_back_whole_and_in_order_after_reopening(opened, state):
    large = codec.encode_entry([ClockAdvanced(1.0)] * 500_000)
    entries = [*sealed(*range(600)), large, *sealed(1, 2)]
    log = await opened(state)
    await fill(log, entries)
    await log.close()
    assert await read_all(await opened(state), 0) == entries


async def test_a_snapshot_stands_for_the_entries_before_it(opened, state):
    log, parts = await opened(state), sealed(*range(100, 120))
    await fill(log, sealed(1, 2))
    await log.compact(2, iter(sealed(99)))
    await fill(log, sealed(3), after=2)
    await log.compact(3, iter(parts))
    await fill(log, sealed(4, 5), after=3)
    await log.close()
    log = await opened(state)
    with pytest.raises(Trimmed):
        await log.read(0)
    assert await log.snapshot() == (3, parts)
    assert await read_all(log, 3) == sealed(4, 5)


async def test_a_snapshot_cut_short_leaves_the_old_one(opened, state):
    def cut_short():
        yield from sealed(7, 8)
        raise InterruptedError

    log = await opened(state)
    await fill(log, sealed(1))
    await log.compact(1, iter(sealed(99)))
    await fill(log, sealed(2), after=1)
    with pytest.raises(InterruptedError):
        await log.compact(2, cut_short())
    await log.close()
    log = await opened(state)
    assert await log.snapshot() == (1, sealed(99))
    assert await read_all(log, 1) == sealed(2)


@pytest.mark.parametrize("snapshot_every", [7, 10**6])
@pytest.mark.parametrize("cleanly", [False, True])
async def test_a_restart_gives_the_very_same_site(opened, state, snapshot_every, cleanly):
    first = await Replica.on(await opened(state), snapshot_every=snapshot_every)
    await first.work(range(1, 61))
    await first.journal.close(snapshot=cleanly)
    log = await opened(state)
    assert bool((await log.snapshot())[0]) == (cleanly or snapshot_every == 7)
    second = await Replica.on(log)
    assert second.site.tally.admitted == 60
    assert contents(second.site) == contents(first.site)


async def test_requests_that_come_together_share_one_entry(opened, state):
    replica = await Replica.on(await opened(state))
    before = replica.journal.position
    records = await asyncio.gather(*(replica.admit(f"t{n}") for n in range(200)))
    assert [record.id for record in records] == [f"t{n}" for n in range(200)]
    assert replica.journal.position == before + 1


async def test_only_the_latest_finished_tasks_are_retained_but_totals_stay(opened, state):
    replica = await Replica.on(await opened(state), "[site]\nretained_tasks = 3")
    await replica.admit("open")
    for n in range(10):
        await replica.admit(f"t{n}")
        await replica.settle(f"t{n}", energy_j=50.0)
    await replica.journal.close()
    site = (await Replica.on(await opened(state))).site
    assert set(site.tasks.records) == {"open", "t7", "t8", "t9"}
    assert site.tally.models["paper-1b"].settled_j == 500.0
    with pytest.raises(Refusal, match="latest 3 finished"):
        site.find("t6")


@pytest.mark.parametrize("stored", [False, True])
async def test_a_write_that_seemed_to_fail_counts_once_after_a_retry(opened, state, stored):
    log = await opened(state)
    replica, append = await Replica.on(log), log.append

    async def lose_the_reply(entry, after):
        log.append = append
        if stored:
            await append(entry, after)
        raise Unavailable("no reply")

    log.append = lose_the_reply
    with pytest.raises(Unavailable, match="no reply"):
        await replica.admit("a")
    await replica.recovered()
    assert replica.site.tally.admitted == stored
    await replica.admit("a")
    await replica.crash()
    assert replica.site.tally.admitted == 1
    assert contents((await Replica.on(await opened(state))).site) == contents(replica.site)


async def test_an_event_that_cannot_be_encoded_fails_alone(opened, state):
    replica = await Replica.on(await opened(state))
    results = await asyncio.gather(
        replica.admit("a"), replica.admit("\ud800"), replica.admit("b"), return_exceptions=True
    )
    assert isinstance(results[1], UnicodeEncodeError)
    assert list(replica.site.tasks.records) == ["a", "b"]
    assert replica.journal.failure is None


async def test_entries_of_a_newer_format_are_refused(opened, state, monkeypatch):
    log = await opened(state)
    with monkeypatch.context() as patch:
        patch.setattr(codec, "FORMAT_VERSION", codec.FORMAT_VERSION + 1)
        await fill(log, sealed(1))
    await log.close()
    with pytest.raises(StateError, match=r"left it untouched.*newer than this release"):
        await Replica.on(await opened(state))


async def test_an_entry_that_fails_its_checksum_is_refused(opened, state):
    log, (entry,) = await opened(state), sealed(1)
    await fill(log, [entry[:-1] + b"\x01"])
    await log.close()
    with pytest.raises(StateError, match=r"left it untouched.*checksum"):
        await Replica.on(await opened(state))
