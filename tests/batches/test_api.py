import socket
from pathlib import Path

import openai
import pytest

from tests.batches.forked import Forked
from tests.batches.parts import CHAT, Batches, jsonl, requests
from tests.support.service import eventually


def test_a_file_keeps_its_name_as_text_and_is_gone_once_deleted(batches):
    name, sdk = "../../<b>résumé; 上.jsonl", batches.sdk
    expiry = {"anchor": "created_at", "seconds": 3600}
    file = sdk.files.create(file=(name, b"a\r\nb"), purpose="batch", expires_after=expiry)

    assert (file.filename, file.bytes, file.expires_at - file.created_at) == (name, 4, 3600)
    assert sdk.files.retrieve(file.id) == file
    assert sdk.files.content(file.id).content == b"a\r\nb"
    assert (path := Path(batches.state, "uploads", file.id)).exists()
    assert sdk.files.delete(file.id).deleted
    assert not path.exists()
    with pytest.raises(openai.NotFoundError):
        sdk.files.content(file.id)


def test_a_key_sees_only_its_own_and_lists_page(tmp_path, site, engine):
    env = {"THINKWATT_BATCHES_KEYS": "none, other"}
    with Batches(tmp_path, site.url, engine.url, env=env) as server, server.client("other") as other:
        assert server.http.get("/readyz").status_code == 200
        for path in ("/v1/files", "/v1/batches", "/metrics"):
            assert server.http.get(path, headers={"authorization": "Bearer wrong"}).status_code == 401
        server.http.headers["authorization"] = "Bearer none"
        made = [server.ended(each) for each in [server.submit(requests(1)) for _ in range(3)]]
        batch, sdk = made[0], server.sdk

        assert [each.id for each in sdk.batches.list(limit=2)] == [each.id for each in reversed(made)]
        inputs = sdk.files.list(limit=2, purpose="batch", order="asc")
        assert [each.id for each in inputs] == [each.input_file_id for each in made]
        assert list(other.files.list()) == list(other.batches.list()) == []
        for call in (
            lambda: other.files.retrieve(batch.input_file_id),
            lambda: other.files.content(batch.output_file_id),
            lambda: other.files.delete(batch.output_file_id),
            lambda: other.files.list(after=batch.input_file_id),
            lambda: other.batches.retrieve(batch.id),
            lambda: other.batches.cancel(batch.id),
            lambda: other.batches.create(
                input_file_id=batch.input_file_id, endpoint=CHAT, completion_window="1h"
            ),
        ):
            with pytest.raises(openai.NotFoundError):
                call()
        assert len([sdk.files.delete(file.id) for file in sdk.files.list(limit=2)]) == 6
        assert list(sdk.files.list()) == []


@pytest.mark.parametrize(
    ("change", "param"),
    [
        ({"completion_window": "14m"}, "completion_window"),
        ({"completion_window": "31d"}, "completion_window"),
        ({"completion_window": "soon"}, "completion_window"),
        ({"completion_window": 24}, "completion_window"),
        ({"endpoint": "/v1/moderations"}, "endpoint"),
        ({"metadata": {"a": "x" * 513}}, "metadata"),
        ({"metadata": {"thinkwatt_tolerance": "2"}}, "metadata"),
        ({"metadata": {"thinkwatt_tolerence": "0.1"}}, "metadata"),
        ({"output_expires_after": {"seconds": 1}}, "output_expires_after"),
    ],
)
def test_a_bad_batch_is_refused_by_its_field(batches, change, param):
    file = batches.sdk.files.create(file=b"", purpose="batch")
    asked = {"input_file_id": file.id, "endpoint": CHAT, "completion_window": "24h"}
    with pytest.raises(openai.BadRequestError) as refusal:
        batches.sdk.batches.create(**asked | change)
    assert refusal.value.param == param


@pytest.mark.parametrize(("window", "seconds"), [("15m", 900), ("1h30m", 5400), ("30d", 2_592_000)])
def test_a_window_is_any_from_a_quarter_of_an_hour_to_a_month(batches, engine, window, seconds):
    batch = batches.run(requests(1), window=window)
    assert (batch.status, batch.expires_at - batch.created_at) == ("completed", seconds)


def test_the_sdks_retry_makes_no_second_batch(batches):
    file = batches.sdk.files.create(file=b"", purpose="batch")
    asked = {"input_file_id": file.id, "endpoint": CHAT, "completion_window": "24h", "metadata": None}
    first, retry, again = (
        batches.post("/v1/batches", asked, headers={"x-stainless-retry-count": count})["id"]
        for count in "010"
    )
    assert first == retry != again


FORM = {"content-type": "multipart/form-data; boundary=b"}
FILE_PART = b'--b\r\ncontent-disposition: form-data; name="file"; filename="a"\r\n\r\n'


@pytest.mark.parametrize(
    ("path", "options", "status"),
    [
        ("/v1/files", {"json": {}}, 400),
        ("/v1/files", {"files": {"file": b"x"}, "data": {"purpose": "fine-tune"}}, 400),
        ("/v1/files", {"files": {"file": b"x"}}, 400),
        ("/v1/files", {"files": {"other": b"x"}, "data": {"purpose": "batch"}}, 400),
        ("/v1/files", {"content": FILE_PART + b"cut short", "headers": FORM}, 400),
        ("/v1/files", {"content": b"no form", "headers": FORM}, 400),
        ("/v1/files", {"files": {"file": b"x"}, "headers": {"sec-fetch-site": "cross-site"}}, 403),
        ("/v1/batches", {"headers": {"host": "page.example:8010"}}, 403),
        ("/v1/batches", {"content": b"{"}, 400),
        ("/v1/batches", {"content": b'{"a":' + b"[" * 100_000}, 400),
        ("/v1/batches", {"content": b" " * 200_000}, 413),
        ("/v1/batches/..%2F%27%ff/cancel", {}, 404),
        ("/v1/chat/completions", {}, 404),
        ("/metrics", {}, 405),
    ],
)
def test_a_bad_request_gets_openais_error_and_leaves_no_file(batches, path, options, status):
    before = set(Path(batches.state, "uploads").iterdir())
    response = batches.http.post(path, **options)
    assert (response.status_code, response.json()["error"].keys()) == (
        status,
        {"message", "type", "param", "code"},
    )
    assert set(Path(batches.state, "uploads").iterdir()) <= before


def upload_head(size):
    lines = ["POST /v1/files HTTP/1.1", "host: localhost", f"content-type: {FORM['content-type']}"]
    return "\r\n".join([*lines, f"content-length: {size}", "", ""]).encode()


def test_an_upload_over_the_limit_is_refused_unread(batches):
    with socket.create_connection(("127.0.0.1", batches.port), 10) as caller:
        caller.sendall(upload_head(201 * 2**20))
        assert caller.recv(12) == b"HTTP/1.1 413"


def test_an_upload_that_breaks_off_leaves_nothing(batches):
    folder = Path(batches.state, "uploads")
    before = set(folder.iterdir())
    with socket.create_connection(("127.0.0.1", batches.port), 10) as caller:
        caller.sendall(upload_head(10**7) + FILE_PART + jsonl(requests(5000)))
        eventually(lambda: set(folder.iterdir()) - before)
    eventually(lambda: set(folder.iterdir()) <= before)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["--host", "0.0.0.0"], "without API keys"),
        (["--port", "0"], "another `thinkwatt batches` is using it"),
        (["--upstream", "v1"], "--upstream: the URL must be"),
    ],
)
def test_a_start_that_would_go_wrong_is_refused(tmp_path, batches, args, words):
    assert Forked([*batches.command, *args], {}, tmp_path / "log").wait(60) == 2
    assert words in (tmp_path / "log").read_text()
