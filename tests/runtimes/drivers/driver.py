"""Runs a recipe in its runtime's environment, as `python driver.py RECIPE MODEL`.

Each line of input is a list of users, who are run at once; a line of output says how each ended.
What the model says and what the person answers is asked of the test, over HTTP.
"""

import asyncio
import inspect
import json
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from urllib.request import urlopen

from relayauth_client import refusal

hosts = set()


def loopback_only(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    hosts.add(host := host.decode() if isinstance(host, bytes) else str(host))
    if host != "127.0.0.1":
        raise OSError(f"{host} is not loopback")


async def ask_test(user, what, *arguments):
    def post():
        with urlopen(f"{user['script']}/{what}", json.dumps(arguments).encode()) as reply:
            return json.load(reply)

    return await asyncio.to_thread(post)


async def run_for(user, run, model):
    callbacks = {
        name: partial(ask_test, user, name)
        for name in ("step_up", "confirm")
        if name in inspect.signature(run).parameters
    }
    scripted = model(partial(ask_test, user, "turn"))
    try:
        return {"answer": await run(scripted, "Go on.", user["url"], user["token"], **callbacks)}
    except Exception as error:
        return {"refusal": refusal(error), "error": traceback.format_exc()}


def drive(run, model):
    """`model(turn)` makes a model that says what `await turn(tool names, last result)` gives."""
    out, sys.stdout = sys.stdout, sys.stderr

    async def run_all(users):
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(16))
        return await asyncio.gather(*(run_for(user, run, model) for user in users))

    for line in sys.stdin:
        ends = asyncio.run(run_all(json.loads(line)))
        print(json.dumps({"ends": ends, "hosts": sorted(hosts)}), file=out, flush=True)


if __name__ == "__main__":
    sys.addaudithook(loopback_only)  # before the runtime is imported, which may itself call out
    drive(import_module(sys.argv[1]).run, import_module(sys.argv[2]).model)
