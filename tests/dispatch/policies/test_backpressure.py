from collections import Counter

from tests.support.core import Core, quiz, round_site


def models_started(site, power_w, tasks=200):
    core = Core(round_site(f"policy = 'backpressure'\n{site}"))
    core.admit_all([quiz(deadline_s=86_400, defer=True)] * tasks)
    core.read(10, power_w=power_w)
    core.advance(300)
    return Counter({name: model.decisions for name, model in core.site.tally.models.items()})


def test_energy_that_would_be_spilled_clears_the_backlog_on_the_faster_model():
    assert models_started("battery_capacity_j = 0", 20_000) == {"large": 200}


def test_energy_that_can_be_stored_is_not_spent_on_speed():
    assert models_started("battery_capacity_j = 1e9", 20_000) == {"small": 200}


def test_a_backlog_that_can_take_all_the_supply_runs_on_the_cheaper_model():
    assert models_started("battery_capacity_j = 0", 200, tasks=2000).keys() == {"small"}


def test_a_longer_queue_takes_more_of_the_supply_from_the_battery():
    def started(waiting):
        core = Core(round_site("policy = 'backpressure'"))
        core.admit_all([quiz()] * 1000 + [quiz(deadline_s=86_400, defer=True)] * waiting)
        core.read(60, power_w=100)
        core.advance(160)
        return core.site.tally.released

    assert 0 < 3 * started(100) < started(3000)
