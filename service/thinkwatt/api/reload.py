"""Following the site file and its classifier while the service runs."""

import asyncio
import logging
import os
from contextlib import suppress
from pathlib import Path

from thinkwatt.api.runtime import Runtime
from thinkwatt.config.classifier import classifier_for, classifier_path
from thinkwatt.config.load import parse_site_file, read_site_text
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError, Unavailable
from thinkwatt.routing.classifier import Classifier

_POLL_S = 0.5
_Stamp = tuple[int, int, int] | None

logger = logging.getLogger(__name__)


class Reloader:
    """Make it before the file is first read, so that no edit goes unseen."""

    def __init__(self, path: Path) -> None:
        self.asked = asyncio.Event()
        self._path = path
        self._classifier_path: Path | None = None
        self._loaded = self._stamps()

    async def follow(self, runtime: Runtime) -> None:
        """Reload when asked, or once a changed file has stood still for one poll."""
        self._classifier_path = classifier_path(runtime.file, self._path)
        seen = self._loaded = self._loaded[0], _stamp(self._classifier_path)
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.asked.wait(), _POLL_S)
            before, seen = seen, self._stamps()
            if self.asked.is_set() or self._loaded != seen == before:
                self.asked.clear()
                try:
                    await runtime.configure(*await asyncio.to_thread(self._read))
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

    def _read(self) -> tuple[SiteFile, Classifier | None]:
        text = read_site_text(self._path)
        if not text.strip():
            raise InputError(f"{self._path} is empty, as if its writing had been cut short")
        file = parse_site_file(text, str(self._path), os.environ)
        # It is watched even if it cannot be loaded, as it may be copied in after the site file.
        self._classifier_path = classifier_path(file, self._path)
        return file, classifier_for(file, self._path)

    def _stamps(self) -> tuple[_Stamp, _Stamp]:
        return _stamp(self._path), _stamp(self._classifier_path)


def _stamp(path: Path | None) -> _Stamp:
    try:
        status = path.stat() if path else None
    except (OSError, ValueError):
        return None
    return status and (status.st_ino, status.st_size, status.st_mtime_ns)
