import numpy as np
import pytest

from tests.support.service import Service, task
from thinkwatt.energy.deficit import BrownianBattery

START = 1_767_225_600
SITE = """
[site]
base_load_w = 500
battery_initial_j = 2e5
outlook_horizon_s = 600
outlook_risk = 0.2
stale_after_s = 120
"""


def feed(service, energy_j):
    readings = [
        {"source": "roof", "at": START + 10 * (step + 1), "energy_j": each, "interval_s": 10}
        for step, each in enumerate(energy_j)
    ]
    assert service.post("/v1/harvest", readings)["refused"] == 0


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """A day with a drift of -20 W and a variance of 1e5 J²/s."""
    with Service(tmp_path_factory.mktemp("outlook"), SITE, clock="replay") as service:
        feed(service, np.random.default_rng(0).normal(4800, 1000, 8640).tolist())
        yield service


def test_the_outlook_is_near_the_closed_form_of_the_true_supply(noisy):
    outlook = noisy.get("/v1/outlook", horizon_s=900, risk=0.01)
    truth = BrownianBattery(-20.0, 1e5, noisy.get("/v1/status")["estimate"]["battery_j"])
    assert (outlook["horizon_s"], outlook["risk"], outlook["battery_j"]) == (900, 0.01, truth.battery_j)
    assert outlook["expected_deficit_j"] == pytest.approx(truth.mean_j(900), rel=0.1)
    assert outlook["deficit_probability"] == pytest.approx(truth.chance_of_deficit(900), rel=0.1)
    assert outlook["reserve_j"] == pytest.approx(truth.reserve_j(0.01, 900), rel=0.1)
    expected = {str(each): truth.quantile_j(each, 900) for each in (0.5, 0.9, 0.99)}
    assert outlook["deficit_bounds_j"] == pytest.approx(expected, rel=0.1)
    assert (outlook["method"], outlook["caveats"]) == ("closed_form", [])


def test_metrics_give_the_outlook_at_the_sites_settings(noisy):
    outlook = noisy.get("/v1/outlook")
    assert outlook == noisy.get("/v1/outlook", horizon_s=600, risk=0.2)
    for name, field in {
        "horizon_seconds": "horizon_s",
        "deficit_joules": "expected_deficit_j",
        "deficit_probability": "deficit_probability",
        "reserve_joules": "reserve_j",
    }.items():
        assert noisy.metric(f"outlook_{name}") == outlook[field]
    for confidence, bound_j in outlook["deficit_bounds_j"].items():
        assert noisy.metric("outlook_deficit_bound_joules", confidence=confidence) == bound_j
    assert noisy.metric("outlook_caveat") == 0
    assert noisy.metric("outlook_method", method="closed_form") == noisy.metric("outlook_method") == 1


@pytest.mark.parametrize(
    "query",
    ["horizon_s=0", "horizon_s=nan", "horizon_s=1e9", "horizon_s=1h", "risk=0", "risk=0.95", "horizon=60"],
)
def test_a_bad_query_is_refused_by_name(noisy, query):
    response = noisy.http.get(f"/v1/outlook?{query}")
    assert (response.status_code, response.json()["code"]) == (422, "invalid_request")
    assert response.json()["detail"].startswith(query.partition("=")[0] + ":")


def test_a_site_goes_from_no_data_to_an_outlook_to_stale(tmp_path):
    with Service(tmp_path, SITE, clock="replay") as service:
        empty = service.get("/v1/outlook")
        figures = [empty[name] for name in ("expected_deficit_j", "deficit_probability", "reserve_j")]
        assert [*figures, *empty["deficit_bounds_j"].values()] == [None] * 6
        assert empty["method"] is None
        assert [each["code"] for each in empty["caveats"]] == ["too_little_data"]
        assert service.metric("outlook_deficit_joules") is None
        assert service.metric("outlook_caveat", caveat="too_little_data") == 1

        # 200 W short for 600 s leaves 80 kJ, and the next 600 s need 120 kJ.
        feed(service, [3000] * 60)
        steady = service.get("/v1/outlook")
        assert (steady["expected_deficit_j"], steady["reserve_j"]) == pytest.approx((40_000, 120_000))
        assert steady["caveats"] == []

        service.post("/v1/dispatch", task(at=START + 800))
        (caveat,) = service.get("/v1/outlook")["caveats"]
        assert caveat["code"] == "stale_telemetry"
        assert "roof" in caveat["detail"]
        assert service.metric("outlook_caveat", caveat="stale_telemetry") == 1


def test_a_solar_site_learns_its_night_and_adds_the_waiting_work(tmp_path):
    site = "[site]\nbase_load_w = 500\nslot_s = 60\npue = 2\nbattery_capacity_j = 0\n"

    def sun(service, hours):
        readings = [
            {"source": "roof", "at": START + 3600 * (hour + 1), "interval_s": 3600}
            | {"energy_j": 1e7 if 6 <= hour % 24 < 18 else 0}
            for hour in hours
        ]
        assert service.post("/v1/harvest", readings)["refused"] == 0
        return service.get("/v1/outlook", horizon_s=6 * 3600)

    with Service(tmp_path, site, clock="replay") as service:
        assert sun(service, range(78))["method"] == "closed_form"
        dawn = sun(service, range(78, 102))
        assert (dawn["method"], dawn["observed_s"], dawn["caveats"]) == ("own_days", 4 * 86_400, [])
        assert (dawn["deficit_bounds_j"]["0.99"], dawn["reserve_j"]) == pytest.approx((0, 0), abs=1)

        night_j = 1000 * 6 * 3600
        dark = sun(service, range(102, 115))
        assert (dark["expected_deficit_j"], dark["reserve_j"]) == pytest.approx((night_j, night_j))

        # More tasks than the outlook samples, of which half fall due after the horizon.
        for deadline_s in (3 * 3600, 40 * 3600):
            tasks = [task(at=START + 115 * 3600, deadline_s=deadline_s, defer=True)] * 200
            service.post("/v1/dispatch/batch", {"tasks": tasks})
        assert service.metric("waiting_tasks") == 400
        added_j = service.get("/v1/outlook", horizon_s=6 * 3600)["expected_deficit_j"] - night_j
        assert added_j == pytest.approx(2 * service.metric("waiting_joules") / 2, rel=0.02)
