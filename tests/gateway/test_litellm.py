import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.client.parts import frozen
from tests.gateway.stack import BREAKER_RETRY_S, ENVIRONMENT, MASTER_KEY, STOOD_IN
from tests.support.parts import ROOT
from tests.support.service import eventually, task

pytestmark = pytest.mark.gateway

PATH, PROMPT = "/v1/chat/completions", "Explain at length why the sky is blue."
# The model goes on until something stops it, so every count below is the work of a limit.
ENDLESS = {"temperature": 0, "ignore_eos": True}


def chat(model, prompt=PROMPT, **fields):
    return {"model": model, "messages": [{"role": "user", "content": prompt}], **fields}


def ask(proxy, body, **headers):
    sent = {f"x-thinkwatt-{name.replace('_', '-')}": value for name, value in headers.items()}
    return proxy.post(PATH, json=body, headers=sent)


def ended(site, headers):
    path = f"/v1/tasks/{headers['x-thinkwatt-task-id']}"
    return eventually(lambda: (found := site.get(path))["state"] != "released" and found)


def events(response):
    return [json.loads(line[6:]) for line in response.text.splitlines() if line.startswith("data: {")]


def thought_for(llama, reply):
    text = reply["choices"][0]["message"]["reasoning_content"]
    return len(llama.post("/tokenize", json={"content": text}).json()["tokens"])


@pytest.fixture(autouse=True)
def nothing_is_left_open(proxy, site):
    yield
    eventually(lambda: not any(site.get("/v1/status")[key] for key in ("unsettled_tasks", "waiting_tasks")))


def test_thinking_is_cut_at_the_budget_and_the_ledger_holds_the_true_usage(proxy, site, llama):
    tolerance, budget = "0.1", 24
    before_j = site.metric("settled_joules_total") or 0
    options = chat("brief", extra_body=ENDLESS, extra_headers={"x-thinkwatt-tolerance": tolerance})
    command = [
        ENVIRONMENT / "bin/python",
        ROOT / "tests/gateway/openai_call.py",
        str(proxy.base_url),
        MASTER_KEY,
    ]
    answer = json.loads(subprocess.check_output([*command, json.dumps(options)], env={}))
    assert thought_for(llama, answer["reply"]) == budget
    assert answer["reply"]["choices"][0]["message"]["content"]
    assert answer["reply"]["usage"]["completion_tokens"] == budget + 12
    record = ended(site, answer["headers"])
    assert (record["energy_j"], record["settlement"]["tokens"]) == (2 * budget, budget + 12)
    assert site.metric("settled_joules_total") - before_j == 2 * (budget + 12)


def test_a_looser_tolerance_buys_less_thinking(proxy, llama):
    assert thought_for(llama, ask(proxy, chat("brief", **ENDLESS)).json()) == 10


@pytest.mark.parametrize("wanted", [True, False])
def test_a_stream_is_settled_and_shows_usage_only_if_asked(proxy, site, wanted):
    options = {"stream_options": {"include_usage": True}} if wanted else {}
    response = ask(proxy, chat("brief", stream=True, **ENDLESS, **options))
    assert [each["usage"]["completion_tokens"] for each in events(response) if each.get("usage")] == [
        22
    ] * wanted
    assert ended(site, response.headers)["settlement"]["tokens"] == 22


def test_an_abandoned_stream_is_settled_for_what_it_made(proxy, site):
    body = chat("brief", stream=True, metadata={"thinkwatt_tolerance": "0.01"}, **ENDLESS)
    with proxy.stream("POST", PATH, json=body) as response:
        lines = (line for line in response.iter_lines() if "reasoning_content" in line)
        for _ in range(8):
            next(lines)
    record = ended(site, response.headers)
    assert record["token_budget"] == 1500
    assert 8 <= record["settlement"]["tokens"] < 500


def test_an_abandoned_plain_request_is_cancelled(proxy, site):
    before = site.metric("finished_tasks_total", state="cancelled") or 0
    with pytest.raises(httpx.ReadTimeout):
        proxy.post(PATH, json=chat("brief", **ENDLESS), headers={"x-thinkwatt-tolerance": "0.01"}, timeout=2)
    eventually(lambda: site.metric("finished_tasks_total", state="cancelled") == before + 1)


@pytest.mark.parametrize("stream", [False, True])
def test_a_failed_request_is_cancelled(proxy, site, stream):
    response = ask(proxy, chat("to-vllm", "fail", stream=stream))
    assert (response.status_code, ended(site, response.headers)["state"]) == (500, "cancelled")


def test_a_stream_that_breaks_is_settled_for_what_it_made(proxy, site):
    response = ask(proxy, chat("to-vllm", "break", stream=True))
    assert "out of memory" in response.text
    assert ended(site, response.headers)["settlement"]["tokens"] == 3


@pytest.mark.parametrize("stream", [False, True])
def test_an_answer_from_the_gateways_cache_costs_nothing(proxy, site, engines, stream):
    body = chat("to-vllm", f"again {stream}", stream=stream, cache={"use-cache": True})
    assert ended(site, ask(proxy, body).headers)["settlement"]["tokens"] == 90
    calls, response = len(engines.seen), ask(proxy, body)
    assert (len(engines.seen), ended(site, response.headers)["state"]) == (calls, "cancelled")


@pytest.mark.parametrize("cap", ["max_tokens", "max_completion_tokens"])
def test_the_callers_cap_is_never_raised(proxy, llama, cap):
    response = ask(proxy, chat("brief", **ENDLESS, **{cap: 12}))
    assert (response.json()["usage"]["completion_tokens"], thought_for(llama, response.json())) == (12, 6)
    assert response.headers["x-thinkwatt-misses"] == "token_cap"


def contains(whole, part):
    if not isinstance(part, dict):
        return whole == part
    return all(key in whole and contains(whole[key], value) for key, value in part.items())


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("model", STOOD_IN)
def test_each_engine_receives_the_decisions_parameters(proxy, site, engines, model, stream):
    response = ask(proxy, chat(f"to-{model}", reasoning_effort="high", stream=stream))
    assert response.status_code == 200, response.text
    record, received = ended(site, response.headers), engines.seen[-1]
    # Google's APIs take a field's name in either case.
    received = json.loads(json.dumps(received).replace("max_output_tokens", "maxOutputTokens"))
    assert contains(received, record["request_params"]), received
    assert "high" not in json.dumps(received)
    assert record["settlement"]["tokens"] == 90


def test_a_deployments_own_extra_body_survives(proxy, engines):
    ask(proxy, chat("to-vllm"))
    assert engines.seen[-1]["chat_template_kwargs"] == {"enable_thinking": True}


def test_other_requests_pass_untouched(proxy, site, engines):
    before = site.metric("decisions_total")
    response = ask(proxy, chat("large", max_tokens=7), deadline_s="nonsense")
    assert engines.seen[-1] == chat("large", max_tokens=7, stream=False)
    assert not [name for name in response.headers if "thinkwatt" in name]
    assert len(events(ask(proxy, chat("large", stream=True)))) == 4
    assert site.metric("decisions_total") == before


def test_no_prompt_text_reaches_the_site(proxy, site):
    response = ask(proxy, chat("to-vllm", "a-secret-prompt"))
    task_id = ended(site, response.headers)["id"]
    stored = b"".join(path.read_bytes() for path in Path(site.state).iterdir())
    assert task_id.encode() in stored
    assert b"a-secret-prompt" not in stored


@pytest.mark.parametrize(
    ("fields", "headers", "status", "message"),
    [
        ({}, {"tolerance": "2"}, 400, "x-thinkwatt-tolerance must be"),
        ({}, {"task_class": "poetry"}, 422, "there is no class 'poetry'"),
        ({}, {"deadline_s": "0.5"}, 422, "a deadline_s of 1 would work"),
        ({"n": 2}, {}, 400, "one answer"),
        ({"max_tokens": "many"}, {}, 400, "max_tokens"),
    ],
)
def test_a_request_that_cannot_be_served_is_told_why(proxy, fields, headers, status, message):
    response = ask(proxy, chat("brief", **fields), **headers)
    assert response.status_code == status
    assert message in response.json()["error"]["message"]


def test_another_endpoint_is_told_where_the_alias_is_served(proxy):
    response = proxy.post("/v1/images/generations", json={"model": "auto", "prompt": PROMPT})
    assert response.status_code == 400
    assert PATH in response.text


def test_a_full_model_refuses_one_request_and_defers_another(proxy, site, engines):
    holder = site.post("/v1/dispatch", task(prompt_tokens=100_000, deadline_s=600))["id"]
    refused, calls = ask(proxy, chat("auto")), len(engines.seen)
    assert refused.status_code == 429
    assert int(refused.headers["retry-after"]) > 60
    with ThreadPoolExecutor() as pool:
        deferred = pool.submit(ask, proxy, chat("auto"), defer="true", deadline_s="3600")
        eventually(lambda: site.get("/v1/status")["waiting_tasks"])
        assert len(engines.seen) == calls
        site.http.delete(f"/v1/tasks/{holder}")
        record = ended(site, deferred.result().headers)
    assert (record["release_reason"], record["settlement"]["tokens"]) == ("policy", 90)


def test_callers_that_hang_up_leave_no_task_waiting(proxy, site, engines):
    holder = site.post("/v1/dispatch", task(prompt_tokens=100_000, deadline_s=600))["id"]
    calls, waiting = len(engines.seen), lambda: site.get("/v1/status")["waiting_tasks"]
    later = {"x-thinkwatt-defer": "true", "x-thinkwatt-deadline-s": "3600"}
    requests = [
        (PATH, chat("auto")),
        ("/v1/messages", chat("auto", max_tokens=9000, stream=True)),
        ("/v1/responses", {"model": "auto", "input": PROMPT}),
    ]
    with ThreadPoolExecutor() as pool:
        sent = [pool.submit(proxy.post, path, json=body, headers=later, timeout=3) for path, body in requests]
        eventually(lambda: waiting() == 3)
        assert all(isinstance(each.exception(), httpx.ReadTimeout) for each in sent)
    eventually(lambda: waiting() == 0, 10)
    site.http.delete(f"/v1/tasks/{holder}")
    assert len(engines.seen) == calls


def test_a_frozen_site_costs_two_time_outs_and_is_used_again_once_it_thaws(proxy, site, engines):
    with frozen(site):
        responses = [ask(proxy, chat("auto", max_tokens=5000)) for _ in range(3)]
    assert [each.headers["x-thinkwatt-fallback"] for each in responses] == [
        "timed_out",
        "timed_out",
        "breaker_open",
    ]
    assert [each.status_code for each in responses] == [200] * 3
    assert contains(engines.seen[-1], {"model": "large", "max_tokens": 5000, "thinking_token_budget": 3976})
    time.sleep(BREAKER_RETRY_S)
    assert ended(site, ask(proxy, chat("auto")).headers)["state"] == "settled"


def test_a_dead_site_leads_to_the_fallback(proxy, site, engines):
    site.kill()
    try:
        response = ask(proxy, chat("auto"))
        assert proxy.post("/v1/responses", json={"model": "auto", "input": PROMPT}).status_code == 200
    finally:
        site.start()
    assert contains(engines.seen[-1], {"max_tokens": 5120, "thinking_token_budget": 4096})
    time.sleep(BREAKER_RETRY_S)
    assert (response.status_code, response.headers["x-thinkwatt-fallback"]) == (200, "unreachable")
    assert "x-thinkwatt-task-id" in ask(proxy, chat("auto")).headers
