"""The errors that thinkwatt raises on purpose.

ThinkwattError
├── InputError     a file, flag or setting that the user can correct
├── StateError     stored state that must not be opened: in use, damaged, or newer than this release
├── Unavailable    the store cannot take a write just now
└── Refusal        a task, settlement or reading that the site turns down, with a stable code
"""

from collections.abc import Collection
from itertools import islice


class ThinkwattError(Exception):
    """The message says what was wrong, where, and what would work."""


class InputError(ThinkwattError):
    pass


class StateError(ThinkwattError):
    pass


class Unavailable(ThinkwattError):
    pass


class Refusal(ThinkwattError):
    """`extra` holds the members that the problem document carries beside `code` and `detail`."""

    def __init__(self, code: str, detail: str, **extra: object) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.extra = extra


def some_of(names: Collection[str]) -> str:
    """For a message that says what would work."""
    shown = ", ".join(repr(name) for name in islice(names, 20))
    return f"{shown} and {len(names) - 20} more" if len(names) > 20 else shown or "none"
