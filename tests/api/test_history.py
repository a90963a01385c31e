import gzip
from contextlib import ExitStack

import numpy as np
import pytest

from tests.support.core import T0, Core, quiz, round_site
from tests.support.parts import ROOT
from tests.support.redis import Redis
from tests.support.servers import gpu_site, pinned_body
from tests.support.service import Service
from thinkwatt.api.history import History, history_of

DAY = 86_400


def test_a_new_site_has_no_history():
    assert history_of(Core().site) == History()


def test_each_minute_has_its_supply_load_purchases_charge_and_queue():
    core = Core(round_site("base_load_w = 100\nbattery_capacity_j = 9000"))
    for at, watts in ((0, 300), (60, 0)):
        core.read(at, power_w=watts)
    core.read(200, power_w=0)
    core.admit(quiz(3600, defer=True), at=200)
    core.read(300, power_w=0)
    history = history_of(core.site)
    assert history.edges == [T0 + 60 * minute for minute in range(6)]
    assert history.supply_w == [300, 0, 0, 0, 0]
    assert history.load_w == history.baseline_load_w == [100] * 5
    assert history.battery_j == [9000, 3000, 0, 0, 0]
    assert history.bought_w == [0, 0, 50, 100, 100]
    assert history.waiting_tasks == [0, 0, 0, 0, 1]


def test_late_reports_and_readings_correct_the_minutes_that_they_are_about():
    core = Core(round_site())
    core.read(0, power_w=0)
    record = core.admit(quiz(), at=55)
    core.read(180, power_w=0)
    core.settle(record, 1000, energy_j=1200)
    core.read(150, source="late", energy_j=9000, interval_s=90)
    history = history_of(core.site)
    assert (history.load_w, history.supply_w) == ([10, 10, 0], [0, 100, 50])


def test_only_two_days_are_given_in_steps_that_keep_their_place():
    core = Core(round_site("base_load_w = 100\nstale_after_s = 1e5\nslot_s = 10"))
    for at in (*range(0, 20 * DAY, DAY), 20 * DAY + 200):
        core.read(at, power_w=30)
    history = history_of(core.site)
    assert (history.edges[0], history.edges[-1]) == (T0 + 18 * DAY + 180, T0 + 20 * DAY + 180)
    assert np.diff(history.edges).tolist() == [420, *[600] * 287, 180]
    assert (set(history.supply_w), set(history.bought_w)) == ({30}, {70})


@pytest.mark.parametrize("store", ["sqlite", "redis"])
def test_the_history_and_the_saving_survive_a_kill_and_a_restart(tmp_path, store):
    with ExitStack() as stack:
        state = stack.enter_context(Redis(tmp_path / "redis")).url if store == "redis" else None
        service = stack.enter_context(Service(tmp_path, gpu_site(4), "replay", state))
        service.post("/v1/harvest", {"source": "roof", "at": T0, "power_w": 50})
        tasks = [pinned_body(id=f"t{n}", max_tokens=10_000, at=T0) for n in range(4)]
        service.post("/v1/dispatch/batch", {"tasks": tasks})
        for each in tasks:
            service.post(f"/v1/tasks/{each['id']}/settle", {"tokens": 10_000, "at": T0 + 140})
        service.post("/v1/harvest", {"source": "roof", "at": T0 + 600, "power_w": 50})
        history, saving = service.get("/v1/history"), service.get("/v1/status")["saving"]
        assert history["busy_servers"][1:4] == [1, 1, 0]
        assert saving["saved_j"] == pytest.approx(300 * (4 * 110 - 140), abs=300 * 60)
        assert (saving["basis"], "least-busy balancer" in saving["baseline"]) == ("estimated", True)
        assert service.metric("baseline_saved_joules") == saving["saved_j"]
        # The first start replays the log, and the second reads a snapshot.
        for end in (service.kill, service.stop):
            end()
            service.start()
            assert (service.get("/v1/history"), service.get("/v1/status")["saving"]) == (history, saving)


def test_a_site_stored_by_the_first_release_is_compared_from_then_on(tmp_path):
    folder = ROOT / "tests/contract/state-v1"
    (tmp_path / "state").mkdir()
    stored = gzip.decompress((folder / "state.sqlite3.gz").read_bytes())
    (tmp_path / "state/state.sqlite3").write_bytes(stored)
    with Service(tmp_path, (folder / "site.toml").read_text(), "replay") as service:
        before = service.get("/v1/status")
        service.get("/v1/history")
        service.post("/v1/harvest", {"source": "new", "at": before["now"] + 7200, "power_w": 0})
        after, edges = service.get("/v1/status"), service.get("/v1/history")["edges"]
        assert edges[0] <= after["saving"]["since"] <= before["settled_until"] + 60 < edges[-1]
        assert after["deficit_j"] - before["deficit_j"] <= after["saving"]["bought_j"] <= after["deficit_j"]
