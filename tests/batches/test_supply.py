import asyncio

import pytest

from thinkwatt.batches.supply import Supply


def status(supply_w, battery_j=0.0, deficit_j=0.0):
    estimate = {"supply_w": supply_w, "load_w": 1000.0, "battery_j": battery_j, "deficit_j": deficit_j}
    return {"estimate": estimate, "battery_reserve_j": 100.0}


@pytest.mark.parametrize(
    ("samples", "share"),
    [
        ([status(0)], 0),
        ([status(250)], 0.25),
        ([status(4000)], 1),
        ([status(0, battery_j=500)], 1),
        ([status(0, battery_j=100)], 0),
        ([status(500, battery_j=500), status(500, battery_j=400, deficit_j=50)], 0.75),
    ],
    ids=["dark", "cloudy", "sunny", "on the battery", "at the reserve", "buying despite a charge"],
)
def test_a_runs_share_is_the_mean_of_the_samples_since_its_start(samples, share):
    supply = Supply()
    supply.sample(status(900))
    start = supply.mark
    for each in samples:
        supply.sample(each)
    assert asyncio.run(supply.mean_since(start)) == pytest.approx(share)
