"""Following the site file while the service runs."""

import asyncio
import logging
import os
from contextlib import suppress
from pathlib import Path

from thinkwatt.api.runtime import Runtime
from thinkwatt.config.load import parse_site_file, read_site_text
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError, Unavailable

_POLL_S = 0.5

logger = logging.getLogger(__name__)


class Reloader:
    """Make it before the file is first read, so that no edit goes unseen."""

    def __init__(self, path: Path) -> None:
        self.asked = asyncio.Event()
        self._path = path
        self._loaded = self._stamp()

    async def follow(self, runtime: Runtime) -> None:
        """Reload when asked, or once a changed file has stood still for one poll."""
        seen = self._loaded
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.asked.wait(), _POLL_S)
            before, seen = seen, self._stamp()
            if self.asked.is_set() or self._loaded != seen == before:
                self.asked.clear()
                try:
                    await runtime.configure(await asyncio.to_thread(self._read))
                except Unavailable:
                    continue
                except InputError as error:
                    runtime.reload_error = str(error)
                    logger.error("refused the new site file and kept the old one: %s", error)
                except Exception:
                    runtime.reload_error = "the site file could not be loaded; see the service's log"
                    logger.exception("kept the old site file")
                else:
                    runtime.reload_error = None
                    logger.info("reloaded %s", self._path)
                self._loaded = seen

    def _read(self) -> SiteFile:
        text = read_site_text(self._path)
        if not text.strip():
            raise InputError(f"{self._path} is empty, as if its writing had been cut short")
        return parse_site_file(text, str(self._path), os.environ)

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns
