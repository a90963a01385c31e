from contextlib import suppress

import msgspec
import numpy as np
import pytest
from msgspec.structs import astuple

from tests.support.core import T0, Core, assert_conserved, quiz, round_site
from tests.support.servers import servers
from thinkwatt.dispatch.dispatcher import Submission, run
from thinkwatt.errors import Refusal
from thinkwatt.store.codec import decode_entry, decode_snapshot, encode_entry, encode_snapshot

SITE = round_site(
    "battery_capacity_j = 900\ncharge_efficiency = 0.9\n"
    "retained_tasks = 20\nsettle_within_s = 30\nmax_unsettled = 15",
    small="max_concurrent = 3",
)

WITH_SERVERS = SITE.replace("max_concurrent = 3", "seconds_per_token_per_task = 0.002") + servers(
    "small", 3, places=4, busy_w=20, idle_w=2, more='off_w = 1\nwake_s = 9\nurl = "http://127.0.0.1:1"'
)


def stored(site):
    return list(encode_snapshot(*site.snapshot()))


def act(core, rng, at):
    records = list(core.site.tasks.records.values())
    if core.site.fleet.servers and rng.random() < 0.05:
        core.mark(f"small{rng.integers(1, 4)}", up=bool(rng.random() < 0.7), foreign=int(rng.integers(2)))
    choice = rng.integers(8) if records else 0
    if choice < 4:
        core.admit(quiz(rng.uniform(5, 300), defer=bool(choice % 2)), at, f"t{rng.integers(300)}")
    elif choice == 4:
        report = {"energy_j": rng.uniform(0, 300), "correct": rng.random() < 0.5}
        core.settle(records[rng.integers(len(records))], int(rng.integers(1200)), at, **report)
    elif choice == 5:
        core.cancel(records[rng.integers(len(records))])
    elif choice == 6:
        core.read(at - rng.uniform(0, 20), power_w=rng.uniform(0, 80))
    else:
        core.read(at - rng.uniform(0, 40), "pack", battery_j=rng.uniform(0, 900))


@pytest.mark.parametrize("site", [SITE, WITH_SERVERS], ids=["caps", "servers"])
@pytest.mark.parametrize("seed", range(4))
def test_a_site_restored_at_any_point_follows_the_log_to_the_same_state(seed, site):
    core, rng, log, followers = Core(site), np.random.default_rng(seed), [], []
    apply = core.site.apply
    core.site.apply = lambda event: (log.append(event), apply(event))[1]
    for step, at in enumerate(np.cumsum(rng.exponential(2, 600)).tolist()):
        with suppress(Refusal):
            act(core, rng, at)
        assert_conserved(core.totals)
        if step % 75 == 0:
            followers.append((decode_snapshot(stored(core.site)), len(log)))
    assert min(core.site.tally.endings.get(state, 0) for state in ("settled", "cancelled", "expired")) > 0
    for follower, position in followers:
        for event in decode_entry(encode_entry(log[position:])):
            follower.apply(event)
        assert list(follower.tasks.records.values()) == list(core.site.tasks.records.values())
        assert astuple(follower.ledger.totals) == pytest.approx(astuple(core.totals), rel=1e-12)
        assert (follower.tally, follower.learning.lessons) == (core.site.tally, core.site.learning.lessons)
        assert (follower.fleet.state, follower.urgent_loads) == (
            core.site.fleet.state,
            core.site.urgent_loads,
        )
        assert (follower.baseline, follower.activity) == (core.site.baseline, core.site.activity)
        assert follower.learning.corrections == core.site.learning.corrections


def test_a_snapshot_is_unchanged_by_later_events():
    core = Core(SITE)
    record = core.admit(quiz())
    snapshot = core.site.snapshot()
    before = msgspec.msgpack.encode(snapshot)
    core.read(30, energy_j=500, interval_s=30)
    core.settle(record, 10, energy_j=4.0, correct=True)
    assert msgspec.msgpack.encode(snapshot) == before


def test_a_batch_gives_what_its_tasks_would_have_got_one_by_one():
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(1, 300)).tolist()
    batch = [
        Submission(f"t{i}", quiz(30 + i % 7 * 40, defer=i % 3 > 0), T0 + at) for i, at in enumerate(times)
    ]
    results = []
    for size in (1, 300):
        core = Core(round_site("battery_capacity_j = 500"))
        core.read(0, power_w=70)
        for start in range(0, 300, size):
            run(core.site, core.dispatcher.admit(batch[start : start + size], None))
        results.append(core.site.tasks.records)
    assert results[0] == results[1]
    assert core.site.tally.release_reasons["policy"] > 0
