import json
import os
import subprocess
import sys

import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from thinkwatt.cli.main import app
from thinkwatt.errors import InputError

FIGURES = ["deficit.png", "deviation.png", "energy-latency.png"]


def paper(out, *flags):
    return CliRunner().invoke(app, ["paper", "--out", str(out), *flags], catch_exceptions=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper") / "new [bold]" / "folder"
    return out, paper(out).stdout


def test_it_writes_three_figures_and_the_tables(run):
    out, printed = run
    assert sorted(path.name for path in out.iterdir()) == [*FIGURES, "numbers.json", "numbers.md"]
    assert all(imread(out / name)[..., :3].std() > 0.05 for name in FIGURES)
    assert str(out) in printed
    for text in (printed, (out / "numbers.md").read_text("utf-8")):
        assert all(part in text for part in ("1023.3", "593.5", "inference", "400 of 400"))


def test_the_json_sets_each_number_beside_the_papers(run):
    document = json.loads((run[0] / "numbers.json").read_text())
    assert (document["version"], document["trials"], document["seed"]) == (1, 100, 0)
    ours = {each["paper"]: each["ours"] for each in document["results"]}
    for stated in (34, 24, 9, 11, 1023.3, 946.9, 311.0, 428.6, 57855, 7841, 21967, 3561, 593.5, 3.96e5):
        assert ours[stated] == pytest.approx(stated, rel=5e-4)
    unequal = [each["name"] for each in document["inputs"] if each["verdict"] != "equal"]
    assert unequal == ["tasks with both models feasible"]
    transitions_s = [each["closed_form_fit"]["transition_s"] for each in document["series"]]
    assert transitions_s[0] is None
    assert transitions_s[1] > transitions_s[2] > transitions_s[3]


def test_another_process_with_a_narrow_encoding_writes_the_same_bytes(run, tmp_path):
    command = [sys.executable, "-m", "thinkwatt", "paper", "--out", tmp_path]
    subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, check=True, capture_output=True)
    for path in run[0].iterdir():
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


def test_the_seed_changes_the_simulation_alone(run, tmp_path):
    paper(tmp_path, "--seed", "1")
    first, second = (
        json.loads((out / "numbers.json").read_text())["series"][0] for out in (run[0], tmp_path)
    )
    assert first["mean_j"] != second["mean_j"]
    assert first["closed_form_j"] == second["closed_form_j"]


@pytest.mark.parametrize(("flag", "value"), [("trials", "1"), ("trials", "1000001"), ("seed", "-1")])
def test_a_flag_out_of_range_is_refused_by_name(tmp_path, flag, value):
    with pytest.raises(InputError, match=f"{flag} must be"):
        paper(tmp_path, f"--{flag}", value)


def test_a_file_in_the_folders_place_is_left_alone(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="--out needs a folder"):
        paper(tmp_path / "out")
    assert (tmp_path / "out").read_text() == "mine"
