"""Replays a workload against a running service.

outcome = replay(Target("http://127.0.0.1:8000"), Workload(seed=1))
"""

from thinkwatt_loadgen.outcome import Outcome
from thinkwatt_loadgen.session import replay
from thinkwatt_loadgen.wire import Target

__all__ = ["Outcome", "Target", "replay"]
