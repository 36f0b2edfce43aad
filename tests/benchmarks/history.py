"""A call under one budget, beside the same call with none."""

import asyncio
import json
import subprocess
import time

from relayauth.access.history.series import SeriesOwner
from relayauth.config.history import History
from relayauth.state import open_store
from relayauth.windows import Step
from tests.benchmarks import workload
from tests.benchmarks.calls import ask
from tests.benchmarks.load import Median, interleaved, report
from tests.benchmarks.serving import Bench, versus
from tests.harness import free_port, running

CALLERS = 100
BUDGET = {"of": "tool_0", "sum": "input.port", "within": "24h"}
CAP = """forbid (principal, action == Action::"tool_0", resource)
when { context.history.spent > 1000000000000000 };"""


def start_redis(bench, *options):
    port, folder = free_port(), bench.folder / f"redis-{len(options)}"
    folder.mkdir()
    command = ["redis-server", "--port", port, "--bind", "127.0.0.1", "--save", "", *options]
    bench.enter_context(running(command, port, cwd=folder, stdout=subprocess.DEVNULL))
    return f"redis://127.0.0.1:{port}"


def contender(bench, state, name=None, **changes):
    """With no `name`, it has no history."""
    config = bench.project(cache_ttl="1h", more_policies=CAP.replace("spent", name) if name else "")
    more = {"state": state, "history": {name: BUDGET | changes} if name else {}}
    config.write_text(json.dumps(json.loads(config.read_text()) | more))
    return workload.tools(1), str(config)


async def fill(state, name, count):
    store, definition = open_store(state), History(**BUDGET, per=[])
    window = SeriesOwner.of(name, definition, "acme", "").series({}).entries
    for _ in range(count // 100):
        await store.transact(
            Step("acme", [window], lambda held: [held[window].add(1) for _ in range(100)])
        )
    return store, window


async def milliseconds_for_a_step(store, window):
    def work(tallies):
        assert tallies[window].entries >= 100
        tallies[window].add(1)

    started = time.perf_counter()
    await store.transact(Step("acme", [window], work))
    return (time.perf_counter() - started) * 1000


async def history():
    with Bench() as bench:
        stores = {
            "Redis": start_redis(bench),
            "Redis that flushes": start_redis(
                bench, "--appendonly", "yes", "--appendfsync", "always"
            ),
            "SQLite": str(bench.folder / "state.db"),
        }
        tokens = bench.tokens(CALLERS)
        for store_name, state in stores.items():
            contenders = {
                "none": contender(bench, state),
                "a budget each": contender(bench, state, "each"),
                "one budget for all": contender(bench, state, "shared", per=[]),
                "a window of 50 ms": contender(bench, state, "brief", per=[], within="50ms"),
            }
            servers = bench.start_all(contenders)
            for at_once in (8, 1):
                rates = await bench.in_turn(servers, ask, tokens, at_once=at_once, rounds=21)
                for name in list(servers)[1:]:
                    versus(f"{store_name}, {name}, {at_once} at once", rates, name, "none")
            await by_size(store_name, state)


async def by_size(store_name, state):
    """The store's own step, since the rest of a call would hide a difference."""
    small, large = await fill(state, "small", 100), await fill(state, "large", 100_000)
    steps = {
        name: lambda filled=filled: milliseconds_for_a_step(*filled)
        for name, filled in {"100": small, "100,000": large}.items()
    }
    ms: dict[str, Median] = await interleaved(steps, 51)
    work, ratio = f"{store_name}, a step with 100,000 entries", ms["100,000"].over(ms["100"])
    report(work, f"{ms['100,000']:.2f} ms", f"with 100, {ms['100']:.2f} ms", ratio)
    await asyncio.gather(small[0].close(), large[0].close())
