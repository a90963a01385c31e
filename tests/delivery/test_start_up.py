import subprocess
import sys


def test_the_service_starts_without_the_heavy_parts():
    code = "import sys, thinkwatt.cli.main, thinkwatt.api.server; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "thinkwatt.api.app" in loaded
    heavy = {"thinkwatt.lab", "matplotlib", "pyarrow", "scipy.stats", "scipy.optimize", "redis", "paho"}
    assert not heavy.intersection(loaded)
