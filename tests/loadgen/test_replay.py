import signal
import threading
import time

import pytest

from tests.support.parts import data_file, free_port
from tests.support.service import Service, eventually
from tests.support.workloads import arrivals_file, sunny, supply_file, thinkwatt, thinkwatt_json
from thinkwatt.config.load import load_site_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.lab.readers import read_arrivals
from thinkwatt.lab.simulator import simulate
from thinkwatt.lab.workload import Timeline, Workload
from thinkwatt_loadgen import Target, replay
from thinkwatt_loadgen.record import Latencies

KEYS = '[keys]\ngateway = ["gateway-key"]\ntelemetry = ["telemetry-key"]\nread = ["reading-key"]\n'
SMALL_BATTERY = "[site]\nbattery_capacity_j = 10000\ncharge_efficiency = 0.9\n"


def test_the_papers_workload_gives_the_cores_deficit_and_can_be_replayed_again(tmp_path):
    workload = Workload(report_s=25)
    core = simulate(SiteFile(), workload)
    with Service(tmp_path, clock="replay") as service:
        first = replay(Target(service.url), workload)
        assert service.metric("deficit_joules_total") == pytest.approx(core.deficit_j, rel=1e-9)
        assert (first.record.tasks, first.models) == (core.tasks, core.models)
        assert first.after["settled_until"] == first.timeline.start_s + 10_000

        short = Workload(600, report_s=30)
        again, alone = replay(Target(service.url), short), simulate(SiteFile(), short)
        assert (again.models, again.record.refusals) == (alone.models, {})
        assert again.flows["harvested_j"] == pytest.approx(alone.harvested_j)
        assert again.flows["deficit_j"] == pytest.approx(max(alone.deficit_j - core.battery_j, 0.0))
        assert "went on from its clock" in again.document()["notes"][0]


def test_the_same_flags_with_deferrable_tasks_give_the_simulators_figure(tmp_path):
    with Service(tmp_path, SMALL_BATTERY + KEYS, clock="replay") as service:
        flags = [
            "--supply",
            supply_file(tmp_path, sunny(2, 40)),
            "--rate",
            0.2,
            "--defer",
            "30%=10min,40%=1h",
        ]
        flags += ["--config", service.site_path]
        with pytest.raises(InputError, match="--api-key needs the gateway role"):
            thinkwatt("replay", "--url", service.url, "--api-key", "reading-key", *flags)
        with pytest.raises(InputError, match="--telemetry-key needs the telemetry role"):
            thinkwatt("replay", "--url", service.url, "--api-key", "gateway-key", *flags)
        keys = ["--api-key", "gateway-key", "--telemetry-key", "telemetry-key"]
        with pytest.raises(InputError, match="leave out --real-time"):
            thinkwatt("replay", "--url", service.url, *keys, "--real-time")
        served = thinkwatt_json("replay", "--url", service.url, *keys, *flags)
    simulated = thinkwatt_json("simulate", *flags)["policies"]
    ours = simulated[served["policy"]]
    assert ours["deferred"] > 100
    assert ours["deficit_j"] < 0.95 * simulated["myopic"]["deficit_j"]
    for name in ("deficit_j", "curtailed_j", "consumed_j", "tasks", "models", "missed_deadlines"):
        assert served[name] == pytest.approx(ours[name], rel=1e-9)


def test_azure_arrivals_under_an_hour_of_real_sun_show_at_metrics(tmp_path):
    flags = ["--arrivals", data_file("arrivals/AzureLLMInferenceTrace_conv.csv")]
    flags += ["--supply", data_file("supply/serf_east_1min_ac_power.csv"), "--start", "2022-03-18T09:00"]
    with Service(tmp_path, clock="replay") as service:
        served = thinkwatt_json("replay", "--url", service.url, *flags)
        assert service.metric("deficit_joules_total") == pytest.approx(served["deficit_j"])
        assert service.metric("refusals_total", reason="infeasible") == served["refusals"]["infeasible"] > 0
        drift_w = service.metric("drift_watts")
    assert served["workload"]["start"] == "2022-03-18T16:00:00Z"
    assert served["tasks"] == 19_366 == sum(served["models"].values()) + served["refusals"]["infeasible"]
    assert served["harvested_j"] == pytest.approx(served["consumed_j"], rel=1e-6)
    assert served["deficit_j"] > 0
    assert drift_w == pytest.approx(0.0, abs=1e-3)


def test_a_site_with_its_own_catalog_is_priced_by_its_quotes(tmp_path):
    """Each task costs 1,000 J more than in the paper. Ease 1.7 takes 33.8 s on 1B and 23.8 s on 10B."""
    trace = read_arrivals(
        arrivals_file(tmp_path, "offset_s,ease,deadline_s", "0,1.9,60", "5,1.7,30", "9,1.7,2")
    )
    with Service(tmp_path, "[site]\ndispatcher_energy_j = 1000", clock="replay") as service:
        outcome = replay(Target(service.url), Workload(arrivals=trace, report_s=20))
        file = load_site_file(service.site_path)

        def interrupt(share):
            if share > 0.5:
                raise KeyboardInterrupt

        cut = replay(Target(service.url), Workload(400, report_s=100), file, progress=interrupt)
    assert not outcome.priced_locally
    assert outcome.booked_j == pytest.approx(2000 + 311.0 + 946.9, abs=0.2)
    assert outcome.flows["harvested_j"] > 0
    assert outcome.timeline.demand_w * 60 == pytest.approx(outcome.booked_j)
    assert {
        name: (round(each.energy_j), each.failed_tasks) for name, each in outcome.single_models.items()
    } == {
        "paper-1b": (round(2000 + 311.0 + 1023.3), 1),
        "paper-10b": (pytest.approx(2000 + 428.6 + 946.9, abs=0.7), 0),
    }
    assert cut.interrupted
    assert cut.priced_locally
    assert 0 < cut.record.tasks == sum(cut.models.values()) < 400


def test_in_real_time_a_stall_delays_every_task_that_fell_due_in_it(tmp_path):
    workload = Workload(3, rate_per_s=80, drain=False)
    with Service(tmp_path) as service:
        with pytest.raises(InputError, match=r"wall clock.*--clock replay.*--real-time"):
            replay(Target(service.url), workload)

        def stall():
            service.process.send_signal(signal.SIGSTOP)
            time.sleep(2.5)
            service.process.send_signal(signal.SIGCONT)

        staller = threading.Thread(target=stall)
        outcome = replay(
            Target(service.url), workload, real_time=True, progress=lambda _: staller.ident or staller.start()
        )
        staller.join()
    due = list(Timeline(SiteFile(), workload).submissions())
    assert outcome.record.tasks == sum(outcome.models.values()) == len(due)
    assert not outcome.record.failures
    # Timed from their sending, only the 16 tasks in flight of some 240 would have been slow.
    assert outcome.record.latencies.percentiles()["p50"] > 0.5
    assert outcome.flows["harvested_j"] > 0


def test_a_missing_service_and_a_bad_url_are_named():
    with pytest.raises(InputError, match="--url: no answer"):
        replay(Target(f"http://127.0.0.1:{free_port()}"), Workload())
    with pytest.raises(InputError, match="must be http://HOST:PORT"):
        replay(Target("no scheme"), Workload())


def test_percentiles_are_by_nearest_rank_within_one_percent():
    latencies = Latencies()
    for milliseconds in range(1, 1001):
        latencies.add(milliseconds / 1000)
    expected = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
    assert latencies.percentiles() == pytest.approx(expected, rel=0.01)


def test_in_real_time_a_second_run_is_settled_despite_the_pause_before_it(tmp_path):
    workload = Workload(2, rate_per_s=5)
    with Service(tmp_path) as service:
        first = replay(Target(service.url), workload, real_time=True)
        eventually(lambda: service.get("/v1/status")["now"] > first.end_s + 1.5)
        second = replay(Target(service.url), workload, real_time=True)
    assert second.after["settled_until"] >= second.end_s - 1
    assert second.flows["harvested_j"] > 0
    assert not any("another source" in note for note in second.document()["notes"])
