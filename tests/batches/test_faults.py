"""Kills, outages of the dispatcher, and a disk that takes no more."""

import random
import resource
import shutil
import socket
import time
from collections import Counter

import openai
import pytest

from tests.batches.parts import Batches, Site, ids, jsonl, request, requests, shine, site_file
from tests.support.service import eventually


def nothing_open(site):
    status = site.get("/v1/status")
    return status["waiting_tasks"] == status["unsettled_tasks"] == 0


def test_after_kills_of_either_process_each_line_has_one_result(tmp_path, engine):
    chance, lines, concurrency = random.Random(13), requests(400), 4
    engine.behave = lambda text: time.sleep(0.01)
    with (
        Site(tmp_path / "site", site_file()) as site,
        Batches(tmp_path, site.url, engine.url, ["--concurrency", str(concurrency)]) as server,
    ):
        batch, may_repeat = server.submit(lines), Counter()
        server.kill()
        server.start()
        for victim in (server, site, server, server, site, server):
            goal = len(engine.seen) + chance.randrange(10, 40)
            eventually(lambda goal=goal: len(engine.seen) >= goal)
            time.sleep(chance.uniform(0, 0.02))
            victim.kill()
            if victim is server:
                eventually(lambda: not engine.running)
                before = len(engine.seen)
                may_repeat[before] = concurrency
            victim.start()
        batch = server.ended(batch)

        assert (batch.status, batch.error_file_id) == ("completed", None)
        results = server.lines(batch.output_file_id)
        assert [each["response"]["body"]["choices"][0]["message"]["content"] for each in results] == ids(
            lines
        )
        assert ids(results) == ids(lines)
        # A run that was repeated is charged to the first kill of the batch server after it.
        texts = engine.texts()
        last_run = {text: number for number, text in enumerate(texts)}
        lost = [number for number, text in enumerate(texts) if last_run[text] != number]
        assert Counter(min(kill for kill in may_repeat if kill > number) for number in lost) <= may_repeat
        eventually(lambda: nothing_open(site))
        assert site.metric("finished_tasks_total", state="settled") == 400
        assert batch.energy["energy_joules"] == pytest.approx(400 * 13.5)


def test_without_the_dispatcher_work_ends_in_its_window_and_is_booked_later(tmp_path, engine, aliases):
    engine.behave = lambda text: time.sleep(0.02)
    lines = [*requests(30), request("routed", model="careful", max_tokens=None)]
    with (
        Site(tmp_path / "site", site_file("surplus")) as site,
        Batches(tmp_path, site.url, engine.url, ["--concurrency", "3", "--aliases", aliases]) as server,
    ):
        batch = server.waiting(server.submit(lines, window="15m"), "supply")
        site.kill()
        batch = server.waiting(batch, "dispatcher")
        assert batch.thinkwatt["start_by"] <= time.time() + 90
        assert (server.http.get("/readyz").status_code, engine.seen) == (200, [])
        server.kill()
        server.age(left_s=80)
        batch = server.start().ended(batch)

        assert (batch.status, batch.request_counts.completed, engine.most_running) == ("completed", 31, 3)
        results = server.lines(batch.output_file_id)
        first, routed = results[0]["response"]["body"], results[-1]["response"]["body"]
        assert (first["energy"]["energy_joules"], first["energy"]["attribution_method"]) == (13.5, "catalog")
        assert routed["thinkwatt"] == {"model": "slow", "token_budget": None, "misses": ["fallback"]}
        assert [body["max_tokens"] for _, body, _ in engine.seen if body["model"] == "slow"] == [33]

        site.start()
        eventually(lambda: site.metric("finished_tasks_total", state="settled") == 31 and nothing_open(site))
        assert server.lines(batch.output_file_id) == results

        # A site that comes back without its state is given the waiting lines again.
        batch = server.waiting(server.submit(requests(5)), "supply")
        site.kill()
        shutil.rmtree(site.state)
        shine(site.start(), 1e6)
        assert server.ended(batch).request_counts.completed == 5


def test_a_dispatcher_that_answers_but_takes_no_task_counts_as_down(tmp_path, engine):
    keys = '[keys]\ngateway = ["a-gateway-key"]\nread = ["a-read-key"]'
    with (
        Site(tmp_path / "site", site_file(more=keys)) as site,
        Batches(tmp_path, site.url, engine.url, env={"THINKWATT_API_KEY": "a-read-key"}) as server,
    ):
        batch = server.waiting(server.submit(requests(100), window="15m"), "dispatcher")
        server.kill()
        server.age(left_s=80)
        assert server.start().ended(batch).request_counts.completed == 100
        assert "this needs a gateway key" in server.log()


def test_a_dispatcher_that_hangs_does_not_hold_up_the_start(tmp_path, engine):
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        Batches(tmp_path, f"http://127.0.0.1:{silent.getsockname()[1]}", engine.url) as server,
    ):
        assert "it gave no answer in 2 s" in server.log()
        batch = server.when(server.submit(requests(1)), lambda found: found.status != "validating")
        assert (batch.status, batch.thinkwatt["waiting_for"]) == ("in_progress", "dispatcher")


def test_a_full_disk_pauses_the_work_and_loses_none(tmp_path, site, engine):
    engine.behave = lambda text: time.sleep(0.01)
    with Batches(tmp_path, site.url, engine.url, ["--concurrency", "4"]) as server:
        batch = server.submit(requests(200))
        eventually(lambda: len(engine.seen) > 20)
        limits = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (4096, limits[1]))

        assert server.waiting(batch, "disk").request_counts.completed < 200
        assert server.http.get("/readyz").status_code == 503
        for content in (b"{}", jsonl(requests(100))):
            with pytest.raises(openai.APIStatusError) as refusal:
                server.sdk.files.create(file=content, purpose="batch")
            assert refusal.value.status_code == 507

        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)
        batch = server.ended(batch)
        assert ids(server.lines(batch.output_file_id)) == ids(requests(200))
        assert len(engine.seen) == 200
        assert server.http.get("/readyz").status_code == 200
        assert len(list(server.sdk.files.list(purpose="batch"))) == 1
