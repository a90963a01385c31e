import pytest

from tests.support.core import Core, refusal
from tests.support.servers import batches, gpu_site, pinned, wanted


def rested(site="", more=""):
    core = Core(gpu_site(4, site=f"battery_capacity_j = 0\n{site}", more=f"off_w = 10\nwake_s = 60\n{more}"))
    core.read(0, power_w=0)
    core.advance(595)
    assert wanted(core) == [True] * 4
    core.advance(600)
    assert wanted(core) == [True, False, False, False]
    return core


def test_a_spare_is_woken_as_soon_as_the_last_is_used_and_takes_work_only_once_awake():
    core = rested()
    core.admit_all([pinned(6000, 50_000)] * 8, at=1000)
    core.advance(1005)
    assert wanted(core) == [True, True, False, False]
    assert refusal(core.admit, pinned(), at=1060).extra["retry_after_s"] == pytest.approx(5)
    assert core.admit(pinned(), at=1065).offer.server == "m2"


def test_a_server_that_reports_itself_up_takes_work_before_its_wake_time_is_over():
    core = rested()
    core.mark("m2", healthy=False)
    core.admit_all([pinned(6000, 50_000)] * 8, at=1000)
    core.advance(1020)
    core.mark("m2", healthy=True)
    assert core.admit(pinned(), at=1020).offer.server == "m2"


def test_a_server_that_does_not_wake_is_replaced_and_then_let_go():
    core = rested()
    core.mark("m2", healthy=False)
    core.admit(pinned(60_000, 500_000), at=1000)
    core.advance(1130)
    assert wanted(core) == [True, True, True, False]
    core.advance(1700)
    assert wanted(core) == [True, False, True, False]


def test_a_server_that_was_taken_out_is_the_last_to_be_woken():
    core = rested()
    core.mark("m2", up=False)
    core.admit(pinned(), at=1000)
    core.advance(1005)
    assert wanted(core) == [True, False, True, False]


def test_load_that_comes_and_goes_does_not_make_servers_flap():
    core = rested()
    for at in range(1000, 8000, 240):
        core.admit(pinned(), at)
    assert [server.state.wakes for server in core.site.fleet.servers.values()] == [0, 1, 0, 0]


def test_servers_are_woken_in_time_for_work_that_falls_due():
    core = rested()
    waiting = core.admit_all([pinned(3000, 10_000, defer=True)] * 100, at=1000)
    for at in range(1000, 4000, 5):
        core.advance(at)
        assert all(
            server.is_ready(core.site.now) for server in core.site.fleet.servers.values() if server.running
        )
    assert all(core.now(each).offer.server and not core.now(each).overdue for each in waiting)


def test_a_surplus_wakes_the_servers_that_it_pays_for():
    core = rested()
    core.admit_all([pinned(86_400, 10_000, defer=True)] * 100, at=1000)
    core.read(1000, power_w=1000)
    core.advance(1100)
    assert (batches(core), wanted(core)) == ([8, 8, 0, 0], [True, True, True, False])


@pytest.mark.parametrize(("more", "power_w"), [("", 130), ('url = "http://127.0.0.1:1"', 400)])
def test_an_unwanted_server_is_booked_as_off_unless_its_health_check_shows_it_on(more, power_w):
    core = rested(more=more)
    core.read(1000, power_w=0)
    assert core.totals.consumed_j == pytest.approx(600 * 400 + 400 * power_w)
