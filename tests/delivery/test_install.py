"""The two ways to install the project, each run outside the checkout."""

import re
import subprocess
import sys
import venv
import zipfile

import pytest

from tests.support.parts import ROOT, missing, program


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(tmp_path, source):
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT, cwd=tmp_path)
        (target,) = tmp_path.glob("thinkwatt-*.whl")
        with zipfile.ZipFile(target) as wheel:
            assert any(
                name.startswith("thinkwatt/api/page/") and name.endswith(".html") for name in wheel.namelist()
            )
    else:
        program("git")
        if not (ROOT / ".git").exists():
            missing("this copy is not a git checkout")
        target = f"git+{ROOT.as_uri()}"
    venv.create(tmp_path / "env", with_pip=True)
    run(tmp_path / "env/bin/pip", "install", "--quiet", target, cwd=tmp_path)
    command = tmp_path / "env/bin/thinkwatt"
    if source == "wheel":
        assert "paper-10b" in run(command, "demo", cwd=tmp_path)
    else:
        ratios = re.search(
            r"× the balancer +1.000 +(\S+) +(\S+)", run(command, "demo", "--gpus", cwd=tmp_path)
        )
        assert 0 < float(ratios[2]) < float(ratios[1]) < 0.55
