"""The errors that thinkwatt raises on purpose.

ThinkwattError
├── InputError     a file, flag or setting that the user can correct
├── StateError     stored state that must not be opened: in use, damaged, or newer than this release
├── Unavailable    the store cannot take a write just now
└── Refusal        a task, settlement or reading that the site turns down, with a stable code
"""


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
