import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.service import Service, task

LATER = task(deadline_s=7200, defer=True)
BATTERY = "[site]\nbattery_capacity_j = 1000"


@pytest.fixture
def service(tmp_path):
    with Service(tmp_path, BATTERY, "replay") as service:
        service.post("/v1/harvest", {"source": "roof", "at": 0, "power_w": 0})
        yield service


def sunrise(service):
    service.post("/v1/harvest", [{"source": "roof", "at": at, "power_w": 50_000} for at in (60, 120)])


def test_a_long_poll_hears_of_a_release_or_a_cancellation(service):
    for name in ("released", "cancelled"):
        first = service.post("/v1/dispatch", LATER | {"id": name})
        assert (first["state"], first["started_at"]) == ("waiting", None)
    assert service.get("/v1/tasks/released", wait_s=0.05)["state"] == "waiting"
    with ThreadPoolExecutor() as pool:
        polls = [
            pool.submit(service.get, f"/v1/tasks/{name}", wait_s=300) for name in ("released", "cancelled")
        ]
        time.sleep(0.3)
        service.http.delete("/v1/tasks/cancelled")
        assert polls[1].result(30)["state"] == "cancelled"
        sunrise(service)
        assert 60 <= polls[0].result(30)["started_at"] <= 120
    assert service.post("/v1/dispatch", LATER | {"id": "cancelled"}) == first
    assert service.metric("releases_total", reason="policy") == service.metric("wait_seconds_count") == 1


def test_waiting_tasks_and_the_feed_survive_a_kill(service):
    service.post("/v1/dispatch/batch", {"tasks": [LATER | {"id": f"t{n}"} for n in range(25)]})
    service.kill()
    service.start()
    assert (service.metric("waiting_tasks"), service.get("/v1/releases")) == (
        25,
        {"releases": [], "cursor": 0},
    )
    with ThreadPoolExecutor() as pool:
        poll = pool.submit(service.get, "/v1/releases", wait_s=300, limit=10)
        sunrise(service)
        page = poll.result(30)
    service.kill()
    service.start()
    rest = service.get("/v1/releases", after=page["cursor"])
    assert sorted(each["id"] for each in page["releases"] + rest["releases"]) == sorted(
        f"t{n}" for n in range(25)
    )
    assert service.get("/v1/releases", after=rest["cursor"]) == {"releases": [], "cursor": 25}
    assert service.http.get("/v1/releases?after=26").status_code == 422


def test_on_the_wall_clock_a_task_is_released_at_its_start_by(paper_service):
    waiting = paper_service.post("/v1/dispatch", task(deadline_s=12, defer=True))
    assert (waiting["state"], waiting["start_by"] - waiting["arrived_at"]) == ("waiting", pytest.approx(1.1))
    started = paper_service.get(f"/v1/tasks/{waiting['id']}", wait_s=30)
    assert (started["started_at"], started["release_reason"]) == (waiting["start_by"], "deadline")
