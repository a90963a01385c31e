from datetime import UTC, datetime

import numpy as np
import pytest

from tests.client.parts import decision_json, stand_in
from tests.support.service import Service, task
from thinkwatt_client import Decision, Infeasible, Refused, Status, Unauthorized

KEY = "a-key-for-both-roles"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    keys = f'[keys]\ngateway = ["{KEY}"]\ntelemetry = ["{KEY}"]'
    with Service(tmp_path_factory.mktemp("site"), keys, clock="replay") as service:
        yield service


@pytest.fixture
def site(connect, service):
    client = connect(service.url, KEY, timeout_s=30)
    client.cancel(client.dispatch(**task(at=1000)).id)
    return client


def test_a_task_is_decided_as_in_the_paper_and_settled(site):
    decision = site.dispatch(**task(1.7))
    assert (decision.model, decision.token_budget, decision.tau_slots) == ("paper-10b", 7841, 24)
    assert site.task(decision.id) == decision
    settled = site.settle(decision.id, tokens=np.int64(7000), energy_j=800, correct=True)
    assert (settled.state, settled.settlement["energy_j"]) == ("settled", 800)
    with pytest.raises(Refused, match="already_finished"):
        site.cancel(decision.id)


def test_an_id_with_the_punctuation_of_urls_is_kept_whole(site):
    task_id = f"é ?#%2F&{id(site)}"
    site.dispatch(**task(id=task_id))
    assert site.cancel(task_id).id == task_id


@pytest.mark.parametrize("task_id", ["", "..", "a/settle"])
def test_an_id_cannot_lead_to_another_route(site, task_id):
    with pytest.raises(ValueError, match="not a task's id"):
        site.cancel(task_id)


def test_a_hopeless_deadline_is_answered_with_one_that_works(site):
    with pytest.raises(Infeasible) as caught:
        site.dispatch(**task(deadline_s=0.001))
    assert caught.value.min_deadline_s == 9


@pytest.mark.parametrize("field", [{"deadline_s": float("nan")}, {"deadline_s": "60"}, {"dedline_s": 5}])
def test_a_bad_field_is_named(site, field):
    with pytest.raises(Refused, match=f"invalid_request: {next(iter(field))}"):
        site.dispatch(**task(**field))


def test_a_batch_returns_each_refusal_in_its_place(site):
    results = site.dispatch_batch(task(deadline_s=each) for each in (60, 1, -1, 60))
    assert [type(each) for each in results] == [Decision, Infeasible, Refused, Decision]
    assert site.dispatch_batch([]) == []


def test_a_quote_explains_and_books_nothing(site):
    quote = site.quote(**task())
    assert [each["verdict"] for each in quote.candidates] == ["chosen", "more_energy"]
    with pytest.raises(Refused, match="unknown_task"):
        site.task(quote.id)


def test_readings_move_the_replay_clock(site):
    at = site.status()["now"] + 10
    one = {"source": "roof", "at": datetime.fromtimestamp(at, UTC), "power_w": 5}
    assert site.harvest(one)["results"] == ["accepted"]
    assert site.harvest(iter([one, one | {"at": at + 1}]))["accepted"] == 1
    assert site.status()["now"] == at + 1


def test_the_site_can_be_read(site):
    assert site.status().keys() >= Status.__required_keys__
    assert [each["name"] for each in site.models()["models"]] == ["paper-1b", "paper-10b"]
    assert site.outlook(600)["horizon_s"] == 600


def test_a_wrong_key_is_refused(connect, service):
    with pytest.raises(Unauthorized):
        connect(service.url, "another-key").status()


def test_a_replayed_run_reports_no_duration_of_real_time(site):
    with site.run(**task(at=site.status()["now"])) as run:
        run.report(tokens=run.decision.token_budget)
    assert run.outcome.settlement["duration_s"] == pytest.approx(8.962, abs=0.001)


SERVERS = """
[[models]]
name = "m"
joules_per_token = 0.1
seconds_per_token = 0.01
joules_per_prompt_token = 0.5

[[servers]]
name = "gpu-0"
model = "m"
max_concurrent = 4
busy_w = 0.001
idle_w = 0

[[servers]]
name = "gpu-1"
model = "m"
max_concurrent = 4
busy_w = 0.001
idle_w = 0
"""


def test_a_pinned_task_runs_on_a_server_that_is_up_and_is_settled_with_its_prompt(connect, tmp_path):
    with Service(tmp_path, SERVERS) as service:
        site = connect(service.url, timeout_s=30)
        assert site.set_server("gpu-0", up=False)["up"] is False
        assert [(each["name"], each["up"]) for each in site.servers()["servers"]] == [
            ("gpu-0", False),
            ("gpu-1", True),
        ]
        with site.run(model="m", max_tokens=500, deadline_s=60) as run:
            usage = {
                "completion_tokens": 100,
                "prompt_tokens": 90,
                "prompt_tokens_details": {"cached_tokens": 70},
            }
            run.report({"usage": usage})
    assert (run.decision.server, run.decision.request_params) == ("gpu-1", {})
    assert run.outcome.settlement["energy_j"] == pytest.approx(100 * 0.1 + 20 * 0.5, abs=0.1)


def test_an_older_service_is_told_as_much_of_a_settlement_as_it_understands(connect):
    def answer(path, body):
        errors = [{"field": key, "message": "there is no such field"} for key in body.keys() - {"tokens"}]
        return (422, {"code": "invalid_request", "errors": errors}) if errors else (200, decision_json())

    with stand_in(answer) as older:
        site = connect(older.url)
        site.settle("t", tokens=5, prompt_tokens=9, misses=["adjusted"])
        assert older.seen[-1] == {"tokens": 5}
        with pytest.raises(Refused):
            site.settle("t", tokens=5, prompt_token=9)
