"""Batches on a site that minimizes carbon or cost."""

import time

import pytest

from tests.batches.parts import Batches, Site, requests, site_file
from thinkwatt.batches.hours import Hours, buys_everything

NOON = 1_780_315_200


def hourly(start, values):
    return [
        {"start": start + 3600 * hour, "end": start + 3600 * (hour + 1), "value": value}
        for hour, value in enumerate(values)
    ]


@pytest.mark.parametrize(
    ("now_h", "until_h", "better_h"),
    [(0, 5, 3), (0, 2.51, 0.51), (0.99, 2, 0), (1.5, 5, 3), (2, 5, 1), (3, 5, 0), (2, 1, 0)],
)
def test_only_better_time_before_the_deadline_counts(now_h, until_h, better_h):
    grid = {"minimizing": "cost", "points": {"price": hourly(NOON, [5, 9, 2, -1, 2])}}
    hours = Hours.ahead(grid, NOON + 10)
    assert hours.better_s(NOON + 3600 * now_h, NOON + 3600 * until_h) == pytest.approx(3600 * better_h)


@pytest.mark.parametrize(
    ("harvested_j", "measures", "expected"), [(0, "load", True), (0, "supply", False), (1, "grid", False)]
)
def test_a_site_with_a_supply_is_left_to_wait_for_it(harvested_j, measures, expected):
    assert buys_everything({"harvested_j": harvested_j, "sources": [{"measures": measures}]}) is expected


def test_a_large_batch_waits_for_the_best_hours_and_then_takes_all_its_lanes(tmp_path, engine):
    text, hour = site_file("surplus").replace("[site]", '[site]\nminimize = "cost"'), time.time() - 1800
    engine.behave = lambda text: time.sleep(0.02)
    with Site(tmp_path / "site", text) as site:
        site.post("/v1/grid", {"signal": "carbon", "points": hourly(hour, [360] * 48)})
        prices = [0.36] * 5 + [0.1] + [0.5] * 42
        site.post("/v1/grid", {"signal": "price", "currency": "EUR", "points": hourly(hour, prices)})
        with Batches(tmp_path, site.url, engine.url, ["--concurrency", "4"]) as server:
            short = server.waiting(server.submit(requests(40, "short")), "grid")
            assert "cheapest hours" in short.thinkwatt["waiting_detail"]
            assert engine.seen == []

            # At their caps, its lines need 40 × 1,000 s ÷ 4, which the one better hour cannot take.
            # They turn out to be quick, so it soon goes back to waiting.
            long = server.submit(requests(40, "long", model="slow", max_tokens=10_000))
            server.when(long, lambda found: found.request_counts.completed and found.thinkwatt["waiting_for"])
            assert engine.most_running == 4
            assert not any("short" in text for text in engine.texts())

            site.post("/v1/grid", {"signal": "price", "points": hourly(hour, [0.036])})
            energy = server.ended(short).energy
    # 40 × 13.5 J are 0.00015 kWh.
    assert (energy["carbon_g_co2eq"], energy["cost"]) == pytest.approx((0.054, 5.4e-6))
    assert (energy["carbon_basis"], energy["currency"], energy["renewable_share"]) == ("average", "EUR", 0)
