import time

import pytest

from tests.api.signals.stand_in import StandIn
from tests.support.core import T0, round_site
from tests.support.service import Service, eventually

HOUR = 3600
QUIZ = {"task_class": "quiz", "tolerance": 0.2, "deadline_s": 4 * HOUR}


def hourly(*values):
    return [{"start": T0 + n * HOUR, "end": T0 + (n + 1) * HOUR, "value": v} for n, v in enumerate(values)]


def test_a_posted_signal_times_a_task_and_prices_it_and_outlives_a_crash(tmp_path):
    with Service(tmp_path, round_site('minimize = "carbon"\nslot_s = 10'), clock="replay") as service:
        grid = service.get("/v1/status")["grid"]
        assert (grid["minimizing"], grid["signals"]["carbon"]["state"]) == ("energy", "missing")
        service.post(
            "/v1/grid", {"signal": "carbon", "basis": "marginal", "points": hourly(900, 360, 900, 900)}
        )
        service.post("/v1/grid", {"signal": "price", "currency": "EUR", "points": hourly(1, -0.36, 1, 1)})
        for change, words in [
            ({"points": hourly(-1)}, "cannot be negative"),
            ({"points": [{"start": T0, "end": T0, "value": 1}]}, "points[0]: end must be"),
            ({"points": [{"start": "2026-06-01T12:00", "end": T0, "value": 1}]}, "has no zone"),
            ({"currency": "EUR"}, "currency with price"),
        ]:
            answer = service.http.post("/v1/grid", json={"signal": "carbon", "points": hourly(1)} | change)
            assert (answer.status_code, words in answer.json()["detail"]) == (422, True)
        service.post("/v1/dispatch", QUIZ | {"id": "a", "defer": True, "at": T0})
        service.kill()
        service.start()
        settled = service.post("/v1/tasks/a/settle", {"tokens": 1000, "at": T0 + 3 * HOUR})
        assert HOUR <= settled["started_at"] - T0 < 2 * HOUR
        expected = {"carbon_g": 0.01, "carbon_basis": "marginal", "cost": -1e-5, "currency": "EUR"}
        for shown in (settled["settlement"], service.get("/v1/status")["grid"], service.get("/v1/grid")):
            assert {name: shown[name] for name in expected} == pytest.approx(expected)
        assert service.get("/v1/grid")["points"]["carbon"] == hourly(900, 360, 900, 900)
        assert service.metric("carbon_grams", basis="marginal") == pytest.approx(0.01)
        assert service.metric("cost", currency="EUR") == pytest.approx(-1e-5)
        service.post("/v1/dispatch", QUIZ | {"at": T0 + 25 * HOUR})
        assert service.metric("signal_state", signal="carbon", state="stale") == 1


def test_the_service_follows_a_tariff_and_a_preset_and_waits_out_a_rate_limit(tmp_path):
    times = []

    def answer(*_):
        times.append(time.monotonic())
        rows = [{"datetime": int(time.time()) - 60, "carbonIntensity": 210}]
        return {"forecast": rows} if len(times) > 1 else (429, {"Retry-After": "2"})

    with StandIn(answer) as it:
        site = f"""
            [[signals]]
            preset = "electricity-maps"
            url = "{it.url}"
            region = "DE"
            token = "hunter2"
            interval_s = 1

            [[signals]]
            signal = "price"
            timezone = "Asia/Kolkata"
            tariff = [{{value = 0.3}}]
        """
        with Service(tmp_path, site) as service:
            eventually(lambda: service.metric("carbon_grams_per_kwh", basis="average") == 210)
            assert service.metric("price_per_kwh") == 0.3
            assert service.metric("collection_failures_total", source="grid:carbon") == 1
            assert "answered 429" in service.log()
            assert "hunter2" not in service.log()
    assert times[1] - times[0] >= 2
