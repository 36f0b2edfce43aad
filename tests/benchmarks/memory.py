"""Resident size after 120,000 tokens and 1,000,000 loaded entities, against that after half of them.

The server runs in a new process, which makes its own requests. Each half has enough callers of 50
entitlements to fill every cache. To save time, most of them are only authenticated.
"""

import asyncio
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jwt

from relayauth.auth import protect
from relayauth.cli.serve import tune_the_process
from relayauth.config.limits import NAMED_ENTITIES
from relayauth.config.load import load_settings
from relayauth.identity.resolver import CACHE_SIZE
from tests.benchmarks import workload
from tests.benchmarks.load import InProcess, report
from tests.harness import RESOURCE, ROOT

TOKENS, ENTITIES, CALLING = 2 * CACHE_SIZE, 1_000_000, 1500
ISSUER, SECRET = "https://sso.example", "s" * 32

_numbers, _loaded = itertools.count(), itertools.count()


def tickets_by_id(ids, tenant):
    return [{"id": one, "owner": f"user-{next(_loaded)}", "open": True} for one in ids]


def settings_in(folder):
    permit = 'permit (principal, action == Action::"link", resource);'
    path = workload.project(folder, ISSUER, more_policies=permit, shared_secret=SECRET)
    config = json.loads(path.read_text())
    config["tools"]["link"] = {"entities": {"tickets": "Ticket"}}
    config["entities"]["Ticket"] = {
        "attributes": {"owner": "String", "open": "Bool"},
        "source": {"function": f"{__spec__.name}:tickets_by_id", "cache_ttl": "1h"},
    }
    path.write_text(json.dumps(config))
    return load_settings(path)


def new_caller(entitlements):
    """A token, and an application that it may write."""
    number = next(_numbers)
    standard = {"iss": ISSUER, "aud": RESOURCE, "sub": f"user-{number}", "exp": time.time() + 3600}
    return jwt.encode(standard | workload.claims(entitlements, number), SECRET), f"app-{number}"


async def one_half(runtime, connection, tickets):
    for left in reversed(range(TOKENS // 2)):
        connection.token, app_name = new_caller(50)
        request = await runtime.authenticate(connection.token)
        assert app_name in request.caller.entitlements["applications"]
        if left < CALLING:
            call = {"name": "tool_0", "arguments": {"app_name": app_name, "port": 8443}}
            assert b"opened 8443" in await connection.request("tools/call", call)
    for _ in range(ENTITIES // 2 // NAMED_ENTITIES):
        ids = [f"T-{number}" for number in itertools.islice(tickets, NAMED_ENTITIES)]
        call = {"name": "link", "arguments": {"tickets": ids}}
        assert b"linked 1000" in await connection.request("tools/call", call)


async def megabytes_after_each_half(folder):
    server, tickets, sizes = workload.server(1), itertools.count(), []

    @server.tool
    async def link(tickets: list[str]) -> str:
        return f"linked {len(tickets)}"

    runtime = protect(server, settings_in(folder)).runtime
    app = server.http_app()
    tune_the_process()
    async with app.lifespan(app):
        for _ in range(2):
            await one_half(runtime, InProcess(app), tickets)
            sizes.append(resident_kilobytes() / 1024)
    assert next(_loaded) == ENTITIES
    return sizes


async def kilobytes_for_a_token(folder, count=5000):
    """What the process grows by for each caller who has 50 entitlements and has made a call."""
    server = workload.server(1)
    protect(server, load_settings(workload.project(folder, ISSUER, shared_secret=SECRET)))
    app, sizes = server.http_app(), []
    tune_the_process()
    async with app.lifespan(app):
        for callers in (500, count):  # the first fill the caches that are not kept for each token
            connection = InProcess(app)
            for _ in range(callers):
                connection.token, app_name = new_caller(50)
                call = {"name": "tool_0", "arguments": {"app_name": app_name, "port": 8443}}
                assert b"opened 8443" in await connection.request("tools/call", call)
            sizes.append(resident_kilobytes())
    return (sizes[1] - sizes[0]) / count


def resident_kilobytes():
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())]))


def in_a_new_process(measure):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", __name__, measure.__name__, folder]
        return json.loads(subprocess.check_output(command, cwd=ROOT))


def tokens():
    size = in_a_new_process(kilobytes_for_a_token)
    print(f"resident size for a token with 50 entitlements: {size:.1f} KB")


def main():
    half, whole = in_a_new_process(megabytes_after_each_half)
    work = f"memory, {TOKENS:,} tokens, {ENTITIES:,} entities"
    report(work, f"{whole:.0f} MB", f"after half {half:.0f} MB", whole / half)


PARTS = {"memory": main, "tokens": tokens}

if __name__ == "__main__":
    sys.modules[__spec__.name] = sys.modules[__name__]  # the source's function is this run's own
    print(json.dumps(asyncio.run(globals()[sys.argv[1]](Path(sys.argv[2])))))
