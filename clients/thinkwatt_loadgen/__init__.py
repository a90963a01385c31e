"""Replays a workload against a running service."""

from thinkwatt_loadgen.outcome import Outcome
from thinkwatt_loadgen.session import replay
from thinkwatt_loadgen.wire import Target

__all__ = ["Outcome", "Target", "replay"]
