"""The client of a thinkwatt site.

with Client("http://127.0.0.1:8000") as site:
    with site.run(task_class="math", deadline_s=60, tolerance=0.1) as run:
        run.report(ask(run.decision.model, apply_decision(run.decision, request)))
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thinkwatt_client.async_client import AsyncClient
    from thinkwatt_client.errors import (
        Busy,
        ClientError,
        Infeasible,
        Refused,
        TaskFinished,
        TimedOut,
        Unauthorized,
        Unreachable,
    )
    from thinkwatt_client.params import apply_decision
    from thinkwatt_client.requests import Reading, Report, Task
    from thinkwatt_client.responses import Decision, Releases, Status
    from thinkwatt_client.run import Run
    from thinkwatt_client.sync_client import Client
    from thinkwatt_client.usage import usage_of

__all__ = [
    "AsyncClient",
    "Busy",
    "Client",
    "ClientError",
    "Decision",
    "Infeasible",
    "Reading",
    "Refused",
    "Releases",
    "Report",
    "Run",
    "Status",
    "Task",
    "TaskFinished",
    "TimedOut",
    "Unauthorized",
    "Unreachable",
    "apply_decision",
    "usage_of",
]

_MODULES = ("errors", "requests", "responses", "usage", "params", "run", "sync_client", "async_client")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import on first use, so that the service can read `engines` without loading httpx."""
        if name in _MODULES:
            return import_module(f"{__name__}.{name}")
        for module in _MODULES if name in __all__ else ():
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return globals().setdefault(name, found)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
