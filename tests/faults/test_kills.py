"""Set THINKWATT_TEST_KILLS for a longer run."""

import os
import random
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from sqlite3 import connect

import pytest

from tests.faults.load import Load, stored_site
from tests.support.service import Service, eventually, task

KILLS = int(os.environ.get("THINKWATT_TEST_KILLS", "3"))


def kill_again_and_again(services, load):
    rng = random.Random(KILLS)
    for kill in range(KILLS):
        victim = rng.choice(services)
        load.progress()
        time.sleep(rng.uniform(0.0, 0.4))
        if kill % 3 == 2:
            # Shutting down writes a snapshot, which the kill may cut short.
            victim.process.terminate()
            time.sleep(rng.uniform(0.1, 0.3))
        victim.kill()
        victim.start()
    load.progress()


def test_kill_9_loses_and_doubles_nothing_on_sqlite(tmp_path):
    with Service(tmp_path) as service, Load(service) as load:
        kill_again_and_again([service], load)
    load.audit(service.state)
    print(f"{KILLS} kills, {len(load.tasks)} tasks")


def test_kill_9_loses_and_doubles_nothing_on_redis(tmp_path, redis):
    with Service(tmp_path / "a", state=redis.url) as a, Service(tmp_path / "b", state=redis.url) as b:
        with Load(a, b) as load:
            kill_again_and_again([a, b], load)
        load.audit(redis.url)
        for name in (
            "decisions_total",
            "settled_joules_total",
            "harvested_joules_total",
            "deficit_joules_total",
        ):
            assert a.metric(name) == pytest.approx(b.metric(name), rel=1e-9)
    print(f"{KILLS} kills, {len(load.tasks)} tasks")


def test_sigterm_answers_open_long_polls_and_keeps_the_waiting_task(tmp_path):
    with Service(tmp_path) as service, ThreadPoolExecutor(20) as pool:
        with Load(service) as load:
            pass
        assert service.post("/v1/dispatch", task(id="w", defer=True, deadline_s=86_400))["state"] == "waiting"
        polls = [pool.submit(service.get, "/v1/tasks/w", wait_s=300) for _ in range(19)]
        feed = pool.submit(service.get, "/v1/releases", wait_s=300)
        eventually(lambda: service.metric("long_polls") == 20)
        assert service.stop(signal.SIGTERM) == 0
        assert [poll.result()["state"] for poll in polls] == ["waiting"] * 19
        assert feed.result()["releases"] == []
    load.tasks["w"] = None
    site = stored_site(service.state)
    assert site.tasks.records.keys() == load.tasks.keys()
    assert site.find("w").state == "waiting"
    assert "ERROR" not in service.log()


def refusal_of(service):
    result = subprocess.run([*service.command, "--port", "0"], capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert "Traceback" not in result.stderr
    return result.stderr


def test_a_second_process_a_newer_file_and_a_damaged_file_are_refused(tmp_path):
    with Service(tmp_path) as service:
        with Load(service, workers=1) as load:
            assert "in use by another thinkwatt process" in refusal_of(service)
            load.progress()
        assert service.stop() == 0
    load.audit(service.state)
    path = Path(service.state, "state.sqlite3")
    whole = path.read_bytes()
    with closing(connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    for content, reason in ((path.read_bytes(), "upgrade thinkwatt"), (whole[: len(whole) // 2], "damaged")):
        path.write_bytes(content)
        assert reason in refusal_of(service)
        assert path.read_bytes() == content
