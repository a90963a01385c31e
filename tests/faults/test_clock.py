"""The wall clock steps; libfaketime does that for one process."""

import subprocess
import time
from pathlib import Path

import pytest

from tests.faults.load import Load, ready
from tests.support.parts import missing
from tests.support.service import Service, eventually, task
from thinkwatt.api.clock import WallClock, check_start
from thinkwatt.errors import InputError

DAY_S = 86_400
YEAR_S = 365 * DAY_S


class Faked:
    def __init__(self, folder, offset_s=0):
        libraries = sorted(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        if not libraries:
            missing("libfaketime is not installed")
        self._path = folder / "offset"
        self.env = {
            "LD_PRELOAD": str(libraries[0]),
            "FAKETIME_TIMESTAMP_FILE": str(self._path),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }
        self.set(offset_s)

    def set(self, offset_s):
        self._path.with_suffix(".new").write_text(f"{offset_s:+d}\n")
        self._path.with_suffix(".new").rename(self._path)


def test_steps_either_way_and_a_wild_one_leave_the_site_as_it_was(tmp_path):
    clock = Faked(tmp_path)
    with Service(tmp_path, env=clock.env) as service:
        with Load(service, workers=2) as load:
            for offset_s in (10 * YEAR_S, 0, 7200, -7200, 0):
                clock.set(offset_s)
                eventually(lambda: abs(service.metric("clock_offset_seconds") - offset_s) < 5)  # noqa: B023
                load.progress()
                before = time.time()
                started_at = service.post("/v1/quote", task())["started_at"]
                assert before - 1 < started_at < time.time() + 1
            clock.set(30)
            eventually(lambda: service.get("/v1/status")["now"] > time.time() + 25)
            clock.set(0)
            eventually(lambda: service.metric("clock_offset_seconds") < -10)
            load.progress()
        assert service.metric("finished_tasks_total", state="expired") == 0
        assert ready(service)
    assert "s ahead of the site's" in service.log()
    assert "s behind the site's" in service.log()
    arrivals = sorted(load.audit(service.state).tasks.records.values(), key=lambda each: each.serial)
    starts = [each.booking.start_s for each in arrivals]
    assert starts == sorted(starts)


def test_a_week_of_downtime_is_accounted_for_and_ten_years_are_refused(tmp_path):
    clock, site = Faked(tmp_path, -7 * DAY_S), '[site]\nbase_load_w = 100\npolicy = "surplus"\n'
    with Service(tmp_path, site, env=clock.env) as service:
        now = [task(id=f"t{n}") for n in range(500)]
        later = [task(id=f"w{n}", defer=True, deadline_s=DAY_S) for n in range(500)]
        results = service.post("/v1/dispatch/batch", {"tasks": now + later})["results"]
        assert [each["state"] for each in results] == ["released"] * 500 + ["waiting"] * 500
        service.kill()

        clock.set(10 * YEAR_S)
        refused = subprocess.run(
            service.command, env=service.env, capture_output=True, text=True, timeout=120
        )
        assert (refused.returncode, "--trust-clock" in refused.stderr) == (2, True)

        clock.set(0)
        service.start()
        service.post("/v1/harvest", {"source": "roof", "at": time.time(), "power_w": 0})
        status = service.get("/v1/status")
        assert (status["waiting_tasks"], status["unsettled_tasks"]) == (0, 0)
        assert status["settled_until"] == pytest.approx(time.time(), abs=3700)
        down_s = status["settled_until"] - results[0]["started_at"]
        expected_j = 100 * down_s + sum(each["energy_j"] for each in results)
        assert status["deficit_j"] == pytest.approx(expected_j, abs=200)
        assert service.get("/v1/tasks/w0")["started_at"] == results[500]["start_by"]
        assert service.post("/v1/tasks/t0/settle", {"tokens": 10})["state"] == "settled"
        assert service.post("/v1/dispatch", task())["started_at"] == pytest.approx(time.time(), abs=60)


class Machine:
    def __init__(self):
        self.true, self.error_s = 1e9, 0.0
        self.clock = WallClock(lambda: self.true + self.error_s, lambda: self.true)

    def site_error_after(self, seconds):
        for _ in range(seconds):
            self.true += 1.0
            now = self.clock.now(None)
        return now - self.true


def test_a_step_forward_is_believed_once_it_has_lasted_ten_minutes():
    machine = Machine()
    machine.error_s = 7200.0
    assert machine.site_error_after(600) == 0.0
    assert machine.site_error_after(1) == 7200.0


def test_a_lasting_step_back_is_absorbed_at_a_tenth_of_a_second_each_second():
    machine = Machine()
    machine.error_s = -100.0
    assert machine.site_error_after(600) == 0.0
    assert machine.site_error_after(500) == pytest.approx(-50.0, abs=1e-3)
    assert machine.site_error_after(600) == -100.0


def test_a_second_step_is_doubted_afresh():
    machine = Machine()
    machine.error_s = 100.0
    machine.site_error_after(590)
    machine.error_s = 9000.0
    assert machine.site_error_after(590) == 0.0


@pytest.mark.parametrize("step_s", [YEAR_S, -YEAR_S])
def test_a_wild_step_is_never_believed(step_s):
    machine = Machine()
    machine.error_s = step_s
    assert machine.site_error_after(5000) == 0.0


def test_a_replica_whose_clock_is_ahead_of_redis_does_not_start():
    check_start(1e9 + 59, 1e9, 1e9)
    check_start(1e9 - 5000, 1e9, 1e9)
    with pytest.raises(InputError, match="61 s ahead of Redis's"):
        check_start(1e9 + 61, 1e9, 1e9)
