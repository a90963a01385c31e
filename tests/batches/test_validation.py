import codecs
import json

import pytest

from tests.batches.parts import ids, jsonl, request, requests
from thinkwatt.batches import jsonl as reader
from thinkwatt.errors import Refusal

TEXT = "".join(json.dumps(request(name), ensure_ascii=False) + "\n" for name in ("é\u2028\x85", "上😀"))


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n\r\n \t\r\n").encode(),
        TEXT.replace("\n", "\n\ufeff").encode(),
        TEXT.replace("\n", "\r").rstrip().encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
    ],
    ids=["Windows", "joined files", "old Mac", "PowerShell", "UTF-16 unmarked", "UTF-32"],
)
def test_a_file_is_read_however_it_was_saved(batches, engine, content):
    batch = batches.run(content)
    assert ids(batches.lines(batch.output_file_id)) == sorted(engine.texts()) == ["é\u2028\x85", "上😀"]


def test_each_bad_line_is_named_with_its_cause_and_nothing_runs(batches, engine):
    def line(**fields):
        return jsonl([request("x") | fields])

    cases = [
        (b'{"custom_id": \n', "invalid_json_line", "not one whole JSON object"),
        (b"[1]\n", "invalid_json_line", "one JSON object"),
        ('{"custom_id": "é"}\n'.encode("cp1252"), "invalid_json_line", "UTF-8"),
        (b'{"a": ' + b"[" * 200 + b"]" * 200 + b"}\n", "invalid_json_line", "200 levels"),
        (b"[" * 100_000 + b"\n", "invalid_json_line", "200 levels"),
        (line(custom_id="good"), "duplicate_custom_id", "line 1"),
        (line(custom_id=None), "missing_required_parameter", "custom_id"),
        (line(custom_id=7), "invalid_request", "must be text"),
        (line(method="GET"), "invalid_request", "POST"),
        (line(url="/v1/embeddings"), "mismatched_endpoint", "/v1/chat/completions"),
        (line(url=f"{engine.url}/v1/chat/completions"), "mismatched_endpoint", "/v1/chat/completions"),
        (line(body=[]), "invalid_request", "JSON object"),
        (line(body={}), "missing_required_parameter", "body.model"),
        (jsonl([request("x", model="gpt")]), "model_not_found", "small, slow, careful"),
        (jsonl([request("x", model="auto")]), "invalid_request", "thinkwatt_tolerance"),
        (jsonl([request("x", stream=True)]), "invalid_request", "stream"),
        (jsonl([request("x", max_tokens="many")]), "invalid_request", "max_tokens"),
        (jsonl([request("x", model="careful", n=2)]), "invalid_request", "one answer"),
    ]
    batch = batches.run(line(custom_id="good") + b"\n" + b"".join(content for content, _, _ in cases))

    assert (batch.status, batch.output_file_id, engine.seen) == ("failed", None, [])
    for number, (error, (_, code, words)) in enumerate(zip(batch.errors.data, cases, strict=True), 3):
        assert (error.line, error.code) == (number, code)
        assert words in error.message


@pytest.mark.parametrize(
    ("content", "codes"),
    [(b"", ["empty_file"]), (b"\r\n\n", ["empty_file"]), (b"x\n" * 10**6, ["invalid_json_line"] * 100)],
    ids=["empty", "blank", "all bad"],
)
def test_a_file_without_requests_fails(batches, content, codes):
    assert [error.code for error in batches.run(content).errors.data] == codes


def test_the_line_after_the_fifty_thousandth_is_refused(batches, engine):
    line = b'{"custom_id":"%d","method":"POST","url":"/v1/chat/completions","body":{"model":"small"}}\n'
    (error,) = batches.run(b"".join(line % number for number in range(50_002))).errors.data
    assert (error.code, error.line, engine.seen) == ("too_many_lines", 50_001, [])


def test_a_line_that_is_too_long_is_not_read_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_LINE_BYTES", 10)
    (path := tmp_path / "in").write_bytes(b"{}\n" + b" " * 99 + b"{}\n{}\n")
    first, (number, _, raw) = reader.raw_lines(path, "utf-8")
    assert (first, number, len(raw)) == ((1, 0, b"{}\n"), 2, 11)
    with pytest.raises(Refusal, match="the line is over"):
        reader.parse(raw, "utf-8")


def test_a_batch_that_cannot_fit_its_window_fails_at_once_unless_it_is_a_best_effort(batches, engine):
    # 40 lines of 100 s, four at a time, need 1,000 s.
    lines = requests(40, model="slow", max_tokens=1000)
    (error,) = batches.run(lines, window="15m").errors.data
    assert (error.code, engine.seen) == ("window_too_short", [])
    assert "window of 15 minutes" in error.message
    assert "16.7 minutes" in error.message

    assert batches.run(lines, window="15m", metadata={"thinkwatt_best_effort": "true"}).status == "completed"
    assert batches.run(lines, window="17m").status == "completed"


def test_the_default_cap_alone_gets_no_batch_refused(batches, engine):
    assert batches.run(requests(80, model="slow", max_tokens=None), window="15m").status == "completed"


def test_a_tolerance_that_no_model_meets_fails_at_once(batches):
    batch = batches.run(requests(1, model="careful"), metadata={"thinkwatt_tolerance": "0.0001"})
    assert [(error.code, error.line) for error in batch.errors.data] == [("infeasible", 1)]
