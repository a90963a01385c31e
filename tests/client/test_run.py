import asyncio
import threading
import time
from uuid import uuid4

import httpx
import pytest

from tests.client.parts import ONE_AT_A_TIME, decision_json, frozen
from tests.support.service import Service, eventually, task
from thinkwatt_client import AsyncClient, Client, TaskFinished, Unreachable

URL = "http://127.0.0.1:1"


@pytest.fixture
def site(connect, narrow):
    return connect(narrow.url, timeout_s=30)


@pytest.fixture
def other(narrow):
    with Client(narrow.url, timeout_s=30) as client:
        yield client


def occupy(client, seconds=100):
    return client.dispatch(**task(prompt_tokens=seconds, deadline_s=1000)).id


def once_waiting(client, act):
    def watch():
        eventually(lambda: client.status()["waiting_tasks"])
        act()

    thread = threading.Thread(target=watch)
    thread.start()
    return thread


def test_a_run_settles_with_the_usage_of_the_reply(site):
    with site.run(**task()) as run:
        time.sleep(0.05)
        run.report({"usage": {"completion_tokens": 300}})
        run.report({"choices": [], "usage": None}, correct=True)
    settlement = site.task(run.decision.id).settlement
    assert (settlement["tokens"], settlement["energy_j"], settlement["correct"]) == (300, 150, True)
    assert settlement["duration_s"] >= 0.05


def test_thinking_past_the_budget_is_counted_as_an_overrun(site, narrow):
    before = narrow.metric("budget_overruns_total") or 0
    for excess in (0, 100):
        with site.run(**task()) as run:
            thought = run.decision.token_budget + excess
            run.report({"usage": {"completion_tokens": thought + 50, "reasoning_tokens": thought}})
    assert narrow.metric("budget_overruns_total") == before + 1


@pytest.mark.parametrize(("figures", "state"), [({}, "cancelled"), ({"tokens": 7}, "settled")])
def test_a_failure_reaches_the_caller_and_ends_the_task(site, figures, state):
    def fail():
        with site.run(**task(id=task_id)) as run:
            run.report(**figures)
            raise KeyError("the engine's")

    task_id = uuid4().hex
    with pytest.raises(KeyError, match="the engine's"):
        fail()
    assert site.task(task_id).state == state


def test_work_that_never_ran_is_cancelled(site):
    with site.run(**task()) as run:
        pass
    assert run.outcome.state == "cancelled"


def test_a_failure_to_settle_hides_neither_result_nor_exception(connect, caplog):
    def handle(request):
        if request.url.path != "/v1/dispatch":
            raise httpx.ConnectError("gone")
        return httpx.Response(200, json=decision_json())

    site = connect(URL, transport=httpx.MockTransport(handle), retries=0)
    with site.run(**task()) as run:
        run.report(tokens=5)
    assert (run.outcome, type(run.error)) == (None, Unreachable)
    assert "keeps its estimate" in caplog.text
    with pytest.raises(KeyError), site.run(**task()):
        raise KeyError


def test_a_deferred_run_starts_when_it_is_released(site, other):
    holder = occupy(other)
    watcher = once_waiting(other, lambda: other.cancel(holder))
    with site.run(**task(defer=True, deadline_s=600)) as run:
        assert (run.decision.state, run.decision.release_reason) == ("released", "policy")
        assert other.task(holder).state == "cancelled"
    watcher.join()


def test_a_task_cancelled_while_it_waits_is_not_run(site, other):
    holder, task_id = occupy(other), uuid4().hex
    watcher = once_waiting(other, lambda: other.cancel(task_id))
    with pytest.raises(TaskFinished), site.run(**task(id=task_id, defer=True, deadline_s=600)):
        pytest.fail("it ran")
    watcher.join()
    other.cancel(holder)


def test_a_frozen_service_does_not_delay_the_start(site, narrow):
    holder, waiting = site.dispatch_batch([task(), task(defer=True, deadline_s=2.5)])
    assert waiting.state == "waiting"
    with frozen(narrow):
        started = site.wait(waiting)
        late_s = time.monotonic() - waiting.start_by_monotonic
    # Its time-out is 30 s.
    assert 0 <= late_s < 2
    assert (started.state, started.started_at) == ("released", waiting.start_by)
    assert site.settle(waiting.id, tokens=1).state == "settled"
    site.cancel(holder.id)


@pytest.mark.parametrize("skew_s", [-86_400, 86_400])
@pytest.mark.parametrize("silence", ["dead", "forgetful", "never releases"])
def test_the_start_is_timed_on_the_clients_own_clock(connect, skew_s, silence):
    now, polls = time.time() + skew_s, []
    waiting = decision_json(state="waiting", arrived_at=now, start_by=now + 0.3, started_at=None)

    def handle(request):
        if request.method == "GET":
            polls.append(request)
            if silence == "dead":
                raise httpx.ConnectError("gone")
            if silence == "forgetful":
                return httpx.Response(404, json={"code": "unknown_task"})
        return httpx.Response(200, json=waiting)

    site, before = connect(URL, transport=httpx.MockTransport(handle)), time.monotonic()
    with site.run(**task(defer=True)):
        assert 0.299 <= time.monotonic() - before < 3
    assert len(polls) < 6


def test_cancelling_a_waiting_coroutine_cancels_its_task(narrow, other):
    async def give_up():
        async with AsyncClient(narrow.url) as site:

            async def work():
                async with site.run(**task(id=task_id, defer=True, deadline_s=600)):
                    pytest.fail("it ran")

            working = asyncio.create_task(work())
            while not working.done() and not (await site.status())["waiting_tasks"]:
                pass
            working.cancel()
            await asyncio.wait([working])
            return working.cancelled()

    holder, task_id = occupy(other), uuid4().hex
    assert asyncio.run(give_up())
    assert other.task(task_id).state == "cancelled"
    other.cancel(holder)


def test_a_settlement_outlives_the_cancelling_of_its_caller():
    settled = []

    async def main():
        async def handle(request):
            if request.url.path.endswith("/settle"):
                working.cancel()
                await asyncio.sleep(0.01)
                settled.append(request)
            return httpx.Response(200, json=decision_json())

        async def work():
            async with site.run(**task()) as run:
                run.report(tokens=5)

        async with AsyncClient(URL, transport=httpx.MockTransport(handle)) as site:
            working = asyncio.create_task(work())
            await asyncio.wait([working])

    asyncio.run(main())
    assert len(settled) == 1


def test_the_feed_moves_on_from_its_cursor(site, narrow):
    holder = occupy(site)
    feed = site.releases(narrow.get("/v1/releases")["cursor"], wait_s=0.1)
    waiting = site.dispatch(**task(defer=True, deadline_s=600))
    site.cancel(holder)
    assert [each.id for each in eventually(lambda: next(feed).decisions)] == [waiting.id]
    assert next(feed).decisions == []
    site.cancel(waiting.id)


def test_the_feed_gives_each_release_once_across_a_crash(tmp_path):
    with Service(tmp_path, ONE_AT_A_TIME) as service, Client(service.url, timeout_s=30) as site:
        holder = occupy(site)
        ids = [
            each.id for each in site.dispatch_batch([task(defer=True, deadline_s=600, prompt_tokens=50)] * 2)
        ]
        feed = site.releases(wait_s=0.1)
        assert next(feed).decisions == []
        site.cancel(holder)
        page = eventually(lambda: (page := next(feed)).decisions and page)
        (first,) = page.decisions

        service.kill()
        outage = next(feed)
        assert (outage.decisions, outage.cursor, type(outage.error)) == ([], page.cursor, Unreachable)
        service.start()
        site.settle(first.id, tokens=1)
        (second,) = eventually(lambda: next(feed).decisions)
        assert {first.id, second.id} == set(ids)
        assert next(site.releases(after=page.cursor)).decisions == [second]
