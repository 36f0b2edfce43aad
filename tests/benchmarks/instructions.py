"""Machine instructions for one request, counted by valgrind. Unlike times, they repeat.

One process starts every contender, lets the callers arrive, and counts their further requests. Each
comes from another caller than the last, with new arguments. The making of the request is counted,
on both sides alike. No HTTP server is, and nor is the kernel.
"""

import asyncio
import gc
import json
import os
import re
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks import calls, lists, sources, workload
from tests.benchmarks.load import Crowd, InProcess, report
from tests.benchmarks.serving import Bench
from tests.harness import LEGACY, MODERN, ROOT

CALLERS = 20


class Work(NamedTuple):
    title: str
    module: object
    """It has `contenders`, of which the first is ours, and `ask`, which makes one request."""
    requests: int
    eras: tuple[str, ...] = (MODERN,)


WORKS = {
    "calls": Work("new arguments", calls, 60, (MODERN, LEGACY)),
    "lists": Work("tools/list", lists, 4),
    "sources": Work("a ticket and its project", sources, 40),
}


def main():
    if not shutil.which("valgrind"):
        print("instructions are not counted: valgrind is not installed")
        return
    with Bench() as bench:
        tokens = bench.tokens(CALLERS)
        contenders = {name: work.module.contenders(bench) for name, work in WORKS.items()}
        counts = under_valgrind(bench.folder, {"contenders": contenders, "tokens": tokens})
    for title, by_name in counts.items():
        (_, ours), *others = by_name.items()
        for name, theirs in others:
            report(title, f"{ours / 1e6:.3f} M", f"{name} {theirs / 1e6:.3f} M", ours / theirs)
            title = "  the same"


def under_valgrind(folder, given):
    command = ["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--log-file={folder}/log.%p"]
    command += [f"--cachegrind-out-file={folder}/count.%p", sys.executable, "-m", __name__, folder]
    env = {**os.environ, "PYTHONHASHSEED": "0"}
    output = subprocess.check_output(command, input=json.dumps(given).encode(), cwd=ROOT, env=env)
    return json.loads(output)


def mark():
    """Valgrind tells the count when a process ends, and a fork inherits it. Gives the fork's id."""
    if (pid := os.fork()) == 0:
        os._exit(0)
    os.waitpid(pid, 0)
    return pid


def count_at(folder, pid):
    return int(re.search(rb"summary: (\d+)", Path(folder, f"count.{pid}").read_bytes()[-100:])[1])


async def per_request(folder, request, times):
    gc.collect()
    marks = [mark(), mark()]  # two, to take off what a mark itself costs
    for _ in range(times):
        await request()
    before, start, end = (count_at(folder, pid) for pid in [*marks, mark()])
    return ((end - start) - (start - before)) / times


async def started(app):
    is_up = asyncio.Event()

    async def live():
        async with app.lifespan(app):
            is_up.set()
            await asyncio.Event().wait()

    task = asyncio.create_task(live())
    await asyncio.wait([task, asyncio.create_task(is_up.wait())], return_when="FIRST_COMPLETED")
    return task.result() if task.done() else task


async def count_all(folder, contenders, tokens):
    counts, now, lifespans = {}, time.time(), []
    for key, by_name in contenders.items():
        work = WORKS[key]
        for name, (server, protection) in by_name.items():
            # The clock stands still, or tokens would be verified anew at valgrind's slow pace.
            app = workload.app(server, protection, lambda: now)
            lifespans.append(await started(app))
            gc.freeze()
            for era in work.eras:
                given = workload.tokens_for(protection, tokens[: work.requests])
                crowd, connection = Crowd(given, work.module.ask), InProcess(app, era=era)
                await crowd.arrive(connection)
                count = await per_request(folder, partial(crowd.call, connection), work.requests)
                counts.setdefault(f"instructions, {work.title}, {era}", {})[name] = count
    print(json.dumps(counts), flush=True)
    os._exit(0)  # the servers need no orderly end, which valgrind would make slow


if __name__ == "__main__":
    asyncio.run(count_all(sys.argv[1], **json.load(sys.stdin)))
