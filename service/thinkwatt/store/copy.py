"""Copying a site's state from one store to another."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from thinkwatt.dispatch.site import Site
from thinkwatt.errors import InputError, StateError, Unavailable
from thinkwatt.store.codec import encode_snapshot
from thinkwatt.store.journal import Journal
from thinkwatt.store.log import Log
from thinkwatt.store.open import is_redis, open_log
from thinkwatt.store.sqlite import SqliteLog
from thinkwatt.store.sqlite_file import FILE_NAME, check, create, lock


async def copy_state(source: str, target: str, site_name: str) -> tuple[Site, str]:
    """Copy one moment of a site, running or not, to where there is none. Returns it and the target's name.

    The source is loaded in full, so a copy that succeeds is one that a service can start from.
    """
    to_redis = is_redis(target)
    with TemporaryDirectory() as scratch:
        journal = Journal(await _open_source(source, site_name, Path(scratch)))
        try:
            await journal.load()
        finally:
            await journal.close(snapshot=False)
    if not journal.position:
        raise InputError(f"there is nothing to copy: {journal.log.name} has no state")
    parts = encode_snapshot(*journal.site.snapshot())
    if not to_redis:
        return journal.site, _write_file(Path(target), journal.position, parts)
    from thinkwatt.store.redis import RedisLog

    log = RedisLog(target, site_name)
    try:
        await log.seed(journal.position, parts)
    except (StateError, Unavailable) as error:
        raise type(error)(f"cannot copy to {log.name}: {error}") from None
    finally:
        await log.close()
    return journal.site, log.name


async def _open_source(source: str, site_name: str, scratch: Path) -> Log:
    if is_redis(source):
        return await open_log(source, site_name)
    path = Path(source) / FILE_NAME
    try:
        check(path, copy_to=scratch / FILE_NAME)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"there is nothing to copy: {source} is not a folder with a {FILE_NAME}") from None
    except (StateError, sqlite3.Error) as error:
        raise StateError(f"cannot copy {path}, and left it untouched: {error}") from None
    log = SqliteLog(scratch)
    log.name = str(path)
    return log


def _write_file(folder: Path, position: int, parts: Iterator[bytes]) -> str:
    path = folder / FILE_NAME
    with lock(folder):
        try:
            if path.exists():
                raise StateError("it already holds a state; name a new folder")
            create(path, position, parts)
        except (StateError, sqlite3.Error) as error:
            raise StateError(f"cannot copy to {path}: {error}") from None
    return str(folder)
