"""The real LiteLLM proxy in front of the real llama.cpp server, and of stand-ins for the other engines."""

import os
import subprocess
from contextlib import contextmanager

import httpx
import pytest
import yaml

from tests.client.parts import stand_in
from tests.gateway import mixed
from tests.gateway.stack import ENVIRONMENT, MASTER_KEY, SITE, SITE_KEY, engine_reply, proxy_config
from tests.gateway.vendors import Vendors
from tests.support.parts import ROOT, free_port, missing
from tests.support.service import Service, eventually

_LOCAL = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")
OFFLINE = {"LITELLM_TELEMETRY_DISABLED": "true"} | {f"LITELLM_LOCAL_{each}": "True" for each in _LOCAL}


@contextmanager
def serving(command, port, health, log, env=None):
    """An HTTP client of the command's server."""
    if not command[0].exists():
        missing(f"{ENVIRONMENT.name} is not set up; run `make test-gateway`")

    def answers():
        assert process.poll() is None, log.read_text()
        try:
            return http.get(health).is_success
        except httpx.TransportError:
            return False

    env = os.environ | {"no_proxy": "*"} | (env or {})
    with (
        log.open("wb") as output,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as http,
        subprocess.Popen(
            [*command, str(port)], stdout=output, stderr=output, env=env, cwd=log.parent
        ) as process,
    ):
        try:
            eventually(answers, 300, log.stem)
            yield http
        finally:
            process.kill()


@pytest.fixture(scope="session")
def llama(tmp_path_factory):
    command = [ENVIRONMENT / "bin/python", ROOT / "tests/gateway/llama_server.py"]
    with serving(command, free_port(), "/health", tmp_path_factory.mktemp("llama") / "llama.log") as http:
        yield http


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("site"), SITE) as service:
        service.http.headers["authorization"] = f"Bearer {SITE_KEY}"
        yield service


@pytest.fixture(scope="session")
def engines():
    with stand_in(engine_reply) as server:
        yield server


@contextmanager
def litellm_proxy(folder, config, site, env=None):
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    env = OFFLINE | (env or {})
    env |= {"LITELLM_MASTER_KEY": MASTER_KEY, "THINKWATT_URL": site.url, "THINKWATT_API_KEY": SITE_KEY}
    # The client under test is this checkout's, wherever the environment's was installed from.
    env["PYTHONPATH"] = str(ROOT / "clients")
    command = [ENVIRONMENT / "bin/litellm", "--config", "config.yaml", "--host", "127.0.0.1", "--port"]
    with serving(command, free_port(), "/health/liveliness", folder / "proxy.log", env) as http:
        http.headers["authorization"] = f"Bearer {MASTER_KEY}"
        yield http


@pytest.fixture(scope="session")
def proxy(tmp_path_factory, llama, site, engines):
    env = {"SMALL_API_BASE": str(llama.base_url.join("/v1")), "LARGE_API_BASE": f"{engines.url}/v1"}
    with litellm_proxy(tmp_path_factory.mktemp("proxy"), proxy_config(engines.url), site, env) as http:
        yield http


@pytest.fixture(scope="session")
def mixed_stack(tmp_path_factory):
    vendors, keys = Vendors(mixed.DEPLOYMENTS), {"HOSTED_VLLM_API_KEY": "secret-of-the-environment"}
    with (
        stand_in(vendors.answer) as server,
        Service(tmp_path_factory.mktemp("mixed-site"), mixed.site_file(server.url)) as site,
        litellm_proxy(tmp_path_factory.mktemp("mixed-proxy"), mixed.config(server.url), site, keys) as http,
    ):
        yield mixed.Gateway(http, site, vendors, server)


@pytest.fixture
def gateway(mixed_stack):
    """The proxy in front of a site of many engines, each of which applies its vendor's rules."""
    mixed_stack.vendors.seen.clear()
    yield mixed_stack
    site = mixed_stack.site
    eventually(lambda: not any(site.get("/v1/status")[key] for key in ("unsettled_tasks", "waiting_tasks")))
