"""The store fails under load, and comes back."""

import resource
import time

import pytest

from tests.faults.load import Load, ready
from tests.support.redis import Redis
from tests.support.service import Service, eventually, task


def fill_disk(process, full=True):
    """Every write past a file's first 12,000 bytes then fails, and one across that point is torn."""
    _, hard = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (12_000 if full else hard, hard))


def check_outage(service, load, reason):
    eventually(lambda: reason in service.http.get("/readyz").text, 60, f"/readyz to say {reason}")
    assert service.http.get("/readyz").status_code == 503
    waits_s = []
    for _ in range(5):
        started = time.monotonic()
        refused = service.http.post("/v1/dispatch", json=task(id="refused"))
        waits_s.append(time.monotonic() - started)
        assert (refused.status_code, refused.json()["code"]) == (503, "unavailable")
        assert refused.headers["Retry-After"] == "1"
    # Waiting for the store's time-out would take 2 s each time.
    assert min(waits_s) < 1.0
    assert service.post("/v1/quote", task())["model"] == "paper-1b"
    assert service.metric("ready") == 0
    assert service.http.get("/healthz").is_success
    assert service.get("/v1/tasks/" + next(iter(load.tasks.copy())))["model"]


def check_recovery(service, load):
    eventually(lambda: ready(service), 60, "readiness")
    load.progress()
    assert service.process.poll() is None


def test_a_full_disk_under_sqlite(tmp_path):
    with Service(tmp_path) as service, Load(service) as load:
        for _ in range(2):
            fill_disk(service.process)
            check_outage(service, load, "cannot be stored")
            fill_disk(service.process, full=False)
            check_recovery(service, load)
    load.audit(service.state)


def test_redis_frozen_then_full_then_killed_and_restarted(tmp_path):
    with (
        Redis(tmp_path / "redis", password="s3cret-of-redis") as redis,
        Service(tmp_path, state=redis.url) as service,
    ):
        with Load(service) as load:
            redis.freeze()
            check_outage(service, load, "did not answer")
            redis.thaw()
            check_recovery(service, load)

            redis.call("CONFIG", "SET", "maxmemory", 1)
            check_outage(service, load, "maxmemory")
            redis.call("CONFIG", "SET", "maxmemory", 0)
            check_recovery(service, load)

            fill_disk(redis.process)
            check_outage(service, load, "AOF")
            fill_disk(redis.process, full=False)
            check_recovery(service, load)

            redis.kill()
            check_outage(service, load, "cannot be reached")
            redis.start()
            check_recovery(service, load)
        load.audit(redis.url)
    assert "s3cret" not in service.log() + "".join(load.refusals)
    assert "Traceback" not in service.log()


def test_a_redis_that_comes_back_empty_is_restored_by_its_replicas(tmp_path, redis):
    with Service(tmp_path / "a", state=redis.url) as a, Service(tmp_path / "b", state=redis.url) as b:
        with Load(a, b) as load:
            redis.wipe()
            check_outage(a, load, "cannot be reached")
            redis.start()
            check_recovery(a, load)
            check_recovery(b, load)
        load.audit(redis.url)
        assert min(a.metric("store_losses_total"), b.metric("store_losses_total")) >= 1
        assert a.metric("deficit_joules_total") == pytest.approx(b.metric("deficit_joules_total"), rel=1e-9)
        assert "Redis has lost data" in a.log() + b.log()
