import json
import os
import subprocess
import sys

import pytest


@pytest.fixture
def inspect(tmp_path):
    def run(text, *flags, **environment):
        path = tmp_path / "pv.csv"
        path.write_text(text, encoding="utf-8")
        command = [sys.executable, "-m", "thinkwatt", "inspect", str(path), *flags]
        env = os.environ | {"COLUMNS": "200"} | environment
        return subprocess.run(command, capture_output=True, text=True, env=env, check=False)

    return run


ROWS = "2024-06-13 12:00,2\n2024-06-13 12:30,-0.1\n2024-06-13 13:00,4\n"


def test_json_has_the_total_and_how_it_was_reached(inspect):
    result = inspect(
        "time,pv\n" + ROWS, "--column", "PV", "--unit", "kW", "--timezone", "Europe/Berlin", "--json"
    )
    report = json.loads(result.stdout)
    assert report["energy_j"] == 3 * 3.6e6
    assert (report["start"], report["end"]) == ("2024-06-13T10:00:00Z", "2024-06-13T11:30:00Z")
    assert (report["column"], report["unit"], report["kind"]) == ("pv", "kW", "power")
    assert (report["mean_power_w"], report["peak_power_w"]) == (2000, 4000)
    assert report["repairs"] == ["counted a negative reading as zero (line 3)"]


def test_a_files_text_is_shown_as_text_on_any_terminal(inspect):
    result = inspect("time,[/bold]\x1b[2J Süd (kW)\n" + ROWS, PYTHONIOENCODING="ascii")
    assert "[/bold]?[2J S\\xfcd (kW)" in result.stdout
    assert "3.000 kWh" in result.stdout


def test_an_open_question_exits_with_the_flag_that_settles_it(inspect):
    result = inspect("time,pv\n" + ROWS, "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert "pass --unit" in result.stderr
