"""What the journal needs of a store."""

from collections.abc import Iterator
from typing import Protocol


class Trimmed(Exception):
    """The entries asked for are gone; start again from the snapshot."""


class Log(Protocol):
    """Entries have consecutive positions from 1, and are opaque here.

    A store that cannot be reached or written raises `Unavailable`; one that must not be used, `StateError`.
    """

    shared: bool
    """Whether other processes may append too."""

    name: str
    """For messages; holds no password."""

    async def snapshot(self) -> tuple[int, list[bytes]]:
        """The latest snapshot's position and parts; (0, []) if there is none."""

    async def read(self, after: int) -> list[bytes]:
        """The next entries after a position, as many as is convenient; none at the end of the log."""

    async def append(self, entry: bytes, after: int) -> list[bytes]:
        """Store an entry, and return those that others stored between position `after` and it."""

    async def compact(self, position: int, parts: Iterator[bytes]) -> None:
        """Store a snapshot, replacing the old one only when it is whole, and drop the entries it covers."""

    async def close(self) -> None: ...
