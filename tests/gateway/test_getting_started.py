"""The commands of docs/getting-started.md, from the install on, against the real llama.cpp server."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.parts import ROOT, free_port

pytestmark = pytest.mark.gateway


def test_a_newcomer_gets_an_answer_a_batch_and_a_promise(llama, tmp_path):
    page = (ROOT / "docs/getting-started.md").read_text("utf-8")
    script = "\n".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    ports = {"8080": llama.base_url.port, "8400": free_port(), "8410": free_port()}
    script = re.sub("|".join(ports), lambda found: str(ports[found[0]]), script)
    for name in ("service", "clients"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    # The reader's own graded runs: the page's rows, and 80 that were right.
    runs = re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1]
    runs += "".join(f"sums,Qwen/Qwen3-14B,{300 + 7 * n},1\n" for n in range(80))
    (tmp_path / "outcomes.csv").write_text(runs)
    script = script.replace("thinkwatt calibrate", "cp ../outcomes.csv .\nthinkwatt calibrate")

    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    env |= {"PATH": f"{Path(sys.executable).parent}:{env['PATH']}", "no_proxy": "127.0.0.1"}
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=env,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = shell.wait(600)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
    said = (tmp_path / "output").read_text()
    assert status == 0, said

    assert int(re.search(r"It ran on gpu-1, and took (\d+) J", said)[1]) > 0
    lines = [json.loads(line) for line in (tmp_path / "first-site/results.jsonl").read_text().splitlines()]
    assert [line["custom_id"] for line in lines] == ["q1", "q2", "q3"]
    assert all(line["response"]["body"]["energy"]["energy_joules"] > 0 for line in lines)
    quote = json.loads(said.splitlines()[-1])
    assert quote["success_probability"] >= 0.8
    assert quote["request_params"]["thinking_token_budget"] == quote["token_budget"]
