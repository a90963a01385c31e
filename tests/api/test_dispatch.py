import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.support.core import round_site
from tests.support.service import Service, task

QUIZ = {"task_class": "quiz", "deadline_s": 60, "tolerance": 0.1}


@pytest.mark.parametrize(
    ("ease", "model", "tokens", "tau", "joules"),
    [
        (1.7, "paper-1b", 57_855.09, 34, 1023.3),
        (1.7, "paper-10b", 7_840.07, 24, 946.9),
        (1.9, "paper-1b", 21_966.88, 9, 311.0),
        (1.9, "paper-10b", 3_560.97, 11, 428.6),
    ],
)
def test_the_papers_operating_points(paper_service, ease, model, tokens, tau, joules):
    decision = paper_service.post("/v1/dispatch", task(ease, models=[model]))
    assert decision["token_budget"] == pytest.approx(tokens, abs=1)
    assert (decision["tau_slots"], decision["energy_j"]) == (tau, pytest.approx(joules, abs=0.1))
    assert (decision["state"], decision["started_at"]) == ("released", pytest.approx(time.time(), abs=60))


def test_a_quote_explains_each_model_and_books_nothing(paper_service):
    booked = paper_service.metric("decisions_total")
    quote = paper_service.post("/v1/quote", task(1.7, deadline_s=30, id="only-quoted"))
    verdicts = {each["model"]: (each["verdict"], each["tau_slots"]) for each in quote["candidates"]}
    assert verdicts == {"paper-1b": ("misses_deadline", 34), "paper-10b": ("chosen", 24)}
    assert paper_service.metric("decisions_total") == booked
    assert paper_service.http.get("/v1/tasks/only-quoted").json()["code"] == "unknown_task"


def test_an_infeasible_task_is_told_what_would_work(paper_service):
    response = paper_service.http.post("/v1/dispatch", json=task(1.7, deadline_s=20))
    problem = response.json()
    assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
    assert (problem["code"], problem["min_deadline_s"]) == ("infeasible", 24)
    paper_service.post("/v1/dispatch", task(1.7, deadline_s=20, tolerance=problem["min_tolerance"]))
    assert paper_service.post("/v1/dispatch", task(1.7, deadline_s=20, best_effort=True))["misses"] == [
        "tolerance"
    ]
    assert paper_service.metric("refusals_total", reason="infeasible") >= 1


def test_a_retry_gets_the_first_answer_and_another_body_a_conflict(paper_service):
    booked = paper_service.metric("decisions_total")
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: paper_service.post("/v1/dispatch", task(id="once é?")), range(8)))
    paper_service.post("/v1/tasks/once é%3F/settle", {"tokens": 10})
    assert answers == [paper_service.post("/v1/dispatch", task(id="once é?"))] * 8
    assert paper_service.http.post("/v1/dispatch", json=task(1.8, id="once é?")).status_code == 409
    assert paper_service.metric("decisions_total") == booked + 1


def test_a_batch_answers_in_order_and_one_problem_fails_no_other_task(paper_service):
    tasks = [task(1.7), task(deadline_s=1), {"theta": 3}, "text", task(1.9, models=["paper-1b"])]
    results = paper_service.post("/v1/dispatch/batch", {"tasks": tasks})["results"]
    expected = ["paper-10b", "infeasible", "invalid_request", "invalid_request", "paper-1b"]
    assert [each.get("model") or each["code"] for each in results] == expected


def test_a_list_of_readings_keeps_the_good_ones_and_names_the_bad(paper_service):
    now = time.time()
    good = {"source": "roof", "at": datetime.fromtimestamp(now, UTC).isoformat(), "power_w": 0}
    future = {"source": "fast-clock", "at": now + 7200, "power_w": 5}
    result = paper_service.post("/v1/harvest", [future, good, good])
    assert [each if isinstance(each, str) else each["code"] for each in result["results"]] == [
        "time_in_future",
        "accepted",
        "duplicate",
    ]
    alone = paper_service.http.post("/v1/harvest", json=future)
    assert (alone.status_code, "fast-clock" in alone.json()["detail"]) == (422, True)
    assert [each["name"] for each in paper_service.get("/v1/status")["sources"]] == ["roof"]


def test_status_and_metrics_show_a_replayed_ledger(tmp_path):
    site = round_site("battery_capacity_j = 500\ncharge_efficiency = 0.5", small="max_concurrent = 1")
    with Service(tmp_path, site, "replay") as service:
        first, _ = service.post("/v1/dispatch/batch", {"tasks": [QUIZ | {"at": 1000}] * 2})["results"]
        full = service.http.post("/v1/dispatch", json=QUIZ | {"models": ["small"]})
        assert (full.status_code, full.headers["retry-after"]) == (429, "12")
        source = 'a "b"\\\n<c>'
        service.post("/v1/harvest", {"source": source, "at": 1010, "energy_j": 0, "interval_s": 10})
        service.post("/v1/harvest", {"source": source, "at": 1610, "energy_j": 6000, "interval_s": 600})
        service.post(f"/v1/tasks/{first['id']}/settle", {"tokens": 400, "correct": True})
        status = service.get("/v1/status")
        expected = {"battery_j": 500, "deficit_j": 500, "harvested_j": 6000, "consumed_j": 440, "lost_j": 500}
        assert {key: status[key] for key in expected} == pytest.approx(expected)
        assert (status["settled_until"], status["drift_w"]) == (1610, pytest.approx(5500 / 610, rel=0.02))
        for name, value in {
            "deficit": 500,
            "consumed": 500,
            "refunded": 60,
            "curtailed": 5060,
            "excess": 300,
        }.items():
            assert service.metric(f"{name}_joules_total") == pytest.approx(value)
        assert service.metric("regime", regime=status["regime"]) == service.metric("regime") == 1
        assert service.metric("telemetry_age_seconds", source=source) == 0
        assert service.metric("booked_joules_total", model="large") == pytest.approx(400)
        assert service.metric("request_duration_seconds_count", route="/v1/harvest") == 2
