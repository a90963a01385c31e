"""A real Prometheus scrapes two replicas of a site, while compose's load generator replays a workload."""

import re
import subprocess
import sys
import time
from math import isfinite

import pytest

from tests.batches.parts import Batches
from tests.deploy.files import DASHBOARD, DEPLOY, QUERIES, RULES, documented, metrics_in, read_yaml
from tests.support.parts import ROOT, program
from tests.support.prometheus import Prometheus, scraping
from tests.support.redis import Redis
from tests.support.servers import pinned_body
from tests.support.service import Service, eventually, task

# The base load outruns the roof, so that the deficit grows.
SITE = """
[site]
battery_capacity_j = 1e6
base_load_w = 50000
start_margin_s = 0

[[models]]
name = "paper-1b"
parameters = 1e9
layers = 48
attention_dim = 2048

[[models]]
name = "paper-10b"
parameters = 1e10
layers = 48
attention_dim = 2048

[[models]]
name = "m"
seconds_per_token = 0.01
joules_per_token = 0.1

[[servers]]
name = "gpu-1"
model = "m"
max_concurrent = 8
busy_w = 400
idle_w = 100

[[sources]]
name = "roof"
url = "{url}"
query = "vector(1000)"
kind = "power"
unit = "W"
interval_s = 1

[[sources]]
name = "pack"
url = "{url}"
query = "no_such_metric"
kind = "battery"
unit = "J"
interval_s = 1
"""
HISTORY_S = 1200


def test_every_panel_has_data_and_two_replicas_count_once(tmp_path):
    with Redis(tmp_path / "redis") as redis:
        first, second = (Service(tmp_path / name, "", state=redis.url) for name in "ab")
        batches = Batches(tmp_path / "batches", first.url)
        config = scraping(first.port, second.port, job="thinkwatt")
        config["scrape_configs"] += scraping(batches.port, job="thinkwatt-batches")["scrape_configs"]
        prometheus = Prometheus(tmp_path / "p", config)
        for service in (first, second):
            service.site_path.write_text(SITE.format(url=prometheus.url))
        with first, second, batches:
            _give_history(first)
            with prometheus:
                eventually(lambda: prometheus.query("sum(up) == 3"), what="every process to be scraped")
                _work(first, second)
                done = time.time()
                # Once the replay's own source is silent, the ledger waits for it and the totals stand still.
                eventually(lambda: prometheus.query(f"count(timestamp(thinkwatt_ready) > {done + 4}) == 2"))
                at, status = time.time() - 1, first.get("/v1/status")
                _check_the_metrics(first.http.get("/metrics").text, batches.http.get("/metrics").text)
                _check_every_query_has_data(prometheus, at)
                _check_one_replica_tells_the_same(prometheus, at, f"127.0.0.1:{second.port}")
                ((_, shown_j),) = prometheus.query(_filled(QUERIES["Running deficit / so far"]), at)
                assert shown_j == pytest.approx(status["deficit_j"], rel=0.01)


def _give_history(service):
    now = int(time.time())
    readings = [{"source": "roof", "at": at, "power_w": 1000} for at in range(now - HISTORY_S, now + 1, 60)]
    service.post("/v1/harvest", [*readings, {"source": "pack", "at": now - HISTORY_S, "battery_j": 0}])
    points = [{"start": now - 3600, "end": now + 3600, "value": 100}]
    service.post("/v1/grid", {"signal": "carbon", "points": points})
    service.post("/v1/grid", {"signal": "price", "currency": "EUR", "points": points})


def _work(first, second):
    """The replay neither grades tasks nor has any refused, so some of those are added."""
    for service in (first, second) * 2:
        decision = service.post("/v1/dispatch", task())
        service.post(f"/v1/tasks/{decision['id']}/settle", {"tokens": 1000, "correct": True})
        assert service.http.post("/v1/dispatch", json=task(deadline_s=0.01)).status_code == 422
    # It runs past the end of the test, so that both replicas are scraped with it.
    first.post("/v1/dispatch", pinned_body(3000, max_tokens=100_000))
    waiting = first.post("/v1/dispatch", task(defer=True, deadline_s=15))
    assert waiting["state"] == "waiting"
    command = read_yaml(ROOT / "docker-compose.yml")["services"]["load"]["command"]
    command = [each.replace("/etc/thinkwatt", str(DEPLOY)) for each in command]
    options = ["--url", second.url, "--horizon", "3s", "--rate", "5"]
    done = subprocess.run([sys.executable, "-m", "thinkwatt", *command, *options], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert second.get(f"/v1/tasks/{waiting['id']}", wait_s=20)["state"] == "released"


def _filled(expression):
    for variable, value in {"$site": "default", "$__rate_interval": "5m", "$__range": "1h"}.items():
        expression = expression.replace(variable, value)
    return expression


def _check_the_metrics(page, batches_page):
    lint = subprocess.run(
        [program("promtool"), "check", "metrics"], input=page + batches_page, capture_output=True, text=True
    )
    assert lint.returncode == 0, lint.stdout + lint.stderr
    exported = set(re.findall(r"^# TYPE (thinkwatt_\w+)", page, re.MULTILINE))
    assert exported == documented("Site-wide metrics") | documented("Metrics of one process")
    assert metrics_in(" ".join(RULES.values())) <= exported | metrics_in(batches_page)


def _check_every_query_has_data(prometheus, at):
    for name, expression in QUERIES.items():
        series = prometheus.query(_filled(expression), at)
        assert series, name
        assert all(isfinite(value) for _, value in series), name
        # A task given by theta has no class.
        legend = set(re.findall(r"\{\{(\w+)\}\}", name)) - {"task_class"}
        assert all(legend <= labels.keys() for labels, _ in series), name
    metric, label = re.fullmatch(
        r"label_values\((\w+), (\w+)\)", DASHBOARD["templating"]["list"][1]["query"]
    ).groups()
    assert {labels[label] for labels, _ in prometheus.query(metric, at)} == {"default"}


def _check_one_replica_tells_the_same(prometheus, at, instance):
    """The replicas are scraped at different moments, so rates agree only roughly. A sum would be double."""
    ticking = {"thinkwatt_ledger_lag_seconds", "thinkwatt_telemetry_age_seconds"}
    steady = documented("Site-wide metrics") - ticking
    for name, expression in QUERIES.items():
        if metrics_in(expression) <= steady:
            alone = expression.replace('site="$site"', f'site="$site", instance="{instance}"')
            both, one = (
                {str(labels): value for labels, value in prometheus.query(_filled(each), at)}
                for each in (expression, alone)
            )
            assert both == pytest.approx(one, rel=0.4, abs=0.01), name
