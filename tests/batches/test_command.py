"""`thinkwatt batch`"""

import json
import subprocess
import sys

from tests.batches.parts import Batches, ids, jsonl, request, requests, shine, site_file
from tests.support.service import Service


def command(server, folder, *more):
    files = [folder / "in.jsonl", "--out", folder / "out.jsonl"]
    return [sys.executable, "-m", "thinkwatt", "batch", *files, "--url", f"{server.url}/v1", *more]


def run(*arguments):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=60)


def written(folder):
    return [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]


def test_it_shows_the_wait_and_resumes_after_a_kill(tmp_path, engine):
    (tmp_path / "in.jsonl").write_bytes(jsonl(requests(5)))
    with (
        Service(tmp_path / "site", site_file("surplus")) as site,
        Batches(tmp_path, site.url, engine.url) as server,
    ):
        with subprocess.Popen(command(server, tmp_path), stderr=subprocess.PIPE, text=True) as first:
            waiting = next(line for line in first.stderr if "Waiting" in line)
            first.kill()
        assert "0 of 5 answered" in waiting
        assert "Expected start" in waiting
        assert not (tmp_path / "out.jsonl").exists()

        shine(site, 1e6)
        second = run(server, tmp_path)
        assert second.returncode == 0, second.stderr
        assert "Completed: 5 of 5 answered, 0.0187 Wh, 100% renewable." in second.stderr
        assert ids(written(tmp_path)) == sorted(engine.texts()) == ids(requests(5))

        (tmp_path / "in.jsonl").write_bytes(jsonl(requests(6)))
        assert "had other input" in run(server, tmp_path).stderr
        assert len(list(server.sdk.batches.list())) == 1


def test_it_names_a_bad_line_and_then_takes_the_corrected_file(tmp_path, batches, engine):
    (tmp_path / "in.jsonl").write_bytes(jsonl([request("a"), request("a")]))
    failed = run(batches, tmp_path)
    assert failed.returncode == 2
    assert "in.jsonl, line 2: custom_id 'a' is already that of line 1" in failed.stderr

    engine.behave = lambda text: (400, b"{}") if text == "a" else None
    (tmp_path / "in.jsonl").write_bytes(jsonl([request("a"), request("b")]))
    assert run(batches, tmp_path).returncode == 1
    assert [(each["custom_id"], each["response"]["status_code"]) for each in written(tmp_path)] == [
        ("b", 200),
        ("a", 400),
    ]
