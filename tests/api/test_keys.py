import subprocess
import sys

import pytest

from tests.support.service import Service

KEYS = {"gateway": "gateway-key", "telemetry": "telemetry-key", "read": "reading-key"}
READERS = {"gateway", "read"}
ALLOWED = {
    "POST /v1/dispatch": {"gateway"},
    "POST /v1/dispatch/batch": {"gateway"},
    "POST /v1/tasks/{id}/settle": {"gateway"},
    "DELETE /v1/tasks/{id}": {"gateway"},
    "POST /v1/harvest": {"telemetry"},
    "POST /v1/grid": {"telemetry"},
    "POST /v1/servers/{name}": {"gateway"},
    "GET /v1/grid": READERS,
    "GET /v1/history": READERS,
    "GET /v1/servers": READERS,
    "POST /v1/quote": READERS,
    "GET /v1/tasks/{id}": READERS,
    "GET /v1/releases": READERS,
    "GET /v1/outcomes": READERS,
    "GET /v1/status": READERS,
    "GET /v1/outlook": READERS,
    "GET /v1/models": READERS,
    "GET /metrics": READERS,
    "GET /healthz": None,
    "GET /readyz": None,
    "GET /": None,
}


def test_every_route_admits_exactly_its_roles(tmp_path):
    with Service(
        tmp_path, "[keys]\n" + "".join(f'{role} = ["{key}"]\n' for role, key in KEYS.items())
    ) as service:
        paths = service.get("/openapi.json")["paths"]
        assert {f"{method.upper()} {path}" for path in paths for method in paths[path]} | {"GET /"} == set(
            ALLOWED
        )
        for route, roles in ALLOWED.items():
            for role, key in (KEYS | {"wrong": "not-a-key", "none": None}).items():
                headers = {"Authorization": f"Bearer {key}"} if key else {}
                status = service.http.request(
                    *route.format(id="x", name="x").split(), headers=headers
                ).status_code
                if roles is None or role in roles:
                    assert status in (200, 400, 404, 422), (route, role)
                else:
                    assert status == (403 if role in KEYS else 401), (route, role)


def test_a_page_from_another_origin_cannot_write(paper_service):
    response = paper_service.http.post("/v1/harvest", json=[], headers={"Sec-Fetch-Site": "cross-site"})
    assert response.status_code == 403


@pytest.mark.parametrize("host", ["0.0.0.0", "::"])
def test_listening_beyond_loopback_without_keys_is_refused_before_anything_is_opened(tmp_path, host):
    command = [sys.executable, "-m", "thinkwatt", "serve", "--host", host, "--port", "0"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "--allow-no-keys" in done.stderr, list(tmp_path.iterdir())) == (2, True, [])
