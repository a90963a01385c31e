"""Two processes on one Redis."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.faults.load import Load, ready
from tests.support.service import Service, eventually, task

OLD, NEW = "[site]\nbase_load_w = 1\n", "[site]\nbase_load_w = 2\n"


def test_a_long_poll_wakes_for_what_another_replica_does(tmp_path, redis):
    """On the replay clock nothing ticks, so only following the log can wake the poll."""
    with (
        Service(tmp_path / "a", clock="replay", state=redis.url) as a,
        Service(tmp_path / "b", clock="replay", state=redis.url) as b,
        ThreadPoolExecutor() as pool,
    ):
        for task_id in ("cancelled", "released"):
            body = task(id=task_id, defer=True, deadline_s=600, at=0)
            assert a.post("/v1/dispatch", body)["state"] == "waiting"
        cancelled = pool.submit(b.get, "/v1/tasks/cancelled", wait_s=300)
        released = pool.submit(b.get, "/v1/tasks/released", wait_s=300)
        feed = pool.submit(b.get, "/v1/releases", wait_s=300)
        eventually(lambda: b.metric("long_polls") == 3)
        assert a.http.delete("/v1/tasks/cancelled").is_success
        assert cancelled.result(30)["state"] == "cancelled"
        assert not released.done()
        a.post("/v1/harvest", {"source": "roof", "at": 595, "power_w": 0})
        assert released.result(30)["state"] == "released"
        assert [each["id"] for each in feed.result(30)["releases"]] == ["released"]
        assert b.post("/v1/tasks/released/settle", {"tokens": 100})["state"] == "settled"
        assert a.get("/v1/tasks/released")["state"] == "settled"
        assert a.metric("releases_total") == b.metric("releases_total") == 1


def test_a_new_site_file_rolls_across_replicas_and_dies_with_its_last_holder(tmp_path, redis):
    with (
        Service(tmp_path / "a", OLD, state=redis.url) as a,
        Service(tmp_path / "b", OLD, state=redis.url) as b,
    ):
        with Load(a, b, workers=2) as load:
            assert ready(a)
            assert ready(b)
            a.site_path.write_text(NEW)
            eventually(lambda: "site file" in b.http.get("/readyz").text and "differs" in b.log())
            assert (ready(a), ready(b)) == (True, False)
            assert (a.metric("site_file_differs"), b.metric("site_file_differs")) == (0, 1)
            load.progress()
            b.site_path.write_text(NEW)
            eventually(lambda: ready(a) and ready(b))

            a.site_path.write_text(OLD)
            eventually(lambda: not ready(b))
        a.kill()
        eventually(lambda: ready(b), 60)
        assert load.audit(redis.url).settings.ledger.base_load_w == pytest.approx(2.0)
