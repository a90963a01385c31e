"""What the journal needs of a store."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

from thinkwatt.errors import Unavailable


class Behind(Unavailable):
    """Nothing was appended; read on first."""


class Trimmed(Unavailable):
    """The entries asked for are gone; start again from the snapshot."""


class Replaced(Trimmed):
    """The store holds another history than the one read so far."""


class Rewound(Unavailable):
    """The store has lost entries that were read from it."""


class Page(NamedTuple):
    entries: list[bytes]
    end: int


class Log(Protocol):
    """Entries have consecutive positions from 1, and are opaque here.

    A position passed in must be one that the latest `snapshot`, `read` or `append` reached. A store that
    cannot be reached or written raises `Unavailable`; one that must not be used, `StateError`.
    """

    name: str
    """For messages; holds no password."""

    async def snapshot(self) -> tuple[int, list[bytes]]:
        """The latest snapshot's position and parts; (0, []) if there is none."""

    async def read(self, after: int) -> Page:
        """The next entries after a position, as many as is convenient, and the log's last position."""

    async def append(self, entry: bytes, after: int) -> list[bytes]:
        """Store an entry, and return those stored between position `after` and it.

        An append that fails may still have been stored, and is then read like any other entry.
        """

    async def compact(self, position: int, parts: Iterator[bytes]) -> None:
        """Store a snapshot, replacing the old one only when it is whole, and drop old entries."""

    async def close(self) -> None: ...


@runtime_checkable
class SharedLog(Log, Protocol):
    """A log that other processes append to as well."""

    async def wait(self, after: int) -> None:
        """Return when there is an entry after this position, or within a second anyway."""

    async def restore(self, position: int, parts: Iterator[bytes]) -> None:
        """Make this snapshot the whole state, unless the store has by now reached its position."""

    async def announce(self, mine: str, other: str) -> bool:
        """Say that a replica of one kind is alive, and ask whether one of another kind said so lately."""

    async def time(self) -> float:
        """The store's own wall clock."""
