"""Faults that users of evcc, OpenDTU, Tasmota, ESPHome and Home Assistant have reported, by kind."""

from math import floor

import pytest

from tests.support.core import T0, Core, assert_conserved, quiz, refusal, round_site

KWH = 3.6e6


def roof(**keys):
    return '[[sources]]\nname = "roof"\n' + "".join(f"{key} = {value}\n" for key, value in keys.items())


def report(core, name="roof"):
    ledger = core.site.ledger
    return next(
        each for each in ledger.harvest.report(ledger.settings.sources, core.site.now) if each.name == name
    )


def counted_kwh(totals_wh, period_s=60, site=""):
    core = Core(site)
    for index, total_wh in enumerate(totals_wh):
        core.read(period_s * index, counter_wh=total_wh)
    return core.totals.harvested_j / KWH, report(core).power_w


@pytest.mark.parametrize("reserve", ["battery_reserve_j = 7.2e6", ""], ids=["declared", "undeclared"])
@pytest.mark.parametrize("supply", [True, False], ids=["dark", "no supply meter"])
@pytest.mark.parametrize("flicker_kwh", [0, 0.1])
def test_load_beside_a_battery_held_at_its_reserve_is_bought(reserve, supply, flicker_kwh):
    core = Core(f"[site]\nslot_s = 10\nbattery_capacity_j = 3.6e7\nbase_load_w = 1000\n{reserve}")
    for minute in range(241):
        core.read(60 * minute, "pack", battery_j=(2 + flicker_kwh * (minute % 2)) * KWH)
        if supply:
            core.read(60 * minute, power_w=0)
    assert core.totals.deficit_j / KWH == pytest.approx(4, abs=flicker_kwh + 1e-6)
    assert_conserved(core.totals)


@pytest.mark.parametrize("step_kwh", [0.01, 0.1, 0.5, 1])
def test_a_coarse_charge_reading_that_falls_with_the_load_shows_no_purchase(step_kwh):
    core = Core("[site]\nslot_s = 10\nbattery_capacity_j = 3.6e7\nbase_load_w = 1000")
    for minute in range(241):
        core.read(60 * minute, "pack", battery_j=floor((7.99 - minute / 60) / step_kwh) * step_kwh * KWH)
        core.read(60 * minute, power_w=0)
    assert core.totals.deficit_j == 0


def test_a_full_battery_beside_unmetered_supply_shows_no_purchase():
    core = Core("[site]\nslot_s = 10\nbattery_capacity_j = 3.6e7\nbase_load_w = 1000")
    for minute in range(0, 241, 5):
        core.read(60 * minute, "pack", battery_j=10 * KWH)
    assert core.totals.deficit_j == 0


@pytest.mark.parametrize("late", [False, True])
def test_what_the_battery_cannot_take_in_is_curtailed(late):
    core = Core("[site]\nbattery_max_charge_w = 5000")
    if late:
        core.read(3600, "other", energy_j=0, interval_s=3600)
    core.read(3600, energy_j=9 * KWH, interval_s=3600)
    assert (core.totals.curtailed_j / KWH, core.totals.battery_j / KWH) == pytest.approx((4, 5))


def test_what_the_battery_cannot_give_out_is_bought():
    core = Core("[site]\nbattery_initial_j = 3.6e7\nbattery_max_discharge_w = 2000\nbase_load_w = 3000")
    core.read(3600, energy_j=0, interval_s=3600)
    assert (core.totals.deficit_j / KWH, core.totals.battery_j / KWH) == pytest.approx((1, 8))


@pytest.mark.parametrize(
    ("power_w", "step_wh", "phase"), [(2000, 100, 0), (2300, 100, 0.95), (1700, 250, 0.4)]
)
def test_deferred_work_buys_no_more_on_a_coarse_counter_than_on_a_fine_one(power_w, step_wh, phase):
    def deficit_kwh(resolution_wh):
        site = round_site("battery_capacity_j = 0").replace("per_token = 0.1\n", "per_token = 10\n")
        core = Core(site.replace("seconds_per_token = 0.01", "seconds_per_token = 0.06"))
        for at in range(0, 5401, 15):
            total_wh = 50_000 + phase * step_wh + power_w * at / 3600
            core.read(at, counter_wh=floor(total_wh / resolution_wh + 1e-9) * resolution_wh)
            if at == 0:
                core.admit_all([quiz(deadline_s=86_400, defer=True, models=("small",))] * 200)
        assert core.totals.consumed_j / KWH == pytest.approx(200 * 10_000 / KWH)
        return core.totals.deficit_j / KWH

    # The work is 0.56 kWh. A step between the first two readings looks like a fine meter's, once.
    first_step_kwh = step_wh / 1000 if phase > 0.9 else 0
    assert deficit_kwh(step_wh) <= deficit_kwh(0.001) + 0.025 + first_step_kwh


@pytest.mark.parametrize(("step_wh", "phase"), [(1000, 0), (1000, 0.999), (500, 0.99)])
def test_a_coarse_step_is_within_the_rating(step_wh, phase):
    totals_wh = [floor(7 + phase + 2000 * at / 3600 / step_wh + 1e-9) * step_wh for at in range(0, 7201, 15)]
    harvested_kwh, power_w = counted_kwh(totals_wh, 15, roof(rated_power_w=6000))
    assert (harvested_kwh, power_w) == (pytest.approx(4), pytest.approx(2000, rel=0.02))


def test_a_coarse_counter_that_stops_is_seen_to_stop():
    core = Core()
    for at in range(0, 3601, 15):
        core.read(at, counter_wh=100 * (min(at, 900) // 180))
        if at == 1260:
            assert report(core).power_w == pytest.approx(1000)
    assert (report(core).power_w, core.site.ledger.settled_until) == (0, T0 + 3600)


@pytest.mark.parametrize(("period_s", "fallen_kwh"), [(300, 11), (300, 8), (3600, 8), (3600, 5)])
def test_a_yield_that_falls_at_dusk_and_rests_is_not_harvested_again(period_s, fallen_kwh):
    hour = 3600 // period_s
    day = [1000 * index / hour for index in range(12 * hour + 1)]
    night = [1000 * fallen_kwh] * 12 * hour
    dawn = [1000 * (fallen_kwh + index / hour) for index in range(1, hour + 1)]
    assert counted_kwh(day + night + dawn, period_s, "[site]\nslot_s = 60")[0] == pytest.approx(13, abs=0.001)


@pytest.mark.parametrize("site", ["", roof(rated_power_w=6000)], ids=["unrated", "rated"])
@pytest.mark.parametrize("back_wh", [200, 3000, 40_000])
def test_a_total_that_rolls_back_and_climbs_on_is_followed(site, back_wh):
    totals_wh = [500_000 + 50 * minute - back_wh * (minute >= 60) for minute in range(121)]
    assert counted_kwh(totals_wh, site=site) == pytest.approx((6, 3000))


@pytest.mark.parametrize("site", ["", roof(rated_power_w=100_000)], ids=["unrated", "rated"])
@pytest.mark.parametrize("minutes", [1, 2, 10])
@pytest.mark.parametrize("away_wh", [-250_000, -3000, 80, 300, 2000])
def test_a_total_that_moves_away_and_back_gives_its_true_rise(site, minutes, away_wh):
    totals_wh = [500_000 + 50 * minute + away_wh * (30 <= minute < 30 + minutes) for minute in range(121)]
    assert counted_kwh(totals_wh, site=site) == pytest.approx((6, 3000), abs=0.051)


def test_a_spike_after_a_rollback_is_not_taken_for_the_totals_return():
    totals_wh = [500_000 + 50 * minute - 3000 * (minute >= 60) for minute in range(121)]
    totals_wh[90] = 2**24
    assert counted_kwh(totals_wh) == pytest.approx((6, 3000))


def test_a_coarse_counter_that_is_read_each_second_keeps_its_power_between_steps():
    totals_wh = [100 * floor(0.999 + at / 180) for at in range(800)]
    assert counted_kwh(totals_wh, period_s=1) == pytest.approx((0.5, 2000), rel=0.01)


@pytest.mark.parametrize(("own", "kwh"), [({"stale_after_s": 10_800}, 6), ({}, 3)])
@pytest.mark.parametrize("clock_runs", [False, True])
def test_a_meter_that_publishes_on_change_is_held_for_its_stale_after_s(own, kwh, clock_runs):
    core = Core(roof(**own))
    core.read(0, power_w=3000)
    if clock_runs:
        core.advance(7000)
    core.read(7200, power_w=0)
    assert core.totals.harvested_j / KWH == pytest.approx(kwh)


@pytest.mark.parametrize(("minutes", "glitch_kwh"), [(10, 0), (45, 0), (10, 0.1), (1, 3)])
def test_a_charge_that_drops_out_and_returns_buys_nothing(minutes, glitch_kwh):
    core = Core("[site]\nslot_s = 10\nbattery_capacity_j = 3.6e7\nbase_load_w = 1000")
    for minute in range(61):
        glitch = 5 <= minute < 5 + minutes
        core.read(60 * minute, "pack", battery_j=(glitch_kwh if glitch else 8 - minute / 60) * KWH)
        assert report(core, "pack").fault == ("doubted_reading" if glitch else None)
        assert core.totals.battery_j / KWH == pytest.approx(8 - minute / 60, abs=0.8)
    assert (core.totals.deficit_j, core.totals.battery_j / KWH) == pytest.approx((0, 7))


@pytest.mark.parametrize(
    "later_kwh", [[3, 3], [0, 0.01], [0] * 62], ids=["recalibrated", "charging", "empty"]
)
def test_a_jump_in_the_charge_that_is_borne_out_is_believed(later_kwh):
    core = Core("[site]\nbattery_capacity_j = 3.6e7")
    for minute, charge_kwh in enumerate([8, *later_kwh]):
        core.read(60 * minute, "pack", battery_j=charge_kwh * KWH)
    assert core.totals.battery_j / KWH == pytest.approx(later_kwh[-1])


@pytest.mark.parametrize(
    "spikes", [{10: 2**31}, {10: 65_535}, {0: 2**31}, {10: 2**31, 11: 2**31}, {10: 2**32, 11: 65_535}]
)
def test_a_spike_in_power_with_no_rating_is_left_out(spikes):
    core = Core()
    for minute in range(21):
        core.read(60 * minute, power_w=spikes.get(minute, 3000))
        assert report(core).power_w <= 3000
    assert core.totals.harvested_j / KWH == pytest.approx(1 - 0.05 * (0 in spikes))


def test_a_spike_in_an_intervals_energy_is_left_out():
    core = Core()
    for minute in range(1, 21):
        core.read(60 * minute, energy_j=2**31 if minute == 10 else 180_000, interval_s=60)
    assert core.totals.harvested_j / KWH == pytest.approx(1)


def test_a_leap_in_power_that_lasts_counts_from_its_first_reading():
    core = Core()
    for minute, power_w in enumerate([100, 90_000, 80_000, 0]):
        core.read(60 * minute, power_w=power_w)
    assert core.totals.harvested_j == pytest.approx(60 * 170_100)


@pytest.mark.parametrize("site", ["", roof(rated_power_w=6000)], ids=["unrated", "rated"])
@pytest.mark.parametrize(("power_w", "fault"), [(-3000, "reversed_sign"), (-25, None)])
def test_a_supply_that_stays_far_below_zero_is_flagged_until_it_recovers(site, power_w, fault):
    core = Core(site)
    for minute in range(61):
        core.read(60 * minute, power_w=power_w)
    assert (report(core).fault, core.totals.harvested_j) == (fault, 0)
    core.read(3660, power_w=3000)
    assert report(core).fault is None


def test_a_negative_load_is_refused_so_that_the_model_stands_in():
    assert "scale = -1" in refusal(Core(roof(measures='"load"')).read, 0, power_w=-3000).detail


@pytest.mark.parametrize(("step_wh", "rated_w"), [(2000, 5000), (5000, 6000)])
def test_a_first_step_of_several_kwh_is_not_refused(step_wh, rated_w):
    totals_wh = [(123_900 + 4000 * minute / 60) // step_wh * step_wh for minute in range(301)]
    assert counted_kwh(totals_wh, site=roof(rated_power_w=rated_w))[0] == pytest.approx(20)


@pytest.mark.parametrize("zeros", [1, 4])
@pytest.mark.parametrize("lifetime_wh", [9000, 60_000, 5e6])
def test_a_counter_that_starts_up_at_zero_is_not_credited_its_lifetime(lifetime_wh, zeros):
    totals_wh = [0] * zeros + [lifetime_wh + 20 * minute for minute in range(61)]
    assert counted_kwh(totals_wh) == pytest.approx((1.2, 1200))


def test_a_large_new_counter_loses_nothing_of_its_first_rise():
    assert counted_kwh([5000 * minute for minute in range(11)]) == pytest.approx((50, 300_000))


@pytest.mark.parametrize("code_w", [2**31 / 100, 2**32 / 10])
def test_an_error_code_is_not_borne_out_by_being_repeated(code_w):
    core = Core()
    for minute in range(61):
        core.read(60 * minute, power_w=code_w if 10 <= minute < 14 else 2000)
    assert core.totals.harvested_j / KWH == pytest.approx(2)


@pytest.mark.parametrize(("hours", "bought_kwh"), [(1, 0), (4, 4)], ids=["sun meets the load", "held"])
def test_with_no_supply_meter_a_flat_charge_above_the_reserve_must_last_to_be_a_purchase(hours, bought_kwh):
    core = Core(
        "[site]\nslot_s = 10\nbattery_capacity_j = 3.6e7\nbattery_reserve_j = 7.2e6\nbase_load_w = 1000"
    )
    for minute in range(60 * hours + 1):
        core.read(60 * minute, "pack", battery_j=4 * KWH)
    assert core.totals.deficit_j / KWH == pytest.approx(bought_kwh)
