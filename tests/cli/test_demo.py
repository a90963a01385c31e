import os
import re
import signal
import subprocess
import sys

import httpx

from tests.support.service import eventually


def test_the_demo_prints_a_summary_stays_live_and_leaves_nothing_behind(tmp_path):
    # A real site's variables must not send the demo's load into that site's state.
    environment = os.environ | {"TMPDIR": str(tmp_path), "THINKWATT_CONFIG": str(tmp_path / "absent.toml")}
    command = [sys.executable, "-m", "thinkwatt", "demo", "--keep"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True) as demo:
        try:
            printed = ""
            while "Live load" not in printed:
                line = demo.stdout.readline()
                assert line, printed
                printed += line
            url = re.search(r"Status page: (http://127\.0\.0\.1:\d+)/", printed)[1]

            def now():
                return httpx.get(f"{url}/v1/status", trust_env=False).json()["now"]

            first = now()
            eventually(lambda: now() > first)
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()
    assert all(
        word in printed for word in ("deficit", "p99", "always paper-1b", "always paper-10b", "10,000 s")
    )
    assert list(tmp_path.iterdir()) == []
