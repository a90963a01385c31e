import subprocess
import sys
from importlib.metadata import version

import pytest
import typer.main

from tests.support.workloads import thinkwatt
from thinkwatt.cli.main import app


def test_the_version_is_printed():
    assert thinkwatt("--version").output == f"thinkwatt {version('thinkwatt')}\n"


@pytest.mark.parametrize("command", [[], *([name] for name in typer.main.get_command(app).commands)], ids=str)
def test_every_command_has_help(command):
    result = thinkwatt(*command, "--help")
    assert (result.exit_code, "Usage:" in result.output) == (0, True)


def test_the_link_that_kubernetes_gives_a_service_is_not_taken_for_a_port(tmp_path, monkeypatch):
    monkeypatch.setenv("THINKWATT_PORT", "tcp://127.0.0.1:8000")
    command = [sys.executable, "-m", "thinkwatt", "serve", "--config", tmp_path / "absent.toml"]
    assert "cannot read the site file" in subprocess.run(command, capture_output=True, text=True).stderr
