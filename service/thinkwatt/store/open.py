"""The store that a `--state` value names."""

import re
from pathlib import Path

from thinkwatt.errors import InputError
from thinkwatt.store.log import Log
from thinkwatt.store.sqlite import SqliteLog


def is_redis(state: str) -> bool:
    if state.startswith(("redis://", "rediss://", "unix://")):
        return True
    # A mistyped URL must not become a folder, or be quoted, with its password in the name.
    if not state or "://" in state or re.match(r"\s*rediss?:", state, re.IGNORECASE):
        raise InputError("a state is a folder, or a URL that starts with redis://, rediss:// or unix://")
    return False


async def open_log(state: str, site_name: str, fsync: bool = False) -> Log:
    if not is_redis(state):
        return SqliteLog(Path(state), fsync)
    if fsync:
        raise InputError("--fsync is for SQLite; for the same on Redis, set its appendfsync to always")
    from thinkwatt.store.redis import RedisLog

    log = RedisLog(state, site_name)
    await log.warn_of_risks()
    return log
