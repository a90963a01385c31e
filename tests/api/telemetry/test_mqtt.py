import time
from datetime import UTC, datetime

import pytest

from tests.api.telemetry.watching import await_failure, await_power, site_with, source
from tests.support.mosquitto import Mosquitto
from tests.support.service import Service, eventually

PASSWORD = "s3cret-sunshine"


def test_messages_become_readings_but_old_and_empty_ones_do_not(tmp_path):
    timed = {"field": "w", "time_field": "t"}
    sources = {
        "bare": {"topic": "bare", "unit": "kW"},
        "nested": {"topic": "nested", "field": "emeters.1.power", "scale": -1},
        "fresh": {"topic": "fresh", **timed},
        "old": {"topic": "old", **timed},
        "zoneless": {"topic": "zoneless", **timed},
        "meter": {"topic": "meter", "kind": "counter", "unit": "kWh", **timed},
    }
    with Mosquitto(tmp_path / "m") as broker:
        now = int(time.time())
        broker.publish("bare", "5", retain=True)
        broker.publish("old", {"w": 5000, "t": now - 1200}, retain=True)
        broker.publish("fresh", {"w": 800, "t": datetime.fromtimestamp(now, UTC).isoformat()}, retain=True)
        with Service(tmp_path / "s", site_with(sources, url=broker.url)) as service:
            for name in sources:
                broker.await_subscribers(name)
            broker.publish("bare", "unavailable")
            broker.publish("zoneless", {"w": 1, "t": "2026-06-01T12:00:00"})
            broker.publish("nested", {"emeters": [{"power": 1}, {"power": -250.5}]})
            broker.publish("meter", {"w": 100.0, "t": (now - 36) * 1000})
            broker.publish("meter", {"w": 100.05, "t": now * 1000})
            await_power(service, "nested", 250.5)
            await_power(service, "fresh", 800)
            assert source(service, "fresh")["latest_at"] == now
            assert eventually(lambda: source(service, "meter")["power_w"]) == pytest.approx(5000)
            for name, reason in [("bare", "stale"), ("bare", "no_value"), ("old", "stale")]:
                await_failure(service, name, reason)
            await_failure(service, "zoneless", "bad_value")
            assert "the time has no zone" in service.log()
            assert [source(service, name)["latest_at"] for name in ("bare", "old")] == [None, None]

            broker.publish("bare", "1.5", retain=True)
            await_power(service, "bare", 1500)


def test_a_restarted_broker_and_an_edited_site_file_are_followed(tmp_path):
    with Mosquitto(tmp_path / "m") as broker:
        sources = {"kept": {"topic": "kept"}, "moved": {"topic": "before"}, "dropped": {"topic": "dropped"}}
        with Service(tmp_path / "s", site_with(sources, url=broker.url)) as service:
            broker.await_subscribers("kept")
            broker.stop()
            await_failure(service, "kept", "unreachable", count=2)
            broker.start()
            for topic in ("kept", "before", "dropped"):
                broker.await_subscribers(topic)
            assert service.log().count("source 'kept'") == 1

            sources = {"kept": {"topic": "kept"}, "moved": {"topic": "after"}, "added": {"topic": "added"}}
            service.site_path.write_text(site_with(sources, url=broker.url))
            broker.await_subscribers("after")
            broker.await_subscribers("added")
            for topic, power_w in {"after": 2, "before": 3, "dropped": 4, "added": 5, "kept": 1}.items():
                broker.publish(topic, str(power_w))
            for name, power_w in {"kept": 1, "moved": 2, "added": 5}.items():
                await_power(service, name, power_w)
            assert {each["name"] for each in service.get("/v1/status")["sources"]} == sources.keys()
            assert service.metric("collection_failures_total", source="kept") >= 2
            assert service.metric("collection_failures_total", source="dropped") is None
            assert service.stop() == 0
            assert "Traceback" not in service.log()


def test_credentials_and_certificates_are_checked_and_never_logged(tmp_path, certificate):
    with Mosquitto(tmp_path / "m", secured=("site", PASSWORD, *certificate)) as broker:
        sources = {
            "right": {"password": PASSWORD, "ca_file": certificate[0]},
            "wrong": {"password": f"{PASSWORD}-old", "ca_file": certificate[0]},
            "untrusted": {"password": PASSWORD},
        }
        site = site_with(sources, url=broker.tls_url, username="site", topic="roof", field="w")
        with Service(tmp_path / "s", site) as service:
            broker.await_subscribers("roof")
            # Larger than one record of TLS.
            broker.publish("roof", {"padding": "x" * 100_000, "w": 42})
            await_power(service, "right", 42)
            await_failure(service, "wrong", "denied")
            await_failure(service, "untrusted", "unreachable")
            assert "Not authorized" in service.log()
            assert "CERTIFICATE_VERIFY_FAILED" in service.log()
            assert PASSWORD not in service.log()
