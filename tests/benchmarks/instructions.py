"""Machine instructions for one call, counted by valgrind. Unlike times, they repeat.

One process starts every contender and lets the callers arrive. It then forks for a short run and a
long one. A fork inherits the count so far, so all but the further calls cancels in the difference.
Each of those calls has new arguments and another caller. No HTTP server is counted, nor the kernel.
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
import traceback
from functools import partial
from pathlib import Path

from tests.benchmarks import workload
from tests.benchmarks.calls import Crowd, baselines, tokens_of
from tests.benchmarks.load import InProcess, report
from tests.benchmarks.serving import Bench
from tests.harness import LEGACY, MODERN, ROOT

SHORT, LONG = 2, 42
ERAS = (MODERN, LEGACY)


def main():
    if not shutil.which("valgrind"):
        print("instructions are not counted: valgrind is not installed")
        return
    with Bench() as bench:
        tokens = tokens_of(bench, LONG)
        contenders = {"ours": (str(bench.project()), tokens), **baselines(bench, tokens)}
        counts = counted(bench.folder, contenders)
    for era in ERAS:
        ours, work = counts[era].pop("ours"), f"instructions, new arguments, {era}"
        for name, theirs in counts[era].items():
            report(work, f"{ours / 1e6:.3f} M", f"{name} {theirs / 1e6:.3f} M", ours / theirs)
            work = "  the same"


def counted(folder, contenders):
    """Instructions a call, by era and contender."""
    command = ["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--log-file={folder}/log.%p"]
    command += [f"--cachegrind-out-file={folder}/count.%p", sys.executable, "-m", __name__]
    output = subprocess.check_output(
        command,
        input=json.dumps(contenders).encode(),
        cwd=ROOT,
        env={**os.environ, "PYTHONHASHSEED": "0"},
    )

    def total(pid):
        return int(re.search(r"(?m)^summary: (\d+)", Path(folder, f"count.{pid}").read_text())[1])

    def per_call(before, long, after):
        """A short run on each side, since the parent's count grows from one fork to the next."""
        return (total(long) - (total(before) + total(after)) / 2) / (LONG - SHORT)

    return {
        era: {name: per_call(*pids) for name, pids in runs.items()}
        for era, runs in json.loads(output).items()
    }


async def started(app):
    is_up = asyncio.Event()

    async def live():
        async with app.lifespan(app):
            is_up.set()
            await asyncio.Event().wait()

    task = asyncio.create_task(live())
    await asyncio.wait([task, asyncio.create_task(is_up.wait())], return_when="FIRST_COMPLETED")
    return task.result() if task.done() else task


async def repeat(call, times):
    for _ in range(times):
        await call()


def in_a_fork(loop, call, times):
    if (pid := os.fork()) == 0:
        try:
            loop.run_until_complete(repeat(call, times))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0
    return pid


def run_all(contenders):
    """The process ids of each contender's runs, by era."""
    loop, now, lifespans, calls = asyncio.new_event_loop(), time.time(), [], {}
    for name, (protection, tokens) in contenders.items():
        # The clock stands still, or tokens would be verified anew at valgrind's slow pace.
        app = workload.app(1, protection, lambda: now)
        lifespans.append(loop.run_until_complete(started(app)))
        for era in ERAS:
            crowd, connection = Crowd(tokens), InProcess(app, era=era)
            loop.run_until_complete(crowd.arrive(connection))
            calls[era, name] = partial(crowd.call, connection)
    gc.collect()
    runs = {era: {} for era in ERAS}
    for (era, name), call in calls.items():
        runs[era][name] = [in_a_fork(loop, call, times) for times in (SHORT, LONG, SHORT)]
    return runs


if __name__ == "__main__":
    print(json.dumps(run_all(json.load(sys.stdin))), flush=True)
    os._exit(0)
