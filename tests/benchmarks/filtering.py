"""The filter step alone, and how it grows."""

import gc
import inspect
import json
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import cedarpy

from relayauth.access import layers
from relayauth.access.loader import Loader
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.access.rows import RowFilter
from relayauth.caller import Caller
from relayauth.config.load import load_settings
from relayauth.identity.claims import TokenClaims, map_claims
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.engine import Engine
from relayauth.policy.results.layout import Layout
from tests.benchmarks import sources, workload
from tests.benchmarks.load import interleaved, report
from tests.deciding import decide
from tests.harness import RESOURCE, write_project
from tests.servers import tool_of

INPUT = {
    "properties": {
        "app_name": {"type": "string"},
        "port": {"type": "integer"},
        "environment": {"type": "string", "default": "staging"},
    },
    "required": ["app_name", "port"],
}


def settings_in(folder, **sizes):
    return load_settings(workload.project(Path(folder), "https://sso.example", **sizes))


def engine_for(settings):
    operations = [tool_of(name, INPUT) for name in settings.tools]
    return Engine(settings, read_policies(settings.policies), operations, "benchmark").checked()


def principal_for(engine, entitlements=50):
    claims = {"sub": "user", **workload.claims(entitlements)}
    return Principal(
        engine, map_claims(engine.settings, "acme", TokenClaims(claims, {}, {})).caller
    )


def filtered(principal, rows):
    return RowFilter(principal, principal.engine.settings.tools["rows"].rows, 0, Layout()).apply(
        rows
    )


def all_kept(principal, rows):
    assert len(filtered(principal, rows)) == len(rows)


async def milliseconds(work, prepare=tuple):
    arguments = prepare()
    gc.collect()
    started = time.perf_counter()
    work(*arguments)
    return (time.perf_counter() - started) * 1000


async def rows():
    with tempfile.TemporaryDirectory() as folder:
        settings, given = settings_in(folder), workload.rows(workload.ROWS, 100)
        expected = [row for row in given if int(row["app"][4:]) < 50]

        def ref(type_, id_):
            return {"__entity": {"type": type_, "id": str(id_)}}

        # Cedar is given only the attributes that policies read; we check all that are declared.
        entities = [
            {
                "uid": ref("Rule", row["id"]),
                "attrs": {"app": ref("Application", row["app"]), "tenant": ref("Tenant", "acme")},
                "parents": [ref("Application", row["app"])],
            }
            for row in given
        ]
        user = {
            "uid": ref("User", "acme/user"),
            "attrs": {
                "tenant": ref("Tenant", "acme"),
                "applications": {"read": [ref("Application", f"app-{n}") for n in range(50)]},
            },
            "parents": [ref("Role", "viewer")],
        }
        store, policies = (
            cedarpy.Entities.from_json_str(json.dumps([user, *entities])),
            cedarpy.PolicySet.from_str(workload.ROW_POLICIES),
        )
        common = {
            "principal": ref("User", "acme/user")["__entity"],
            "action": ref("Action", "row:view")["__entity"],
        }
        requests = [{**common, "resource": entity["uid"]["__entity"]} for entity in entities]
        results = {}

        def batch(given_entities):
            answers = cedarpy.is_authorized_batch(requests, policies, given_entities)
            results["cedar"] = [
                row for row, answer in zip(given, answers, strict=True) if answer.allowed
            ]

        def ours(fresh):
            results["ours"] = filtered(fresh, given)

        ms = await interleaved(
            {
                "batch": partial(milliseconds, batch, lambda: [[user, *entities]]),
                "preloaded": partial(milliseconds, batch, lambda: [store]),
                "ours": partial(milliseconds, ours, lambda: [principal_for(engine_for(settings))]),
            },
            7,
        )
        assert results["ours"] == results["cedar"] == expected
        for name, work in [
            ("batch", "filtering 10,000 rows, first call (times faster)"),
            ("preloaded", "  against Cedar with the rows loaded beforehand"),
        ]:
            ratio = ms[name].over(ms["ours"])
            report(
                work,
                f"{ms['ours']:.1f} ms",
                f"{name} {ms[name]:.0f} ms",
                ratio,
            )


def first_call(principal):
    """All that a new caller causes: the list, and one decision."""
    engine = principal.engine
    assert sum(
        principal.sees(engine.actions(operation).described) for operation in engine.operations
    )
    arguments = {"app_name": "app-7", "port": 1, "environment": "staging"}
    assert decide(
        principal, engine.actions(engine.operations[0]).described, arguments, now=0
    ).allowed


def loading(folder, count):
    """One decision on that many tickets, each with a project of its own."""
    source = {"function": "unused:rows"}
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://sso.example"}},
        "entities": {
            "Ticket": {"attributes": {"owner": "String", "project": "Project"}, "source": source},
            "Project": {"attributes": {"frozen": "Bool"}, "source": source},
        },
        "tools": {"close": {"resource": {"entity": "Ticket", "argument": "ids"}}},
    }
    settings = load_settings(write_project(Path(folder), config, sources.POLICY))
    tool = tool_of("close", {"properties": {"ids": {"type": "array", "items": {"type": "string"}}}})
    engine = Engine(settings, read_policies(settings.policies), [tool], "benchmark").checked()
    principal, ids = (
        Principal(engine, Caller(tenant="acme", subject="user")),
        [*map(str, range(count))],
    )

    async def fetch(type_, ids, _fresh):
        is_ticket = type_ == "Ticket"
        return {n: {"owner": "user", "project": n} if is_ticket else {"frozen": False} for n in ids}

    async def work():
        loader = Loader(settings, fetch)
        arguments = JsonArguments({"ids": ids})
        decision = await layers.decide_call(
            principal, engine.actions(tool).described, arguments, 0, loader
        )
        assert decision.permit and len(loader.entities.rows) == 2 * count

    return work


async def done(work):
    if inspect.isawaitable(result := work()):
        await result


async def cpu_milliseconds(work, times):
    """Of one run. The smaller work is repeated, so that both are timed for as long."""
    gc.collect()
    started = time.process_time()
    for _ in range(times):
        await done(work)
    return (time.process_time() - started) * 1000 / times


async def peak_kilobytes(work):
    gc.collect()
    tracemalloc.start()
    await done(work)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1024


async def growth():
    with tempfile.TemporaryDirectory() as folder:
        engine = engine_for(settings_in(folder))
        cases = {
            "rows (10,000 to 100,000)": lambda n: partial(
                all_kept, principal_for(engine), workload.rows(10_000 * n)
            ),
            "entitlements (500 to 5,000)": lambda n: (
                lambda: first_call(principal_for(engine, 500 * n))
            ),
            "policies (100 to 1,000)": lambda n: partial(
                lambda s: first_call(principal_for(engine_for(s))),
                settings_in(f"{folder}/{n}", tools=20 * n),
            ),
            "loaded entities (200 to 2,000)": lambda n: loading(f"{folder}/loading", 100 * n),
        }
        for name, make in cases.items():
            works = {n: make(n) for n in (1, 10)}
            timed = {n: partial(cpu_milliseconds, work, 10 // n) for n, work in works.items()}
            ms = await interleaved(timed, 7)
            work = f"ten times the {name}"
            report(work, f"{ms[10]:.1f} ms", f"{ms[1]:.1f} ms", ms[10].over(ms[1]))
            small, large = [await peak_kilobytes(work) for work in works.values()]
            report("  peak Python memory", f"{large:.0f} KB", f"{small:.0f} KB", large / small)
