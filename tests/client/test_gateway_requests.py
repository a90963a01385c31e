"""Reading, rewriting and answering requests, as any gateway does it."""

import json
from copy import deepcopy
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.client.parts import decision_json
from tests.gateway import ordinary, replies
from thinkwatt.routing.engines import BY_LEVEL, BY_TOKENS
from thinkwatt_client import Decision
from thinkwatt_client.engines import ENGINES
from thinkwatt_client.gateway.answer import Answer, energy_of
from thinkwatt_client.gateway.needs import callers_cap, features_of, needs_of
from thinkwatt_client.gateway.rewrite import Target, rewritten
from thinkwatt_client.params import cap_of, rules_of

APIS = ("chat", "responses", "messages")
DIALECTS = [spell(3000, 4024) for spell in BY_TOKENS.values()] + [
    spell("low", 4024) for spell in BY_LEVEL.values()
]


def asking(content, api="chat", after=(), **fields):
    return {
        "input" if api == "responses" else "messages": [{"role": "user", "content": content}, *after],
        **fields,
    }


@pytest.mark.parametrize(
    ("text", "cl100k_tokens"),
    [
        ("Explain why the sky is blue. " * 100, 702),
        ("请解释天空为什么是蓝色的。" * 100, 1600),
        ("1234 " * 500, 1500),
    ],
)
def test_a_prompt_is_sized_near_a_real_tokenizers_count(text, cl100k_tokens):
    assert 0.8 < needs_of(asking(text), "chat").prompt_tokens / cl100k_tokens < 1.4


@pytest.mark.parametrize("api", APIS)
def test_tool_arguments_count_towards_the_prompt(api):
    turn = ordinary.tool_turn(api, json.dumps({"q": "word " * 8000}))
    assert 8000 <= needs_of(asking("Look.", api, turn), api).prompt_tokens <= 10_000


def test_a_picture_is_an_input_whose_size_is_not_that_of_its_bytes():
    picture = {"type": "image_url", "image_url": {"url": "y" * 10**6}}
    needs = needs_of(asking([{"type": "tool_result", "content": [picture]}]), "chat")
    assert needs.task({"deadline_s": 1}) == {
        "deadline_s": 1,
        "prompt_tokens": 1004,
        "inputs": ["text", "image"],
    }


@pytest.mark.parametrize(
    ("api", "body", "max_tokens"),
    [
        ("chat", {}, 500),
        ("chat", {"max_completion_tokens": 900, "n": 2}, 1800),
        ("completions", {"prompt": ["a", "b", "c"]}, 1500),
        ("completions", {"prompt": [1, 2, 3]}, 500),
        ("embeddings", {"input": "a"}, 1),
    ],
)
def test_a_pinned_task_has_room_for_all_that_its_request_may_make(api, body, max_tokens):
    assert needs_of(body, api).task({"model": "m", "max_tokens": 500})["max_tokens"] == max_tokens


_KEYS = st.sampled_from(
    ["messages", "input", "content", "type", "role", "source", "tool_choice", "mode", "text"]
)
_JSON = st.recursive(
    st.none() | st.integers() | st.sampled_from(["text", "user", "image", "tool_use", "\ud800"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_KEYS, inner, max_size=3),
)


@given(st.dictionaries(_KEYS, _JSON))
def test_a_malformed_request_is_left_for_the_engine_to_refuse(body):
    assert needs_of(body, "chat").prompt_tokens >= 0
    assert rewritten(body, "chat", BY_TOKENS["anthropic"](3000, 4024)).request["max_tokens"] == 4024


@pytest.mark.parametrize("api", APIS)
def test_only_the_open_turn_can_lack_its_thinking(api):
    turn = ordinary.tool_turn(api, "{}")
    assert features_of(asking("Look.", api, turn)) == {"tool_turn_without_thinking"}
    assert features_of(asking("Look.", api, [*turn, {"role": "user", "content": "Thanks."}])) == set()


def test_each_dialect_is_recognised_as_its_engines():
    assert all(rules_of(spell(3000, 4024)) is ENGINES[name] for name, spell in BY_TOKENS.items())
    # SGLang and vLLM spell a level alike.
    assert [name for name, spell in BY_LEVEL.items() if rules_of(spell("low", 9)) is not ENGINES[name]] == [
        "sglang"
    ]


@given(st.randoms(use_true_random=False), st.sampled_from(DIALECTS))
def test_a_rewrite_keeps_the_lower_cap_and_leaves_the_original_alone(random, params):
    api, body = ordinary.request(random)
    before = deepcopy(body)
    result = rewritten(body, api, params)
    assert body == before
    assert cap_of(result.request) == min(callers_cap(body), 4024)
    assert ("token_cap" in result.misses) == (callers_cap(body) < 4024)
    assert rewritten(result.request, api, params).request == result.request


@pytest.mark.parametrize(
    ("model", "cap", "budget"),
    [
        ("gemini-2.5-flash", 500, 250),
        ("gemini-2.5-pro", 200, 128),
        ("gemini-2.5-flash-lite", 500, 0),
        ("flash", None, 24_576),
    ],
)
def test_a_gemini_budget_is_one_that_the_model_takes(model, cap, budget):
    result = rewritten({"max_tokens": cap}, "chat", BY_TOKENS["gemini"](35_517, 36_541), Target(model))
    assert (result.request["thinkingConfig"], result.misses) == ({"thinkingBudget": budget}, {"token_cap"})


def test_near_the_window_the_budget_shrinks_and_the_engine_stops_by_itself():
    params, target = BY_TOKENS["vllm"](3000, 4024), Target("m", context_tokens=8192)
    result = rewritten({}, "chat", params, target, prompt_tokens=6000)
    assert (result.request["thinking_token_budget"], cap_of(result.request)) == (2192 - 1024, inf)
    assert result.misses == {"token_cap"}


def test_a_model_that_refuses_template_arguments_is_sent_none():
    result = rewritten({}, "chat", BY_TOKENS["vllm"](3000, 4024), Target("Magistral-Small"))
    assert result.request == {"thinking_token_budget": 3000, "max_tokens": 4024}


@pytest.mark.parametrize("text", ["Hi", ""])
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("path", ["/chat/completions", "/responses", "/messages"])
def test_an_answer_is_read_whole_or_from_a_stream_cut_anywhere(path, stream, text):
    body = {"model": "m", "stream": stream, "stream_options": {"include_usage": True}}
    reply, answer = replies.to(path, body, replies.Outcome(5000, 4900, 90, text)), Answer()
    events = "".join(f"event: e\r\ndata: {json.dumps(each)}\r\n\r\n" for each in reply).encode()
    for piece in [events[at : at + 7] for at in range(0, len(events), 7)] if stream else [reply]:
        answer.read(piece)
    misses = {} if text else {"misses": ["empty_answer"]}
    assert answer.report({}) == {"tokens": 90, "prompt_tokens": 5000, "cached_tokens": 4900} | misses


def test_an_answers_energy_has_the_grams_and_money_that_the_site_has_a_signal_for():
    settlement = {"energy_j": 7200, "duration_s": 2, "carbon_g": 0.5, "carbon_basis": "average", "cost": None}
    assert energy_of(Decision(**decision_json(state="settled", settlement=settlement))) == {
        "energy_joules": 7200,
        "energy_kwh": 0.002,
        "duration_seconds": 2,
        "attribution_method": "modelled",
        "carbon_g_co2eq": 0.5,
        "carbon_basis": "average",
    }


def test_a_tool_call_that_was_cut_short_is_no_empty_answer():
    answer = Answer()
    answer.read({"choices": [{"message": {"content": None, "tool_calls": [{}]}, "finish_reason": "length"}]})
    assert "misses" not in answer.report({})
