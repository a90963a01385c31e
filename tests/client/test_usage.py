import json
from types import SimpleNamespace

import pytest
from pydantic import BaseModel

from thinkwatt_client import usage_of

BOTH, TOTAL = {"tokens": 90, "reasoning_tokens": 70}, {"tokens": 90}
RESPONSES = {"usage": {"output_tokens": 90, "output_tokens_details": {"reasoning_tokens": 70}}}
SHAPES = {
    "openai, vllm": (
        {"usage": {"completion_tokens": 90, "completion_tokens_details": {"reasoning_tokens": 70}}},
        BOTH,
    ),
    "openai responses": (RESPONSES, BOTH),
    "openai responses, streamed": ({"type": "response.completed", "response": RESPONSES}, BOTH),
    "sglang": ({"usage": {"completion_tokens": 90, "reasoning_tokens": 70}}, BOTH),
    "llama.cpp": ({"usage": {"completion_tokens": 90, "prompt_tokens": 21}}, TOTAL),
    "anthropic": ({"usage": {"output_tokens": 90, "output_tokens_details": {"thinking_tokens": 70}}}, BOTH),
    "gemini": ({"usageMetadata": {"candidatesTokenCount": 20, "thoughtsTokenCount": 70}}, BOTH),
    "gemini sdk": ({"usage_metadata": {"candidates_token_count": 20, "thoughts_token_count": 70}}, BOTH),
    "gemini, cut while thinking": ({"usageMetadata": {"thoughtsTokenCount": 70}}, BOTH | {"tokens": 70}),
    "ollama": ({"done": True, "prompt_eval_count": 21, "eval_count": 90}, TOTAL),
    "usage alone": ({"completion_tokens": 90, "completion_tokens_details": None}, TOTAL),
}


class Model(BaseModel, extra="allow"):
    """As the SDKs' are, with some fields declared and some not."""

    usage: object = None


@pytest.mark.parametrize("kind", [dict, SimpleNamespace, Model])
@pytest.mark.parametrize(("reply", "expected"), SHAPES.values(), ids=SHAPES)
def test_each_engines_usage_is_read_from_json_or_objects(reply, expected, kind):
    assert usage_of(json.loads(json.dumps(reply), object_hook=lambda each: kind(**each))) == expected


@pytest.mark.parametrize(
    "reply", [None, "text", {"usage": None}, {"response": "text"}, {"eval_count": -1}, {"eval_count": True}]
)
def test_a_reply_without_a_count_gives_none(reply):
    assert usage_of(reply) is None
