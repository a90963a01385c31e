"""A solar site with a real battery and poor meters. It shares no arithmetic with the ledger."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Kind, Reading

START_S, STEP_S, DAY_S, KWH_J = 1_800_000_000.0, 5, 86_400, 3.6e6
CAPACITY_J, RESERVE_J, CHARGE_W, DISCHARGE_W, EFFICIENCY = 10 * KWH_J, 2 * KWH_J, 2500.0, 1500.0, 0.92
BASE_W, UNMODELLED_W, PEAK_W = 200.0, 300.0, 6000.0


@dataclass(frozen=True, slots=True)
class Job:
    start_s: float
    duration_s: float
    booked_j: float
    true_j: float


@dataclass(frozen=True, slots=True)
class Plant:
    """The truth, by step."""

    jobs: list[Job]
    supply_w: Floats
    load_w: Floats
    grid_w: Floats
    charge_j: Floats

    @property
    def import_j(self) -> float:
        return float(np.maximum(self.grid_w, 0.0).sum() * STEP_S)


def plant(days: int, seed: int) -> Plant:
    rng, steps = np.random.default_rng(seed), days * DAY_S // STEP_S
    at_s = np.arange(steps) * float(STEP_S)
    clouds = np.interp(at_s, np.arange(0, days * DAY_S + 1, 600), rng.uniform(0.5, 1.0, days * 144 + 1))
    weather = np.repeat(rng.uniform(0.3, 1.0, days), DAY_S // STEP_S)
    supply_w = PEAK_W * np.maximum(-np.cos(2 * np.pi * at_s / DAY_S), 0.0) * clouds * weather
    load_w, jobs = np.full(steps, BASE_W + UNMODELLED_W), []
    for first in np.sort(rng.integers(0, steps - 400, 150 * days)).tolist():
        length, power_w = int(rng.integers(24, 360)), rng.uniform(200.0, 700.0)
        load_w[first : first + length] += power_w
        true_j = power_w * length * STEP_S
        jobs.append(Job(START_S + first * STEP_S, length * STEP_S, true_j * rng.uniform(0.8, 1.5), true_j))
    stored_j, grid_w, charge_j = RESERVE_J, [], []
    for spare_w in (supply_w - load_w).tolist():
        charge_j.append(stored_j)
        if spare_w > 0.0:
            into_w = min(spare_w, CHARGE_W, (CAPACITY_J - stored_j) / EFFICIENCY / STEP_S)
        else:
            into_w = -min(-spare_w, DISCHARGE_W, (stored_j - RESERVE_J) / STEP_S)
        stored_j += into_w * STEP_S * (EFFICIENCY if into_w > 0.0 else 1.0)
        grid_w.append(into_w - spare_w)
    return Plant(jobs, supply_w, load_w, np.array(grid_w), np.array(charge_j))


def readings(truth: Plant, source: str, seed: int) -> Iterator[tuple[float, Reading]]:
    """Each reading with the time at which it arrives, up to 90 s late and so at times out of order.

    A meter is read each minute. Counters move in 0.1 kWh and the charge in 1 %. Each meter loses 2 % of its
    readings, gives 2³¹ and ten minutes of zeros about once a day, and is once silent for two hours. Each
    counter once rolls back by 3 kWh.
    """
    rng, stride = np.random.default_rng([seed, *source.encode()]), 60 // STEP_S
    kind, values = _ideal(truth, source)
    steps = np.arange(int(rng.integers(stride)), len(values), stride)
    values, count, days = values[steps], len(steps), len(values) * STEP_S // DAY_S
    if kind == "counter_wh":
        values[rng.integers(100, count - 200) :] -= 3000.0
    if kind != "power_w":
        for first in rng.integers(100, count - 200, days):
            values[first : first + 10] = 0.0
    values[rng.integers(100, count - 200, days)] = 2.0**31
    sent = rng.random(count) > 0.02
    silent = rng.integers(100, count - 300)
    sent[silent : silent + 120] = False
    for step, value in zip(steps[sent].tolist(), values[sent].tolist(), strict=True):
        at = START_S + step * STEP_S
        yield at + rng.uniform(0.0, 90.0), Reading(source, at, kind, value)


def _ideal(truth: Plant, source: str) -> tuple[Kind, Floats]:
    if source == "charge":
        return "battery_j", np.round(truth.charge_j / CAPACITY_J, 2) * CAPACITY_J
    if source == "grid power":
        return "power_w", np.round(truth.grid_w, -1)
    power_w = {"supply": truth.supply_w, "load": truth.load_w, "import": np.maximum(truth.grid_w, 0.0)}[
        source
    ]
    total_wh = 4_321_987.0 + (np.cumsum(power_w) - power_w) * STEP_S / 3600.0
    return "counter_wh", np.floor(total_wh / 100.0) * 100.0
