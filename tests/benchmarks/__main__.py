"""`make bench`, or `python -m tests.benchmarks NAME...` for some of its parts.

A module of this folder offers its `PARTS`, a dict of name to function; or else its `main`, under the
module's own name; or else each of its async functions that takes no argument.
"""

import asyncio
import importlib
import inspect
import os
import pkgutil
import platform
import sys
import time
from pathlib import Path


def parts_of(name):
    module = importlib.import_module(f"{__package__}.{name}")
    if hasattr(module, "PARTS"):
        return module.PARTS
    if hasattr(module, "main"):
        return {name: module.main}
    return {
        name: one
        for name, one in inspect.getmembers(module, inspect.iscoroutinefunction)
        if one.__module__ == module.__name__ and not inspect.signature(one).parameters
    }


def parts():
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        own = parts_of(module.name) if module.name != "__main__" else {}
        assert not own.keys() & found.keys(), f"{module.name} repeats the name of a part"
        found |= own
    return found


def run(names):
    known = parts()
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"no such part: {', '.join(unknown)}; there are {', '.join(known)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    print(f"{'work':<52}{'relayauth':>13}{'baseline':>26}{'ratio':>8}  middle half of its rounds")
    for name in names or known:
        part, started = known[name], time.monotonic()
        asyncio.run(part()) if inspect.iscoroutinefunction(part) else part()
        print(f"({name} took {time.monotonic() - started:.0f} s)\n", flush=True)


if __name__ == "__main__":
    run(sys.argv[1:])
