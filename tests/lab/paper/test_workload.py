import pytest
from msgspec.structs import replace

from thinkwatt.lab.paper.workload import Workload, offers, route_workload
from thinkwatt.lab.paper_tasks import PAPER_TASKS


def test_the_moments_are_the_papers():
    workload = route_workload()
    assert workload.supply_w == pytest.approx(593.5, abs=0.25)
    assert workload.moment(2) == pytest.approx(3.96e5, abs=500)


def test_an_error_takes_the_other_model_unless_the_deadline_forbids_it():
    workload = route_workload()
    assert workload.mistaken_j[0] == pytest.approx(1023.3, abs=0.05)
    assert workload.mistaken_j[9] == pytest.approx(428.6, abs=0.05)
    assert workload.mistaken_j[4] == workload.least_j[4]


def test_errors_shift_the_drift_and_the_variance():
    workload = Workload(least_j=(10, 30), mistaken_j=(20, 30))
    assert workload.battery(0).drift_w == 0
    assert workload.battery(0.5).drift_w == -2.5
    assert workload.battery(0.5).variance_j2_per_s == 4e5 + (100 + 400) / 4 + 900 / 2


def test_no_other_strict_task_comes_closer_to_the_papers_mean():
    misses_j = []
    for strict, task in enumerate(PAPER_TASKS):
        tasks = [replace(each, deadline_s=60) for each in PAPER_TASKS]
        tasks[strict] = replace(task, deadline_s=min(each.tau_slots for each in offers(task.theta.ease)))
        misses_j.append(abs(route_workload(tasks).supply_w - 593.5))
    assert misses_j[4] < 0.25
    assert min(misses_j[:4] + misses_j[5:]) > 1
