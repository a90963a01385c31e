"""Whatever a deployment accepts directly, the alias serves. THINKWATT_TEST_SEEDS asks for a longer search."""

import os
import random
from math import inf

import pytest

from tests.gateway import ordinary
from tests.gateway.mixed import BUDGET, CAP, PATHS, ROUTED

pytestmark = pytest.mark.gateway

REQUESTS = 40
ALIASES = [
    *("any", "any", "vendors", "small-or-large", "narrow-or-large", "to-small", "to-narrow", "to-llama"),
    *("to-claude", "to-claude-new", "to-gemini", "to-o3", "to-plain", "to-large"),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("THINKWATT_TEST_SEEDS", "5"))))
def test_the_alias_serves_whatever_one_of_its_models_accepts(gateway, seed):
    def send(model):
        gateway.vendors.seen.clear()
        return gateway.http.post(PATHS[api], json=body | {"model": model, "disable_fallbacks": True})

    generator, kept = random.Random(seed), 0
    for _ in range(REQUESTS):
        alias, (api, body) = generator.choice(ALIASES), ordinary.request(generator)
        response = send(alias)
        case = f"{alias} {api} { ({key: ascii(value)[-80:] for key, value in body.items()}) }"
        if not response.is_success:
            accepting = [model for model in ROUTED[alias] if send(model).is_success]
            assert not accepting, f"{response.text[:300]} {case}"
            continue
        served = gateway.served(response)
        run, caps = served.run, [value for key, value in body.items() if key.startswith("max_")]
        # Sending a request again is a last resort, for a misjudged prompt or an engine that is not named.
        refusals = [each.error for each in gateway.vendors.seen if each.error]
        assert alias == "to-plain" or all("context length" in each for each in refusals), f"{refusals} {case}"
        assert served.task["state"] == "settled", case
        assert refusals or (run.cap or inf) <= min(caps, default=inf), case
        if not served.misses and alias != "to-plain":
            assert (run.thinks, run.cap, run.budget or run.level) in [
                (True, CAP, BUDGET),
                (True, CAP, "low"),
            ], case
            kept += 1
    assert kept >= REQUESTS // 10
