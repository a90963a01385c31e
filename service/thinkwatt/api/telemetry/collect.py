"""Following the sources of the site file."""

import asyncio
import logging
import traceback

from thinkwatt.api.runtime import Runtime
from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.api.telemetry.feed import Feed
from thinkwatt.config.sources import SourceTable

_LOOK_S = 0.5
_RESTART_S = 5.0

logger = logging.getLogger(__name__)


async def collect(runtime: Runtime) -> None:
    """Runs until it is cancelled. A reload restarts only the sources whose tables it changed."""
    if runtime.replay_clock:
        if any(source.url for source in runtime.file.sources):
            logger.info("sources are not collected on the replay clock")
        return
    counts, file = runtime.traffic.collection_failures, None
    running: dict[SourceTable, asyncio.Task[None]] = {}
    async with asyncio.TaskGroup() as group:
        while True:
            if file is not runtime.file:
                file = runtime.file
                wanted = {source for source in file.sources if source.url}
                for source in running.keys() - wanted:
                    running.pop(source).cancel()
                    del counts[source.name]
                for source in wanted - running.keys():
                    feed = Feed(runtime, source)
                    counts[source.name] = feed.failures.counts
                    running[source] = group.create_task(_keep_collecting(feed))
            await asyncio.sleep(_LOOK_S)


async def _keep_collecting(feed: Feed) -> None:
    while True:
        try:
            if feed.source.query:
                from thinkwatt.api.telemetry.prometheus import poll

                await poll(feed)
            else:
                from thinkwatt.api.telemetry.mqtt import subscribe

                await subscribe(feed)
        except Exception as error:
            feed.failures.add(_unforeseen(error))
        await asyncio.sleep(_RESTART_S)


def _unforeseen(error: BaseException) -> Failure:
    """The error's type and place. Its text is left out, since it could quote a credential."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    place = traceback.extract_tb(error.__traceback__)[-1]
    return Failure("internal_error", f"{type(error).__name__} at {place.filename}:{place.lineno}")
