"""Batches on a site that waits for supply."""

import time

import pytest

from tests.batches.parts import Batches, Site, ids, requests, serving_engine, shine, site_file
from tests.support.parts import free_port
from tests.support.service import eventually


@pytest.fixture(scope="module")
def solar_site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site"), site_file("surplus")) as service:
        yield service


@pytest.fixture
def dark(solar_site):
    shine(solar_site, 0)
    return solar_site


def test_a_batch_sent_in_the_dark_waits_through_a_restart_and_runs_when_supply_comes(tmp_path, dark, engine):
    with Batches(tmp_path, dark.url, engine.url, ["--concurrency", "4"]) as server:
        batch = server.waiting(server.submit(requests(50)), "supply")
        assert batch.created_at + 22 * 3600 < batch.thinkwatt["start_by"] < batch.expires_at
        assert "0 W" in batch.thinkwatt["waiting_detail"]
        assert server.metric("batches_waiting", reason="supply") == 1
        server.kill()
        server.start().waiting(batch, "supply")
        eventually(lambda: dark.get("/v1/status")["waiting_tasks"] == 16)
        assert engine.seen == []

        shine(dark, 1e6)
        batch = server.ended(batch)
        assert (batch.status, len(engine.seen)) == ("completed", 50)
        assert batch.energy["renewable_share"] == pytest.approx(1)
        assert server.metric("batches_energy_joules_total", source="renewable") == pytest.approx(50 * 13.5)


def test_without_supply_a_batch_runs_near_the_end_of_its_window_on_bought_energy(tmp_path, dark, engine):
    with Batches(tmp_path, dark.url, engine.url, ["--concurrency", "4"]) as server:
        batch = server.waiting(server.submit(requests(30), window="15m"), "supply")
        assert server.stop() == 0
        assert dark.get("/v1/status")["waiting_tasks"] == 0
        server.age(left_s=92)
        batch = server.start().ended(batch)
        assert (batch.status, batch.energy["renewable_share"]) == ("completed", 0)


def test_an_engine_that_stays_away_is_tried_until_the_window_ends_and_answers_are_kept(
    tmp_path, site, engine
):
    engine.behave = lambda text: None if text in ("r0", "r1") else (503, b"{}")
    with Batches(tmp_path, site.url, engine.url) as server:
        batch = server.waiting(server.submit(requests(5)), "engine")
        assert "HTTP 503" in batch.thinkwatt["waiting_detail"]
        server.stop()
        server.age(left_s=2)
        batch = server.start().ended(batch)

        assert (batch.status, ids(server.lines(batch.output_file_id))) == ("expired", ["r0", "r1"])
        errors = server.lines(batch.error_file_id)
        assert [(each["custom_id"], each["error"]["code"]) for each in errors] == [
            (name, "batch_expired") for name in ("r2", "r3", "r4")
        ]


def test_a_batch_waits_for_an_engine_that_is_not_yet_listening(tmp_path, site):
    port = free_port()
    with Batches(tmp_path, site.url, f"http://127.0.0.1:{port}/v1/") as server:
        batch = server.waiting(server.submit(requests(3)), "engine")
        with serving_engine(port):
            assert server.ended(batch).request_counts.completed == 3


def test_on_limited_supply_a_later_batch_gets_its_turn(tmp_path, dark, engine):
    with Batches(tmp_path, dark.url, engine.url, ["--concurrency", "2"]) as server:
        large = server.waiting(server.submit(requests(5000, "large")), "supply")
        small = server.waiting(server.submit(requests(4, "small"), window="48h"), "supply")
        shine(dark, 1000)
        assert server.ended(small).status == "completed"
        assert max(number for number, text in enumerate(engine.texts()) if "small" in text) < 30
        server.when(large, lambda batch: batch.request_counts.completed > 30)
        server.sdk.batches.cancel(large.id)
        server.ended(large)


def test_lines_go_to_their_servers_and_leave_room_for_urgent_tasks(tmp_path, engine):
    with serving_engine() as second:
        servers = "".join(
            f'[[servers]]\nname = "s{number}"\nmodel = "small"\nmax_concurrent = 8\n'
            f'busy_w = 100\nidle_w = 10\nurl = "{url}"\n'
            for number, url in enumerate([engine.url, f"{second.url}/v1"])
        )
        engine.behave = second.behave = lambda text: time.sleep(0.1)
        with (
            Site(tmp_path / "site", site_file("surplus", servers)) as site,
            Batches(tmp_path, site.url) as server,
        ):
            shine(site, 1e6)
            (error,) = server.run(requests(1, model="slow")).errors.data
            assert error.code == "no_engine"

            batch = server.submit(requests(200))
            eventually(lambda: len(second.seen) > 8)
            for _ in range(10):
                urgent = site.post("/v1/dispatch", {"model": "small", "max_tokens": 20, "deadline_s": 5})
                assert urgent["state"] == "released"
                site.post(f"/v1/tasks/{urgent['id']}/settle", {"tokens": 5})
            assert server.ended(batch).request_counts.completed == 200
            assert max(engine.most_running, second.most_running) <= 8
            for name, each in (("s0", engine), ("s1", second)):
                path, _, headers = each.seen[-1]
                task = site.get(f"/v1/tasks/{headers['thinkwatt-task-id']}")
                assert (path, task["server"]) == ("/v1/chat/completions", name)


def test_lines_that_wait_for_a_slot_still_account_for_their_servers_power(tmp_path, engine):
    server = '[[servers]]\nname = "s"\nmodel = "small"\nmax_concurrent = 16\nbusy_w = 4000\nidle_w = 10\n'
    engine.behave = lambda text: time.sleep(0.1)
    with (
        Site(tmp_path / "site", site_file("surplus", server)) as site,
        Batches(tmp_path, site.url, engine.url, ["--concurrency", "1"]) as batches,
    ):
        batch = batches.waiting(batches.submit(requests(4, max_tokens=50_000)), "supply")
        began = time.monotonic()
        shine(site, 1e6)
        batch = batches.ended(batch)
        ended = time.monotonic()

        # All four were released together, and ran one after another. The site's own shares add up to 52 %.
        results = batches.lines(batch.output_file_id)
        ran_s = sum(each["response"]["body"]["energy"]["duration_seconds"] for each in results)
        assert 0.75 * ran_s < (batch.energy["energy_joules"] - 4 * 13.5) / 4000 < ended - began
