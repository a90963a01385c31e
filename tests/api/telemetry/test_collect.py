import asyncio
import logging
from contextlib import asynccontextmanager

import pytest

from tests.api.telemetry.watching import site_with
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.telemetry import prometheus
from thinkwatt.api.telemetry.collect import collect
from thinkwatt.api.telemetry.failures import Failure, Failures
from thinkwatt.api.telemetry.feed import Feed
from thinkwatt.api.telemetry.mqtt import Inbox
from thinkwatt.config.load import parse_site_file
from thinkwatt.errors import Unavailable
from thinkwatt.store.journal import Journal
from thinkwatt.store.open import open_log

COUNTER = {"url": "mqtt://127.0.0.1", "topic": "meter", "kind": "counter", "unit": "Wh"}
POLLED = {"url": "http://127.0.0.1", "query": "solar"}


@asynccontextmanager
async def replaying(folder, keys):
    """A site on the replay clock, so that a test chooses the times. Nothing connects to its source."""
    file = parse_site_file(site_with({"meter": keys}), "site.toml", {})
    journal = Journal(await open_log(str(folder), file.site.name))
    try:
        runtime = Runtime(journal, file, replay_clock=True)
        await runtime.start()
        yield runtime
    finally:
        await journal.close()


@pytest.mark.parametrize("skew_s", [0.0, 0.05, 0.3, 0.95])
@pytest.mark.parametrize("period_s", [1, 2, 10])
def test_replicas_count_an_untimed_message_once_though_their_clocks_differ(tmp_path, skew_s, period_s):
    async def run():
        async with replaying(tmp_path, COUNTER) as runtime:
            replicas = {ahead_s: Inbox(Feed(runtime, runtime.file.sources[0])) for ahead_s in (1e-3, skew_s)}
            for second in range(1000, 1000 + 6 * period_s, period_s):
                for ahead_s, inbox in replicas.items():
                    inbox.take(str(second).encode(), False, second + 0.9 + ahead_s)
                for ahead_s, inbox in replicas.items():
                    await inbox.deliver(int(second + 0.9 + ahead_s) + 1.01)
            return runtime.site.ledger

    ledger = asyncio.run(run())
    assert ledger.totals.harvested_j == pytest.approx(5 * period_s * 3600)
    assert ledger.harvest.meters["meter"].power_w == pytest.approx(3600)


def test_messages_wait_out_a_failure_of_the_store(tmp_path, monkeypatch):
    async def fail(readings):
        raise Unavailable("the disk is full")

    async def run():
        async with replaying(tmp_path, COUNTER) as runtime:
            inbox = Inbox(Feed(runtime, runtime.file.sources[0]))
            with monkeypatch.context() as patch:
                patch.setattr(runtime, "take_readings", fail)
                for second in (1000, 1010):
                    inbox.take(str(second).encode(), False, second)
                    await inbox.deliver(second + 1)
            await inbox.deliver(1020)
            return runtime.site.ledger.totals.harvested_j

    assert asyncio.run(run()) == 10 * 3600


def test_nothing_is_collected_on_the_replay_clock(tmp_path, caplog):
    async def run():
        async with replaying(tmp_path, POLLED) as runtime:
            await asyncio.wait_for(collect(runtime), 5)

    with caplog.at_level(logging.INFO):
        asyncio.run(run())
    assert "not collected on the replay clock" in caplog.text


def test_an_unforeseen_error_is_counted_and_stops_nothing(tmp_path, monkeypatch, caplog):
    async def crash(feed):
        raise KeyError("s3cret")

    async def run():
        async with replaying(tmp_path, POLLED) as runtime:
            runtime.replay_clock = False
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(collect(runtime), 0.3)
            return runtime.traffic.collection_failures["meter"]["internal_error"]

    monkeypatch.setattr(prometheus, "poll", crash)
    assert asyncio.run(run()) == 1
    assert "KeyError at" in caplog.text
    assert "s3cret" not in caplog.text


def test_a_flapping_source_is_logged_once_in_ten_minutes(caplog):
    failures = Failures("roof", clock=iter(range(3600)).__next__)
    with caplog.at_level(logging.INFO):
        for _ in range(3600):
            failures.add(Failure("no_value", "it is dark"))
            failures.recovered()
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"] * 6
    assert failures.counts["no_value"] == 3600
