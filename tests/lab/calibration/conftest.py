from pathlib import Path

import pytest
from typer.testing import CliRunner

from thinkwatt.cli.main import app
from thinkwatt.config.load import load_site_file

SITE = """\
[[models]]
name = "small"
joules_per_token = 1
seconds_per_token = 0.01

[[models]]
name = "org/large"
engine = "openai"
effort_levels = { low = 2000, high = 8000 }
joules_per_token = 9
seconds_per_token = 0.01
"""


class Command:
    """`thinkwatt calibrate` on site.toml, in a folder of its own."""

    def __call__(self, *flags, out="site.toml"):
        arguments = ["calibrate", "--config", "site.toml", "--out", out, "--no-report", *map(str, flags)]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    @property
    def site(self):
        return load_site_file(Path("site.toml"), {})

    def curve(self, task_class="sql", model="small"):
        return self.site.catalog().classes[task_class].curves[model]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text(SITE, encoding="utf-8")
    return Command()
