import asyncio

import pytest
from typer.testing import CliRunner

from tests.store.sites import Replica, contents
from thinkwatt.cli.main import app
from thinkwatt.errors import InputError, StateError
from thinkwatt.store.copy import copy_state

pytestmark = pytest.mark.anyio


async def command(*args):
    return await asyncio.to_thread(CliRunner().invoke, app, ["copy-state", *map(str, args)])


async def test_a_site_moves_to_redis_and_back_unchanged(opened, shared_redis, name, tmp_path):
    first = await Replica.on(await opened(tmp_path / "first"))
    await first.work(range(1, 41))
    await first.crash()
    before = (tmp_path / "first" / "state.sqlite3").read_bytes()
    assert "40 tasks" in (await command(tmp_path / "first", shared_redis.url, "--site", name)).output
    assert (tmp_path / "first" / "state.sqlite3").read_bytes() == before
    moved = await Replica.on(await opened(shared_redis.url))
    assert contents(moved.site) == contents(first.site)
    await moved.work(range(41, 61))
    assert "60 tasks" in (await command(shared_redis.url, tmp_path / "back", "--site", name)).output
    assert contents((await Replica.on(await opened(tmp_path / "back"))).site) == contents(moved.site)


async def test_a_backup_of_a_busy_site_is_one_moment_of_it(opened, state, name, tmp_path):
    live = await Replica.on(await opened(state), snapshot_every=20)
    for n in range(50):
        await live.admit(f"t{n}")
    backup = asyncio.create_task(command(state, tmp_path / "backup", "--site", name))
    while not backup.done():
        await live.admit(f"t{live.site.tally.admitted}")
    await live.crash()
    assert backup.result().exit_code == 0, backup.result().exception
    ids = list((await Replica.on(await opened(tmp_path / "backup"))).site.tasks.records)
    assert 50 <= len(ids) < live.site.tally.admitted
    assert ids == [f"t{n}" for n in range(len(ids))]


async def test_nothing_is_overwritten(opened, state, name, tmp_path):
    source, target = (
        await Replica.on(await opened(tmp_path / "source")),
        await Replica.on(await opened(state)),
    )
    await source.work(range(1, 10))
    await target.admit("mine")
    await target.crash()
    with pytest.raises(StateError, match="already holds a state"):
        await copy_state(str(tmp_path / "source"), state, name)
    assert contents((await Replica.on(await opened(state))).site) == contents(target.site)


async def test_a_source_with_no_state_makes_no_copy(state, name, tmp_path):
    with pytest.raises(InputError, match="nothing to copy"):
        await copy_state(state, str(tmp_path / "copy"), name)
    assert not list(tmp_path.iterdir())


async def test_redis_needs_the_sites_name(shared_redis, tmp_path):
    assert "give --site" in str((await command(tmp_path, shared_redis.url)).exception)
