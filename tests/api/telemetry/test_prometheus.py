import time
from textwrap import dedent

import pytest

from tests.api.telemetry.watching import await_failure, await_power, failures, site_with, source
from tests.support.prometheus import Exporter, Prometheus, scraping
from tests.support.redis import Redis
from tests.support.service import Service, eventually

PASSWORD = "s3cret-sunshine"
BCRYPT = "$2b$04$sNYmQ862wzwww6IAo1n/1.2PDfZzI6K2hePOtvAZSXVtN4FdFlxjG"


def test_each_kind_of_answer_is_read_or_counted_as_a_failure(tmp_path):
    started = time.time()

    def page():
        return dedent(f"""
            solar_kw 4.2
            total_wh {1e6 + time.time() - started}
            charge_percent 50
            string_w{{string="east"}} 100
            string_w{{string="west"}} 200
            broken_w NaN
            wild_w +Inf
            frozen_w 5000 {int((started - 60) * 1000)}
        """)

    good = {
        "roof": {"query": "solar_kw # the inverter", "unit": "kW"},
        "strings": {"query": "sum(string_w)"},
        "scalar": {"query": "scalar(solar_kw)"},
        "meter": {"query": "total_wh", "kind": "counter", "unit": "Wh"},
        "interval": {"query": "2 * count(solar_kw)", "kind": "energy", "unit": "Wh"},
        "pack": {"query": "charge_percent", "kind": "battery", "unit": "%", "capacity_j": 1e12},
    }
    bad = {
        "empty": ("no_value", {"query": "no_such_metric"}),
        "nan": ("no_value", {"query": "broken_w"}),
        "infinite": ("bad_value", {"query": "wild_w"}),
        "several": ("bad_value", {"query": "string_w"}),
        "typo": ("denied", {"query": "sum(solar_kw"}),
        "frozen": ("stale", {"query": "frozen_w", "max_age_s": 30}),
        "wrong unit": ("refused", {"query": "solar_kw", "unit": "MW", "rated_power_w": 5000}),
    }
    with Exporter(page) as exporter, Prometheus(tmp_path / "p", scraping(exporter.port)) as prometheus:
        site = site_with(
            good | {name: keys for name, (_, keys) in bad.items()}, url=prometheus.url, interval_s=1
        )
        with Service(tmp_path / "s", site) as service:
            for name, power_w in {"roof": 4200, "strings": 300, "scalar": 4.2, "interval": 7200}.items():
                await_power(service, name, power_w)
            assert eventually(lambda: source(service, "meter")["power_w"]) == pytest.approx(3600, rel=0.5)
            battery_j = service.get("/v1/status")["estimate"]["battery_j"]
            assert battery_j == pytest.approx(5e11, rel=1e-5)
            for name, (reason, _) in bad.items():
                await_failure(service, name, reason, count=3)
                assert source(service, name)["latest_at"] is None
                assert f"source {name!r}" in service.log()
            assert service.log().count("source 'empty'") == 1
            assert "gives 2 series; pick one by label, or sum() them" in service.log()
            assert "unclosed left parenthesis" in service.log()
            assert "internal_error" not in service.log()


def test_outages_give_no_readings_and_polling_resumes_after_them(tmp_path):
    with (
        Exporter(lambda: "solar_w 1000\n") as exporter,
        Prometheus(tmp_path / "p", scraping(exporter.port, interval="250ms")) as prometheus,
    ):
        sources = {"bare": {"query": "solar_w"}, "summed": {"query": "sum(solar_w)"}}
        with Service(tmp_path / "s", site_with(sources, url=prometheus.url, interval_s=1)) as service:
            for name in sources:
                await_power(service, name, 1000)
            before = {name: failures(service, name, "no_value") for name in sources}

            exporter.status, died_at = 500, time.time()
            for name in sources:
                await_failure(service, name, "no_value", before[name] + 2)
                assert source(service, name)["latest_at"] < died_at + 1

            prometheus.stop()
            await_failure(service, "bare", "unreachable")
            exporter.status, exporter.text = 200, lambda: "solar_w 2000\n"
            prometheus.start()
            for name in sources:
                await_power(service, name, 2000)
            assert "source 'bare' gives readings again" in service.log()


def test_two_replicas_fill_in_a_gap_and_count_each_second_once(tmp_path):
    with Redis(tmp_path / "r") as redis:
        prometheus = Prometheus(tmp_path / "p", {})
        site = site_with({"ramp": {"query": "vector(time() % 1e6)"}}, url=prometheus.url, interval_s=1)
        first, second = (Service(tmp_path / name, site, state=redis.url) for name in "ab")
        with first, second:
            for service in (first, second):
                await_failure(service, "ramp", "unreachable")
            began = int(time.time()) - 100
            first.post("/v1/harvest", {"source": "ramp", "at": began, "power_w": began % 10**6})
            with prometheus:
                caught_up = time.time()
                eventually(lambda: second.get("/v1/status")["settled_until"] > caught_up)
            status = first.get("/v1/status")
    # Each second has a power of its own, so one that is missing or doubled would show.
    assert status["harvested_j"] == sum(at % 10**6 for at in range(began, int(status["settled_until"])))


def test_credentials_and_certificates_are_checked_and_never_logged(tmp_path, certificate):
    web = {
        "basic_auth_users": {"site": BCRYPT},
        "tls_server_config": {"cert_file": certificate[0], "key_file": certificate[1]},
    }
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    with (
        Prometheus(tmp_path / "p", {}, web, auth=("site", PASSWORD)) as prometheus,
        Exporter(lambda: f"<html>Sign in, {PASSWORD}</html>") as portal,
    ):
        secured = {"url": prometheus.url, "username": "site", "ca_file": certificate[0]}
        sources = {
            "inline": secured | {"password": PASSWORD},
            "filed": secured | {"password_file": str(tmp_path / "password")},
            "wrong": secured | {"password": f"{PASSWORD}-old"},
            "no file": secured | {"password_file": str(tmp_path / "absent")},
            "untrusted": {"url": prometheus.url, "username": "site", "password": PASSWORD},
            "portal": {"url": f"http://127.0.0.1:{portal.port}/prefix", "token": PASSWORD},
            "two lines": {"url": f"http://127.0.0.1:{portal.port}", "token": f"{PASSWORD}\nmore"},
        }
        with Service(tmp_path / "s", site_with(sources, query="vector(7)")) as service:
            await_power(service, "inline", 7)
            await_power(service, "filed", 7)
            for name in ("wrong", "no file", "two lines"):
                await_failure(service, name, "denied")
            for name in ("untrusted", "portal"):
                await_failure(service, name, "unreachable")
            assert portal.headers[0]["Authorization"] == f"Bearer {PASSWORD}"
            assert "/prefix/api/v1/query_range answered 200" in service.log()
            assert "CERTIFICATE_VERIFY_FAILED" in service.log()
            assert PASSWORD not in service.log() + service.http.get("/metrics").text
