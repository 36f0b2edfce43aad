"""One contract, on SQLite and on a real Redis."""

import asyncio
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from relayauth.errors import UnavailableError
from relayauth.state import open_store
from relayauth.state.store import Allowance, key_of
from tests.harness import eventually


@pytest.fixture(params=["sqlite", "redis"])
def location(request, tmp_path):
    return (
        str(tmp_path / "state.db")
        if request.param == "sqlite"
        else request.getfixturevalue("redis_server").url
    )


@pytest.fixture
async def stores(location):
    """Three handles, as three workers would have."""
    opened = [open_store(location) for _ in range(3)]
    yield opened
    for store in opened:
        await store.close()


async def test_a_swap_needs_the_present_value(stores):
    one, other, _ = stores
    assert await one.swap("k", None, "", None)
    assert not await other.swap("k", None, "b", None)
    assert await other.swap("k", "", "é\n=", 60)
    assert await one.read("absent", "k") == [None, "é\n="]
    assert await one.swap("k", "é\n=", None, None)
    assert await other.read("k") == [None]


async def test_of_many_concurrent_swaps_one_wins(stores):
    won = await asyncio.gather(
        *(store.swap("k", None, str(n), 60) for n in range(10) for store in stores)
    )
    assert sum(won) == 1


async def test_records_and_uses_expire(stores):
    store, brief = stores[0], Allowance("a", 1, 0.05)
    await store.swap("k", None, "v", 0.05)
    await store.spend([brief])

    async def both_gone():
        return await store.read("k") == [None] and await store.spend([brief]) is None

    await eventually(both_gone)
    assert await store.swap("k", None, "again", 60)


async def test_allowances_are_exact_and_all_or_nothing(stores):
    small, large = Allowance("small", 7, 600), Allowance("large", 8, 600)
    answers = await asyncio.gather(
        *(store.spend([large, small]) for _ in range(10) for store in stores)
    )
    assert answers.count(None) == 7
    assert all(
        allowance == small and 500 < wait <= 600 for allowance, wait in filter(None, answers)
    )
    assert [await stores[0].spend([large]) is None for _ in range(2)] == [True, False]


@pytest.mark.slow
async def test_an_acknowledged_write_survives_its_writer_being_killed(stores, location):
    script = f"""
import asyncio, os
from relayauth.state import open_store
async def main():
    await open_store({location!r}).swap("k", None, "v", 60)
    os.kill(os.getpid(), 9)
asyncio.run(main())
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert await stores[0].read("k") == ["v"]


async def test_a_later_format_is_refused_and_left_alone(stores, location):
    if location.startswith("redis"):
        await stores[1]._run("SET", "relayauth:format", 2)
    else:
        with closing(sqlite3.connect(location)) as db:
            db.execute("PRAGMA user_version = 2")
    with pytest.raises(UnavailableError, match="format 2, from a later relayauth"):
        await stores[0].read("k")


def test_no_part_of_a_key_can_pose_as_two():
    assert key_of("a:b", "c") != key_of("a", "b:c") != key_of("a", "b%3Ac")


async def test_a_locked_file_holds_up_neither_reads_nor_the_event_loop(tmp_path):
    store = open_store(str(tmp_path / "state.db"))
    await store.swap("k", None, "v", 60)
    with closing(sqlite3.connect(tmp_path / "state.db", isolation_level=None)) as db:
        db.execute("BEGIN IMMEDIATE")
        write = asyncio.create_task(store.swap("k", "v", "w", 60))
        await asyncio.sleep(0.05)
        assert (await store.read("k"), write.done()) == (["v"], False)
    assert await write
    await store.close()
