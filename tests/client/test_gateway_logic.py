import asyncio
import time
from unittest.mock import AsyncMock

import pytest
import yaml

from tests.api.test_prompts import POEM, SQL, calibrated
from tests.client.parts import decision_json, frozen, stand_in
from tests.gateway.ordinary import tool_turn
from tests.support.parts import ROOT
from tests.support.service import Service, task
from thinkwatt.config.load import load_site_file
from thinkwatt_client import AsyncClient, Decision, Infeasible
from thinkwatt_client.gateway import rewrite
from thinkwatt_client.gateway.admission import Admission
from thinkwatt_client.gateway.breaker import Breaker
from thinkwatt_client.gateway.coalescer import Coalescer
from thinkwatt_client.gateway.link import SiteDown, SiteLink
from thinkwatt_client.gateway.needs import needs_of
from thinkwatt_client.gateway.settings import Settings, alias_from, settings_from, task_from

ALIAS = task(fallback="large")


def settings(**alias):
    return settings_from({"url": "http://127.0.0.1:1", "aliases": {"auto": ALIAS | alias}})


def test_the_example_config_has_a_deployment_for_each_model():
    config = yaml.safe_load((ROOT / "deploy/litellm/config.yaml").read_text())
    fallback = settings_from(config["callback_settings"]["thinkwatt"]).aliases["auto"].fallback
    models = load_site_file(ROOT / "deploy/litellm/site.toml", {}).catalog().models
    assert {each["model_name"] for each in config["model_list"]} == {*models, fallback, "auto"}


def test_headers_come_before_metadata_before_defaults():
    headers = {"X-Thinkwatt-Deadline-S": "5", "x-thinkwatt-task-class": "math", "x-other": "1"}
    metadata = {"thinkwatt_deadline_s": 7, "thinkwatt_defer": "True", "user": "u"}
    assert task_from(settings(tolerance="1e-3").aliases["auto"], headers, metadata) == {
        "deadline_s": 5,
        "task_class": "math",
        "theta": None,
        "defer": True,
        "tolerance": 0.001,
    }


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("deadline-s", "nan"),
        ("deadline-s", "soon"),
        ("tolerance", "1"),
        ("defer", "maybe"),
        ("deadline", "5"),
    ],
)
def test_a_bad_header_is_named(name, value):
    with pytest.raises(ValueError, match=f"x-thinkwatt-{name}"):
        task_from(settings().aliases["auto"], {f"x-thinkwatt-{name}": value}, {})


@pytest.mark.parametrize(
    ("alias", "message"),
    [
        ({"fallback": None}, "auto.fallback is missing"),
        ({"deadline": 5}, "unknown key 'deadline'; the keys are"),
        ({"models": "small"}, "auto.models must be a list"),
        ({"task_class": "math"}, "not both"),
        ({"send_prompt": True}, "give no theta or task_class"),
        ({"theta": {"ease": 1}}, "auto.theta must be"),
        ({"fallback_params": {"max_tokens": "many"}}, "fallback_params max_tokens"),
    ],
)
def test_a_bad_alias_is_named(alias, message):
    with pytest.raises(ValueError, match=message):
        settings(**alias)


def test_a_pinned_alias_falls_back_on_its_own_model_and_takes_no_tolerance():
    table = {"model": "m", "max_tokens": 500, "deadline_s": 60}
    alias = alias_from("pinned", table)
    assert (alias.fallback, task_from(alias, {"x-thinkwatt-task-class": "math"}, {})) == ("m", table)
    with pytest.raises(ValueError, match="takes no tolerance"):
        task_from(alias, {"x-thinkwatt-tolerance": "0.1"}, {})
    with pytest.raises(ValueError, match="unknown key 'tolerance'"):
        alias_from("pinned", table | {"tolerance": 0.1})
    with pytest.raises(ValueError, match=r"pinned\.max_tokens is missing"):
        alias_from("pinned", table | {"max_tokens": None})


@pytest.mark.parametrize("api", ["chat", "responses", "messages"])
def test_the_users_last_words_are_sent_only_if_the_alias_opts_in_and_no_class_is_named(api):
    turns = [
        {"role": "user", "content": [{"type": "text", "text": "a" * 400_000 + "b" * 400_000}]},
        *tool_turn(api, "{}"),
    ]
    request = {
        "input" if api == "responses" else "messages": [{"role": "user", "content": "Earlier."}, *turns]
    }
    alias = settings(theta=None, send_prompt=True).aliases["auto"]
    assert alias.with_prompt({}, request) == {"prompt": "a" * 300_000 + "b" * 300_000}
    assert alias.with_prompt({"task_class": "math"}, request) == {"task_class": "math"}
    assert settings().aliases["auto"].with_prompt({}, request) == {}


def test_extra_body_cannot_override_the_decision():
    decision = Decision(**decision_json(request_params={"thinking_token_budget": 100, "max_tokens": 150}))
    request = {"model": "auto", "reasoning_effort": "high"}
    request["extra_body"] = {"max_tokens": 120, "thinking_token_budget": 9999, "top_k": 3}
    assert rewrite.follow(request, decision)
    assert request == {
        "model": "m",
        "max_tokens": 120,
        "thinking_token_budget": 70,
        "extra_body": {"top_k": 3},
    }


def test_an_open_breaker_lets_one_call_through_each_interval():
    breaker = Breaker(2, 10)
    breaker.failed(0)
    assert breaker.allows(0)
    breaker.failed(1)
    assert [breaker.allows(now) for now in (2, 10.9, 11, 11.1, 21)] == [False, False, True, False, True]
    breaker.succeeded()
    assert breaker.allows(21.1)


def test_a_task_given_up_on_is_not_left_booked_by_a_service_that_thaws(narrow):
    async def main():
        link = SiteLink(Settings(narrow.url, {}, timeout_s=0.3))
        with frozen(narrow), pytest.raises(SiteDown, match="timed_out"):
            await link.admit(task(prompt_tokens=50))
        await link.aclose()

    asyncio.run(main())
    assert narrow.get("/v1/status")["unsettled_tasks"] == 0


def test_a_gateway_that_is_itself_slow_does_not_blame_the_site():
    class Instant(AsyncClient):
        async def dispatch(self, **task):
            for _ in range(8):
                await asyncio.sleep(0)
            return Decision(**decision_json())

    async def hog():
        while True:
            time.sleep(0.03)  # noqa: ASYNC251
            await asyncio.sleep(0)

    async def main():
        link = SiteLink(Settings("http://127.0.0.1:1", {}, timeout_s=0.05), Instant)
        busy = asyncio.create_task(hog())
        assert (await link.admit(task())).decision.state == "released"
        busy.cancel()
        await link.aclose()

    asyncio.run(main())


def test_a_call_that_every_caller_gave_up_on_is_dropped():
    async def main():
        dropped = asyncio.Event()

        async def hang(tasks):
            try:
                await asyncio.Event().wait()
            finally:
                dropped.set()

        coalescer = Coalescer(AsyncMock(dispatch_batch=hang), asyncio.create_task)
        callers = [asyncio.create_task(coalescer.dispatch(task())) for _ in range(2)]
        for caller in callers:
            await asyncio.sleep(0.01)
            assert not dropped.is_set()
            caller.cancel()
        await asyncio.wait_for(dropped.wait(), 10)

    asyncio.run(main())


def test_only_the_first_ending_is_reported():
    async def main(url):
        link = SiteLink(Settings(url, {}, timeout_s=30))
        await link.admit(task())
        (task_id,) = link.tickets
        link.end(task_id, {"tokens": 5})
        link.end(task_id, {"tokens": 6})
        link.end(task_id)
        await link.aclose()

    with stand_in(lambda path, body: (200, decision_json())) as site:
        asyncio.run(main(site.url))
    assert [body["tokens"] for body in site.seen[1:]] == [5]


def test_dispatches_in_hand_together_share_a_call_and_each_gets_its_own_answer():
    def answer(path, body):
        refusal = {"status": 422, "code": "infeasible"}
        results = [
            decision_json(id=each["id"], token_budget=each["deadline_s"])
            if each["deadline_s"] > 1
            else refusal
            for each in body.get("tasks", [body])
        ]
        return 200, {"results": results} if path.endswith("/batch") else results[0]

    async def main(url):
        link = SiteLink(Settings(url, {}, timeout_s=30))
        tasks = [task(deadline_s=each) for each in range(1, 71)]
        refused, *tickets = await asyncio.gather(*map(link.admit, tasks), return_exceptions=True)
        assert isinstance(refused, Infeasible)
        assert [each.decision.token_budget for each in tickets] == list(range(2, 71))
        await link.admit(task())
        await link.aclose()

    with stand_in(answer) as site:
        asyncio.run(main(site.url))
    assert sorted(len(body.get("tasks", [body])) for body in site.seen) == [1, 6, 64]


def test_a_caller_that_gives_up_takes_no_other_out_of_their_shared_call(tmp_path):
    async def main(url):
        link = SiteLink(Settings(url, {}, timeout_s=30))
        with frozen(site):
            leaving, staying = (asyncio.create_task(link.admit(task())) for _ in range(2))
            await asyncio.sleep(0.1)
            leaving.cancel()
        assert (await staying).decision.state == "released"
        await link.aclose()

    with Service(tmp_path) as site:
        asyncio.run(main(site.url))
        assert site.get("/v1/status")["unsettled_tasks"] == 1


def test_an_older_service_is_sent_no_inputs():
    request = {"messages": [{"role": "user", "content": [{"type": "image_url"}]}]}
    needs = needs_of(request, "chat")

    async def main(url):
        admission = Admission(SiteLink(Settings(url, {}, timeout_s=30)))
        admission.catalog.models = AsyncMock(return_value={"m": {"engine": "vllm", "answer_tokens": 10}})
        await admission.admit(request, needs, needs.task(task()))
        await admission.link.aclose()

    with stand_in(lambda path, body: (200, decision_json())) as site:
        asyncio.run(main(site.url))
    assert (needs.media, "inputs" in site.seen[0]) == ({"image"}, False)


def test_a_prompt_finds_its_class_or_is_left_to_the_fallback(tmp_path):
    alias = settings(theta=None, send_prompt=True).aliases["auto"]

    async def admit(link, text):
        request = {"messages": [{"role": "user", "content": text}], "max_tokens": 16_000}
        asked = alias.with_prompt(task_from(alias, {}, {}), request)
        return await Admission(link).admit(request, needs_of(request, "chat"), asked)

    async def main(url):
        link = SiteLink(Settings(url, {}, timeout_s=30))
        assert (await admit(link, SQL)).decision.task_class == "sql"
        with pytest.raises(SiteDown, match="unfamiliar_prompt"):
            await admit(link, POEM)
        await link.aclose()

    with Service(tmp_path, calibrated(tmp_path)) as site:
        asyncio.run(main(site.url))
