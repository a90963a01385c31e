"""The store that a `--state` value names."""

from pathlib import Path

from thinkwatt.store.log import Log
from thinkwatt.store.sqlite import SqliteLog


async def open_log(state: str, site_name: str, fsync: bool = False) -> Log:
    return SqliteLog(Path(state), fsync)
