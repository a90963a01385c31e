"""Noticing that replicas have different site files."""

import asyncio
import logging

from thinkwatt.api.runtime import Runtime
from thinkwatt.dispatch.settings import SiteSettings
from thinkwatt.errors import InputError, Unavailable

_LOOK_S = 1.0
# After an outage of the store, the other replicas need a moment to be heard again.
_MISSES = 3

logger = logging.getLogger(__name__)


async def compare_site_files(runtime: Runtime) -> None:
    """The file of the latest start or reload is in force, for as long as a live replica has it."""
    log, differed, misses = runtime.journal.shared, False, 0
    while log:
        if (reason := runtime.site_file_differs()) and not differed:
            logger.error("%s; it still answers, but is not ready", reason)
        elif differed and not reason:
            logger.warning("this replica's site file is the one in force again")
        differed = reason is not None
        try:
            held = await log.announce(_kind(runtime.settings), _kind(runtime.site.settings))
            misses = 0 if held else misses + 1
            if misses == _MISSES:
                logger.warning("no live replica has the site file in force, so this one's takes its place")
                await runtime.configure(runtime.file)
        except Unavailable:
            misses = 0
        except InputError as error:
            logger.error("this replica's site file cannot be put in force: %s", error)
        await asyncio.sleep(_LOOK_S)


def _kind(settings: SiteSettings) -> str:
    return f"{settings.digest}:{settings.replay_clock:d}"
