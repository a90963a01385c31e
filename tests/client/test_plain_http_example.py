import os
import subprocess
import sys

from tests.client.parts import stand_in
from tests.support.parts import ROOT
from tests.support.service import eventually, task

REPLY = {"choices": [{"message": {"content": "Scattering."}}], "usage": {"completion_tokens": 300}}


def start(site, engine):
    command = [sys.executable, ROOT / "examples/plain_http.py", site.url, engine.url, "Why", "600"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, env=os.environ | {"no_proxy": "*"}, **pipes)


def test_the_example_waits_runs_and_settles(narrow):
    holder = narrow.post("/v1/dispatch", task(prompt_tokens=100, deadline_s=600))["id"]
    cursor = narrow.get("/v1/releases")["cursor"]
    with stand_in(lambda path, body: (200, REPLY)) as engine, start(narrow, engine) as example:
        eventually(lambda: narrow.get("/v1/status")["waiting_tasks"])
        assert engine.seen == []
        narrow.http.delete(f"/v1/tasks/{holder}")
        assert example.communicate(timeout=60)[0] == "Scattering.\n"
    (request,) = engine.seen
    assert (request["model"], request["thinking_token_budget"], request["max_tokens"]) == (
        "only",
        21967,
        22991,
    )
    (released,) = narrow.get("/v1/releases", after=cursor)["releases"]
    assert released["settlement"]["tokens"] == 300


def test_the_example_cancels_when_the_engine_fails(narrow):
    with (
        stand_in(lambda path, body: (500, {"error": "no memory"})) as engine,
        start(narrow, engine) as example,
    ):
        assert "no memory" in example.communicate(timeout=60)[0]
    assert example.returncode == 1
    assert narrow.get("/v1/status")["unsettled_tasks"] == 0
