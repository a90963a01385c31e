import csv
from contextlib import suppress
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.core import T0, Core, quiz, refusal, round_site
from tests.support.parts import data_file
from thinkwatt.errors import Refusal

RATED = '[[sources]]\nname = "roof"\nrated_power_w = 6000\n'


@pytest.mark.parametrize("site", ["", RATED], ids=["unrated", "rated"])
@pytest.mark.parametrize(
    ("totals_wh", "harvested_wh"),
    [
        pytest.param([9000, 9010, 9009.7, 9020], 20, id="dip"),
        pytest.param([9000, 9010, 9009.7, 9009.8, 9009.9, 9020], 20, id="long dip"),
        pytest.param([9000, 9010, 0, 9020, 9030], 30, id="zero once"),
        pytest.param([9000, 9010, 0, 0, 0, 9020], 20, id="zero thrice"),
        pytest.param([9000, 9010, 0, 9010, 9020], 20, id="zero and the same again"),
        pytest.param([9000, 9010, 0, 9009.9, 9020], 20, id="zero and then a dip"),
        pytest.param([9000, 9010, 0, 10, 20], 30, id="reset"),
        pytest.param([9000, 9010, 4, 14], 24, id="reset that has already harvested"),
        pytest.param([9000, 9010, 0, 0, 0, 10], 20, id="reset at night"),
        pytest.param([9000, 9010, 3000, 3010], 20, id="replaced meter"),
        pytest.param([9000, 9010, 0, 1, 9020, 9030], 30, id="reset that was a dropout"),
        pytest.param([0, 50, 100, 0, 50, 100, 150], 250, id="daily counter"),
    ],
)
def test_counter_glitches_move_no_phantom_energy(site, totals_wh, harvested_wh):
    core = Core(site)
    for minute, total_wh in enumerate(totals_wh):
        core.read(60 * minute, counter_wh=total_wh)
    assert core.totals.harvested_j == pytest.approx(harvested_wh * 3600)


@pytest.mark.parametrize(
    "value", [{"power_w": 6e6}, {"energy_j": 4e8, "interval_s": 60}, {"counter_wh": 4e9}]
)
def test_an_implausible_reading_is_refused_by_name_and_moves_nothing(value):
    core = Core(round_site() + RATED)
    core.read(0, counter_wh=100)
    waiting = core.admit(quiz(deadline_s=40, defer=True))
    refused = refusal(core.read, 60, **value)
    assert (refused.code, "'roof'" in refused.detail) == ("implausible_reading", True)
    assert (core.site.now, core.totals.harvested_j, core.now(waiting).state) == (T0, 0, "waiting")
    core.read(120, counter_wh=110)
    assert core.totals.harvested_j == pytest.approx(36_000)


def test_a_meter_replaced_by_one_with_a_higher_total_is_followed_from_its_second_reading():
    core = Core(RATED)
    core.read(0, counter_wh=100)
    refusal(core.read, 60, counter_wh=800_000)
    core.read(120, counter_wh=800_010)
    assert core.totals.harvested_j == pytest.approx(36_000)


def test_slightly_negative_readings_at_night_count_as_zero():
    core = Core(RATED + "[site]\nbattery_initial_j = 50")
    for minute in range(3):
        core.read(60 * minute, power_w=-2.8)
    core.read(180, energy_j=-170, interval_s=60)
    assert (core.totals.harvested_j, core.totals.battery_j, core.site.ledger.settled_until) == (
        0,
        50,
        T0 + 180,
    )


def test_jitter_in_timestamps_neither_loses_energy_nor_stalls_the_ledger():
    core = Core()
    for at in (60, 120.4, 179.7, 240.2, 300):
        core.read(at, energy_j=600, interval_s=60)
    assert (core.totals.harvested_j, core.site.ledger.settled_until) == (pytest.approx(3000), T0 + 300)


def test_overlapping_intervals_count_each_moment_once():
    core = Core()
    core.read(60, energy_j=600, interval_s=60)
    assert core.read(60, energy_j=600, interval_s=60) == "duplicate"
    core.read(90, energy_j=600, interval_s=60)
    assert core.totals.harvested_j == pytest.approx(900)


def test_a_source_that_sends_both_power_and_a_counter_counts_once():
    core = Core()
    for minute in range(4):
        core.read(60 * minute, power_w=600)
        core.read(60 * minute, counter_wh=10 * minute)
    assert core.totals.harvested_j == pytest.approx(600 * 180)


def test_the_number_of_live_sources_is_bounded_and_stale_ones_make_room():
    core = Core()
    for number in range(256):
        core.read(0, f"s{number}", power_w=1)
    assert refusal(core.read, 1, "extra", power_w=1).code == "too_many_sources"
    assert core.read(4000, "extra", power_w=1) == "accepted"
    assert len(core.site.ledger.harvest.meters) == 256


@pytest.mark.parametrize(
    ("totals_wh", "harvested_wh"),
    [
        pytest.param([9000, 9010, 90_200, 9030], 30, id="spike"),
        pytest.param([8e6, 8e6 + 10, 8.4e6, 8e6 + 30], 30, id="spike that is small beside the total"),
        pytest.param([8e6, 8e6, 4e8, 8e6, 8e6 + 10], 10, id="spike before any harvest"),
        pytest.param([0, 8e6, 8e6, 8e6 + 10], 10, id="zero at first"),
        pytest.param([1, 1.001, 500, 990], 989, id="surge"),
        pytest.param([0, 1e6, 2e6, 3e6], 3e6, id="wind farm"),
    ],
)
def test_without_a_rating_a_leap_counts_only_if_the_next_reading_bears_it_out(totals_wh, harvested_wh):
    core = Core()
    for minute, total_wh in enumerate(totals_wh):
        core.read(60 * minute, counter_wh=total_wh)
    assert core.totals.harvested_j == pytest.approx(harvested_wh * 3600)


def test_a_real_counter_export_gives_its_rise_despite_its_dip():
    core = Core("[site]\nstale_after_s = 172800\nslot_s = 60")
    with data_file("exports/home_assistant_history.csv").open() as file:
        for row in csv.DictReader(file):
            with suppress(ValueError):
                at = datetime.fromisoformat(row["last_changed"]).timestamp()
                core.read(at - T0, counter_wh=float(row["state"]) * 1000)
    core.read(at + 60 - T0, counter_wh=8_913_052)
    assert core.totals.harvested_j / 3600 == pytest.approx(8_913_052 - 8_677_181, abs=0.01)


@given(
    st.lists(st.tuples(st.integers(-3, 9), st.sampled_from([0, 1, 5, 95, 100, 101, 4000, 1e7])), max_size=25)
)
def test_no_sequence_of_totals_credits_more_than_the_rating_allows(steps):
    core, at = Core(RATED), 100
    for minutes, total_wh in steps:
        at += minutes
        with suppress(Refusal):
            core.read(60 * at, counter_wh=total_wh)
    meter = core.site.ledger.harvest.meters.get("roof")
    span_s = meter.latest_at - meter.begins_s if meter else 0
    assert 0 <= core.totals.harvested_j <= 3 * 6000 * span_s


def test_a_long_dropout_loses_nothing():
    core = Core(RATED)
    for quarter, total_wh in enumerate([8e6, 8e6 + 1000, 0, 0, 0, 0, 0, 0, 8e6 + 8000, 8e6 + 9000]):
        core.read(900 * quarter, counter_wh=total_wh)
    assert core.totals.harvested_j == pytest.approx(9000 * 3600)
