"""The openai SDK, Inspect AI and LiteLLM's SDK, with the real llama.cpp server as the engine."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from openai.types import Completion
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

from tests.batches.parts import Batches, Site, ids, jsonl, request, requests
from tests.gateway.conftest import OFFLINE, litellm_proxy, llama  # noqa: F401
from tests.gateway.stack import MASTER_KEY
from tests.support.parts import ROOT, missing

pytestmark = pytest.mark.gateway

SITE = """
[site]
policy = "myopic"

[[models]]
name = "small"
engine = "llama.cpp"
joules_per_token = 0.1
seconds_per_token = 0.05

[[servers]]
name = "cpu"
model = "small"
max_concurrent = 2
busy_w = 20
idle_w = 5
url = "{url}"
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory, llama):  # noqa: F811
    folder = tmp_path_factory.mktemp("real")
    with (
        Site(folder / "site", SITE.format(url=llama.base_url)) as site,
        Batches(folder, site.url) as batches,
    ):
        yield batches


def run_in(environment, script, folder, *arguments):
    """The last line that the script prints."""
    if not (python := ROOT / environment / "bin/python").exists():
        missing(f"{environment} is not set up; run `make test-gateway`")
    env = (
        os.environ | OFFLINE | {"no_proxy": "*", "XDG_DATA_HOME": str(folder), "XDG_CACHE_HOME": str(folder)}
    )
    command = [python, "-P", Path(__file__).with_name(script), *arguments]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def test_the_openai_sdk_completes_a_batch(server):
    lines = [*requests(4, max_tokens=12), request("too long", "word " * 5000)]
    batch = server.sdk.batches.retrieve(server.run(lines).id)

    results = server.lines(batch.output_file_id)
    replies = [ChatCompletion.model_validate(each["response"]["body"]) for each in results]
    assert (batch.status, ids(results)) == ("completed", ids(lines[:4]))
    assert batch.usage.output_tokens == sum(reply.usage.completion_tokens for reply in replies) > 0
    assert all(reply.energy["energy_joules"] > 0.1 * reply.usage.completion_tokens for reply in replies)
    (error,) = server.lines(batch.error_file_id)
    assert (error["custom_id"], error["response"]["status_code"]) == ("too long", 400)


@pytest.mark.parametrize(
    ("endpoint", "body"),
    [
        ("/v1/completions", {"prompt": "One, two,", "max_tokens": 5}),
        ("/v1/responses", {"input": "Count to ten.", "max_output_tokens": 5}),
    ],
)
def test_the_other_endpoints_reach_the_engine(server, endpoint, body):
    line = request("a") | {"url": endpoint, "body": body | {"model": "small", "temperature": 0}}
    batch = server.run([line], endpoint=endpoint)

    assert (batch.request_counts.completed, batch.usage.output_tokens) == (1, 5)
    reply = server.lines(batch.output_file_id)[0]["response"]["body"]
    assert (Response if "input" in body else Completion).model_validate(reply).energy["energy_joules"] > 0


def test_inspect_ai_completes_an_evaluation(server, tmp_path):
    log = json.loads(run_in(".venv-inspect", "inspect_eval.py", tmp_path, f"{server.url}/v1"))

    assert (log["status"], len(log["tokens"])) == ("success", 3)
    (batch,) = server.sdk.batches.list(limit=1).data
    assert (batch.request_counts.completed, batch.usage.output_tokens) == (3, sum(log["tokens"]))


@pytest.mark.parametrize("provider", ["openai", "hosted_vllm"])
def test_litellms_sdk_submits_a_batch(server, tmp_path, provider):
    (tmp_path / "in.jsonl").write_bytes(jsonl(requests(2, max_tokens=5)))
    batch_id = run_in(
        ".venv-gateway", "litellm_submit.py", tmp_path, f"{server.url}/v1", "in.jsonl", provider
    )
    assert server.ended(server.sdk.batches.retrieve(batch_id)).request_counts.completed == 2


def test_through_litellm_a_line_is_dispatched_once(tmp_path, llama):  # noqa: F811
    params = {"model": "openai/small", "api_base": f"{llama.base_url}/v1", "api_key": "none"}
    # An alias with the model's own name would dispatch every request that reaches it.
    aliases = {"small": {"model": "small", "max_tokens": 50, "deadline_s": 60}}
    with Site(tmp_path / "site", SITE.partition("[[servers]]")[0]) as site:
        config = {
            "model_list": [{"model_name": "small", "litellm_params": params}],
            "general_settings": {"master_key": MASTER_KEY},
            "litellm_settings": {"callbacks": ["thinkwatt_client.litellm.plugin"]},
            "callback_settings": {"thinkwatt": {"url": site.url, "timeout_s": 10, "aliases": aliases}},
        }
        with (
            litellm_proxy(tmp_path, config, site) as proxy,
            Batches(
                tmp_path, site.url, str(proxy.base_url), env={"THINKWATT_UPSTREAM_KEY": MASTER_KEY}
            ) as batches,
        ):
            assert batches.run(requests(3, max_tokens=5)).request_counts.completed == 3
            assert site.metric("decisions_total") == site.metric("finished_tasks_total", state="settled") == 3
