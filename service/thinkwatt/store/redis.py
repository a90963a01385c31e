"""The log in a Redis stream, shared by any number of replicas. `log.lua` holds the atomic steps."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha1
from importlib.resources import files
from secrets import token_hex
from typing import Any

from redis.exceptions import NoScriptError

from thinkwatt.errors import StateError, Unavailable
from thinkwatt.store.codec import FORMAT_VERSION, require_known
from thinkwatt.store.log import Behind, Page, Replaced, Rewound, Trimmed
from thinkwatt.store.redis_link import Link

_SCRIPT = files(__package__).joinpath("log.lua").read_bytes()
_SCRIPT_SHA = sha1(_SCRIPT, usedforsecurity=False).hexdigest()
_WAIT_MS = 500
_ALIVE_MS = 5000
_DRAFT_MS = 60_000
# Long enough for every replica to notice a loss, and to restore a longer history if it has one.
_HOLD_MS = 5000

_REFUSALS: dict[bytes, tuple[type[Exception], str]] = {
    b"behind": (Behind, "this replica is behind the log"),
    b"trimmed": (Trimmed, "this replica fell behind the log, and must load its snapshot"),
    b"replaced": (Replaced, "Redis holds another history of the site than this replica has followed"),
    b"rewound": (Rewound, "Redis has lost data: its log ends at entry {last}, not at {position} or later"),
    b"held": (Unavailable, "Redis has lost data, and the replicas are restoring it"),
    b"incomplete": (Unavailable, "Redis lost part of a snapshot while it was being written"),
    b"damaged": (StateError, "it is damaged: some of its keys or entries were deleted or evicted"),
    b"occupied": (StateError, "it already holds a state"),
}

logger = logging.getLogger(__name__)


class RedisLog:
    """Snapshots and waiting have connections of their own, so that neither delays a commit."""

    def __init__(self, url: str, site_name: str) -> None:
        self._main, self._bulk, self._idle = Link(url), Link(url, patience=5), Link(url, patience=5)
        self.name = f"site {site_name!r} at {self._main.name}"
        self._prefix = f"thinkwatt:{{{site_name}}}:"
        self._keys = [f"{self._prefix}{key}".encode() for key in ("head", "log", "snapshot", "hold")]
        self._epoch, self._marks = b"", {0: b""}
        self._compacted = 0

    async def warn_of_risks(self) -> None:
        # Some hosted services do not allow INFO; if Redis is down, the next command says so.
        with suppress(Unavailable):
            info = await self._main.call("INFO")
            if b"aof_enabled:0" in info:
                logger.warning("%s: appendonly is off, so a restart of Redis can lose data", self.name)
            if b"maxmemory_policy:allkeys" in info:
                logger.warning("%s: Redis may evict the state; set maxmemory-policy noeviction", self.name)

    async def snapshot(self) -> tuple[int, list[bytes]]:
        position, epoch, mark, count = await self._step(self._main, "head", b"", 0, b"")
        parts: list[bytes] = []
        while len(parts) < count:
            (more,) = await self._step(self._bulk, "parts", epoch, position, mark, len(parts))
            parts += more
        self._epoch, self._marks, self._compacted = epoch, {position: mark}, position
        return position, parts

    async def read(self, after: int) -> Page:
        end, epoch, found = await self._step(self._main, "read", self._epoch, after, self._marks[after])
        return Page(self._reached(after, epoch, found), end)

    async def append(self, entry: bytes, after: int) -> list[bytes]:
        mark = _token()
        end, epoch, found = await self._step(
            self._main, "append", self._epoch, after, self._marks[after], mark, entry
        )
        others = self._reached(after, epoch, found)
        self._marks[end] = mark
        return others

    async def compact(self, position: int, parts: Iterator[bytes]) -> None:
        """Does nothing if another replica is writing a snapshot, or wrote one since the last call."""
        epoch, mark, lease = self._epoch, self._marks[position], f"{self._prefix}compacting"
        before, self._compacted = self._compacted, position
        stored, *_ = await self._step(self._bulk, "head", b"", 0, b"")
        if stored <= before and await self._bulk.call("SET", lease, 1, "NX", "PX", _ALIVE_MS):
            await self._upload("compact", epoch, position, mark, parts, (lease, _ALIVE_MS))
            await self._bulk.call("DEL", lease)

    async def restore(self, position: int, parts: Iterator[bytes]) -> None:
        epoch, mark = _token(), self._marks[position]
        await self._upload("restore", epoch, position, mark, parts, (f"{self._prefix}hold", _HOLD_MS))
        self._epoch, self._compacted = epoch, position

    async def seed(self, position: int, parts: Iterator[bytes]) -> None:
        """Make this snapshot the state of a site that has none."""
        await self._upload("seed", _token(), position, _token(), parts)

    async def wait(self, after: int) -> None:
        await self._idle.call("XREAD", "COUNT", 1, "BLOCK", _WAIT_MS, "STREAMS", self._keys[1], f"{after}-0")

    async def announce(self, mine: str, other: str) -> bool:
        await self._bulk.call("SET", f"{self._prefix}alive:{mine}", 1, "PX", _ALIVE_MS)
        return mine == other or bool(await self._bulk.call("EXISTS", f"{self._prefix}alive:{other}"))

    async def time(self) -> float:
        seconds, microseconds = await self._main.call("TIME")
        return int(seconds) + int(microseconds) / 1e6

    async def close(self) -> None:
        for link in (self._main, self._bulk, self._idle):
            await link.close()

    def _reached(self, after: int, epoch: bytes, found: list[bytes]) -> list[bytes]:
        self._epoch, self._marks = epoch, dict(enumerate([self._marks[after], *found[::2]], after))
        return found[1::2]

    async def _upload(
        self,
        step: str,
        epoch: bytes,
        position: int,
        mark: bytes,
        parts: Iterator[bytes],
        flag: tuple[str, int] | None = None,
    ) -> None:
        """Fill a draft, keeping a flag alive meanwhile, and then take the step that adopts it."""
        draft, count = f"{self._prefix}draft:{token_hex(8)}", 0
        try:
            for part in parts:
                if flag:
                    await self._bulk.call("SET", flag[0], 1, "PX", flag[1])
                count += 1
                await self._bulk.call("RPUSH", draft, part)
                await self._bulk.call("PEXPIRE", draft, _DRAFT_MS)
        except Unavailable:
            # If Redis ran out of memory, the draft is what filled it.
            with suppress(Unavailable):
                await self._bulk.call("UNLINK", draft)
            raise
        await self._step(self._bulk, step, epoch, position, mark, count, draft=draft)

    async def _step(
        self, link: Link, step: str, epoch: bytes, position: int, *rest: bytes | int, draft: str = ""
    ) -> list[Any]:
        keys = [*self._keys, draft.encode()] if draft else self._keys
        arguments = (len(keys), *keys, step, FORMAT_VERSION, epoch, position, *rest)
        try:
            verdict, *reply = await link.call(b"EVALSHA", _SCRIPT_SHA, *arguments)
        except NoScriptError:
            verdict, *reply = await link.call(b"EVAL", _SCRIPT, *arguments)
        if verdict == b"ok":
            return list(reply)
        if verdict == b"newer":
            require_known(reply[0])
        kind, message = _REFUSALS[verdict]
        raise kind(message.format(last=reply[0], position=position))


def _token() -> bytes:
    return token_hex(8).encode()
