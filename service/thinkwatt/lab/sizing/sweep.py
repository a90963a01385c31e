"""The ledger's battery recursion, for many supplies and capacities at once."""

from dataclasses import dataclass

import numpy as np

from thinkwatt.energy.battery import Battery
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.sizing.series import Series

_CHUNK = 1024
# Rounding leaves crumbs where a battery is exactly large enough.
_CRUMB = 1e-12


@dataclass(frozen=True, slots=True)
class Sweep:
    """Each array has a row for each scale of the supply and a column for each capacity."""

    deficit_j: Floats
    battery_j: Floats
    short_windows: Floats


def sweep(
    series: Series, scales: Floats, capacities_j: Floats, battery: Battery, start_j: Floats, window_steps: int
) -> Sweep:
    """`Battery.run` with the site's losses and limits; capacities and charges include the reserve.

    `short_windows` counts the whole windows that had any deficit.
    """
    charge_j, deficit_j, short = start_j.copy(), np.zeros_like(start_j), np.zeros_like(start_j)
    kept, (most_in_j, most_out_j) = 1.0 - battery.leak(series.step_s), battery.limits_j(series.step_s)
    floor_j = np.zeros_like(start_j)
    steps, crumb_j = len(series.load_j), _CRUMB * series.load_j.sum()
    wanted_j = np.empty((_CHUNK, *charge_j.shape))
    for first in range(0, steps, window_steps):
        last, window_j = min(first + window_steps, steps), np.zeros_like(start_j)
        for low in range(first, last, _CHUNK):
            part = slice(low, min(low + _CHUNK, last))
            net_j = np.outer(series.supply_j[part], scales) - series.load_j[part, None]
            window_j += np.maximum(-net_j - most_out_j, 0.0).sum(axis=0)[:, None]
            net_j = np.clip(net_j, -most_out_j, most_in_j)
            stored_j = np.where(net_j > 0.0, net_j * battery.charge_efficiency, net_j)[:, :, None]
            for change_j, above_floor_j in zip(stored_j, wanted_j, strict=False):
                if kept < 1.0:
                    charge_j *= kept
                if battery.reserve_j:
                    np.minimum(charge_j, battery.reserve_j, out=floor_j)
                    charge_j -= floor_j
                np.add(charge_j, change_j, out=above_floor_j)
                np.maximum(above_floor_j, 0.0, out=charge_j)
                if battery.reserve_j:
                    charge_j += floor_j
                np.minimum(charge_j, capacities_j, out=charge_j)
            window_j -= np.minimum(wanted_j[: len(net_j)], 0.0).sum(axis=0)
        deficit_j += window_j
        if last - first == window_steps:
            short += window_j > crumb_j
    return Sweep(np.where(deficit_j > crumb_j, deficit_j, 0.0), charge_j, short)


def steady_sweep(
    series: Series, scales: Floats, capacities_j: Floats, battery: Battery, window_steps: int
) -> Sweep:
    """The series taken as a cycle: the battery starts with what a first pass, from its reserve, leaves in it.

    Starting empty would charge the first night to every size, and starting full would be free energy.
    """
    empty_j = np.minimum(capacities_j, battery.reserve_j)
    first = sweep(series, scales, capacities_j, battery, empty_j, len(series.load_j))
    return sweep(series, scales, capacities_j, battery, first.battery_j, window_steps)
