"""A request goes only to a model that can take it, and the decision holds there or the miss is flagged."""

import pytest

from tests.gateway.mixed import BUDGET, CAP, PATHS, body_for
from tests.gateway.ordinary import PICTURE, TOOL, tool_turn

pytestmark = pytest.mark.gateway

LONG = "the quick brown fox ran " * 1000
IMAGE = [{"type": "text", "text": "What is it?"}, {"type": "image_url", "image_url": {"url": PICTURE}}]
FORCED = {"tools": [{"type": "function", "function": TOOL}], "tool_choice": "required"}
TOOL_TURN = {
    "tools": FORCED["tools"],
    "messages": [{"role": "user", "content": "Look."}, *tool_turn("chat", "{}")],
}


@pytest.mark.parametrize("cheap", ["small", "narrow"], ids=["site-knows", "litellm-knows"])
@pytest.mark.parametrize("prompt", [LONG, IMAGE], ids=["long", "image"])
def test_a_prompt_goes_past_a_cheap_model_that_cannot_take_it(gateway, cheap, prompt):
    assert gateway.ask(f"{cheap}-or-large").run.deployment == cheap
    served = gateway.ask(f"{cheap}-or-large", prompt)
    assert (served.run.deployment, served.run.budget, served.misses) == ("large", BUDGET, set())
    assert len(gateway.vendors.seen) == 2


@pytest.mark.parametrize("model", ["small", "narrow"])
@pytest.mark.parametrize("prompt", [LONG, "1234 " * 6000], ids=["near-the-window", "seems-over-it"])
def test_a_prompt_that_leaves_no_room_anywhere_is_served_and_flagged(gateway, model, prompt):
    served = gateway.ask(f"to-{model}", prompt)
    assert served.misses & {"token_cap", "tolerance"}
    assert [each.status for each in gateway.vendors.seen] == [200]


def test_a_request_that_an_engine_refuses_goes_to_another_model(gateway):
    served = gateway.ask("unknown-or-large", LONG * 2)
    assert [(each.deployment, each.status) for each in gateway.vendors.seen] == [
        ("unknown", 400),
        ("large", 200),
    ]
    assert (served.run.budget, served.misses, served.task["settlement"]["model"]) == (
        BUDGET,
        {"fallback"},
        "large",
    )


def test_a_hint_that_a_vendor_refuses_is_dropped_and_is_no_miss(gateway):
    served = gateway.ask("claude-or-large", api="responses", prompt_cache_key="k")
    assert (served.run.deployment, served.header("adjusted"), served.misses) == (
        "claude",
        "prompt_cache_key",
        set(),
    )


@pytest.mark.parametrize("model", ["claude", "o3"])
def test_settings_at_the_values_that_turn_them_off_cost_no_dearer_model(gateway, model):
    neutral = {"presence_penalty": 0, "frequency_penalty": 0.0, "logprobs": False, "stop": [], "top_p": 1}
    served = gateway.ask(f"{model}-or-large", **neutral)
    assert (served.run.deployment, served.misses, len(gateway.vendors.seen)) == (model, set(), 1)


def test_a_setting_that_only_the_responses_api_takes_is_kept_there(gateway):
    tools = [{"type": "function", **TOOL}]
    served = gateway.ask("o3-or-large", api="responses", tools=tools, parallel_tool_calls=False)
    assert (served.run.deployment, served.run.body["parallel_tool_calls"], served.misses) == (
        "o3",
        False,
        set(),
    )


def test_the_caller_still_chooses_how_the_thinking_is_shown(gateway):
    thinking = {"type": "enabled", "budget_tokens": 10_000, "display": "omitted"}
    served = gateway.ask("to-claude", api="messages", thinking=thinking)
    assert served.run.body["thinking"] == thinking | {"budget_tokens": BUDGET}


def test_a_tool_turn_that_another_model_began_is_known_to_lack_its_thinking(gateway):
    call, result = tool_turn("messages", "{}")
    call["content"].insert(0, {"type": "thinking", "thinking": "Hm", "signature": ""})
    tools = [{"name": TOOL["name"], "input_schema": TOOL["parameters"]}]
    messages = [{"role": "user", "content": "Look."}, call, result]
    served = gateway.ask("claude-or-large", api="messages", tools=tools, messages=messages)
    assert (served.run.deployment, served.misses, len(gateway.vendors.seen)) == ("large", set(), 1)


def test_a_request_refused_for_what_was_added_is_sent_again_as_it_came(gateway):
    served = gateway.ask("to-unknown", LONG)
    assert [(each.status, each.cap) for each in gateway.vendors.seen] == [(400, CAP), (200, None)]
    assert (served.misses, served.header("adjusted")) == ({"adjusted"}, "budget")


@pytest.mark.parametrize(
    ("model", "fields", "adjusted"),
    [
        ("claude", {"temperature": 0.2}, "temperature"),
        ("claude", FORCED, "thinking"),
        ("claude", TOOL_TURN, "thinking"),
        ("claude", {"seed": 1, "extra_body": {"min_p": 0.1}}, "min_p,seed"),
        ("o3", {"temperature": 0.2}, "temperature"),
    ],
)
def test_what_a_vendor_refuses_goes_to_another_model_or_is_adjusted(gateway, model, fields, adjusted):
    assert gateway.ask(f"{model}-or-large").run.deployment == model
    elsewhere = gateway.ask(f"{model}-or-large", **fields)
    assert (elsewhere.run.deployment, elsewhere.misses) == ("large", set())
    before = gateway.misses("adjusted")
    served = gateway.ask(f"to-{model}", **fields)
    assert (served.misses, served.header("adjusted")) == ({"adjusted"}, adjusted)
    assert served.run.thinks == (adjusted != "thinking")
    assert (gateway.misses("adjusted"), len(gateway.vendors.seen)) == (before + 1, 3)


def test_a_tool_turn_with_its_thinking_block_keeps_the_budget(gateway):
    question, call, result = TOOL_TURN["messages"]
    call = call | {"thinking_blocks": [{"type": "thinking", "thinking": "Hm", "signature": "s"}]}
    served = gateway.ask("to-claude", **TOOL_TURN | {"messages": [question, call, result]})
    assert (served.run.budget, served.misses) == (BUDGET, set())


def test_a_gemini_budget_stays_within_the_maximum_and_the_callers_cap(gateway):
    served = gateway.ask("hard")
    assert (served.run.budget, served.misses) == (24_576, {"tolerance"})
    served = gateway.ask("to-gemini", max_tokens=500)
    assert (served.run.budget, served.run.cap, served.misses) == (250, 500, {"token_cap"})


@pytest.mark.parametrize(
    ("alias", "tolerance"), [("to-gemini", "0.001"), ("any", "0.001"), ("hard-and-strict", "0.1")]
)
def test_a_tolerance_gives_way_only_to_a_limit_of_size_and_only_if_it_may(gateway, alias, tolerance):
    headers = {"x-thinkwatt-tolerance": tolerance}
    response = gateway.http.post(PATHS["chat"], json=body_for("chat", alias), headers=headers)
    assert (response.status_code, "would work" in response.text, gateway.vendors.seen) == (422, True, [])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("api", PATHS)
@pytest.mark.parametrize("model", ["small", "large", "llama", "claude", "gemini", "o3"])
def test_each_api_is_routed_and_settled(gateway, model, api, stream):
    served = gateway.ask(f"to-{model}", "<prompt 50 cached 0>", api=api, stream=stream)
    run = served.run
    assert (run.deployment, run.thinks, run.cap, served.misses) == (model, True, CAP, set())
    assert (run.level, run.budget) == (("low", None) if model == "o3" else (None, BUDGET))
    assert "Hi" in served.response.text
    assert (served.task["settlement"]["tokens"], len(gateway.vendors.seen)) == (100, 1)


@pytest.mark.parametrize(
    ("model", "api", "fields"),
    [
        ("large", "chat", {"chat_template_kwargs": {"enable_thinking": False}}),
        ("small", "chat", {"extra_body": {"chat_template_kwargs": {"enable_thinking": False}}}),
        ("llama", "chat", {"reasoning_budget_tokens": 50_000}),
        ("capped", "chat", {}),
        ("large", "chat", {"reasoning_effort": "high"}),
        ("large", "chat", {"reasoning_effort": "none"}),
        (
            "large",
            "responses",
            {"max_output_tokens": 50_000, "reasoning": {"effort": "high", "summary": "auto"}},
        ),
        ("claude", "messages", {"thinking": {"type": "enabled", "budget_tokens": 10_000}}),
        ("large", "messages", {"thinking": {"type": "disabled"}}),
    ],
)
def test_no_setting_gets_past_the_decision(gateway, model, api, fields):
    served = gateway.ask(f"to-{model}", api=api, **fields)
    assert (served.run.thinks, served.run.budget, served.run.cap) == (True, BUDGET, CAP)
    assert served.misses == set()


def test_a_lower_cap_on_the_responses_api_is_kept_and_counted(gateway):
    before = gateway.misses("token_cap")
    served = gateway.ask("to-o3", api="responses", max_output_tokens=500)
    assert (served.run.cap, served.misses, gateway.misses("token_cap")) == (500, {"token_cap"}, before + 1)


@pytest.mark.parametrize(
    ("model", "api", "fields"),
    [
        ("claude-new", "chat", {}),
        ("claude-new", "messages", {}),
        ("large", "responses", {"store": True}),
        ("plain", "chat", {"thinking": {"type": "enabled", "budget_tokens": 10_000}}),
    ],
)
def test_a_budget_that_is_not_enforced_is_flagged_and_counted(gateway, model, api, fields):
    before = gateway.misses("soft_budget")
    served = gateway.ask(f"to-{model}", api=api, **fields)
    assert (served.run.cap, served.misses, gateway.misses("soft_budget")) == (
        CAP,
        {"soft_budget"},
        before + 1,
    )
    assert len(gateway.vendors.seen) == 1


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("api", PATHS)
@pytest.mark.parametrize("model", ["large", "claude", "o3"])
def test_a_run_that_spends_its_cap_without_answering_is_counted(gateway, model, api, stream):
    before = gateway.misses("empty_answer")
    served = gateway.ask(f"to-{model}", "<endless>", api=api, stream=stream)
    assert (served.task["settlement"]["tokens"], gateway.misses("empty_answer")) == (CAP, before + 1)
    assert stream or served.misses == {"empty_answer"}


def test_a_stored_response_is_continued_on_the_model_that_holds_it(gateway):
    first = gateway.ask("to-large", api="responses", store=True).response.json()["id"]
    served = gateway.ask("small-or-large", api="responses", previous_response_id=first)
    assert (served.run.deployment, served.run.body["previous_response_id"]) == ("large", "resp_1")


def test_a_legacy_completion_is_routed(gateway):
    served = gateway.served(
        gateway.http.post("/v1/completions", json={"model": "to-large", "prompt": "1+1="})
    )
    assert (served.run.budget, served.run.cap, served.task["settlement"]["tokens"]) == (BUDGET, CAP, 100)


def test_the_vendors_own_metadata_gains_nothing(gateway):
    body = body_for("responses", "to-o3", metadata={"job": "7"})
    assert gateway.served(gateway.http.post(PATHS["responses"], json=body)).run.body["metadata"] == {
        "job": "7"
    }
