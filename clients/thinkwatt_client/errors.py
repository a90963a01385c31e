"""The errors that the client raises.

ClientError
├── Unreachable        no answer of the service's own, after every retry allowed
│   └── TimedOut
├── Refused            the service answered with a problem document; `code` is stable
│   ├── Infeasible     no model meets the tolerance within the deadline
│   ├── Unauthorized   the key is missing, wrong, or lacks the role
│   └── Busy           429 or 503: the same request may succeed later
└── TaskFinished       the task was settled or cancelled elsewhere, so it must not be run
"""

from collections.abc import Mapping
from typing import Any


class ClientError(Exception):
    """The base of the tree."""


class Unreachable(ClientError):
    """The request may or may not have taken effect."""


class TimedOut(Unreachable):
    pass


class Refused(ClientError):
    """`problem` is the whole RFC 9457 document."""

    def __init__(self, problem: Mapping[str, Any]) -> None:
        super().__init__(problem)
        self.problem = problem
        self.status: int = problem["status"]
        self.code: str = problem["code"]
        self.detail: str = problem.get("detail", "")

    def __str__(self) -> str:
        return f"{self.code}: {self.detail}"


class Infeasible(Refused):
    @property
    def min_deadline_s(self) -> float | None:
        """The shortest deadline that would work at the same tolerance."""
        return self.problem.get("min_deadline_s")

    @property
    def min_tolerance(self) -> float | None:
        """The smallest tolerance that would work at the same deadline."""
        return self.problem.get("min_tolerance")


class Unauthorized(Refused):
    pass


class Busy(Refused):
    @property
    def retry_after_s(self) -> float | None:
        return self.problem.get("retry_after_s")


class TaskFinished(ClientError):
    pass


_BY_STATUS = {401: Unauthorized, 403: Unauthorized, 429: Busy, 503: Busy}


def refusal(problem: Mapping[str, Any]) -> Refused:
    if problem["code"] == "infeasible":
        return Infeasible(problem)
    return _BY_STATUS.get(problem["status"], Refused)(problem)
