"""Steps under sustained load: each gets its turn, and its cost does not grow with its window."""

import asyncio
import sqlite3
import threading
import time
from contextlib import asynccontextmanager, closing

import pytest

from relayauth.state import open_store, sqlite_windows
from relayauth.state.sqlite import SqliteStore
from relayauth.windows import Step, Window
from tests.harness import Clock, eventually

FIRST, SECOND = (Window(f"history:acme:{name}", "amounts", 600) for name in ("first", "second"))


def counting(*windows, takes=0, tenant="acme"):
    """A step that adds 1 to each window, and gives the totals that it saw."""

    def work(tallies):
        seen = [tallies[window].total for window in windows]
        time.sleep(takes)
        for window in windows:
            tallies[window].add(1)
        return seen

    return Step(tenant, windows, work, is_slow=takes > 0)


@pytest.fixture
async def replica(location):
    """Opens another handle on the store, as another replica would."""
    opened = []

    def open_another():
        opened.append(open_store(location))
        return opened[-1]

    yield open_another
    for store in opened:
        await store.close()


@asynccontextmanager
async def sustained(replica, steps):
    """Each step is repeated without pause on a replica of its own. Gives the finished ones."""
    finished, is_over = [], asyncio.Event()

    async def repeat(store, step):
        while not is_over.is_set():
            await store.transact(step)
            finished.append(step)

    tasks = [asyncio.create_task(repeat(replica(), step)) for step in steps]
    try:
        await eventually(lambda: len(finished) >= 2 * len(steps))
        yield finished
    finally:
        is_over.set()
        await asyncio.gather(*tasks)


@pytest.mark.slow
async def test_a_step_on_two_busy_windows_is_not_overtaken_again_and_again(replica):
    store = replica()
    await store.tallies([FIRST])  # so that it is connected
    load = [counting(FIRST, takes=0.03), counting(SECOND, takes=0.04)] * 2
    async with sustained(replica, load) as finished:
        for _ in range(3):
            before = len(finished)
            await store.transact(counting(FIRST, SECOND))
            assert len(finished) - before <= 4 * len(load)


@pytest.mark.slow
async def test_many_replicas_share_one_window_evenly_and_count_it_exactly(replica):
    load = [counting(FIRST, takes=0.005) for _ in range(8)]
    async with sustained(replica, load) as finished:
        await eventually(lambda: len(finished) >= 160)
    assert min(finished.count(step) for step in load) >= 8
    assert (await replica().tallies([FIRST]))[FIRST].total == len(finished)


@pytest.mark.slow
async def test_a_step_that_takes_over_a_second_is_stored_though_others_keep_writing(replica):
    async with sustained(replica, [counting(FIRST, takes=0.01)]) as finished:
        await replica().transact(counting(FIRST, takes=1.1))
    assert (await replica().tallies([FIRST]))[FIRST].total == len(finished) + 1


async def test_a_step_that_is_cancelled_behind_another_replica_records_nothing(replica):
    holder, waiter = replica(), replica()
    await waiter.transact(counting(FIRST))
    has_the_turn, may_go_on = threading.Event(), threading.Event()

    def only_look(tallies):
        if tallies[FIRST].total:  # on Redis, its first try is on an empty guess
            has_the_turn.set()
            may_go_on.wait(30)

    holding = asyncio.create_task(holder.transact(Step("acme", [FIRST], only_look, is_slow=True)))
    await eventually(has_the_turn.is_set)
    waiting = asyncio.create_task(waiter.transact(counting(FIRST)))
    await asyncio.sleep(0.05)
    waiting.cancel()
    may_go_on.set()
    await holding
    assert await waiter.transact(counting(FIRST)) == [1]


async def test_a_flood_of_one_tenant_does_not_stand_before_another(replica):
    store, theirs = replica(), Window("history:globex:first", "amounts", 600)
    await store.transact(counting(theirs, tenant="globex"))
    flood = [asyncio.create_task(store.transact(counting(FIRST))) for _ in range(2000)]
    await asyncio.sleep(0)
    await store.transact(counting(theirs, tenant="globex"))
    served_before = sum(task.done() for task in flood)
    await asyncio.gather(*flood)
    assert served_before < 1000


def filling(window, names):
    def work(tallies):
        if window.kind == "index":
            tallies[window].join(map(str, names))
        else:
            for _ in names:
                tallies[window].add(1)

    return Step("acme", [window], work)


@pytest.mark.parametrize("kind", ["amounts", "uses", "index"])
async def test_sqlite_does_the_same_work_for_a_large_window_as_for_a_small_one(tmp_path, kind):
    store, instructions = SqliteStore(tmp_path / "state.db"), {}
    for size in (100, 10_000):
        window = Window(f"history:acme:{size}", kind, 600, limit=size)
        await store.transact(filling(window, range(size)))
        with closing(sqlite3.connect(tmp_path / "state.db")) as db:
            ticks = []
            db.set_progress_handler(lambda ticks=ticks: ticks.append(None), 1)
            assert sqlite_windows.read_tally(db, window, time.time()).entries == size
        instructions[size] = len(ticks)
    await store.close()
    assert instructions[10_000] < 2 * instructions[100]


@pytest.mark.parametrize("kind", ["uses", "index"])
async def test_the_size_of_a_sqlite_window_follows_expiry_sweeping_and_clearing(tmp_path, kind):
    clock, window = Clock(), Window("history:acme:first", kind, 600, limit=10)
    store = SqliteStore(tmp_path / "state.db", clock)

    async def size():
        return (await store.tallies([window]))[window].entries

    await store.transact(filling(window, "abc"))
    clock.advance(400)
    await store.transact(filling(window, "cd"))
    assert await size() == {"uses": 5, "index": 4}[kind]
    clock.advance(400)
    assert await size() == 2
    await store.transact(filling(window, "e"))
    assert await size() == 3
    await store.transact(Step("acme", [window], lambda tallies: tallies[window].clear()))
    assert await size() == 0
    await store.close()
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        assert db.execute("SELECT * FROM sizes").fetchall() == []
