import re

import pytest

from tests.support.workloads import arrivals_file, sunny, supply_file, thinkwatt, thinkwatt_json
from thinkwatt.cli.workload_input import first_look, read_scenario
from thinkwatt.cli.workload_options import WorkloadOptions
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.errors import InputError
from thinkwatt.lab.workload import MIXED_DEADLINES

HOSTILE = "[bold]<script>$x$"


def test_every_policy_is_set_against_a_bound_that_none_beats(tmp_path):
    supply = supply_file(tmp_path, sunny(1, 60))
    flags = ["--supply", supply, "--rate", 0.2, "--battery", "2min", "--charge-efficiency", "90%"]
    document = thinkwatt_json("simulate", *flags, "--html", tmp_path / "new" / "report.html")
    assert document["battery_capacity_j"] == pytest.approx(120 * document["workload"]["demand_w"])
    assert document["policies"].keys() == POLICIES.keys()
    for result in document["policies"].values():
        assert result["deficit_j"] >= document["lower_bound_j"] > 0
        assert result["over_bound"] == pytest.approx(result["deficit_j"] / document["lower_bound_j"])
    page = (tmp_path / "new" / "report.html").read_text("utf-8")
    assert len(re.findall(r'<img src="data:image/svg', page)) == 4
    assert not re.search(r"<script|<link|https?://", page)


def test_names_stay_text_and_refusals_are_shown(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(f'[[models]]\nname = "{HOSTILE}"\nparameters = 1e9\nlayers = 48\nattention_dim = 2048')
    printed = thinkwatt("simulate", "--config", site, "--horizon", 300, "--html", tmp_path / "r.html").stdout
    assert f"on {HOSTILE}" in printed
    assert re.search(r"infeasible +[1-9]", printed)
    assert "No task may wait" in printed
    assert "on [bold]&lt;script&gt;" in (tmp_path / "r.html").read_text("utf-8")


def test_a_supply_file_alone_gets_a_short_run_unless_its_scale_matters(tmp_path):
    supply = supply_file(tmp_path, sunny(30, 24), 3600, column="ac_power")

    def workload(**flags):
        options = WorkloadOptions(supply=supply, **flags)
        return first_look(read_scenario(options), options).workload

    alone = workload()
    assert (alone.horizon_s, alone.rate_per_s, alone.deferrable) == (3 * 86_400, 0.1, MIXED_DEADLINES)
    given = workload(unit="W", unscaled=True, horizon="10d", defer="none")
    assert (given.horizon_s, given.rate_per_s, given.deferrable) == (10 * 86_400, 1.0, ())
    with pytest.raises(InputError, match="--unit"):
        workload(unscaled=True)


@pytest.mark.parametrize("start", ["2026-06-02", "2026-06-02T02:00+02:00", "1d"])
def test_the_start_is_a_date_in_the_files_zone_a_time_or_an_offset(tmp_path, start):
    scenario = read_scenario(WorkloadOptions(supply=supply_file(tmp_path, sunny(2, 24), 3600), start=start))
    assert scenario.workload.start_s == 1_780_358_400


def test_beside_a_supply_the_trace_has_flags_of_its_own(tmp_path):
    files = {
        "supply": supply_file(tmp_path, [1, 2, 3]),
        "arrivals": arrivals_file(tmp_path, "timestamp", "0", "500"),
    }
    with pytest.raises(InputError, match=r"--time-unit.*--arrivals-flag"):
        read_scenario(WorkloadOptions(**files))
    trace = read_scenario(WorkloadOptions(**files, arrivals_flag=["time-unit=ms"])).workload.arrivals
    assert trace.offsets_s.tolist() == [0.0, 0.5]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("simulate --horizon soon", "--horizon needs a length of time"),
        ("simulate --horizon 10", "no task arrives in time"),
        ("simulate --defer 30", "--defer needs shares and deadlines"),
        ("simulate --battery 4kW", "--battery needs an energy"),
        ("simulate --policy psychic", "no policy 'psychic'"),
        ("simulate --column x", "--column has no effect without --supply"),
        ("simulate --unscaled --supply-factor 2", "not both"),
        ("simulate --task-class poems", "no class 'poems'"),
        ("simulate --deadline 1s", "refuses every task.*would work"),
        ("simulate --html .", "--html: cannot write"),
        ("size --share 90", "--share needs a share from 0 to 1"),
        ("size --share 0.9 --risk 0.1", "not both"),
        ("size --window 1d", "without --risk"),
        ("size --horizon 100 --risk 5% --window 1d", "--window must be"),
        ("size --supply-factors 1,x", "--supply-factors needs"),
    ],
)
def test_bad_flags_are_named(flags, message):
    with pytest.raises(InputError, match=message):
        thinkwatt(*flags.split())


def test_size_gives_a_falling_frontier_and_says_what_it_assumes(tmp_path):
    flags = [
        "--supply",
        supply_file(tmp_path, sunny(4, 30)),
        "--supply-factors",
        "0.5,1.5,3",
        "--risk",
        "0.1%",
    ]
    document = thinkwatt_json("size", *flags, "--html", tmp_path / "size.html")
    short, some, much = document["frontier"]
    assert document["policy"] == "myopic"
    assert short["simulated"] is None
    assert some["simulated"]["battery_j"] > much["simulated"]["battery_j"] > much["formula"]["battery_j"]
    page = (tmp_path / "size.html").read_text("utf-8")
    assert all(words in page for words in ("myopic", "out of reach", "cannot show a risk", "<img"))
