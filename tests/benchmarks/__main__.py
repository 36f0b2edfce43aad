"""`make bench`, or `python -m tests.benchmarks NAME...` for some of its parts."""

import asyncio
import inspect
import os
import platform
import sys

from tests.benchmarks import filtering, gateway, review, serving, sources, stalls

PARTS = {
    "calls": serving.calls,
    "lists": serving.lists,
    "rows": filtering.rows,
    "sql": filtering.sql,
    "sources": sources.main,
    "growth": filtering.growth,
    "cold": serving.cold,
    "scaling": serving.scaling,
    "stalls": stalls.main,
    "gateway": gateway.main,
    "review": review.main,
    "memory": serving.memory,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"no such part: {', '.join(unknown)}; there are {', '.join(PARTS)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    print(f"{'work':<52}{'relayauth':>13}{'baseline':>26}{'ratio':>8}  target")
    for name in sys.argv[1:] or PARTS:
        part = PARTS[name]
        asyncio.run(part()) if inspect.iscoroutinefunction(part) else part()
