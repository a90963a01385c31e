"""Small files in the layouts of real exports, each with its flags and its right total."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from thinkwatt.cli.main import app

CASES = Path(__file__).parent / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_an_export_gives_its_right_total(name):
    case = EXPECTED[name]
    command = ["inspect", str(CASES / name), *case["flags"], "--json"]
    report = json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)
    assert report["energy_j"] == pytest.approx(case["energy_j"], rel=1e-9)
    assert "end" not in case or report["end"] == case["end"]
