"""A running site: its journal, its site file and its clock."""

import asyncio
import logging
import time
from contextlib import suppress
from itertools import count
from secrets import token_hex

from thinkwatt.api.clock import WallClock, check_start
from thinkwatt.api.decisions import decision
from thinkwatt.api.keys import Keys
from thinkwatt.api.traffic import Traffic
from thinkwatt.api.waiters import Waiters
from thinkwatt.config.build import dispatcher_for, site_settings
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.events import ClockAdvanced, Configured
from thinkwatt.dispatch.record import Record
from thinkwatt.dispatch.site import Site
from thinkwatt.energy.readings import Reading, Verdict
from thinkwatt.errors import InputError, Refusal, Unavailable
from thinkwatt.routing.classifier import Classifier
from thinkwatt.store.journal import Journal

_TICK_S = 1.0
_SHORTEST_TICK_S = 0.05

logger = logging.getLogger(__name__)


class Runtime:
    """`needs_keys` is set when the service listens beyond loopback.

    `settings` are those of this replica's own site file. `writes` and `held_bytes` are the requests other
    than GET that are in hand, and the size of their bodies.
    """

    def __init__(
        self,
        journal: Journal,
        file: SiteFile,
        replay_clock: bool,
        needs_keys: bool = False,
        classifier: Classifier | None = None,
    ) -> None:
        self.journal = journal
        self.replay_clock = replay_clock
        self.waiters = Waiters()
        self.traffic = Traffic()
        self.reload_error: str | None = None
        self.clock = WallClock()
        self.settings = site_settings(file, replay_clock)
        self.writes = self.held_bytes = 0
        self.classifier = classifier
        self._needs_keys = needs_keys
        self._id_prefix, self._ids = token_hex(8), count(1)
        self._adopt(file)
        journal.on_change = self._changed

    @property
    def site(self) -> Site:
        return self.journal.site

    def now(self) -> float | None:
        """The wall clock, or None on the replay clock."""
        return None if self.replay_clock else self.clock.now(self.journal.site.now)

    def decision(self, record: Record, first_answer: bool = False) -> dict[str, object]:
        return decision(record, first_answer, self.server_urls)

    def new_id(self) -> str:
        return f"{self._id_prefix}-{next(self._ids)}"

    def unready(self) -> str | None:
        """Why this process should get no traffic, if it should not."""
        if self.waiters.closing:
            return "the service is shutting down"
        return self.journal.failure or self.site_file_differs()

    def site_file_differs(self) -> str | None:
        mine, theirs = self.settings, self.site.settings
        if self.journal.shared and (mine.digest, mine.replay_clock) != (theirs.digest, theirs.replay_clock):
            return (
                f"this replica's site file ({mine.digest}) or --clock differs from "
                f"what another has put in force ({theirs.digest})"
            )
        return None

    async def start(self, trust_clock: bool = False) -> None:
        await self.journal.load()
        if not (self.replay_clock or trust_clock):
            shared, site = self.journal.shared, self.site
            site_now = None if site.settings.replay_clock else site.now
            check_start(time.time(), site_now, await shared.time() if shared else None)
        await self.configure(self.file, self.classifier)

    async def configure(self, file: SiteFile, classifier: Classifier | None = None) -> None:
        """Switch to a site file and its classifier, or raise and keep the old ones."""
        site, settings = self.site, site_settings(file, self.replay_clock)
        if self._needs_keys and not Keys(file.keys):
            raise InputError("keys: a service that listens beyond loopback needs at least one key")
        if file.site.name != self.file.site.name:
            raise InputError(f"site.name must stay {self.file.site.name!r} while the service runs")
        if site.now is not None and site.settings.replay_clock != self.replay_clock:
            clock = "replay" if site.settings.replay_clock else "wall"
            raise InputError(
                f"this state was kept on the {clock} clock; use --clock {clock}, or another --state"
            )
        slot_s = site.ledger.settings.slot_s
        if site.ledger.settled_until is not None and file.site.slot_s != slot_s:
            raise InputError(
                f"site.slot_s must stay {slot_s:g}, as in the stored ledger, or use another --state"
            )
        if settings != site.settings:
            now = self.now()
            # Time up to now is accounted for under the settings that it passed under.
            await self.journal.commit([*([] if now is None else [ClockAdvanced(now)]), Configured(settings)])
        self.settings, self.classifier = settings, classifier
        self._adopt(file)

    async def refresh(self) -> None:
        """Catch up with other replicas if the store answers; a read is served either way."""
        if self.journal.failure is None:
            with suppress(Unavailable):
                await self.journal.refresh()

    async def take_readings(self, readings: list[Reading]) -> list[Verdict | Refusal]:
        results = await self.journal.run(self.dispatcher.read(readings, self.now()))
        for result in results:
            if isinstance(result, Refusal):
                self.traffic.refused(result.code)
        return results

    async def keep_time(self) -> None:
        """Pass the wall clock on to the site."""
        while (now := self.now()) is not None:
            pause_s = _TICK_S
            try:
                await self.journal.run(self.dispatcher.advance(now, now))
                due_in_s = self.site.tasks.queue.next_due_at - now
                pause_s = max(min(pause_s, due_in_s, self.file.site.release_interval_s), _SHORTEST_TICK_S)
            except Unavailable:
                pass
            except Exception:
                logger.exception("the clock could not be advanced")
            await asyncio.sleep(pause_s)

    def _adopt(self, file: SiteFile) -> None:
        self.file, self.keys = file, Keys(file.keys)
        self.server_urls = {server.name: server.url for server in file.servers if server.url}
        self.dispatcher = dispatcher_for(self.site, file)

    def _changed(self) -> None:
        if self.dispatcher.site is not self.site:
            self._adopt(self.file)
            self.waiters.wake_all()
        self.waiters.notify(self.site)
