"""More than a process can take is shed, and it recovers."""

import json
import re
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPResponse
from pathlib import Path

import pytest

from tests.faults.load import ready
from tests.support.service import Service, eventually, task
from thinkwatt.api.overload import MAX_HEAD_BYTES, MAX_WRITES, allow_connections

SITE = "[site]\nmax_unsettled = 1000\nretained_tasks = 1000\nmax_waiting = 100\n"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    allow_connections()
    with Service(tmp_path_factory.mktemp("overload"), SITE) as service:
        yield service


def request(path, body):
    text = json.dumps(body).encode()
    return b"POST %s HTTP/1.1\r\nHost: test\r\nContent-Length: %d\r\n\r\n%s" % (
        path.encode(),
        len(text),
        text,
    )


def connect(service, stack, count):
    address = ("127.0.0.1", service.port)
    return [stack.enter_context(socket.create_connection(address, 120)) for _ in range(count)]


def answer(link):
    with HTTPResponse(link) as response:
        response.begin()
        body = json.loads(response.read())
    if response.status != 200:
        assert response.headers["Retry-After"]
    return response.status, body.get("code")


def peak_mib(service):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) / 1024
    )


def test_requests_past_the_limit_get_503_and_book_nothing(service):
    before, message = service.metric("decisions_total"), request("/v1/dispatch", task())
    with ExitStack() as stack:
        links = connect(service, stack, MAX_WRITES + 300)
        # Each stays in hand until its last byte comes, however fast or slow the machine is.
        for link in links:
            link.sendall(message[:-1])
        eventually(lambda: service.metric("requests_total", route="/v1/dispatch", status="503") == 300)
        assert service.http.get("/healthz").is_success
        for link in links:
            link.sendall(message[-1:])
        answers = Counter(answer(link) for link in links)
    assert answers == {(200, None): MAX_WRITES, (503, "overloaded"): 300}
    assert service.metric("decisions_total") == before + MAX_WRITES
    assert ready(service)


def test_a_flood_of_large_bodies_is_shed_in_bounded_memory(service):
    """300 MiB is offered at once, and single tasks still get through."""
    message, before_mib = request("/v1/dispatch/batch", {"tasks": [task()] * 100}), peak_mib(service)
    head, _, body = message.partition(b"\r\n\r\n")
    body = body.ljust(3 * 2**20)
    message = re.sub(rb"\d+$", b"%d" % len(body), head) + b"\r\n\r\n" + body
    with ExitStack() as stack, ThreadPoolExecutor(50) as pool:
        links = connect(service, stack, 100)
        list(pool.map(lambda link: link.sendall(memoryview(message)[:-1]), links))
        # The kernel can buffer a whole body, so having sent one does not mean that the service has seen it.
        eventually(lambda: service.metric("requests_total", route="/v1/dispatch/batch", status="503") == 95)
        assert service.post("/v1/dispatch", task())["state"] == "released"
        for link in links:
            link.sendall(message[-1:])
        answers = Counter(answer(link) for link in links)
    assert answers == {(200, None): 5, (503, "overloaded"): 95}
    assert peak_mib(service) - before_mib < 100
    assert len(service.post("/v1/dispatch/batch", {"tasks": [task()] * 10_000})["results"]) == 10_000


def test_a_full_queue_gets_429(service):
    waiting = task(defer=True, deadline_s=86_400)
    service.post("/v1/dispatch/batch", {"tasks": [waiting] * 100})
    with ExitStack() as stack:
        (link,) = connect(service, stack, 1)
        link.sendall(request("/v1/dispatch", waiting))
        assert answer(link) == (429, "queue_full")


def test_endless_headers_are_cut_off(service):
    with ExitStack() as stack:
        (link,) = connect(service, stack, 1)
        link.sendall(b"GET /healthz HTTP/1.1\r\n")
        with pytest.raises(ConnectionError):
            link.sendall(b"X-Filler: %s\r\n" % (b"x" * 1012) * (32 * MAX_HEAD_BYTES // 1024))
    assert ready(service)


def test_connections_past_the_limit_get_503(tmp_path):
    service = Service(tmp_path)
    service.command[:0] = ["sh", "-c", 'ulimit -n 300 && exec "$@"', "sh"]
    with service:
        with ExitStack() as stack:
            answers = Counter()
            for _ in range(200):
                (link,) = connect(service, stack, 1)
                link.sendall(request("/v1/dispatch", task()))
                answers[answer(link)] += 1
        # Of 300 files 128 are kept spare, and the test's own client has one connection.
        assert answers == {(200, None): 171, (503, "overloaded"): 29}
        assert service.metric("decisions_total") == 171
