import json
import time

import httpx
import pytest

from tests.client.parts import decision_json
from tests.support.parts import free_port
from tests.support.service import task
from thinkwatt_client import Busy, Refused, TimedOut, Unreachable

URL = "http://127.0.0.1:1"


def problem(status, code, retry_after=None, **headers):
    headers |= {} if retry_after is None else {"retry-after": retry_after}
    return httpx.Response(status, json={"status": status, "code": code, "detail": "why"}, headers=headers)


def scripted(*script):
    """A transport that plays the script and then decides; and the (time, body) of each request."""
    replies, seen = iter(script), []

    def handle(request):
        seen.append((time.monotonic(), json.loads(request.content or "null")))
        reply = next(replies, None) or httpx.Response(200, json=decision_json(from_a_later_release=1))
        if isinstance(reply, Exception):
            raise reply
        return reply

    return httpx.MockTransport(handle), seen


def test_a_request_that_may_have_arrived_is_repeated_unchanged(connect):
    transport, seen = scripted(
        httpx.ReadTimeout(""), httpx.Response(502, text="<html>"), problem(429, "at_capacity")
    )
    assert connect(URL, transport=transport).dispatch(**task()).model == "m"
    first, *others = (body for _, body in seen)
    assert first["id"]
    assert others == [first] * 3


def test_a_batch_is_repeated_under_the_same_ids(connect):
    transport, seen = scripted(httpx.ReadError(""), httpx.Response(200, json={"results": []}))
    connect(URL, transport=transport).dispatch_batch([task(), task()])
    assert seen[0][1] == seen[1][1]
    assert len({each["id"] for each in seen[0][1]["tasks"]}) == 2


def test_retry_after_is_honoured_and_taken_off_the_deadline(connect):
    transport, seen = scripted(problem(429, "at_capacity", "1"))
    connect(URL, transport=transport).dispatch(**task(deadline_s=60))
    (first_at, _), (second_at, second) = seen
    assert second_at - first_at >= 1
    assert second["deadline_s"] == pytest.approx(60 - (second_at - first_at), abs=0.5)


def test_a_task_that_the_caller_named_keeps_its_body(connect):
    transport, seen = scripted(problem(429, "at_capacity"))
    connect(URL, transport=transport).dispatch(**task(id="mine"))
    assert [body for _, body in seen] == [task(id="mine")] * 2


@pytest.mark.parametrize("retry_after", ["30", "Mon, 01 Jun 2020 12:00:30 GMT"])
def test_no_retry_is_made_past_the_deadline(connect, retry_after):
    transport, seen = scripted(problem(503, "overloaded", retry_after, date="Mon, 01 Jun 2020 12:00:00 GMT"))
    with pytest.raises(Busy):
        connect(URL, transport=transport).dispatch(**task(deadline_s=20))
    assert len(seen) == 1


def test_retries_are_counted(connect):
    transport, seen = scripted(*[httpx.ReadTimeout("")] * 9)
    with pytest.raises(TimedOut):
        connect(URL, transport=transport, retries=1).status()
    assert len(seen) == 2


def test_a_refusal_of_the_request_is_not_retried(connect):
    transport, seen = scripted(problem(409, "id_conflict"))
    with pytest.raises(Refused, match="id_conflict: why"):
        connect(URL, transport=transport).dispatch(**task())
    assert len(seen) == 1


@pytest.mark.parametrize("reply", [{"text": "<html>"}, {"json": []}, {"json": {"ok": True}}])
def test_another_servers_answer_is_named_as_such(connect, reply):
    transport, _ = scripted(httpx.Response(200, **reply))
    with pytest.raises(Unreachable, match="not thinkwatt's"):
        connect(URL, transport=transport).dispatch(**task())


def test_a_closed_port_is_unreachable(connect):
    with pytest.raises(Unreachable, match="ConnectError"):
        connect(f"http://127.0.0.1:{free_port()}", retries=0).status()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "localhost:8000"}, "URL"),
        ({"url": URL, "api_key": "se\ncret"}, "printable"),
        ({"url": URL, "timeout_s": 0}, "timeout_s"),
        ({"url": URL, "retries": -1}, "retries"),
    ],
)
def test_a_bad_setting_is_named(connect, options, message):
    with pytest.raises(ValueError, match=message):
        connect(**options)
