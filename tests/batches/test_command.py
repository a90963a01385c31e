"""`thinkwatt batch`"""

import json
import signal
import subprocess
import sys

from tests.batches.forked import Forked
from tests.batches.parts import Batches, Site, ids, jsonl, request, requests, shine, site_file
from tests.support.service import eventually


def command(server, folder, *more):
    files = [folder / "in.jsonl", "--out", folder / "out.jsonl"]
    return [sys.executable, "-m", "thinkwatt", "batch", *files, "--url", f"{server.url}/v1", *more]


def run(server, folder, *more):
    """The exit status, and what was printed."""
    (log := folder / "command.log").write_text("")
    return Forked(command(server, folder, *more), {}, log).wait(60), log.read_text()


def written(folder):
    return [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]


def test_it_shows_the_wait_and_resumes_after_a_kill(tmp_path, engine):
    (tmp_path / "in.jsonl").write_bytes(jsonl(requests(5)))
    with (
        Site(tmp_path / "site", site_file("surplus")) as site,
        Batches(tmp_path, site.url, engine.url) as server,
    ):
        with subprocess.Popen(command(server, tmp_path), stderr=subprocess.PIPE, text=True) as first:
            waiting = next(line for line in first.stderr if "Waiting" in line)
            first.kill()
        assert "0 of 5 answered" in waiting
        assert "Expected start" in waiting
        assert not (tmp_path / "out.jsonl").exists()

        other = tmp_path / "other"
        other.mkdir()
        (other / "in.jsonl").write_bytes(jsonl(requests(2, "other")))
        second = Forked(command(server, other), {}, other / "log")
        eventually(lambda: "Waiting" in (other / "log").read_text())
        second.send_signal(signal.SIGINT)
        second.wait(60)
        assert run(server, other, "--cancel")[0] == 1
        assert [each["error"]["code"] for each in written(other)] == ["batch_cancelled"] * 2

        shine(site, 1e6)
        status, printed = run(server, tmp_path)
        assert status == 0, printed
        assert "Completed: 5 of 5 answered, 0.0187 Wh, 100% renewable." in printed
        assert ids(written(tmp_path)) == sorted(engine.texts()) == ids(requests(5))

        (tmp_path / "in.jsonl").write_bytes(jsonl(requests(6)))
        assert "had other input" in run(server, tmp_path)[1]
        assert len(list(server.sdk.batches.list())) == 2


def test_it_names_a_bad_line_and_then_takes_the_corrected_file(tmp_path, batches, engine):
    (tmp_path / "in.jsonl").write_bytes(jsonl([request("a"), request("a")]))
    status, printed = run(batches, tmp_path)
    assert status == 2
    assert "in.jsonl, line 2: custom_id 'a' is already that of line 1" in printed

    engine.behave = lambda text: (400, b"{}") if text == "a" else None
    (tmp_path / "in.jsonl").write_bytes(jsonl([request("a"), request("b")]))
    assert run(batches, tmp_path)[0] == 1
    assert [(each["custom_id"], each["response"]["status_code"]) for each in written(tmp_path)] == [
        ("b", 200),
        ("a", 400),
    ]
