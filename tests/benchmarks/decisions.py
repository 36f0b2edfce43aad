"""AuthZEN: evaluations beside Cerbos on equal rules, and searches of a large table."""

import itertools
import json
import os
import sqlite3
import subprocess
import time
from contextlib import closing
from functools import partial

from tests.benchmarks.load import Connection, interleaved, report, throughput
from tests.benchmarks.serving import AT_ONCE, Bench, versus
from tests.harness import RESOURCE, ROOT, free_port, running, serve_command, write_project

CERBOS = ROOT / ".providers/cerbos/node_modules/@cerbos/cerbos-linux-x64/cerbos-linux-x64"
CERBOS_ENVIRONMENT = {"CERBOS_NO_TELEMETRY": "1", "GOGC": "800"}  # we collect seldom too
USERS, TEAMS = 1000, 100
_NUMBERS = itertools.count()

POLICIES = """
permit (principal in Role::"staff", action == Action::"edit", resource) when { resource.owner == principal.subject };
permit (principal in Role::"lead", action == Action::"edit", resource) when { principal has team && resource.team == principal.team };
forbid (principal, action == Action::"edit", resource) when { resource.locked };
"""
ENTITLED = """
permit (principal, action == Action::"edit", resource) when { resource in principal.reports.edit };
"""
RULES = [
    ("staff", "EFFECT_ALLOW", "R.attr.owner == P.id"),
    ("lead", "EFFECT_ALLOW", "has(P.attr.team) && R.attr.team == P.attr.team"),
    ("*", "EFFECT_DENY", "R.attr.locked"),
]


def on_one_core(command):
    return ["taskset", "-c", min(os.sched_getaffinity(0)), *command]


def start_ours(bench, folder, *, has_entitlements=False, **source):
    held = {"reports": {"entity": "Report", "permissions": ["edit"]}} if has_entitlements else {}
    claims = {"attributes": {"team": "team"}, "entitlements": {name: name for name in held}}
    policies = POLICIES + (ENTITLED if held else "")
    attributes = {"owner": "String", "team": "String", "locked": "Bool"}
    config = {
        "resource": RESOURCE,
        "audit": "audit.jsonl",
        "tenants": {"acme": {"issuer": bench.provider.issuer, "claims": claims}},
        "principal": {"attributes": {"team": "String"}, "entitlements": held},
        "entities": {"Report": {"attributes": attributes, **source}},
        "actions": {"edit": {"resource": "Report"}},
        "decisions": {"scope": "ask"},
    }
    port, path = free_port(), write_project(bench.folder / folder, config, policies)
    command = on_one_core(serve_command(path, port))
    bench.enter_context(running(command, port, cwd=ROOT, stderr=subprocess.DEVNULL))
    return port


def start_cerbos(bench):
    port, folder = free_port(), bench.folder / "cerbos"
    (folder / "policies").mkdir(parents=True)
    rules = [
        {
            "actions": ["edit"],
            "roles": [role],
            "effect": effect,
            "condition": {"match": {"expr": test}},
        }
        for role, effect, test in RULES
    ]
    policy = {"resource": "report", "version": "default", "rules": rules}
    document = {"apiVersion": "api.cerbos.dev/v1", "resourcePolicy": policy}
    (folder / "policies/report.json").write_text(json.dumps(document))
    config = {
        "server": {
            "httpListenAddr": f"127.0.0.1:{port}",
            "grpcListenAddr": f"unix:{folder}/grpc.sock",
            "metricsEnabled": False,
            "requestLimits": {"maxResourcesPerRequest": 100},
        },
        "storage": {"driver": "disk", "disk": {"directory": "policies"}},
        "audit": {
            "enabled": True,
            "accessLogsEnabled": False,
            "backend": "file",
            "file": {"path": "audit.jsonl"},
        },
        "telemetry": {"disabled": True},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    command = on_one_core([CERBOS, "server", "--config=config.yaml", "--log-level=error"])
    bench.enter_context(running(command, port, cwd=folder, env=os.environ | CERBOS_ENVIRONMENT))
    return port


async def post(connection, path, body):
    text = json.dumps(body)
    head = (
        f"POST /access/v1/{path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    )
    head += f"Authorization: Bearer {connection.token}\r\n" if connection.token else ""
    return json.loads(
        await connection.send(f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode())
    )


def subject(number, roles_key="roles"):
    roles = ["staff", "lead"] if number % 2 else ["staff"]
    properties = {roles_key: roles, "team": f"team-{number % TEAMS}"}
    return {"type": "user", "id": f"user-{number}", "properties": properties}


def report_for(user):
    """One that was never asked about, and whether this user may edit it."""
    number = next(_NUMBERS)
    is_own, in_team, locked = number % 3 == 0, number % 5 < 3, number % 7 == 0
    properties = {
        "owner": f"user-{user if is_own else user + 1}",
        "team": f"team-{(user if in_team else user + 1) % TEAMS}",
        "locked": locked,
    }
    allowed = (is_own or (in_team and user % 2 == 1)) and not locked
    return {"type": "report", "id": f"r-{number}", "properties": properties}, allowed


async def evaluate(users, roles_key, size, connection):
    user = next(users)
    body = {"subject": subject(user, roles_key), "action": {"name": "edit"}}
    resources, expected = zip(*(report_for(user) for _ in range(size)), strict=True)
    if size == 1:
        answers = [await post(connection, "evaluation", body | {"resource": resources[0]})]
    else:
        body["evaluations"] = [{"resource": one} for one in resources]
        answers = (await post(connection, "evaluations", body))["evaluations"]
    assert tuple(one["decision"] for one in answers) == expected


async def evaluations():
    """Both are given every attribute and write an audit file. Only we verify the asker's token."""
    assert CERBOS.exists(), "Cerbos is missing; `make bench` fetches it"
    with Bench() as bench:
        token = bench.provider.token("app1", audience=RESOURCE, scopes="ask")
        servers = {
            "ours": (start_ours(bench, "ours"), token, "roles"),
            "Cerbos": (start_cerbos(bench), None, "cerbos.roles"),
        }
        for size, seconds in ((1, 0.2), (100, 0.5)):
            contenders = {}
            for name, (port, bearer, roles_key) in servers.items():
                connections = [await Connection.open(port, bearer) for _ in range(AT_ONCE)]
                for connection in connections:
                    bench.callback(connection.close)
                users = itertools.cycle(range(USERS))
                for _ in range(USERS):
                    await evaluate(users, roles_key, 1, connections[0])
                send = partial(evaluate, users, roles_key, size)
                contenders[name] = partial(_rate, size, connections, send, seconds)
            work = f"AuthZEN evaluations, {size} to a request, one core"
            versus(work, await interleaved(contenders, 21), *servers)


async def large_user():
    """Milliseconds for one evaluation, as the client sees it."""
    with Bench() as bench:
        token = bench.provider.token("app1", audience=RESOURCE, scopes="ask")
        port = start_ours(bench, "ours", has_entitlements=True)
        bench.callback((connection := await Connection.open(port, token)).close)
        held = {f"report-{number}": ["edit"] for number in range(1000)}
        properties = {"owner": "nobody", "team": "none", "locked": False}
        resource = {"type": "report", "id": "report-7", "properties": properties}

        async def timed(ids):
            user = {"type": "user", "id": f"user-{next(ids)}", "properties": {"reports": held}}
            body = {"subject": user, "action": {"name": "edit"}, "resource": resource}
            started = time.perf_counter()
            assert (await post(connection, "evaluation", body))["decision"]
            return (time.perf_counter() - started) * 1000

        users = {"known": itertools.repeat(-1), "new": itertools.count()}
        ms = await interleaved({name: partial(timed, ids) for name, ids in users.items()}, 51)
        work, ratio = "AuthZEN, a known user with 1,000 entitlements", ms["known"].over(ms["new"])
        report(work, f"{ms['known']:.1f} ms", f"a new one {ms['new']:.1f} ms", ratio)


async def _rate(size, *load):
    return size * await throughput(*load)


def fill(path, count):
    """A lead's team has 1% of the rows."""
    path.parent.mkdir()
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(
            "CREATE TABLE reports (id INTEGER PRIMARY KEY, owner TEXT, team TEXT, locked BOOLEAN)"
        )
        rows = ((n, f"writer-{n % 5000}", f"team-{n % TEAMS}", False) for n in range(count))
        db.executemany("INSERT INTO reports VALUES (?, ?, ?, ?)", rows)
        db.executescript(
            "CREATE INDEX a ON reports (owner); CREATE INDEX b ON reports (team); ANALYZE"
        )


async def searches():
    with Bench() as bench:
        token, contenders = bench.provider.token("app1", audience=RESOURCE, scopes="ask"), {}
        for count in (1_000_000, 20_000):
            fill(bench.folder / str(count) / "rows.db", count)
            port = start_ours(
                bench, str(count), source={"sql": "sqlite:///rows.db", "table": "reports"}
            )
            bench.callback((connection := await Connection.open(port, token)).close)
            contenders[count] = partial(two_pages, connection)
        ms = await interleaved(contenders, 21)
        large, small = ms.values()
        work = "a search's page of 100, of 1,000,000 rows with 1% permitted"
        report(work, f"{large:.1f} ms", f"20,000 rows {small:.1f} ms", large.over(small))


async def two_pages(connection):
    """Milliseconds for each."""
    body = {"subject": subject(7), "action": {"name": "edit"}, "resource": {"type": "report"}}
    found, token, started = [], None, time.perf_counter()
    for _ in range(2):
        reply = await post(
            connection, "search/resource", body | {"page": {"limit": 100, "token": token}}
        )
        found, token = (
            found + [int(one["id"]) for one in reply["results"]],
            reply["page"]["next_token"],
        )
    assert found == list(range(7, 200 * TEAMS, TEAMS))
    return (time.perf_counter() - started) * 500
