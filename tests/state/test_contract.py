"""One contract, on SQLite, on a real Redis and on a real Redis Cluster."""

import asyncio
import json
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from itertools import combinations

import pytest

from relayauth.errors import UnavailableError
from relayauth.state import open_store
from relayauth.store_keys import key_of
from relayauth.windows import Step, Window, use_one
from tests.harness import eventually
from tests.state.redis_cluster import raw_client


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
    store, brief = stores[0], Window("a", "uses", 0.05, limit=1)
    await store.swap("k", None, "v", 0.05)
    await use_one(store, brief)

    async def both_gone():
        return await store.read("k") == [None] and await use_one(store, brief) is None

    await eventually(both_gone)
    assert await store.swap("k", None, "again", 60)


async def test_a_limit_is_exact_and_says_how_long_it_lasts(stores):
    limit = Window("small", "uses", 600, limit=7)
    waits = await asyncio.gather(*(use_one(store, limit) for _ in range(10) for store in stores))
    assert waits.count(None) == 7
    assert all(500 < wait <= 600.01 for wait in filter(None, waits))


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
        tag = "{@shared}:" if "+cluster" in location else ""
        with raw_client(location) as client:
            client.set(f"relayauth:{tag}format", 2)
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


def adding(window, amount, most=None):
    """A step that adds the amount if the total stays within `most`, and gives the total it saw."""

    def work(tallies):
        seen = tallies[window].total
        if most is None or seen + amount <= most:
            tallies[window].add(amount)
        return seen

    return Step("acme", [window], work)


async def held(store, window):
    return (await store.tallies([window]))[window]


async def test_every_one_of_many_concurrent_steps_sees_all_before_it(stores):
    window = Window("history:acme:a", "amounts", 600)
    steps = (store.transact(adding(window, 2**70)) for _ in range(200) for store in stores)
    assert sorted(await asyncio.gather(*steps)) == [2**70 * count for count in range(600)]
    assert (await held(stores[0], window)).entries == 600


async def test_steps_that_share_only_some_windows_all_get_their_turn(stores):
    windows = [Window(f"history:acme:{name}", "amounts", 600) for name in "abcd"]

    def add_to(pair):
        return Step("acme", pair, lambda tallies: [tallies[window].add(1) for window in pair])

    pairs = list(combinations(windows, 2)) * 10
    await asyncio.gather(*(store.transact(add_to(pair)) for pair in pairs for store in stores))
    assert [(await held(stores[0], window)).total for window in windows] == [90] * 4


async def test_a_step_that_raises_costs_only_itself(stores):
    window, store = Window("history:acme:a", "amounts", 600), stores[0]
    steps = [adding(window, 1), adding(window, 1), Step("acme", [window], lambda _: 1 / 0)] * 2
    outcomes = await asyncio.gather(*map(store.transact, steps), return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [int, int, ZeroDivisionError] * 2
    assert (await held(store, window)).total == 4


async def test_a_step_that_is_cancelled_while_it_waits_records_nothing(stores):
    window, store = Window("history:acme:a", "amounts", 600), stores[0]
    first, second, third = (
        asyncio.create_task(store.transact(adding(window, n))) for n in (1, 2, 4)
    )
    await asyncio.sleep(0)
    second.cancel()
    assert await asyncio.gather(first, third) == [0, 1]


async def test_entries_leave_a_window_one_by_one_and_a_new_length_holds_at_once(stores):
    long, store = Window("history:acme:a", "amounts", 600), stores[0]
    short = long._replace(seconds=0.2)
    await store.transact(adding(long, 1))

    async def has_left():
        return (await held(store, short)).total == 0

    await eventually(has_left)
    await stores[1].transact(adding(long, 2))
    assert (await held(store, long)).total == 3
    both = await asyncio.gather(*(store.transact(adding(own, 4)) for own in (long, short, long)))
    assert (both[0], (await held(store, long)).total >= 4) == (3, True)


async def test_expired_entries_leave_the_store(stores, location):
    brief = [Window(f"history:acme:{kind}", kind, 0.05) for kind in ("amounts", "members")]

    def work(tallies):
        tallies[brief[0]].add(1)
        tallies[brief[1]].join(["a"])

    await stores[0].transact(Step("acme", brief, work))

    async def are_gone():
        if location.startswith("redis"):
            with raw_client(location) as client:
                return not list(client.scan_iter("*history*"))
        await stores[0].swap("any write", None, "", 1)
        with closing(sqlite3.connect(location)) as db:
            return not db.execute(
                "SELECT key FROM amounts UNION SELECT key FROM members"
            ).fetchall()

    await eventually(are_gone)


@pytest.mark.parametrize("lapses_in", [0.3, 3600], ids=["soon", "after the clock was put back"])
async def test_a_turn_that_a_killed_replica_holds_lapses(redis_server, lapses_in):
    store, window = open_store(redis_server.url), Window("history:acme:a", "amounts", 600)
    place = {"owner": "a killed replica", "lapses": round((time.time() + lapses_in) * 1000)}
    with raw_client(redis_server.url) as client:
        client.set("relayauth:turn:history:acme:a", json.dumps([place]), pxat=place["lapses"])
    assert [await store.transact(adding(window, 1)) for _ in range(2)] == [0, 1]
    await store.close()


async def test_no_turn_is_left_behind_by_steps_that_have_finished(stores, location):
    window = Window("history:acme:a", "amounts", 600)
    await asyncio.gather(*(store.transact(adding(window, 1)) for store in stores * 5))
    assert (await held(stores[0], window)).total == 15
    if location.startswith("redis"):
        with raw_client(location) as client:
            assert list(client.scan_iter("*turn*")) == []
