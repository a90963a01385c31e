"""A task is booked as it ran. A prompt token costs 0.1 J; one made costs 1 J on `small`, 10 on `large`."""

import pytest

from tests.gateway.mixed import BUDGET, CAP, PATHS, body_for

pytestmark = pytest.mark.gateway


@pytest.mark.parametrize(
    ("prompt", "cached", "joules"), [(4000, 0, 500), (10_000, 0, 1100), (5000, 4900, 110)]
)
def test_the_prompt_is_booked_by_the_engines_own_count(gateway, prompt, cached, joules):
    served = gateway.ask("to-small", f"<prompt {prompt} cached {cached}>")
    assert served.task["settlement"]["energy_j"] == pytest.approx(joules)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("api", PATHS)
@pytest.mark.parametrize(
    ("model", "joules"), [("large", 1010), ("claude", 310), ("gemini", 510), ("o3", 610)]
)
def test_cached_tokens_are_read_in_every_shape(gateway, model, joules, api, stream):
    served = gateway.ask(f"to-{model}", "<prompt 5000 cached 4900>", api=api, stream=stream)
    assert served.task["settlement"]["energy_j"] == pytest.approx(joules)


@pytest.mark.parametrize("api", PATHS)
def test_an_answer_carries_its_energy(gateway, api):
    served = gateway.ask("to-large", "<prompt 50 cached 0>", api=api)
    assert (float(served.header("energy-j")), served.header("energy-method")) == (1005, "modelled")
    energy = served.response.json()["energy"]
    assert (energy["energy_joules"], energy["energy_kwh"]) == pytest.approx((1005, 1005 / 3.6e6))


def test_a_stream_starts_with_the_estimate_and_ends_with_the_energy(gateway):
    prompt = "<prompt 50 cached 0>"
    served = gateway.ask("to-large", prompt, stream=True, stream_options={"include_usage": True})
    assert float(served.header("energy-j")) == pytest.approx(served.task["energy_j"], rel=1e-5)
    assert served.header("energy-method") == "estimated"
    assert served.events[-1]["energy"]["energy_joules"] == 1005
    served = gateway.ask("to-large", prompt, api="responses", stream=True)
    assert served.events[-1]["response"]["energy"]["energy_joules"] == 1005


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("api", PATHS)
def test_a_fallback_gets_its_own_parameters_and_is_booked_on_its_own_model(gateway, api, stream):
    before = gateway.misses("fallback")
    served = gateway.ask("to-small", "<small:down> <prompt 50 cached 0>", api=api, stream=stream)
    assert (served.run.budget, served.run.cap, "custom_params" in served.run.body) == (BUDGET, CAP, False)
    assert (served.header("model"), served.misses) == ("large", {"fallback"})
    assert (served.task["settlement"]["model"], served.task["settlement"]["energy_j"]) == ("large", 1005)
    assert gateway.misses("fallback") == before + 1
    assert float(served.header("energy-j")) == pytest.approx(10 * BUDGET if stream else 1005, abs=5)


def test_a_fallback_keyed_on_the_alias_fires(gateway):
    served = gateway.ask("backed", "<llama:down>")
    assert [(each.deployment, each.status) for each in gateway.vendors.seen] == [
        ("llama", 503),
        ("claude", 200),
    ]
    assert (served.run.budget, served.task["settlement"]["model"]) == (BUDGET, "claude")


def test_a_fallback_outside_the_site_gets_the_request_as_it_came_and_costs_the_site_nothing(gateway):
    served = gateway.ask("to-narrow", "<narrow:down>")
    assert (served.run.deployment, served.run.cap, served.header("energy-j")) == ("cloud", None, None)
    assert (served.misses, served.task["settlement"]["energy_j"]) == ({"fallback"}, 0)


def test_attempts_that_timed_out_are_booked_too(gateway):
    served = gateway.ask("to-hasty", "<slow twice> <prompt 50 cached 0>")
    assert len(gateway.vendors.seen) == 3
    # Each ran for the time-out of 1 s, or a little more, at 1,000 tokens a second.
    assert 105 + 2 * 990 <= served.task["settlement"]["energy_j"] < 105 + 2 * 1900


def test_a_request_that_fails_everywhere_at_once_is_cancelled(gateway):
    response = gateway.http.post(
        PATHS["chat"], json=body_for("chat", "to-small", "<small:down> <large:down>")
    )
    assert (response.status_code, gateway.ended(response)["state"]) == (503, "cancelled")
    assert "x-thinkwatt-energy-j" not in response.headers


def test_a_response_that_runs_on_in_the_background_keeps_its_estimate(gateway):
    response = gateway.http.post(PATHS["responses"], json=body_for("responses", "to-o3", background=True))
    assert (response.json()["status"], response.headers["x-thinkwatt-energy-method"]) == (
        "queued",
        "estimated",
    )
    # Another request's round trip gives a cancellation the time to arrive.
    gateway.ask("to-o3")
    task_id = response.headers["x-thinkwatt-task-id"]
    assert gateway.site.post(f"/v1/tasks/{task_id}/settle", {"tokens": 5})["state"] == "settled"
