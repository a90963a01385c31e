"""Servers through a real service: routes, health checks, restarts, replicas and the switching examples."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
import yaml

from tests.support.parts import ROOT
from tests.support.prometheus import Prometheus, scraping
from tests.support.redis import Redis
from tests.support.servers import gpu_site, pinned_body, servers
from tests.support.service import Service, eventually

LONG = pinned_body(60_000, max_tokens=100_000)


def column(service, name):
    return [each[name] for each in service.get("/v1/servers")["servers"]]


def test_a_pinned_task_gets_a_server_and_a_share_and_its_length_is_learned(tmp_path):
    with Service(tmp_path, gpu_site(), "replay") as service:
        first = service.post("/v1/dispatch", pinned_body(id="a", at=0))
        told = [first[key] for key in ("server", "token_budget", "request_params", "success_probability")]
        assert (told, first["energy_j"]) == (["m1", 1000, {}, 0], pytest.approx(100 + 400 * 11))
        settled = service.post("/v1/tasks/a/settle", {"tokens": 200, "duration_s": 2.2, "at": 2.2})[
            "settlement"
        ]
        assert (settled["energy_j"], settled["measured"], settled["server"]) == (
            pytest.approx(900),
            False,
            "m1",
        )
        assert service.post("/v1/dispatch", pinned_body(id="a", at=0)) == first
        later = service.post("/v1/quote", pinned_body())
        assert (later["thinking_time_s"], later["energy_j"]) == pytest.approx((11, 0.6 * 4500))

        for body, status, said in [
            (pinned_body(tolerance=0.1), 422, "takes no tolerance"),
            ({"model": "m", "deadline_s": 60}, 422, "needs max_tokens"),
            ({"max_tokens": 9, "deadline_s": 60}, 422, "tolerance: Field required, unless model"),
            (pinned_body(model="x"), 422, "model: there is no model 'x'"),
            (pinned_body(5), 422, "a deadline_s of 11 would work"),
        ]:
            answer = service.http.post("/v1/dispatch", json=body)
            assert (answer.status_code, said in answer.json()["detail"]) == (status, True), answer.text
        assert service.http.post("/v1/servers/x", json={"up": False}).json()["code"] == "unknown_server"
        assert service.http.post("/v1/servers/m1", json={"up": "no"}).status_code == 422


def test_places_reservations_and_marks_outlast_a_kill_and_a_stop(tmp_path):
    with Service(tmp_path, gpu_site(3), "replay") as service:
        assert service.post("/v1/servers/m1", {"up": False})["up"] is False
        service.post("/v1/dispatch/batch", {"tasks": [pinned_body(14, at=1e9)] * 5})
        service.post("/v1/dispatch", pinned_body(86_400, defer=True, id="later"))
        before = service.get("/v1/servers"), service.get("/v1/tasks/later")
        assert (column(service, "running"), column(service, "batch_limit")) == ([0, 4, 1], [8, 4, 4])
        for stop in (service.kill, service.stop):
            stop()
            service.start()
            assert (service.get("/v1/servers"), service.get("/v1/tasks/later")) == before


def test_replicas_share_the_places(tmp_path):
    with (
        Redis(tmp_path / "redis") as redis,
        Service(tmp_path / "a", gpu_site(3), state=redis.url) as first,
        Service(tmp_path / "b", gpu_site(3), state=redis.url) as second,
        ThreadPoolExecutor(8) as threads,
    ):
        first.post("/v1/servers/m2", {"up": False})
        answers = threads.map(lambda each: each.http.post("/v1/dispatch", json=LONG), [first, second] * 10)
        assert sorted(each.status_code for each in answers) == [200] * 16 + [429] * 4
        assert column(first, "running") == column(second, "running") == [8, 0, 8]


@contextmanager
def engine():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response({"/health": server.health, "/metrics": 200}.get(self.path, 404))
            self.end_headers()
            self.wfile.write(b'vllm:num_requests_running{model_name="m"} %d\n' % server.running)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.health, server.running, server.url = 200, 0, f"http://127.0.0.1:{server.server_port}/v1"
        Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_health_checks_take_a_server_out_and_count_its_foreign_load(tmp_path):
    with engine() as first, engine() as second:
        site = gpu_site(1, more=f'url = "{first.url}"')
        site += servers("m", 1, more=f'url = "{second.url}"').replace("m1", "m2")
        first.health, second.running = 503, 6
        with Service(tmp_path, site) as service:
            eventually(lambda: (column(service, "up"), column(service, "foreign")) == ([False, True], [0, 6]))
            assert {service.post("/v1/dispatch", LONG)["server_url"] for _ in range(2)} == {second.url}
            second.running = 8
            assert service.http.post("/v1/dispatch", json=LONG).status_code == 429
            first.health = 200
            eventually(lambda: column(service, "up") == [True, True])
            assert service.post("/v1/dispatch", LONG)["server"] == "m1"
            assert column(service, "foreign") == [0, 6]
            assert "server 'm1' is down: /health gave 503" in service.log()


def test_the_example_script_and_kedas_query_follow_the_signal_and_fail_safe(tmp_path):
    (trigger,) = yaml.safe_load((ROOT / "deploy/keda/server.yaml").read_text())["spec"]["triggers"]
    query = trigger["metadata"]["query"].replace("gpu-1", "m2")
    (on := tmp_path / "on").mkdir()

    def shown(names, m2):
        eventually(lambda: sorted(each.name for each in on.iterdir()) == names)
        eventually(lambda: [value for _, value in prometheus.query(query)] == [m2])

    with (
        Service(tmp_path, gpu_site(3, more="off_w = 0\nwake_s = 60"), "replay") as service,
        Prometheus(tmp_path / "p", scraping(service.port)) as prometheus,
    ):
        command = [sys.executable, ROOT / "examples/switch_servers.py", service.url, "--silence-s", "1"]
        command += [
            "--start",
            f"touch {on}/{{name}}",
            "--stop",
            f"rm -f {on}/{{name}}",
            "--interval-s",
            "0.1",
        ]
        with subprocess.Popen(command) as script:
            try:
                shown(["m1", "m2", "m3"], 1)
                service.post("/v1/harvest", [{"source": "roof", "at": at, "power_w": 0} for at in (0, 700)])
                shown(["m1"], 0)
                service.kill()
                shown(["m1", "m2", "m3"], 1)
            finally:
                script.kill()
