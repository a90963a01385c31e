"""What can be checked of the image and of compose without a Docker engine."""

import json
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml

from tests.deploy.files import DEPLOY, read_yaml
from tests.support.parts import ROOT, free_port, program
from tests.support.service import Service, task
from thinkwatt.config.load import load_site_file, parse_site_file

STEPS = re.findall(r"^([A-Z]+) +(.*)", (ROOT / "Dockerfile").read_text().replace("\\\n", " "), re.MULTILINE)
LAST = dict(STEPS)
IMAGE_ENV = dict(pair.split("=") for pair in LAST["ENV"].split() if pair.startswith("THINKWATT_"))
SERVICES = read_yaml(ROOT / "docker-compose.yml")["services"]


def test_the_build_copies_all_that_the_wheel_needs_and_nothing_else():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"pyproject.toml", project["project"]["readme"], *(each.split("/")[0] for each in packages)}
    copies = [rest.split()[:-1] for step, rest in STEPS if step == "COPY" and not rest.startswith("--from")]
    let_in = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert {path for paths in copies for path in paths} == set(let_in) == needed


def test_the_image_is_not_root_and_keeps_its_state_on_a_volume():
    assert int(LAST["USER"].split(":")[0]) > 0
    assert LAST["VOLUME"] == IMAGE_ENV["THINKWATT_STATE"]
    assert f"state:{LAST['VOLUME']}" in SERVICES["thinkwatt"]["volumes"]


def test_the_images_health_check_follows_the_service_that_its_command_starts(tmp_path):
    service = Service(tmp_path)
    service.command = [sys.executable, "-m", *json.loads(LAST["ENTRYPOINT"]), *json.loads(LAST["CMD"])]
    service.env |= IMAGE_ENV | {
        "THINKWATT_HOST": "127.0.0.1",
        "THINKWATT_PORT": str(service.port),
        "THINKWATT_STATE": service.state,
        "THINKWATT_CONFIG": str(DEPLOY / "site.toml"),
        "THINKWATT_KEYS_GATEWAY": "a-gateway-key",
    }
    check = [sys.executable, *json.loads(LAST["HEALTHCHECK"].partition("CMD")[2])[1:]]
    with service:
        assert subprocess.run(check, env=service.env).returncode == 0
        decision = service.post("/v1/dispatch", task(), headers={"Authorization": "Bearer a-gateway-key"})
        assert decision["model"] == "paper-1b"
        assert service.stop() == 0
    assert subprocess.run(check, env=service.env, capture_output=True).returncode == 1


def test_composes_batch_server_passes_the_images_health_check_without_the_dispatcher(tmp_path):
    described, server = SERVICES["batches"], Service(tmp_path)
    variables = {key: re.sub(r"\$\{\w+:-\}", "", value) for key, value in described["environment"].items()}
    assert variables["THINKWATT_BATCHES_PORT"] == IMAGE_ENV["THINKWATT_PORT"]
    assert f"batches:{variables['THINKWATT_BATCHES_STATE']}" in described["volumes"]
    assert variables["THINKWATT_BATCHES_STATE"] == LAST["VOLUME"]
    server.command = [sys.executable, "-m", *json.loads(LAST["ENTRYPOINT"]), *described["command"]]
    server.env |= (
        IMAGE_ENV
        | variables
        | {
            "THINKWATT_URL": f"http://127.0.0.1:{free_port()}",
            "THINKWATT_PORT": str(server.port),
            "THINKWATT_BATCHES_HOST": "127.0.0.1",
            "THINKWATT_BATCHES_PORT": str(server.port),
            "THINKWATT_BATCHES_STATE": server.state,
        }
    )
    check = [sys.executable, *json.loads(LAST["HEALTHCHECK"].partition("CMD")[2])[1:]]
    with server:
        assert subprocess.run(check, env=server.env).returncode == 0
        assert server.metric("batches_dispatcher_up") == 0
        assert server.stop() == 0


def test_compose_takes_the_file_with_every_profile():
    plugin = (
        shutil.which("docker") and not subprocess.run(["docker", "compose"], capture_output=True).returncode
    )
    compose = ["docker", "compose"] if plugin else [program("docker-compose")]
    command = [*compose, "--profile", "load", "--profile", "redis", "config"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert yaml.safe_load(done.stdout)["services"].keys() == SERVICES.keys()


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_published_on_loopback_only_and_mounts_what_exists(name):
    assert all(port.startswith("127.0.0.1:") for port in SERVICES[name].get("ports", []))
    mounts = [each.split(":") for each in SERVICES[name]["volumes"] if each.startswith(".")]
    assert all((ROOT / source).is_dir() and mode == "ro" for source, _, mode in mounts)


def test_prometheus_and_grafana_point_at_composes_services():
    config = read_yaml(DEPLOY / "prometheus/prometheus.yml")
    (job, batches), port = config["scrape_configs"], IMAGE_ENV["THINKWATT_PORT"]
    (found,) = job["dns_sd_configs"]
    targets = job["static_configs"][0]["targets"] + [f"{name}:{found['port']}" for name in found["names"]]
    targets.insert(1, *batches["static_configs"][0]["targets"])
    assert targets == [
        f"{name}:{port}" for name, each in SERVICES.items() if "build" in each and "ports" in each
    ]

    (source,) = read_yaml(DEPLOY / "grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert source["url"] == f"http://prometheus:{SERVICES['prometheus']['ports'][0].split(':')[-1]}"
    assert source["jsonData"]["timeInterval"] == config["global"]["scrape_interval"]
    (provider,) = read_yaml(DEPLOY / "grafana/provisioning/dashboards/thinkwatt.yml")["providers"]
    assert f"./deploy/grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]


def test_the_replicas_are_one_site_apart_from_the_single_service():
    names = [
        load_site_file(DEPLOY / "site.toml", {k: v for k, v in variables.items() if "$" not in v}).site.name
        for variables in (SERVICES[name]["environment"] for name in ("thinkwatt", "replica-1", "replica-2"))
    ]
    assert names == ["default", "replicated", "replicated"]


def test_the_example_site_loads_with_its_tables_uncommented():
    text = re.sub(r"^#(?=\S)", "", (DEPLOY / "site.toml").read_text(), flags=re.MULTILINE)
    file = parse_site_file(text, "site.toml", {})
    assert list(file.catalog().models) == ["small"]
    assert [source.kind for source in file.sources] == ["power", "counter", "battery"]


def test_the_sources_in_the_docs_load():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/telemetry.md").read_text(), re.DOTALL)
    assert blocks
    assert all(parse_site_file(block, "telemetry.md", {}).sources for block in blocks)
