import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.core import round_site
from tests.support.service import Service

# Left out are the checks that a valid request succeeds (a valid task may be infeasible), and that a
# deleted resource is gone (a cancelled task stays readable).
CONFIG = """
[checks]
positive_data_acceptance.enabled = false
use_after_free.enabled = false

[parameters]
"query.wait_s" = 0

# A batch answers 200, with a problem in place of each invalid task.
[[operations]]
include-path = "/v1/dispatch/batch"
checks.negative_data_rejection.enabled = false
"""
SITE = round_site("battery_capacity_j = 1e6", "parameters = 1e9", "parameters = 1e10").replace(
    '"small"', '"paper-1b"'
)


@pytest.mark.parametrize("clock", ["wall", "replay"])
def test_generated_requests_find_no_server_error_and_no_mismatch_with_the_spec(tmp_path, clock):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    with Service(tmp_path, SITE, clock) as service:
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        command += ["--max-examples", "25", "--seed", "1", "--suppress-health-check", "all"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout[-8000:]
        assert service.metric("decisions_total") > 0
        assert "Traceback" not in service.log()
