"""Load and grid meters: what they replace, and what happens while they are silent."""

from contextlib import suppress

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.metered_plant import plant
from benchmarks.meters import ledger_of
from tests.support.core import T0, Core, assert_conserved, quiz, round_site
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.harvest import Sources
from thinkwatt.energy.ledger import Ledger, LedgerSettings, LedgerState
from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import Refusal

KWH = 3.6e6
NO_BATTERY = "battery_capacity_j = 0\n"


def metered(site="", **sources):
    tables = [
        f'[[sources]]\nname = "{name}"\nmeasures = "{measures}"\nstale_after_s = 300\n'
        for name, measures in sources.items()
    ]
    return Core(round_site(site) + "".join(tables))


def steady(core, start_s, end_s, **powers_w):
    for at in range(start_s, end_s + 1, 60):
        for name, power_w in powers_w.items():
            core.read(at, name, power_w=power_w)


def kwh(core, *names):
    return pytest.approx(tuple(getattr(core.totals, f"{name}_j") / KWH for name in names), abs=1e-6)


@pytest.mark.parametrize(("pue", "consumed"), [(1, 1.3), (1.5, 1.95)])
def test_metered_load_is_the_consumption_whatever_tasks_report(pue, consumed):
    core = metered(f"base_load_w = 1000\npue = {pue}", pdu="load")
    record = core.admit(quiz())
    steady(core, 0, 3600, pdu=1300)
    core.settle(record, 1000, energy_j=0.1 * KWH)
    expected = (consumed, consumed, consumed, 1.1 * pue)
    assert kwh(core, "consumed", "deficit", "metered_load", "modelled_load") == expected


def test_pue_multiplies_tasks_base_load_and_late_settlements():
    core = metered("base_load_w = 10\npue = 1.5")
    record = core.admit(quiz())
    core.read(100, energy_j=0, interval_s=100)
    assert core.totals.consumed_j == pytest.approx(1.5 * (100 + 1000))
    core.settle(record, 1000, energy_j=300)
    assert core.totals.deficit_j == pytest.approx(1.5 * (300 + 1000))


def test_the_load_factor_follows_the_meter_within_bounds_and_fades_when_it_is_silent():
    core = metered("base_load_w = 1000\nslot_s = 60", pdu="load")
    assert core.site.ledger.load_factor == 1
    steady(core, 0, 3600, pdu=1300)
    assert core.site.ledger.load_factor == pytest.approx(1.3, abs=0.001)
    steady(core, 3660, 7200, pdu=20_000)
    assert core.site.ledger.load_factor == 4
    core.advance(86_400)
    assert core.site.ledger.load_factor == pytest.approx(1, abs=0.001)


def test_the_model_stands_in_while_a_power_meter_is_silent():
    core = metered("base_load_w = 1000", pdu="load")
    steady(core, 0, 3600, pdu=1300)
    core.advance(7000)
    steady(core, 7200, 10_800, pdu=1300)
    assert kwh(core, "consumed", "metered_load") == (3.6, 2.6)


@pytest.mark.parametrize("power_w", [600, 1200])
@pytest.mark.parametrize(("measures", "total"), [("load", "consumed"), ("grid", "deficit")])
def test_a_counter_that_returns_takes_the_place_of_the_stand_in(measures, total, power_w):
    core = metered("base_load_w = 1000", meter=measures)
    for at in range(0, 10_801, 60):
        if 3600 < at < 7200:
            core.advance(at)
        else:
            core.read(at, "meter", counter_wh=5000 + power_w * at / 3600)
    assert kwh(core, total) == (3 * power_w / 1000,)
    assert_conserved(core.totals)


@pytest.mark.parametrize(("base_w", "consumed"), [(1000, 2.4), (0, 2.1)])
def test_beside_one_silent_load_meter_the_other_and_the_model_do_not_add_up(base_w, consumed):
    core = metered(f"base_load_w = {base_w}", a="load", b="load")
    steady(core, 0, 3600, a=700, b=700)
    steady(core, 3660, 7200, a=700)
    assert kwh(core, "consumed") == (consumed,)


def test_a_gpu_that_drops_out_of_a_source_is_no_reset_and_loses_nothing():
    ledger = Ledger.new(LedgerSettings(sources=Sources({"gpus": None}, 300, {"gpus": "load"})))
    for at in range(0, 3601, 30):
        for gpu in range(4):
            if gpu or not 600 < at < 2400:
                reading = Reading("gpus", T0 + at, "counter_wh", 9000 * gpu + at / 12, series=str(gpu))
                assert ledger.read(reading, T0 + at) == "accepted"
        ledger.advance(T0 + at)
    (report,) = ledger.harvest.report(ledger.settings.sources, T0 + 3600)
    assert (ledger.totals.consumed_j / KWH, report.power_w) == pytest.approx((1.2, 1200))


def test_import_is_the_deficit_and_shows_the_load_that_the_model_lacks():
    core = metered("base_load_w = 1000", roof="supply", mains="grid")
    steady(core, 0, 3600, roof=400, mains=900)
    assert kwh(core, "deficit", "modelled_import", "consumed", "battery") == (0.9, 0.6, 1.3, 0)


def test_export_with_no_supply_meter_implies_the_harvest():
    core = metered("base_load_w = 1000", mains="grid")
    steady(core, 0, 3600, mains=-2000)
    assert kwh(core, "deficit", "exported", "curtailed", "harvested", "inferred") == (0, 2, 2, 3, 3)


def test_phases_are_netted_before_import_is_told_from_export():
    core = metered("base_load_w = 1000", l1="grid", l2="grid")
    steady(core, 0, 3600, l1=1000, l2=-700)
    assert kwh(core, "deficit", "exported") == (0.3, 0)


def test_an_import_shows_that_an_unmeasured_charge_is_not_there():
    core = metered("base_load_w = 1000\nbattery_initial_j = 1.8e6", mains="grid")
    steady(core, 0, 3600, mains=1000)
    assert kwh(core, "deficit", "battery", "consumed", "reanchored") == (1, 0, 1, -0.5)


def test_a_late_settlement_does_not_change_a_metered_deficit():
    core = metered(NO_BATTERY + "base_load_w = 100", roof="supply", mains="grid")
    record = core.admit(quiz())
    steady(core, 0, 600, roof=0, mains=500)
    core.settle(record, 1000, energy_j=50_000)
    steady(core, 660, 3600, roof=0, mains=500)
    assert kwh(core, "deficit", "consumed") == (0.5, 0.5)


def test_cutting_a_booking_that_began_before_the_grid_meter_changes_only_metered_time():
    core, running = metered(NO_BATTERY, mains="grid"), Booking(-1, T0, Run(5e6, 10_000))
    core.site.ledger.book(running)
    steady(core, 120, 600, mains=500)
    core.site.ledger.book(Booking(-1, T0, running.run, cut_s=300), instead_of=running)
    assert (core.totals.deficit_j, core.totals.curtailed_j) == pytest.approx((500 * 600, 0))


def test_a_late_settlement_at_the_reserve_is_bought_although_the_charge_was_measured():
    core = metered("battery_reserve_j = 5000")
    record = core.admit(quiz())
    for at in (0, 60):
        core.read(at, "pack", battery_j=5000)
    core.settle(record, 1000, energy_j=700)
    assert core.totals.deficit_j == pytest.approx(700)


def test_a_source_that_is_given_another_role_starts_afresh():
    ledger = Ledger.new(LedgerSettings())
    for at, measures in [(0, {}), (60, {}), (120, {"m": "load"}), (180, {"m": "load"})]:
        ledger.configure(LedgerSettings(sources=Sources({"m": None}, 3600, measures)))
        ledger.read(Reading("m", T0 + at, "power_w", 10), T0 + at)
        ledger.advance(T0 + at)
    assert (ledger.totals.harvested_j, ledger.totals.consumed_j) == pytest.approx((600, 600))


MEASURES = {"pdu": "load", "plug": "load", "l1": "grid", "l2": "grid"}
RISING = ("harvested_j", "charged_j", "refunded_j", "deficit_j", "curtailed_j", "lost_j", "exported_j")
batteries = st.builds(
    lambda capacity_j, reserve, *rest: Battery(capacity_j, rest[0], rest[1], reserve * capacity_j, *rest[2:]),
    st.sampled_from([0.0, 5e4, 4e6]),
    st.sampled_from([0.0, 0.2, 1.0]),
    st.sampled_from([1.0, 0.8]),
    st.sampled_from([0.0, 0.9]),
    *[st.sampled_from([0.0, 400.0, float("inf")])] * 2,
)
steps = st.tuples(
    st.sampled_from([0, 7, 60, 60, 400]),
    st.integers(0, 7),
    st.sampled_from(["power_w", "energy_j", "counter_wh"]),
    st.sampled_from([0, 0, 5, 700]),
    st.sampled_from([0.0, 40.0, 900.0, 3000.0, -50.0, -2000.0, 2.0**31]),
)


@settings(max_examples=120)
@given(
    st.lists(st.sampled_from(["roof", "pack", *MEASURES]), unique=True, min_size=1),
    batteries,
    st.sampled_from([1.0, 1.4]),
    st.lists(steps, min_size=10, max_size=40),
)
def test_energy_is_conserved_and_no_counter_falls_under_any_mix_of_meters(names, battery, pue, script):
    sources = Sources(dict.fromkeys(names), 300, {name: MEASURES[name] for name in names if name in MEASURES})
    ledger = Ledger.new(LedgerSettings(5.0, battery, battery.capacity_j / 2, 150.0, sources, pue=pue))
    now, totals_wh, booked = T0, dict.fromkeys(names, 1000.0), None
    for serial, (pause_s, who, kind, late_s, power_w) in enumerate(script, 1):
        now, name, before = now + pause_s, names[who % len(names)], msgspec.structs.asdict(ledger.totals)
        if who == 6 or (who == 7 and not booked):
            ledger.book(booked := Booking(serial, now, Run(5e4, 90)))
        elif who == 7:
            ledger.book(Booking(booked.serial, booked.start_s, Run(abs(power_w) % 1e4 * 50, 30)), booked)
            booked = None
        else:
            totals_wh[name] = max(totals_wh[name] + power_w / 60, 0)
            value = {"power_w": power_w, "energy_j": 60 * power_w, "counter_wh": totals_wh[name]}[kind]
            if name == "pack":
                kind, value = "battery_j", abs(power_w) / 3000 * battery.capacity_j
            with suppress(Refusal):
                ledger.read(Reading(name, now - late_s, kind, value, 60.0 * (kind == "energy_j")), now)
        ledger.advance(now)
        assert_conserved(ledger.totals, battery.capacity_j / 2)
        assert -1e-6 <= ledger.totals.battery_j <= battery.capacity_j
        assert all(getattr(ledger.totals, key) >= before[key] - 1e-6 for key in RISING)
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(ledger.state()), type=LedgerState)
    assert Ledger(stored).estimate(now + 200) == ledger.estimate(now + 200)


@settings(max_examples=40)
@given(
    st.sets(st.sampled_from(["roof", "pdu", "l1", "pack"]), min_size=3),
    st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 3000)), min_size=1, max_size=25),
)
def test_any_three_exact_meters_give_the_true_import(names, minutes):
    """The model knows nothing of the load. Without a meter of supply or load, the grid's must be there."""
    names |= set() if {"roof", "pdu"} <= names else {"l1"}
    sources = Sources(dict.fromkeys(names), 300, {name: MEASURES[name] for name in names & MEASURES.keys()})
    ledger = Ledger.new(LedgerSettings(60.0, Battery(3e5, 1.0, 0.0, 5e4, 1500.0, 1000.0), 1e5, 0.0, sources))
    charge_j, imported_j = 1e5, 0.0
    for minute, (supply_w, load_w) in enumerate(minutes, 1):
        spare_j, at = 60 * (supply_w - load_w), T0 + 60 * minute
        into_j = min(max(spare_j, -60_000, 5e4 - charge_j), 90_000, 3e5 - charge_j)
        charge_j, imported_j = charge_j + into_j, imported_j + max(into_j - spare_j, 0)
        for name, energy_j in {"roof": 60 * supply_w, "pdu": 60 * load_w, "l1": into_j - spare_j}.items():
            if name in names:
                ledger.read(Reading(name, at, "energy_j", energy_j, 60.0), at)
        if "pack" in names:
            ledger.read(Reading("pack", at, "battery_j", charge_j), at)
        ledger.advance(at)
    assert ledger.totals.deficit_j == pytest.approx(imported_j, abs=1e-3)


@pytest.mark.parametrize(
    ("meters", "tolerance"),
    [(("import",), 0.02), (("supply", "load", "charge"), 0.05)],
    ids=["grid", "charge"],
)
def test_a_week_on_poor_meters_comes_near_the_true_import(meters, tolerance):
    truth = plant(7, seed=0)
    ledger = ledger_of(truth, meters, seed=0, slot_s=30)
    assert ledger.totals.deficit_j == pytest.approx(truth.import_j, rel=tolerance)


@pytest.mark.parametrize("order", [("pdu", "mains"), ("mains", "pdu")])
def test_load_and_grid_counters_that_return_together_buy_the_gap_once(order):
    core = metered(NO_BATTERY + "base_load_w = 200\npue = 1.3", pdu="load", mains="grid")
    for at in range(0, 10_801, 60):
        core.advance(at)
        for name in order if not 3600 < at < 7200 else ():
            core.read(at, name, counter_wh=1000 + {"pdu": 300, "mains": 390}[name] * at / 3600)
    assert kwh(core, "consumed", "deficit") == (1.17, 1.17)
    assert_conserved(core.totals)


def test_a_settlement_while_the_grid_counter_is_silent_is_not_bought_twice():
    core = metered(NO_BATTERY, mains="grid")
    for at in range(0, 7201, 60):
        core.advance(at)
        if at == 1200:
            record = core.admit(quiz(), at)
        elif at == 2400:
            core.settle(record, 1000, energy_j=0.2 * KWH)
        elif not 600 < at < 3600:
            core.read(at, "mains", counter_wh=1000 + at / 6)
    assert kwh(core, "deficit") == (1.2,)


def test_a_held_battery_while_the_grid_counter_is_silent_is_not_bought_twice():
    core = metered("base_load_w = 1200\nbattery_capacity_j = 3.6e7", mains="grid")
    for at in range(0, 10_801, 60):
        core.read(at, "pack", battery_j=2 * KWH)
        if not 3600 < at < 7200:
            core.read(at, "mains", counter_wh=1000 + at / 3)
    assert kwh(core, "deficit") == (3.6,)


def test_the_load_now_is_the_models_while_its_counter_is_in_doubt():
    core = metered("base_load_w = 1200", pdu="load")
    for at in range(0, 721, 60):
        core.read(at, "pdu", counter_wh=5000 + at / 3 if at <= 600 else 0)
    assert core.site.ledger.estimate(T0 + 720).load_w == pytest.approx(1200)
