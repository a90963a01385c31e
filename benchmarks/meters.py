"""How near the ledger's deficit comes to a simulated site's true import, for each set of meters.

python -m benchmarks.meters
"""

import sys
from contextlib import suppress

from benchmarks import metered_plant as truth
from benchmarks.metered_plant import Plant
from thinkwatt.config.energy import EnergyKeys
from thinkwatt.config.sources import SourceTable
from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import Refusal

MIXES = (
    ("supply", "import"),
    ("supply", "grid power"),
    ("import",),
    ("grid power",),
    ("supply", "load", "charge", "import"),
    ("supply", "load", "charge"),
    ("load", "charge"),
    ("supply",),
)
_MEASURES = {"load": "load", "import": "grid", "grid power": "grid"}


def ledger_of(plant: Plant, meters: tuple[str, ...], seed: int, slot_s: float = 1.0) -> Ledger:
    """The site file knows the battery, and neither the meters' ratings nor the unmodelled load."""
    keys = EnergyKeys(
        slot_s=slot_s,
        battery_capacity_j=truth.CAPACITY_J,
        battery_initial_j=truth.RESERVE_J,
        battery_reserve_j=truth.RESERVE_J,
        battery_max_charge_w=truth.CHARGE_W,
        battery_max_discharge_w=truth.DISCHARGE_W,
        charge_efficiency=truth.EFFICIENCY,
        base_load_w=truth.BASE_W,
    )
    sources = [
        SourceTable.model_validate({"name": name, "measures": _MEASURES.get(name, "supply")})
        for name in meters
    ]
    ledger = Ledger.new(keys.ledger_settings(sources))
    events: list[tuple[float, Reading | tuple[Booking, Booking | None]]] = [
        each for name in meters for each in truth.readings(plant, name, seed)
    ]
    for serial, job in enumerate(plant.jobs, 1):
        booked = Booking(serial, job.start_s, Run(job.booked_j, job.duration_s))
        settled = Booking(serial, job.start_s, Run(job.true_j, job.duration_s))
        events += [(job.start_s, (booked, None)), (job.start_s + job.duration_s, (settled, booked))]
    for now, event in sorted(events, key=lambda each: each[0]):
        if isinstance(event, Reading):
            with suppress(Refusal):
                ledger.read(event, now)
        else:
            ledger.book(*event)
        ledger.advance(now)
    return ledger


def main(seeds: int = 5) -> None:
    plants = [truth.plant(7, seed) for seed in range(seeds)]
    print("true import, kWh:", *(f"{each.import_j / truth.KWH_J:.1f}" for each in plants))
    for meters in MIXES:
        errors = [
            ledger_of(each, meters, seed).totals.deficit_j / each.import_j - 1.0
            for seed, each in enumerate(plants)
        ]
        print(f"{', '.join(meters):32}", *(f"{each:+7.1%}" for each in errors), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
