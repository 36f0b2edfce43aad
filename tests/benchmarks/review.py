"""How long each review command takes on 1,000 policies, as a process from start to end."""

import compileall
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import cedarpy

import relayauth

TOOLS, ROLES, ROUNDS = 200, 50, 3

SERVER = """\
from fastmcp import FastMCP

mcp = FastMCP("bench")

def change(app: str, port: int, environment: str = "staging") -> list[dict]:
    return []

for number in range({tools}):
    mcp.tool(change, name=f"tool_{{number}}")
"""


def policy(number, tools, limit):
    """One in five is a forbid, and one in ten is about rows."""
    tool = f'action == Action::"tool_{number // 5 % tools}"'
    role = f'principal in Role::"role-{number % ROLES}"'
    if number % 10 == 1:
        body = f"""permit ({role}, action == Action::"row:view", resource)
            when {{ resource in principal.apps.read && resource.port == {limit + number} }}"""
    elif number % 5 == 0:
        body = f"""forbid (principal, {tool}, resource) when {{ context.input.port == {number} }}
            unless {{ context.confirmed }}"""
    else:
        body = f"""permit ({role}, {tool}, resource) when {{ resource in principal.apps.write &&
            context.input.port > {limit + number} && context.input.environment != "e{number}" }}"""
    return f'@id("policy-{number}") {body};\n'


def write_project(folder, policies, tools, changed=()):
    """In the policies whose numbers are in `changed`, a limit is lower by one."""
    (folder / "cedar").mkdir(parents=True)
    (folder / "server.py").write_text(SERVER.format(tools=tools))
    declared = {"resource": {"entity": "App", "argument": "app"}, "rows": "Rule"}
    config = {
        "resource": "https://mcp.example.com/mcp",
        "server": "server.py:mcp",
        "tenants": {
            "acme": {
                "issuer": "https://sso.acme.example",
                "claims": {"entitlements": {"apps": "apps"}},
            }
        },
        "principal": {
            "roles": {f"role-{number}": [] for number in range(ROLES)},
            "entitlements": {"apps": {"entity": "App", "permissions": ["read", "write"]}},
        },
        "entities": {
            "App": {},
            "Rule": {"attributes": {"app": "App", "port": "Long"}, "parents": ["app"]},
        },
        "tools": {f"tool_{number}": declared for number in range(tools)},
    }
    (folder / "relayauth.yaml").write_text(json.dumps(config, indent=1))
    for first in range(0, policies, 50):
        numbers = range(first, min(first + 50, policies))
        text = "".join(policy(n, tools, 1023 if n in changed else 1024) for n in numbers)
        (folder / "cedar" / f"{first:04}.cedar").write_text(cedarpy.format_policies(text))
    callers = {
        f"role-{n}": {"claims": {"roles": [f"role-{n}"], "apps": {"app-1": ["read", "write"]}}}
        for n in range(ROLES)
    }
    call = {"arguments": {"app": "app-1", "port": 60000}, "expect": "allow"}
    cases = [
        {"caller": f"role-{n % ROLES}", "call": f"tool_{n // 5 % tools}", **call}
        for n in range(2, policies, 5)
    ]
    (folder / "cedar" / "all.test.yaml").write_text(
        json.dumps({"callers": callers, "cases": cases})
    )
    return folder / "relayauth.yaml"


def commands(folder, policies=1000, tools=TOOLS):
    """Each with its title, its arguments and the exit code that it must give."""
    same = write_project(folder / "same", policies, tools)
    one = write_project(folder / "one", policies, tools, changed={2})
    every = write_project(folder / "every", policies, tools, changed=range(policies))
    crowded = write_project(folder / "crowded", policies, 1)
    crowded_one = write_project(folder / "crowded-one", policies, 1, changed={2})
    return [
        ("check", ["check", same, "--strict"], 0),
        (f"test, {policies // 5} cases", ["test", same], 0),
        ("explain --caller", ["explain", same, "--caller", "role-2"], 0),
        (f"explain --matrix, {ROLES} callers", ["explain", same, "--matrix"], 0),
        ("diff, no change", ["diff", same, same], 0),
        ("diff, one policy changed", ["diff", same, one], 1),
        ("diff, four in five changed", ["diff", same, every], 1),
        ("check, all on one tool", ["check", crowded], 0),
        ("diff, all on one tool, one changed", ["diff", crowded, crowded_one], 1),
    ]


def timed(arguments, expected):
    started = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode != expected or "Undecided" in done.stdout:
        sys.exit(f"{arguments} ended with {done.returncode}:\n{done.stdout[-2000:]}{done.stderr}")
    return time.perf_counter() - started


def main():
    """The commands take turns, as the machine's speed swings."""
    compileall.compile_dir(Path(relayauth.__file__).parent, quiet=1)  # as installing it does
    print(f"Review commands on 1,000 policies and {TOOLS} tools (seconds, whole process)")
    with tempfile.TemporaryDirectory() as folder:
        runs = {"importing FastMCP alone": (["-c", "from fastmcp import FastMCP"], 0)}
        for title, arguments, expected in commands(Path(folder)):
            runs[title] = ["-m", "relayauth", *arguments], expected
        rounds = [[timed(*one) for one in runs.values()] for _ in range(ROUNDS)]
    for title, seconds in zip(runs, zip(*rounds, strict=True), strict=True):
        print(f"  {title:<38}{median(seconds):6.1f}  ({min(seconds):.1f} to {max(seconds):.1f})")


if __name__ == "__main__":
    main()
