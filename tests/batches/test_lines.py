"""What is sent for a line, what is booked, and what comes back."""

import json
import threading
import time

import pytest
from openai.types import Completion, CreateEmbeddingResponse
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

from tests.api.test_prompts import POEM, PROOF, SQL, calibrated
from tests.batches.parts import Batches, Site, ids, request, requests
from tests.support.service import eventually


def task_of(site, headers):
    return site.get(f"/v1/tasks/{headers['thinkwatt-task-id']}")


def test_a_line_that_names_a_model_runs_unchanged_and_is_settled(batches, site, engine):
    lines = requests(10, temperature=0.2, reasoning_effort="high")
    batch = batches.run(lines, metadata={"run": "<b>7</b>"})

    assert (batch.status, batch.model, batch.metadata) == ("completed", "small", {"run": "<b>7</b>"})
    assert batch.request_counts.model_dump() == {"total": 10, "completed": 10, "failed": 0}
    assert (batch.usage.input_tokens, batch.usage.output_tokens, batch.error_file_id) == (70, 50, None)
    assert batch.created_at <= batch.in_progress_at <= batch.finalizing_at <= batch.completed_at
    assert batch.energy["energy_joules"] == pytest.approx(135)
    assert sorted((body for _, body, _ in engine.seen), key=str) == [line["body"] for line in lines]
    for _, _, headers in engine.seen:
        assert headers["authorization"] == "Bearer engine-key"
        assert task_of(site, headers)["settlement"]["tokens"] == 5
    results = batches.lines(batch.output_file_id)
    assert ids(results) == ids(lines)
    for result in results:
        reply = ChatCompletion.model_validate(result["response"]["body"])
        assert reply.choices[0].message.content == result["custom_id"]
        assert reply.energy["energy_joules"] == pytest.approx(13.5)
        assert reply.energy["attribution_method"] == "modelled"


@pytest.mark.parametrize(
    ("endpoint", "body", "added", "kind", "joules"),
    [
        ("/v1/completions", {"prompt": "Hi"}, {"max_tokens": 500}, Completion, 13.5),
        ("/v1/responses", {"input": "Hi"}, {"max_output_tokens": 500}, Response, 13.5),
        ("/v1/embeddings", {"input": ["word " * 1000] * 5}, {}, CreateEmbeddingResponse, 3.5),
        ("/v1/completions", {"prompt": "word " * 1500}, {}, Completion, 13.5),
    ],
    ids=["completions", "responses", "embeddings beyond one context", "no room for the cap"],
)
def test_each_endpoint_is_served_with_the_default_cap(batches, engine, endpoint, body, added, kind, joules):
    body = body | {"model": "small"}
    batch = batches.run([request("a") | {"url": endpoint, "body": body}], endpoint=endpoint)

    assert [each[:2] for each in engine.seen] == [(endpoint, body | added)]
    (result,) = batches.lines(batch.output_file_id)
    assert result["response"]["body"]["energy"]["energy_joules"] == pytest.approx(joules)
    kind.model_validate(result["response"]["body"])


@pytest.mark.parametrize(
    ("model", "metadata", "budget"),
    [
        ("careful", None, 400),
        ("careful", {"thinkwatt_tolerance": "0.25"}, 100),
        ("auto", {"thinkwatt_tolerance": "0.25", "thinkwatt_task_class": "quiz"}, 100),
    ],
)
def test_an_alias_is_routed_by_its_defaults_or_the_metadata(batches, engine, model, metadata, budget):
    batch = batches.run([request("a", model=model, max_tokens=None)], metadata=metadata)

    ((_, sent, _),) = engine.seen
    assert (sent["model"], sent["thinking_token_budget"]) == ("small", budget)
    (result,) = batches.lines(batch.output_file_id)
    assert result["response"]["body"]["thinkwatt"] == {"model": "small", "token_budget": budget, "misses": []}


def test_a_cap_below_the_budget_holds_and_is_flagged(batches, engine):
    batch = batches.run([request("a", model="careful", max_tokens=50)])

    assert engine.seen[0][1]["max_tokens"] == 50
    assert batches.lines(batch.output_file_id)[0]["response"]["body"]["thinkwatt"]["misses"] == ["token_cap"]


def test_failures_are_retried_and_refusals_are_not(batches, site, engine):
    script = {
        "r0": [(200, b'{"error": "out of memory"}'), (200, b"<html>")],
        "r1": [(429, b"{}"), (401, b"{}")],
        "r2": [(400, b'{"error": {"message": "too long"}}')],
        "r3": [(307, b"", [("location", f"{engine.url}/elsewhere")])],
    }
    engine.behave = lambda text: script[text].pop(0) if script[text] else None
    batch = batches.run(requests(4))

    assert sorted(engine.texts()) == ["r0"] * 3 + ["r1"] * 3 + ["r2", "r3"]
    assert (batch.status, ids(batches.lines(batch.output_file_id))) == ("completed", ["r0", "r1"])
    refused, moved = batches.lines(batch.error_file_id)
    assert refused["response"]["body"] == {"error": {"message": "too long"}}
    assert (refused["response"]["status_code"], moved["response"]["status_code"]) == (400, 307)
    tasks = [task_of(site, headers) for _, _, headers in engine.seen]
    assert sorted(task["state"] for task in tasks) == ["cancelled"] * 4 + ["settled"] * 4
    booked_j = sum(task["settlement"]["energy_j"] for task in tasks if task["settlement"])
    assert batch.energy["energy_joules"] == pytest.approx(booked_j)
    assert booked_j > 2 * 13.5


def test_a_line_that_always_breaks_the_engine_is_given_up(batches, engine):
    engine.behave = lambda text: (500, b'{"error": "crash"}') if text == "r0" else time.sleep(0.05)
    batch = batches.run(requests(2))

    assert engine.texts().count("r0") == 7
    assert (batch.request_counts.completed, batch.request_counts.failed) == (1, 1)
    assert batches.lines(batch.error_file_id)[0]["response"]["status_code"] == 500


def test_an_answer_that_is_not_strict_json_is_kept(batches, engine):
    content = b'{"choices": [{"text": "\\ud83d \xf0\x9f", "logprob": -Infinity}]}'
    engine.behave = lambda text: (200, content)
    batch = batches.run(requests(1))

    assert batches.lines(batch.output_file_id)[0]["response"]["body"]["choices"][0]["text"] == "\ud83d \ufffd"


@pytest.mark.parametrize(
    "body", [{"choices": 5}, {"usage": {"prompt_tokens": 7, "completion_tokens": 2**64 - 1}}], ids=str
)
def test_an_answer_whose_counts_cannot_be_read_is_kept(batches, engine, body):
    engine.behave = lambda text: (200, json.dumps(body).encode())
    batch = batches.run(requests(1))

    kept = batches.lines(batch.output_file_id)[0]["response"]["body"]
    assert (kept.pop("energy")["attribution_method"], kept, batch.usage.output_tokens) == (
        "modelled",
        body,
        0,
    )


def test_cancelling_keeps_what_was_answered_and_leaves_no_task_open(batches, site, engine):
    go_on = threading.Event()
    engine.behave = lambda text: None if int(text[1:]) < 3 else go_on.wait(30) and None
    batch = batches.submit(requests(40))
    eventually(lambda: len(engine.seen) == 7)
    batches.sdk.files.delete(batch.input_file_id)

    assert batches.sdk.batches.cancel(batch.id).status == "cancelling"
    go_on.set()
    batch = batches.ended(batch)
    assert (batch.status, batch.request_counts.completed, batch.request_counts.failed) == ("cancelled", 7, 33)
    errors = batches.lines(batch.error_file_id)
    assert ids(batches.lines(batch.output_file_id) + errors) == ids(requests(40))
    assert {each["error"]["code"] for each in errors} == {"batch_cancelled"}
    assert batches.sdk.batches.cancel(batch.id).status == "cancelled"
    eventually(lambda: site.get("/v1/status")["unsettled_tasks"] == 0)


def test_a_small_batch_passes_a_large_one_within_the_concurrency(batches, engine):
    engine.behave = lambda text: time.sleep(0.02)
    large = batches.submit(requests(2000, "large"))
    eventually(lambda: engine.seen)
    small = batches.run(requests(8, "small"))

    assert small.request_counts.completed == 8
    assert batches.sdk.batches.cancel(large.id).request_counts.completed < 1000
    assert batches.ended(large).status == "cancelled"
    assert engine.most_running == 4


def test_an_alias_that_sends_prompts_is_routed_line_by_line(tmp_path, engine):
    (tmp_path / "aliases.toml").write_text(
        '[aliases.any]\ntolerance = 0.1\nsend_prompt = true\nfallback = "small"'
    )
    texts = {"proof": PROOF, "sql": SQL, "poem": POEM}
    with (
        Site(tmp_path, calibrated(tmp_path).replace("[site]", '[site]\npolicy = "myopic"')) as site,
        Batches(
            tmp_path / "batches", site.url, engine.url, ["--aliases", tmp_path / "aliases.toml"]
        ) as server,
    ):
        batch = server.run(
            [request(name, text, model="any", max_tokens=None) for name, text in texts.items()]
        )
        sql, poem = (each["response"]["body"]["thinkwatt"] for each in server.lines(batch.output_file_id))
        assert (sql["token_budget"] > 0, sql["misses"]) == (True, [])
        assert poem == {"model": "small", "token_budget": None, "misses": ["fallback"]}
        (proof,) = server.lines(batch.error_file_id)
        assert proof["error"]["code"] == "infeasible"
