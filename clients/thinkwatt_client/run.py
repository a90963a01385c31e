"""A task from its release to its settlement."""

import logging
import time
from typing import Unpack

from thinkwatt_client import operations
from thinkwatt_client.errors import Refused
from thinkwatt_client.exchange import Patience, Steps
from thinkwatt_client.requests import Report
from thinkwatt_client.responses import Decision
from thinkwatt_client.usage import prompt_usage_of, usage_of

log = logging.getLogger("thinkwatt_client")


class Run:
    """What `Client.run` yields. After the block, `outcome` is the task as it ended, or `error` why not."""

    def __init__(self, decision: Decision, timed: bool = True) -> None:
        self.decision = decision
        self.outcome: Decision | None = None
        self.error: Exception | None = None
        self._report: Report = {}
        self._started_at = time.monotonic() if timed else None
        self._duration_s: float | None = None

    def report(self, reply: object = None, /, **figures: Unpack[Report]) -> None:
        """Note an engine's reply, a chunk of its stream, or figures of your own. The latest of each counts.

        Unless it is given, the duration runs from the release to the latest count of tokens.
        """
        found: Report = {**prompt_usage_of(reply), **(usage_of(reply) or {}), **figures}
        self._report.update(found)
        if "tokens" in found and self._started_at is not None:
            self._duration_s = time.monotonic() - self._started_at


def finish(patience: Patience, run: Run) -> Steps[None]:
    """Settle, or cancel if no tokens were reported. Never raises, so it hides nothing of the caller's."""
    task_id = run.decision.id
    try:
        if run._report.get("tokens") is None:
            run.outcome = yield from operations.cancel(patience, task_id)
        else:
            report: Report = {"duration_s": run._duration_s, **run._report}
            run.outcome = yield from operations.settle(patience, task_id, report)
    except Exception as error:
        run.error = error
        log.warning("task %r keeps its estimate, since its end could not be reported: %s", task_id, error)


def abandon(patience: Patience, task_id: str) -> Steps[None]:
    """Cancel a task that the service may or may not have booked."""
    try:
        yield from operations.cancel(patience, task_id)
    except Exception as error:
        if not (isinstance(error, Refused) and error.code == "unknown_task"):
            log.warning("task %r may keep its estimate, since it could not be cancelled: %s", task_id, error)
