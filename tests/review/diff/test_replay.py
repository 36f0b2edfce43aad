"""The log is written by a real server."""

import asyncio
import gzip
import json
import shutil

import pytest

from relayauth.config.load import read_settings
from relayauth.loading.server import load_server
from tests.review.projects import CONFIG, SERVER, opening, project, report

POLICY = opening('principal in Role::"viewer" && context.input.port > 1024')


@pytest.fixture
async def recorded(modern_site, tmp_path, tmp_path_factory, command):
    server = SERVER.replace('raise AssertionError("a review runs no tool")', 'return "done"', 1)
    mcp = load_server(read_settings(project(tmp_path, server=server)).settings)
    await modern_site.start(mcp, POLICY, principal=CONFIG["principal"])
    for port in (1024, 1024, 2000, 0):
        await modern_site.user("u-1", roles=["admin"]).call("open_port", {"port": port})
    await modern_site.user("u-2", roles=["guest"]).call("open_port", {"port": 2000})
    await modern_site.user("u-2", roles=["guest"]).call("no_such_tool")
    config = json.loads(modern_site.config.read_text()) | {"server": "server.py:mcp"}
    modern_site.config.write_text(json.dumps(config))

    async def replay(policy=POLICY, log=tmp_path / "audit.jsonl", **changes):
        new = tmp_path_factory.mktemp("new")
        shutil.copytree(tmp_path, new, dirs_exist_ok=True)
        (new / "cedar/policies.cedar").write_text(policy)
        (new / "relayauth.yaml").write_text(json.dumps(config | changes))
        arguments = ("diff", modern_site.config, new / "relayauth.yaml", "--audit", log, "--json")
        return await asyncio.to_thread(command, *arguments)

    return replay


async def test_recorded_calls_are_counted_by_caller_and_tool(recorded):
    unchanged = await recorded()
    assert (unchanged.code, report(unchanged)["audit"]["replayed"]) == (0, 4)
    audit = report(await recorded(opening("context.input.port == 1024")))["audit"]
    gained = [(c["caller"]["subject"], c["arguments"], c["calls"]) for c in audit["newly_allowed"]]
    assert gained == [("u-1", {"port": 1024}, 2), ("u-2", None, 1)]
    assert [c["arguments"] for c in audit["newly_denied"]] == [{"port": 2000}]


async def test_a_role_that_is_no_longer_implied_loses_its_recorded_calls(recorded):
    principal = {"roles": {"admin": [], "viewer": []}}
    (lost,) = report(await recorded(principal=principal))["audit"]["newly_denied"]
    assert (lost["caller"]["roles"], lost["after"]["outcome"]) == (["admin"], "hidden")


async def test_a_call_is_not_guessed_at_if_the_log_lacks_an_argument(recorded):
    audit = report(await recorded(opening('context.input.name == "x"')))["audit"]
    assert (audit["incomplete"], audit["newly_denied"]) == (3, [])


async def test_a_file_that_is_no_audit_log_is_refused(recorded, tmp_path):
    outcome = await recorded(log=tmp_path / "server.py")
    assert outcome.code == 2
    assert "is it the audit log?" in outcome.err


@pytest.mark.parametrize(
    ("unknown", "test"),
    [
        ({"attributes": {"level": None}}, "principal has level && principal.level < 3"),
        ({"groups": None}, 'principal in Group::"interns"'),
    ],
)
async def test_what_was_unknown_of_a_caller_is_unknown_again(recorded, tmp_path, unknown, test):
    events = map(json.loads, (tmp_path / "audit.jsonl").read_text().splitlines())
    allowed = next(one for one in events if one.get("input") == {"port": 2000})
    doubtful = allowed | {"subject": "u-3", "principal": allowed["principal"] | unknown}
    (log := tmp_path / "two.jsonl").write_text(f"{json.dumps(allowed)}\n{json.dumps(doubtful)}\n")
    audit = report(await recorded(POLICY + opening(test, "forbid", "new"), log))["audit"]
    assert (audit["replayed"], audit["unreadable"]) == (2, 0)
    assert [one["caller"]["subject"] for one in audit["newly_denied"]] == ["u-3"]


async def test_a_call_is_not_guessed_at_if_its_claim_was_not_mapped_then(recorded, modern_site):
    acme = {"issuer": modern_site.provider.issuer, "claims": {"attributes": {"level": "level"}}}
    policy = POLICY + opening("principal has level", "forbid", "new")
    audit = report(await recorded(policy, tenants={"acme": acme}))["audit"]
    assert (audit["replayed"], audit["incomplete"]) == (0, 4)


def allowed_call(folder):
    events = map(json.loads, (folder / "audit.jsonl").read_text().splitlines())
    return next(event for event in events if event.get("input") == {"port": 2000})


@pytest.mark.parametrize(
    "is_early", ["context.local.hour < 10", 'context.now < datetime("2030-01-31T09:59:59.500Z")']
)
async def test_calls_that_differ_only_in_time_are_told_apart(recorded, tmp_path, is_early):
    times = ["09:59:59.000", "10:00:00.000", "09:59:59.000", "10:00:00.001", "10:00:00.000"]
    calls = [allowed_call(tmp_path) | {"time": f"2030-01-31T{time}Z"} for time in times]
    lines = "".join(json.dumps(call) + "\n" for call in calls)
    (log := tmp_path / "times.gz").write_bytes(gzip.compress(lines.encode()))
    audit = report(await recorded(opening(f"context.input.port > 1024 && {is_early}"), log))[
        "audit"
    ]
    assert (audit["replayed"], [lost["calls"] for lost in audit["newly_denied"]]) == (5, [3])


async def test_a_remembered_answer_is_only_for_the_same_call(recorded, tmp_path):
    call = allowed_call(tmp_path)
    guest = call["principal"] | {"roles": ["guest"]}
    changes = [{}, {"input": {"port": 3000}}, {"principal": guest}, {"cut": {"input": "0"}}]
    changes += [{"confirmed": "perhaps"}, {}]
    (log := tmp_path / "alike").write_text(
        "\n".join(json.dumps(call | change) for change in changes)
    )
    policy = opening('principal in Role::"viewer" && context.input.port > 2500')
    audit = report(await recorded(policy, log))["audit"]
    assert (audit["replayed"], audit["incomplete"], audit["unreadable"]) == (4, 1, 1)
    assert [lost["calls"] for lost in audit["newly_denied"]] == [2]
