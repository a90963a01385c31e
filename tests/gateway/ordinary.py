"""A seeded generator of ordinary requests, in all three APIs."""

import json

PICTURE = (
    "data:image/png;base64,"
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)
SCHEMA = {"type": "object", "properties": {"q": {"type": "string"}}, "required": ["q"]}
TOOL = {"name": "look_up", "description": "Look something up.", "parameters": SCHEMA}

_SENTENCES = (
    "Explain why the sky is blue. ",
    "请解释天空为什么是蓝色的。",
    "Объясните, почему небо голубое. ",
    "आकाश नीला क्यों है? ",
    "for i in range(10): total += x[i] * 0.5\n",
)
_SAMPLING = {"temperature": (0, 0.2, 1, 1.5), "top_p": (0.5, 0.95, 1)}
_SETTINGS = {
    "chat": _SAMPLING
    | {
        "max_tokens": (20, 500, 1100, 3000, 16_000),
        "max_completion_tokens": (500, 8000),
        "top_k": (20,),
        "seed": (7,),
        "stop": (["END"],),
        "presence_penalty": (0, 0.5),
        "repetition_penalty": (1.1,),
        "reasoning_effort": ("low", "high", "none"),
        "chat_template_kwargs": ({"enable_thinking": False}, {"enable_thinking": True}),
        "thinking": ({"type": "enabled", "budget_tokens": 2048},),
        "user": ("u-1",),
        "response_format": (
            {"type": "json_object"},
            {"type": "json_schema", "json_schema": {"name": "answer", "schema": SCHEMA}},
        ),
    },
    "responses": _SAMPLING
    | {
        "max_output_tokens": (20, 500, 3000, 16_000),
        "instructions": ("Be brief.",),
        "reasoning": ({"effort": "high"}, {"effort": "low", "summary": "auto"}),
        "text": ({"format": {"type": "json_schema", "name": "answer", "schema": SCHEMA}},),
        "store": (False, True),
        "include": (["reasoning.encrypted_content"],),
        "prompt_cache_key": ("k-1",),
        "parallel_tool_calls": (False, True),
    },
    "messages": _SAMPLING
    | {
        "top_k": (20,),
        "stop_sequences": (["END"],),
        "system": (
            "Be brief.",
            [{"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}}],
        ),
        "thinking": ({"type": "enabled", "budget_tokens": 2048}, {"type": "adaptive"}, {"type": "disabled"}),
        "metadata": ({"user_id": "u-1"},),
        "output_config": ({"format": {"type": "json_schema", "schema": SCHEMA}}, {"effort": "high"}),
    },
}
_TOOLS = {
    "chat": {"type": "function", "function": TOOL},
    "responses": {"type": "function", **TOOL},
    "messages": {"name": TOOL["name"], "description": TOOL["description"], "input_schema": SCHEMA},
}
_TOOL_CHOICES = {
    "chat": ("auto", "none", "required", {"type": "function", "function": {"name": "look_up"}}),
    "responses": ("auto", "required", {"type": "function", "name": "look_up"}),
    "messages": ({"type": "auto"}, {"type": "any"}, {"type": "tool", "name": "look_up"}),
}
_IMAGES = {
    "chat": {"type": "image_url", "image_url": {"url": PICTURE}},
    "responses": {"type": "input_image", "image_url": PICTURE},
    "messages": {
        "type": "image",
        "source": {"type": "base64", "media_type": "image/png", "data": PICTURE.partition(",")[2]},
    },
}


def tool_turn(api, arguments):
    """A call that holds no thinking block, and its result."""
    if api == "responses":
        return [
            {"type": "function_call", "call_id": "call_1", "name": "look_up", "arguments": arguments},
            {"type": "function_call_output", "call_id": "call_1", "output": "42"},
        ]
    if api == "messages":
        use = {"type": "tool_use", "id": "call_1", "name": "look_up", "input": json.loads(arguments)}
        result = {"type": "tool_result", "tool_use_id": "call_1", "content": "42"}
        return [{"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
    call = {"id": "call_1", "type": "function", "function": {"name": "look_up", "arguments": arguments}}
    return [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "call_1", "content": "42"},
    ]


def request(random):
    """An API's name, and a body that lacks only its model."""
    api = random.choice(list(_SETTINGS))
    sentence = random.choice(_SENTENCES)
    content = sentence * (
        random.choice([30, 30, 30, 4000, 7500, 16_000, 24_000, 31_000, 60_000]) // len(sentence) + 1
    )
    if random.random() < 0.2:
        content = [{"type": "input_text" if api == "responses" else "text", "text": content}, _IMAGES[api]]
    turns = [{"role": "user", "content": content}]
    if random.random() < 0.2:
        turns = [{"role": "user", "content": "Hello."}, {"role": "assistant", "content": "Hello."}, *turns]
    body = {key: random.choice(values) for key, values in _SETTINGS[api].items() if random.random() < 0.2}
    if random.random() < 0.4:
        body["tools"] = [_TOOLS[api]]
        if random.random() < 0.5:
            body["tool_choice"] = random.choice(_TOOL_CHOICES[api])
        if random.random() < 0.5:
            turns += tool_turn(api, json.dumps({"q": "word " * random.choice([1, 8000])}))
    elif api != "responses" and random.random() < 0.1:
        turns.append({"role": "assistant", "content": "The answer is"})
    if api == "messages":
        body["max_tokens"] = random.choice([20, 500, 1100, 4096, 32_000])
    return api, body | {"input" if api == "responses" else "messages": turns, "stream": random.random() < 0.4}
