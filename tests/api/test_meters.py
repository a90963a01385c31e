import pytest

from tests.support.service import Service

SITE = """
[site]
base_load_w = 1000
battery_capacity_j = 1e7
battery_initial_j = 2e6
battery_reserve_j = 2e6
battery_max_discharge_w = 3000
stale_after_s = 120

[[sources]]
name = "roof"

[[sources]]
name = "pdu"
measures = "load"

[[sources]]
name = "mains"
measures = "grid"
"""


def test_the_status_and_the_metrics_say_what_was_measured_and_what_looks_wrong(tmp_path):
    def minutes(first, last, **powers_w):
        readings = [
            {"source": name, "at": 60 * minute, "power_w": power_w}
            for minute in range(first, last + 1)
            for name, power_w in powers_w.items()
        ]
        service.post("/v1/harvest", readings)
        return service.get("/v1/status")

    with Service(tmp_path, SITE, "replay") as service:
        status = minutes(0, 10, roof=-3000, pdu=1300, mains=1250)
        assert status["provenance"]["deficit_j"] == pytest.approx(
            {"basis": "measured", "measured_j": 750_000, "estimated_j": 0}
        )
        assert status["compared"]["load"] == pytest.approx({"measured_j": 780_000, "modelled_j": 600_000})
        assert service.metric("compared_joules", meter="grid", basis="modelled") == pytest.approx(780_000)
        assert service.metric("load_factor") == pytest.approx(1.3, abs=0.01)
        assert [(each["measures"], each["fault"]) for each in status["sources"]] == [
            ("supply", "reversed_sign"),
            ("load", None),
            ("grid", None),
        ]
        assert service.metric("telemetry_fault", source="roof", fault="reversed_sign") == 1

        status = minutes(11, 20, roof=0)
        assert status["provenance"]["consumed_j"] == pytest.approx(
            {"basis": "mixed", "measured_j": 780_000, "estimated_j": 600_000}
        )
        assert service.metric("estimated_joules", total="deficit") == pytest.approx(600_000)

        outlook = service.get("/v1/outlook", horizon_s=60)
        assert outlook["deficit_probability"] > 0.99
        assert outlook["reserve_j"] > 2e6
        assert "battery_limits" in [each["code"] for each in outlook["caveats"]]
