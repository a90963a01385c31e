"""The recipes of docs/telemetry.md, as printed but for their addresses and a faster pace."""

import re
import time

import pytest

from tests.api.telemetry.watching import await_power, failures, site_with, source
from tests.support.mosquitto import Mosquitto
from tests.support.parts import ROOT
from tests.support.prometheus import Exporter, Prometheus, VictoriaMetrics, scraping
from tests.support.service import Service, eventually


def recipe(title, url):
    page = (ROOT / "docs/telemetry.md").read_text("utf-8")
    text = re.search(rf"## Recipe: {title}.*?```toml\n(.*?)```", page, re.DOTALL)[1]
    return re.sub(r'url = ".*"', f'url = "{url}"', text).replace("interval_s = 30", "interval_s = 1")


def test_gpus_add_up_through_prometheus_although_one_drops_out(tmp_path):
    state = {"joules": 0, "gpus": range(3), "pod": "a"}

    def page():
        return "".join(
            f'DCGM_FI_DEV_TOTAL_ENERGY_CONSUMPTION{{gpu="{gpu}",UUID="GPU-{gpu}",pod="{state["pod"]}"}} '
            f"{(9_000_000 * (gpu + 1) + state['joules']) * 1000}\n"
            for gpu in state["gpus"]
        )

    def after(**changes):
        state.update(changes)
        since = time.time() + 0.5
        eventually(lambda: (source(service, "gpus")["latest_at"] or 0) > since)

    with (
        Exporter(page) as exporter,
        Prometheus(tmp_path / "p", scraping(exporter.port, interval="250ms")) as prometheus,
        Service(tmp_path / "s", recipe("GPUs", prometheus.url)) as service,
    ):
        after()
        after(joules=300, gpus=range(2))
        after(joules=600, gpus=range(3), pod="b")
        expected_j = pytest.approx(1.2 * 3 * 600, rel=1e-6)
        eventually(lambda: service.get("/v1/status")["consumed_j"] == expected_j, 90)
        assert service.get("/v1/status")["provenance"]["consumed_j"]["basis"] == "measured"
        assert service.metric("compared_joules", meter="load", basis="measured") == expected_j
        assert failures(service, "gpus", "bad_value") == failures(service, "gpus", "refused") == 0


def test_a_hybrid_inverter_that_must_be_kept_alive_gives_the_whole_balance(tmp_path):
    values = {
        "Dc/Pv/Power": 400,
        "Ac/Consumption/L1/Power": 1300,
        "Ac/Grid/L1/Power": 900,
        "Dc/Battery/Soc": 20,
    }
    asked = []

    def answer(payload):
        asked.append(payload)
        return {f"N/c0619ab12345/system/0/{path}": {"value": value} for path, value in values.items()}

    with (
        Mosquitto(tmp_path / "m") as broker,
        broker.answering("R/c0619ab12345/keepalive", answer),
        Service(tmp_path / "s", recipe("a hybrid", broker.url)) as service,
    ):
        await_power(service, "mains", 900)
        before = eventually(
            lambda: (each := service.get("/v1/status"))["compared"]["grid"]["measured_j"] and each
        )
        later_s = before["settled_until"] + 2
        after = eventually(lambda: (each := service.get("/v1/status"))["settled_until"] >= later_s and each)
    span_s = after["settled_until"] - before["settled_until"]
    powers_w = [(after[name] - before[name]) / span_s for name in ("harvested_j", "consumed_j", "deficit_j")]
    assert powers_w == pytest.approx([400, 1300, 900])
    assert (after["battery_j"], after["provenance"]["deficit_j"]["basis"]) == (
        pytest.approx(7.2e6),
        "measured",
    )
    assert len(asked) > 2
    assert set(asked) == {b""}


def test_victoria_metrics_gives_readings_with_its_defaults(tmp_path):
    sources = {
        "bare": {"query": "solar_w"},
        "summed": {"query": "sum(solar_w)"},
        "slow": {"query": "solar_w", "interval_s": 300},
        "counter": {"query": "gpu_j", "kind": "counter", "unit": "J", "measures": "load"},
    }
    with VictoriaMetrics(tmp_path / "v") as server:
        now = int(time.time())
        samples = {"solar_w": lambda at: 4200} | {
            f'gpu_j{{gpu="{gpu}"}}': lambda at: 300 * at for gpu in "01"
        }
        times = range(now - 700, now + 60)
        server.push(
            f"{name} {value(at - times[0])} {at}000" for name, value in samples.items() for at in times
        )
        with Service(tmp_path / "s", site_with(sources, url=server.url, interval_s=1)) as service:
            for name in ("bare", "summed", "slow"):
                await_power(service, name, 4200)
            eventually(lambda: source(service, "counter")["power_w"] == pytest.approx(600))
            first_at = source(service, "bare")["latest_at"]
            eventually(lambda: source(service, "bare")["latest_at"] > first_at)
            assert failures(service, "bare", "no_value") == 0
