"""One stretch of slots, balanced by the battery, and by the grid meter wherever it reports."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from thinkwatt.energy.battery import Battery, Flows
from thinkwatt.energy.channel import Metered, runs
from thinkwatt.energy.profile import Floats

# An inverter that holds the grid at zero misses by up to this share of the load.
DEADBAND = 0.05


@dataclass(frozen=True, slots=True)
class Slots:
    """Energy by slot, and where supply and load are measured.

    `signed` is whether exports would show, and `monitored` whether the charge is measured.
    """

    supply_j: Floats
    load_j: Floats
    grid: Metered
    supply_metered: Floats
    load_metered: Floats
    signed: bool
    monitored: bool

    def merged(self, part: slice, starts: NDArray[np.int64]) -> "Slots":
        """A part of the slots, joined into longer ones that begin at `starts` within it."""

        def total(values: Floats) -> Floats:
            return np.add.reduceat(values[part], starts)

        counts, grid = total(np.ones(len(self.load_j))), self.grid
        return Slots(
            total(self.supply_j),
            total(self.load_j),
            Metered(total(grid.energy_j), total(grid.every) / counts, total(grid.some) / counts),
            total(self.supply_metered) // counts,
            total(self.load_metered) // counts,
            self.signed,
            self.monitored,
        )


@dataclass(slots=True)
class Balance:
    """What the grid meter added to the picture.

    By slot: `supply_j` and `load_j` as the balance implies them, the deficit for which the model stood in,
    and the charge afterwards. In all: the measured import and export, the import that the model expected
    in the same time, and the energy that the meters disagree by.
    """

    supply_j: Floats
    load_j: Floats
    stand_in_j: Floats
    levels_j: list[float] = field(default_factory=list)
    imported_j: float = 0.0
    exported_j: float = 0.0
    expected_j: float = 0.0
    unexplained_j: float = 0.0


def balance(battery: Battery, flows: Flows, slots: Slots, slot_s: float) -> Balance:
    """Carry `flows` over the slots. An export is surplus that the site did not keep, so it is curtailed."""
    result = Balance(slots.supply_j.copy(), slots.load_j.copy(), np.zeros(len(slots.load_j)))
    for start, end, metered in runs(slots.grid.some > 0.0):
        if metered:
            _follow_grid(battery, flows, slots, slice(start, end), slot_s, result)
            continue
        net_j, before_j, deficit_j = (
            (slots.supply_j - slots.load_j)[start:end],
            flows.battery_j,
            flows.deficit_j,
        )
        levels_j = battery.run(flows, net_j.tolist(), slot_s)
        result.levels_j += levels_j
        short_j = np.maximum(np.diff(levels_j, prepend=before_j) - net_j, 0.0)
        if short_j.any():
            result.stand_in_j[start:end] = short_j * ((flows.deficit_j - deficit_j) / short_j.sum())
    return result


def _follow_grid(
    battery: Battery, flows: Flows, slots: Slots, part: slice, slot_s: float, result: Balance
) -> None:
    """The import is the deficit. The battery makes up the difference as far as it can.

    It is taken to charge only from a surplus and to feed only the load; a charge reading corrects that.
    What is still left over is put down to whatever has no meter.
    """
    leak, (most_in_j, most_out_j) = battery.leak(slot_s), battery.limits_j(slot_s)
    efficiency = battery.charge_efficiency
    columns = (slots.supply_j, slots.load_j, slots.supply_metered, slots.load_metered, slots.grid.energy_j)
    rows = np.array([each[part] for each in (*columns, *slots.grid.weights())]).T.tolist()
    for index, row in enumerate(rows, part.start):
        supply_j, load_j, supply_metered, load_metered, measured_j, rate_j, unmetered, partly = row
        flows.lost_j += flows.battery_j * leak
        flows.battery_j -= flows.battery_j * leak
        net_j, out_j = supply_j - load_j, min(battery.usable_j(flows.battery_j), most_out_j)
        expected_j = max(-net_j - out_j, 0.0)
        stand_in_j = expected_j * unmetered + max(expected_j - rate_j, 0.0) * partly
        imported_j, exported_j = max(measured_j, 0.0), max(-measured_j, 0.0)
        rest_j = net_j + measured_j + stand_in_j
        # A site imports once its battery has nothing more to give, and then stores nothing.
        exhausted = not slots.monitored and imported_j > DEADBAND * load_j
        if net_j > 0.0 and not (exhausted and slots.signed):
            room_j = (battery.capacity_j - flows.battery_j) / efficiency
            stored_j = max(min(rest_j, net_j, most_in_j, room_j), 0.0)
            flows.battery_j = min(flows.battery_j + stored_j * efficiency, battery.capacity_j)
            flows.lost_j += stored_j * (1.0 - efficiency)
            rest_j -= stored_j
            if load_metered or not slots.signed or abs(measured_j) <= DEADBAND * load_j:
                spilled_j = max(min(rest_j, net_j - stored_j), 0.0)
                flows.curtailed_j += spilled_j
                rest_j -= spilled_j
        elif exported_j <= DEADBAND * load_j:
            drawn_j = max(min(-rest_j, -net_j, out_j), 0.0)
            flows.battery_j -= drawn_j
            rest_j += drawn_j
            if exhausted:
                missing_j = min(out_j - drawn_j, imported_j)
                flows.battery_j -= missing_j
                result.unexplained_j -= missing_j
        if rest_j < 0.0 and not supply_metered:
            result.supply_j[index] -= rest_j
        else:
            more_load_j = 0.0 if load_metered else max(rest_j, -load_j)
            result.load_j[index] += more_load_j
            result.unexplained_j += more_load_j - rest_j
        flows.deficit_j += imported_j + stand_in_j
        flows.curtailed_j += exported_j
        result.stand_in_j[index] = stand_in_j
        result.imported_j += imported_j
        result.exported_j += exported_j
        result.expected_j += expected_j - stand_in_j
        result.levels_j.append(flows.battery_j)
