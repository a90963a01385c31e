import subprocess
import sys
from pathlib import Path

import yaml

from tests.deploy.files import DEPLOY
from tests.support.service import Service

MANIFEST = DEPLOY / "kubernetes/thinkwatt.yaml"


def validate(path):
    command = [Path(sys.executable).with_name("kubernetes-validate"), "--strict", path]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_manifests_fit_the_schemas_and_a_misspelt_key_does_not(tmp_path):
    done = validate(MANIFEST)
    assert done.returncode == 0, done.stdout + done.stderr
    (tmp_path / "bad.yaml").write_text(MANIFEST.read_text().replace("readinessProbe", "readynessProbe"))
    assert validate(tmp_path / "bad.yaml").returncode != 0


def test_the_probes_pass_with_keys_on_and_the_variables_that_kubernetes_adds(tmp_path):
    _, pods = yaml.safe_load_all(MANIFEST.read_text())
    (container,) = pods["spec"]["template"]["spec"]["containers"]
    link = "tcp://127.0.0.1:8000"
    env = {"THINKWATT_PORT": link, "THINKWATT_PORT_8000_TCP": link, "THINKWATT_SERVICE_PORT": "8000"}
    with Service(tmp_path, env=env | {"THINKWATT_KEYS_GATEWAY": "a-gateway-key"}) as service:
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            assert service.get(container[probe]["httpGet"]["path"]) == {"status": "ok"}
