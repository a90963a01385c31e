import asyncio

import pytest

from thinkwatt.batches import engines
from thinkwatt.batches.records import Batch, Totals
from thinkwatt.batches.schedule import Need, Plan, pace, plans
from thinkwatt.batches.slots import Slots


def batch(name, expires_at, **fields):
    return Batch(name, "", "file", "/v1/completions", "", 0, expires_at, 0, **fields)


def test_a_batch_must_start_early_enough_for_those_due_after_it():
    soon, later = Need(batch("soon", 10_000), 1000, 100), Need(batch("later", 12_000), 2000, 200)
    # 10,000 less a margin of 500, and 1.5 × 1,100.
    assert plans([soon], 0) == {"soon": Plan(7850, 1000)}
    # 12,000 less 600 and 1.5 × 2,200 is 8,100, by when the other must have ended.
    assert plans([later, soon], 50) == {"later": Plan(8100, 3050), "soon": Plan(6600, 1050)}


@pytest.mark.parametrize(("completed", "expected"), [(0, 1.0), (8, 0.55), (792, 0.109)])
def test_the_times_seen_take_over_from_the_estimates(completed, expected):
    totals = Totals(completed=completed, duration_s=1.0 * completed, estimated_s=10.0 * completed)
    assert pace(batch("a", 900, totals=totals)) == pytest.approx(expected)


def test_a_slot_goes_to_a_batch_with_none_then_to_one_that_is_due_then_to_the_one_with_fewest():
    async def order():
        slots, granted = Slots(6), []
        for name in ("due", "due", "due", "many", "many", "few"):
            await slots.acquire(name, False)

        async def ask(name):
            await slots.acquire(name, name == "due")
            granted.append(name)

        asking = {name: asyncio.create_task(ask(name)) for name in ("gone", "many", "few", "due", "new")}
        await asyncio.sleep(0)
        asking["gone"].cancel()
        slots.resize(10)
        await asyncio.wait(asking.values())
        return granted, slots.in_use

    assert asyncio.run(order()) == (["new", "due", "few", "many"], 10)


@pytest.mark.parametrize(("clears_within_s", "expected"), [(60, "ararar"), (-1, "aaarrr")])
def test_a_burst_of_answers_is_taken_in_turn_unless_the_last_did_not_clear(
    monkeypatch, clears_within_s, expected
):
    monkeypatch.setattr(engines, "_CLEARS_WITHIN_S", clears_within_s)

    async def second_burst():
        turnstile, steps = engines.Turnstile(), []

        async def lane():
            await turnstile.enter()
            steps.append("a")  # The answer is stored.
            await asyncio.sleep(0)
            steps.append("r")  # The next request goes out.

        for _ in range(2):
            steps.clear()
            await asyncio.gather(lane(), lane(), lane())
        return "".join(steps)

    assert asyncio.run(second_burst()) == expected
