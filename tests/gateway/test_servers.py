"""Named servers, pinned aliases, and requests that were dispatched before they came."""

from contextlib import ExitStack

import pytest

from tests.gateway.mixed import PATHS, SERVERS, body_for
from thinkwatt_client import Client

pytestmark = pytest.mark.gateway


@pytest.fixture
def only(gateway):
    """Takes every server out but one."""

    def leave_up(*names):
        for name in SERVERS:
            site.set_server(name, up=name in names)

    with Client(gateway.site.url) as site:
        yield leave_up
        leave_up(*SERVERS)


@pytest.fixture
def packing_on(gateway, only):
    """Makes one server busy, so that it is the one named, and leaves some others up."""
    with Client(gateway.site.url) as site, ExitStack() as running:

        def occupy(name, *others):
            only(name)
            running.enter_context(site.run(model="pool", max_tokens=60_000, deadline_s=600))
            only(name, *others)

        yield occupy


@pytest.mark.parametrize("alias", ["to-pool", "pool"])
@pytest.mark.parametrize("server", SERVERS)
def test_each_request_goes_to_the_named_server(gateway, only, server, alias):
    only(server)
    for api in [*PATHS, *PATHS]:
        served = gateway.ask(alias, api=api)
        assert (served.run.deployment, served.header("server")) == (server, server)
        assert served.task["settlement"]["server"] == server


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("alias", ["to-pool", "pool"])
@pytest.mark.parametrize("api", PATHS)
def test_no_credential_reaches_a_server_that_only_the_site_names(gateway, only, api, alias, stream):
    only("gpu-0")
    gateway.ask(alias, api=api, stream=stream)
    assert "secret-key" in gateway.engines.last_headers
    only("gpu-2")
    assert gateway.ask(alias, api=api, stream=stream).run.deployment == "gpu-2"
    assert "secret" not in gateway.engines.last_headers


@pytest.mark.parametrize("alias", ["to-pool", "pool"])
def test_if_that_server_wants_a_key_a_deployment_serves_instead(gateway, packing_on, alias):
    packing_on("gpu-2", "gpu-1")
    served = gateway.ask(alias, "<gpu-2:locked>")
    assert [each.status for each in gateway.vendors.seen] == [401, 200]
    assert served.task["settlement"]["server"] == served.run.deployment == "gpu-1"


@pytest.mark.parametrize("alias", ["to-pool", "pool"])
@pytest.mark.parametrize("named", ["gpu-0", "gpu-2"])
def test_a_stored_response_is_continued_on_the_server_that_holds_it(gateway, only, alias, named):
    only("gpu-1")
    stored = gateway.ask(alias, api="responses", store=True).response.json()["id"]
    only(named)
    served = gateway.ask(alias, api="responses", previous_response_id=stored)
    assert (served.run.deployment, served.task["settlement"]["server"]) == ("gpu-1", "gpu-1")


def test_a_retry_leaves_a_failed_server_and_is_booked_where_it_ran(gateway, packing_on):
    packing_on("gpu-0", "gpu-1")
    served = gateway.ask("to-pool", "<gpu-0:down>", num_retries=1)
    assert [each.deployment for each in gateway.vendors.seen] == ["gpu-0", "gpu-1"]
    assert (served.task["server"], served.task["settlement"]["server"]) == ("gpu-0", "gpu-1")
    assert served.header("server") == "gpu-1"


def test_a_retry_goes_to_no_server_that_was_taken_out(gateway, only):
    only("gpu-0")
    body = body_for("chat", "to-pool", "<gpu-0:down>", num_retries=1)
    assert gateway.http.post(PATHS["chat"], json=body).status_code == 503
    assert [each.deployment for each in gateway.vendors.seen] == ["gpu-0", "gpu-0"]


@pytest.mark.parametrize("api", PATHS)
@pytest.mark.parametrize("prompt", ["Why?", "the quick brown fox ran " * 1000], ids=["short", "long"])
def test_a_pinned_alias_changes_nothing_in_the_request(gateway, api, prompt):
    fields = {"temperature": 0.2} | ({"max_tokens": 300} if api == "messages" else {})
    assert gateway.http.post(PATHS[api], json=body_for(api, "small", prompt, **fields)).status_code == 200
    served = gateway.ask("pinned", prompt, api=api, **fields)
    direct, through_the_alias = gateway.vendors.seen
    assert (through_the_alias.path, through_the_alias.body) == (direct.path, direct.body)
    assert (served.task["success_probability"], served.task["settlement"]["tokens"]) == (0, 100)


def test_a_pinned_task_is_timed_for_the_requests_own_cap(gateway):
    assert gateway.ask("pool").task["token_budget"] == 2000
    assert gateway.ask("pool", max_tokens=3000, n=2).task["token_budget"] == 6000


def test_a_pinned_alias_books_embeddings(gateway):
    body = {"model": "pinned", "input": ["<prompt 70 cached 0>"]}
    settlement = gateway.served(gateway.http.post("/v1/embeddings", json=body)).task["settlement"]
    assert (settlement["tokens"], settlement["energy_j"]) == (0, pytest.approx(7))


def test_a_request_that_was_already_dispatched_goes_to_its_server_and_is_not_booked_again(gateway, only):
    only("gpu-1")
    task_id = gateway.site.post("/v1/dispatch", {"model": "pool", "max_tokens": 100, "deadline_s": 600})["id"]
    before, headers = gateway.site.metric("decisions_total"), {"thinkwatt-task-id": task_id}
    response = gateway.http.post(PATHS["chat"], json=body_for("chat", "pool"), headers=headers)
    assert (response.status_code, gateway.vendors.seen[-1].deployment) == (200, "gpu-1")
    assert gateway.site.metric("decisions_total") == before
    assert gateway.site.post(f"/v1/tasks/{task_id}/settle", {"tokens": 7})["settlement"]["tokens"] == 7
    again = gateway.http.post(PATHS["chat"], json=body_for("chat", "pool"), headers=headers)
    assert (again.status_code, "is settled" in again.text) == (400, True)
