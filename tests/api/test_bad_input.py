import json

import pytest

from tests.support.service import task

READING = {"source": "roof", "at": 1.8e9, "power_w": 1}


def raw(body, **replaced):
    text = json.dumps(body | dict.fromkeys(replaced, "@"))
    for value in replaced.values():
        text = text.replace('"@"', value, 1)
    return text.encode()


@pytest.mark.parametrize(
    ("path", "body", "status", "named"),
    [
        ("/v1/dispatch", b"", 400, "body"),
        ("/v1/dispatch", b'{"theta": ', 400, "line 1"),
        ("/v1/dispatch", b'{"id": "\xff"}', 400, "body"),
        ("/v1/dispatch", raw(task(), id='"\\ud800"'), 400, "body"),
        ("/v1/dispatch", b"[]", 422, "body"),
        ("/v1/dispatch", b"[" * 30_000, 400, "recursion limit"),
        ("/v1/dispatch", raw(task(), theta="[" * 50 + "]" * 50), 422, "theta"),
        ("/v1/dispatch", b" " * 70_000, 413, "65536"),
        ("/v1/dispatch", raw(task(), tolerance="NaN"), 422, "tolerance"),
        ("/v1/dispatch", raw(task(), deadline_s="Infinity"), 422, "deadline_s"),
        ("/v1/dispatch", raw(task(), deadline_s="1e999"), 422, "deadline_s"),
        ("/v1/dispatch", raw(task(), deadline_s="9" * 400), 422, "deadline_s"),
        ("/v1/dispatch", raw(task(deadline_s="60")), 422, "deadline_s"),
        ("/v1/dispatch", raw(task(tolerance=1)), 422, "tolerance"),
        ("/v1/dispatch", raw(task(prompt_tokens=True)), 422, "prompt_tokens"),
        ("/v1/dispatch", raw(task(theta={"ease": 1.9, "skills": 0})), 422, "theta.skills"),
        ("/v1/dispatch", raw(task(colour="red")), 422, "colour"),
        ("/v1/dispatch", raw(task(id="a/b")), 422, "id"),
        ("/v1/dispatch", raw(task(at=1.8e9)), 422, "--clock replay"),
        ("/v1/dispatch", raw(task(task_class="quiz")), 422, "not both"),
        ("/v1/dispatch", raw(task(theta=None)), 422, "theta or task_class"),
        ("/v1/dispatch/batch", b'{"tasks": 3}', 422, "tasks"),
        ("/v1/dispatch/batch", raw({"tasks": [{}] * 10_001}), 422, "10000"),
        ("/v1/dispatch/batch", b" " * (8 * 2**20 + 1), 413, "body"),
        ("/v1/harvest", raw(READING | {"at": "2026-06-01T12:00:00"}), 422, "at: the time has no zone"),
        ("/v1/harvest", raw(READING | {"at": "0001-01-01T00:00:00+05:00"}), 422, "at: "),
        ("/v1/harvest", raw(READING | {"at": 1.8e12}), 422, "milliseconds"),
        ("/v1/harvest", raw(READING | {"at": True}), 422, "at: "),
        ("/v1/harvest", raw(READING | {"at": 5}), 422, "31 days old"),
        ("/v1/harvest", raw(READING | {"energy_j": 1}), 422, "exactly one"),
        ("/v1/harvest", raw(READING | {"interval_s": 1}), 422, "interval_s"),
        ("/v1/harvest", b"[" + raw(READING, power_w="NaN") + b"]", 422, "[0].power_w"),
        ("/v1/tasks/x/settle", b'{"tokens": -1}', 422, "tokens"),
        ("/v1/tasks/x/settle", b'{"tokens": 1}', 404, "'x'"),
        ("/v1/nowhere", b"{}", 404, "no such route"),
        ("/v1/status", b"{}", 405, "POST"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_input_gets_a_problem_that_names_the_cause(paper_service, path, body, status, named):
    response = paper_service.http.post(path, content=body)
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert named in response.json()["detail"]


@pytest.mark.parametrize("wait_s", ["nan", "-1", "soon"])
def test_a_bad_query_parameter_is_named(paper_service, wait_s):
    assert (
        paper_service.http.get("/v1/tasks/x", params={"wait_s": wait_s})
        .json()["detail"]
        .startswith("wait_s: ")
    )


@pytest.mark.parametrize("ease", [0, 1e-300, 0.7, 50, 1e15])
@pytest.mark.parametrize(
    ("skills", "tolerance"), [(1, 5e-324), (1, 1 - 1e-16), (10**9, 0.5), (10**9, 1e-300)]
)
def test_extreme_tasks_get_a_finite_answer_or_infeasible(paper_service, ease, skills, tolerance):
    body = {
        "theta": {"ease": ease, "skills": skills},
        "deadline_s": 1e15,
        "tolerance": tolerance,
        "defer": True,
    }
    answer = paper_service.http.post("/v1/dispatch", json=body).json()
    assert answer.get("code") == "infeasible" or 0 < answer["energy_j"] < 1e300
    assert paper_service.get("/v1/status")["estimate"]["committed_j"] >= 0
