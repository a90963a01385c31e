import numpy as np
import pytest
from msgspec.structs import replace

from tests.support.core import T0
from thinkwatt.energy.load import Booking, Load
from thinkwatt.energy.profile import Run


@pytest.mark.parametrize("slot_s", [0.1, 1.0, 60.0])
def test_short_and_long_runs_corrected_at_any_time_draw_what_is_left_booked(slot_s):
    rng, load, booked = np.random.default_rng(0), Load(slot_s), {}
    first = round(T0 / slot_s)
    load.restart_at(first)
    charged_j, open_serials = 0.0, []
    for serial in range(1, 3000):
        slot = first + serial // 3
        run = Run(rng.uniform(0, 100), rng.choice([0, 0.3, 20, 900, 1e9]) * slot_s * rng.uniform(0.5, 1))
        booked[serial] = Booking(serial, (slot + rng.random()) * slot_s, run)
        charged_j += load.book(booked[serial])
        open_serials.append(serial)
        if rng.random() < 0.4:
            old = booked[open_serials.pop(rng.integers(len(open_serials)))]
            change = {"run": run} if rng.random() < 0.5 else {"cut_s": (slot + 1) * slot_s - old.start_s}
            booked[old.serial] = replace(old, **change)
            charged_j += -load.withdraw(old) + load.book(booked[old.serial])
        load.keep_up(slot)
        if serial % 500 == 0:
            load = Load(slot_s, load.state())
            load.until(slot)
            charged_j += load.take(slot - 40).sum()
    edges_s = np.arange(load.first_slot, first + 2000) * slot_s
    drawn_j = sum(
        each.run.energy_j
        * np.clip(np.minimum(edges_s - each.start_s, each.cut_s) / max(each.run.duration_s, 1e-9), 0, 1)
        for each in booked.values()
    )
    assert charged_j == pytest.approx(drawn_j[0])
    assert load.take(first + 1999) == pytest.approx(np.diff(drawn_j), abs=1e-6)
    assert load.unsettled_j == pytest.approx(sum(b.spent_j(np.inf) for b in booked.values()) - drawn_j[-1])
