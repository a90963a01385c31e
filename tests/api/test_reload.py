import json
import subprocess
import sys

import pytest

from tests.support.core import round_site
from tests.support.service import Service, eventually

QUIZ = {"task_class": "quiz", "deadline_s": 60, "tolerance": 0.1, "at": 0}


def test_an_edit_takes_effect_an_invalid_one_is_refused_and_the_past_stays(tmp_path):
    with Service(tmp_path, round_site(), "replay") as service:
        before = service.post("/v1/dispatch", QUIZ)
        service.post("/v1/harvest", {"source": "roof", "at": 20, "energy_j": 0, "interval_s": 20})
        service.site_path.write_text(round_site("base_load_w = 1").replace('"small"', '"tiny"'))
        eventually(lambda: service.post("/v1/quote", QUIZ)["model"] == "tiny")
        for text, named in (
            (round_site("policy = 3"), "site.policy"),
            (round_site("slot_s = 2"), "slot_s"),
            ("", "empty"),
        ):
            service.site_path.write_text(text)
            eventually(lambda named=named: named in (service.get("/v1/status")["site_file_error"] or ""))
            assert (service.post("/v1/quote", QUIZ)["model"], service.metric("site_file_refused")) == (
                "tiny",
                1,
            )
        service.site_path.write_text(round_site("base_load_w = 2").replace('"small"', '"tiny"'))
        service.kill()
        service.start()
        assert service.get(f"/v1/tasks/{before['id']}") == before
        assert service.get("/v1/status")["consumed_j"] == pytest.approx(100)
        settled = service.post(f"/v1/tasks/{before['id']}/settle", {"tokens": 500})
        assert settled["settlement"]["energy_j"] == pytest.approx(50)


def test_exported_outcomes_calibrate_a_site_file_that_the_running_service_takes(tmp_path):
    with Service(tmp_path, round_site(), "replay") as service:
        for decision in service.post("/v1/dispatch/batch", {"tasks": [QUIZ] * 150})["results"]:
            service.post(f"/v1/tasks/{decision['id']}/settle", {"tokens": 600, "correct": True})
        assert service.metric("correct_tasks_total", task_class="quiz", model="small") == 150
        exported = service.http.get("/v1/outcomes").text
        rows = [json.loads(line) for line in exported.splitlines()]
        assert (
            len(service.http.get("/v1/outcomes", params={"after": rows[99]["cursor"]}).text.splitlines())
            == 50
        )
        (tmp_path / "outcomes.jsonl").write_text(exported)
        stricter = QUIZ | {"tolerance": 0.04}
        assert service.http.post("/v1/quote", json=stricter).json()["code"] == "infeasible"
        arguments = ["--outcomes", "outcomes.jsonl", "--config", "site.toml", "--out", "site.toml"]
        subprocess.run([sys.executable, "-m", "thinkwatt", "calibrate", *arguments], cwd=tmp_path, check=True)
        eventually(lambda: service.http.post("/v1/quote", json=stricter).is_success)
        assert service.post("/v1/quote", stricter)["energy_j"] == pytest.approx(60)
