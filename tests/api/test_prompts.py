import json
import random
import shutil

import pytest
from typer.testing import CliRunner

from tests.support.prompts import graded_prompts, prompt_of
from tests.support.service import Service, eventually
from thinkwatt.cli.main import app

MODEL = '[[models]]\nname = "small"\njoules_per_token = 1\nseconds_per_token = 0.01\n'
SQL, PROOF = (prompt_of(kind, random.Random(7)) for kind in ("sql", "proof"))
POEM = "Dichte ein Sonett über Zauberwürfel!"


def calibrated(folder, *flags):
    """The site file's text; its classifier is left in the folder."""
    log, site = folder / "log.jsonl", folder / "calibrated.toml"
    log.write_text("\n".join(map(json.dumps, graded_prompts(labelled=True))))
    site.write_text(MODEL)
    arguments = ["calibrate", "--outcomes", log, "--config", site, "--out", site, "--no-report", *flags]
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    log.unlink()
    return site.read_text()


def task(prompt, **fields):
    return {"prompt": prompt, "deadline_s": 60, "tolerance": 0.1, **fields}


def refusal(service, body):
    return service.http.post("/v1/dispatch", json=body).json()["code"]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prompts")
    with Service(folder, calibrated(folder)) as running:
        yield running


def test_a_prompt_gets_the_decision_of_its_class(service):
    named = service.post("/v1/dispatch", task(None, task_class="sql"))
    for path in ("/v1/dispatch", "/v1/quote"):
        found = service.post(path, task(SQL))
        assert (found["task_class"], found["success_probability"]) == ("sql", named["success_probability"])
    assert refusal(service, task(PROOF)) == "infeasible"


def test_an_unfamiliar_prompt_is_refused_and_counted_and_fails_no_other_task(service):
    names = "prompts_total", "unfamiliar_prompts_total"
    before = [service.metric(name) for name in names]
    assert refusal(service, task(POEM)) == "unfamiliar_prompt"
    results = service.post("/v1/dispatch/batch", {"tasks": [task(POEM), {}, task(SQL)]})["results"]
    assert [each.get("code") or each["task_class"] for each in results] == [
        "unfamiliar_prompt",
        "invalid_request",
        "sql",
    ]
    assert [service.metric(name) - each for name, each in zip(names, before, strict=True)] == [3, 2]


def test_a_prompt_stands_alone_and_may_be_long(service):
    for other in (
        {"task_class": "sql"},
        {"theta": {"ease": 2, "skills": 1}},
        {"model": "small", "max_tokens": 9},
    ):
        assert refusal(service, task(SQL, **other)) == "invalid_request"
    assert service.post("/v1/dispatch", task(SQL + " " * 10**6))["task_class"] == "sql"


def test_a_reload_brings_its_classifier_a_retry_keeps_its_answer_and_no_text_is_kept(tmp_path):
    with Service(tmp_path, calibrated(tmp_path)) as service:
        first = service.post("/v1/dispatch", task(SQL, id="a"))
        assert refusal(service, task(PROOF, id="a")) == "id_conflict"
        (elsewhere := tmp_path / "elsewhere").mkdir()
        levels = calibrated(elsewhere, "--levels", 2)
        service.site_path.write_text(levels.replace("[site]", '[site]\ndefault_task_class = "difficulty-2"'))
        eventually(lambda: "cannot read the classifier" in service.log())
        assert service.post("/v1/quote", task(SQL))["task_class"] == "sql"

        shutil.copy(next(elsewhere.glob("classifier-*")), tmp_path)
        eventually(lambda: service.post("/v1/quote", task(SQL))["task_class"] == "difficulty-1")
        assert service.post("/v1/dispatch", task(SQL, id="a")) == first
        assert service.post("/v1/dispatch", task(POEM, tolerance=0.9))["task_class"] == "difficulty-2"
        assert service.metric("unfamiliar_prompts_total") == 1
    kept = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"difficulty-2" in kept
    assert not any(words in kept for words in (b"that joins", b"isomorphic", b"Sonett"))
