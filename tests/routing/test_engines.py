from typing import get_args

import msgspec
import pytest

from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.engines import EngineKeys
from thinkwatt.config.load import parse_site_file
from thinkwatt.errors import InputError, Refusal
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.engines import BY_LEVEL, BY_TOKENS, Engine
from thinkwatt.routing.task import Task

MODEL = '[[models]]\nname = "m"\nparameters = 1e10\njoules_per_token = 0.5\nseconds_per_token = 0.001\n'
LEVELS = "effort_levels = { high = 9000, low = 2000, medium = 5000 }"
# The paper's 10B model needs 3,561 tokens at ease 1.9, and 7,841 at ease 1.7.
NEEDED = 3561


def offer(keys, ease=1.9, deadline_s=60, **task):
    dispatcher = offline_dispatcher(parse_site_file(MODEL + keys, "site.toml", {}))
    return dispatcher.offers(Task(Theta(ease, 50), deadline_s, 0.1, **task))[0]


@pytest.mark.parametrize(
    ("engine", "soft", "params"),
    [
        ("vllm", False, {"thinking_token_budget": 3561, "max_tokens": 4585}),
        ("sglang", False, {"custom_params": {"thinking_budget": 3561}, "max_tokens": 4585}),
        ("llama.cpp", False, {"thinking_budget_tokens": 3561, "max_tokens": 4585}),
        ("anthropic", False, {"thinking": {"type": "enabled", "budget_tokens": 3561}, "max_tokens": 4585}),
        (
            "gemini",
            True,
            {"generationConfig": {"thinkingConfig": {"thinkingBudget": 3561}, "maxOutputTokens": 4585}},
        ),
        ("ollama", True, {"think": True, "options": {"num_predict": 4585}}),
    ],
)
def test_a_budget_is_spelled_in_the_engines_dialect(engine, soft, params):
    found = offer(f'engine = "{engine}"')
    assert (found.request_params, found.soft_budget) == (params, soft)


@pytest.mark.parametrize(
    ("engine", "params"),
    [
        ("openai", {"reasoning_effort": "medium", "max_completion_tokens": 6024}),
        ("vllm", {"reasoning_effort": "medium", "max_tokens": 6024}),
        ("sglang", {"reasoning_effort": "medium", "max_tokens": 6024}),
        (
            "anthropic",
            {"thinking": {"type": "adaptive"}, "output_config": {"effort": "medium"}, "max_tokens": 6024},
        ),
        (
            "gemini",
            {"generationConfig": {"thinkingConfig": {"thinkingLevel": "medium"}, "maxOutputTokens": 6024}},
        ),
        ("ollama", {"think": "medium", "options": {"num_predict": 6024}}),
    ],
)
def test_the_least_level_that_suffices_is_sent_and_booked_as_soft(engine, params):
    found = offer(f'engine = "{engine}"\n{LEVELS}')
    assert (found.request_params, found.soft_budget) == (params, True)
    assert (found.option.token_budget, found.option.energy_j) == (5000, 3012)
    assert found.option.success_probability > 0.99


def test_with_no_engine_named_there_is_only_a_cap():
    found = offer("")
    assert (found.request_params, found.soft_budget) == ({"max_tokens": NEEDED}, False)
    assert found.option.energy_j == NEEDED / 2


def test_time_and_energy_include_the_answers_room():
    keys = 'engine = "vllm"\nanswer_tokens = 500'
    option = offer(keys).option
    assert (option.energy_j, option.thinking_time_s) == pytest.approx((2030.5, 4.061))
    with pytest.raises(Refusal, match="deadline_s of 5 would work"):
        offer(keys, deadline_s=4)


def test_a_task_beyond_the_highest_level_is_infeasible_or_gets_the_highest_that_fits():
    keys = f'engine = "openai"\n{LEVELS}'
    with pytest.raises(Refusal, match="no model meets"):
        offer(keys, ease=1.6)
    best = offer(keys, ease=1.7, deadline_s=7, best_effort=True)
    assert (best.request_params["reasoning_effort"], best.option.misses) == ("medium", ("tolerance",))


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ('engine = "anthropic"', 1024),
        ('engine = "gemini"\nmin_token_budget = 1500\nanswer_tokens = 600', 1500),
    ],
)
def test_no_budget_is_below_the_engines_least(keys, least):
    assert offer(keys, ease=9).option.token_budget == least
    late = offer(keys, ease=9, deadline_s=2, best_effort=True).option
    assert (late.token_budget, late.misses) == (least, ("deadline",))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('engine = "vlm"', "'vllm', 'sglang'"),
        ('engine = "openai"', "takes only effort levels"),
        (f'engine = "llama.cpp"\n{LEVELS}', "takes no effort_levels"),
        ('engine = "openai"\neffort_levels = { low = 5, high = 5 }', "of its own"),
        ('engine = "openai"\neffort_levels = { low = true }', "effort_levels"),
        (f'engine = "openai"\n{LEVELS}\nmin_token_budget = 5', "not both"),
        (f'engine = "openai"\n{LEVELS}\nmax_token_budget = 5', "the engine takes is 2000"),
        ('engine = "anthropic"\nmin_token_budget = 5', "1024 or more"),
        ('engine = "anthropic"\nanswer_tokens = 0', "answer_tokens must be 1 or more"),
    ],
)
def test_keys_that_the_engine_cannot_honour_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        offer(keys)


def test_every_engine_of_the_site_file_has_a_dialect():
    assert set(get_args(EngineKeys.model_fields["engine"].annotation)) == {*BY_TOKENS, *BY_LEVEL}


def test_an_engine_survives_storage():
    engine = Engine("openai", 10, levels=((5, "low"), (9, "high")))
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(engine), type=Engine) == engine


@pytest.mark.parametrize(
    ("name", "keys", "most"),
    [("m", "", 24_576), ("gemini-2.5-Pro", "", 32_768), ("m", "max_token_budget = 30000", 30_000)],
)
def test_no_gemini_budget_is_above_the_models_greatest(name, keys, most):
    text = MODEL.replace('"m"', f'"{name}"') + f'engine = "gemini"\n{keys}'
    dispatcher = offline_dispatcher(parse_site_file(text, "site.toml", {}))
    (found,) = dispatcher.offers(Task(Theta(1.3, 50), 600, 0.1, best_effort=True))
    assert (found.option.token_budget, found.option.misses) == (most, ("tolerance",))
