"""Each rule in rules.yaml gets one answer: from a call, AuthZEN, `explain`, shadow and a completion."""

import asyncio
import json
import runpy
from pathlib import Path

import pytest
from ruamel.yaml import YAML

RULES = YAML(typ="safe").load(Path(__file__).with_name("rules.yaml"))
SERVER = """
from decimal import Decimal
from fastmcp import FastMCP
mcp = FastMCP("test")
def act({parameters}) -> str:
    return "ran"
mcp.tool(act), mcp.prompt(act)
mcp.completion(lambda _prompt, argument, _context: [argument.value])
"""


async def start(site, rule):
    (site.folder / "server.py").write_text(SERVER.format(**rule))
    config, declared = json.loads(json.dumps(rule.get("config", {}))), rule.get("declared", {})
    for type_, rows in rule.get("rows", {}).items():
        (site.folder / f"{type_}.json").write_text(json.dumps(rows))
        config["entities"][type_]["source"] = {"file": f"{type_}.json"}
    (site.folder / "entities.json").write_text(json.dumps(rule.get("rows", {})))
    policies = rule["policies"].replace("ACT", 'action in [Action::"act", Action::"prompt:act"]')
    await site.start(
        runpy.run_path(str(site.folder / "server.py"))["mcp"],
        {"live.cedar": policies, "next/same.cedar": policies},
        tenant=rule.get("tenant"),
        **config | {"tools": {"act": declared}, "prompts": {"act": declared}},
        shadow="cedar/next",
        decisions={"scope": "ask"},
    )
    reviewed = json.loads(site.config.read_text()) | {"server": "server.py:mcp"}
    (site.folder / "reviewed.yaml").write_text(json.dumps(reviewed))


async def by_a_call(site, case):
    reply = await site.user(**case["as"]).call("act", case["with"])
    outcome = next(line["outcome"] for line in reversed(site.audit("call")))
    assert reply.ok == (outcome == "allow")
    return outcome, reply.text if outcome == "deny" else ""


async def by_authzen(site, rule, case):
    named = rule.get("declared", {}).get("resource")
    resource = {"type": "server", "id": "test"}
    if named:
        resource = {"type": named["entity"], "id": case["with"][named["argument"]]}
    body = {
        "subject": {"type": "token", "id": site.token(**case["as"])},
        "action": {"name": "act", "properties": case["with"]},
        "resource": resource,
    }
    headers = {"Authorization": f"Bearer {site.token('app', scope='ask')}"}
    answer = (
        await site.http.post(f"{site.origin}/access/v1/evaluation", json=body, headers=headers)
    ).json()
    outcome = site.audit("decision")[-1]["outcome"]
    assert answer["decision"] == (outcome == "allow")
    return outcome, answer["context"]["reason"] if outcome == "deny" else ""


async def by_explain(site, command, case):
    (claims := site.folder / "claims.json").write_text(json.dumps({"sub": "user-1", **case["as"]}))
    flags = ["--claims", claims, "--tenant", "acme", "--entities", site.folder / "entities.json"]
    flags += ["--call", "act", "--arguments", json.dumps(case["with"]), "--json"]
    answer = json.loads(
        (await asyncio.to_thread(command, "explain", site.folder / "reviewed.yaml", *flags)).out
    )
    return answer["outcome"], answer["message"] if answer["outcome"] == "deny" else ""


async def is_offered(site, case):
    ((name, value),) = case["with"].items()
    params = {
        "ref": {"type": "ref/prompt", "name": "act"},
        "argument": {"name": name, "value": str(value)},
    }
    reply = await site.user(**case["as"]).request("completion/complete", params)
    return reply.message.get("result", {}).get("completion", {}).get("values") == [str(value)]


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["name"])
async def test_every_way_of_asking_gets_the_same_answer(modern_site, command, rule):
    await start(site := modern_site, rule)
    for case in ({"as": {}} | case for case in rule["cases"]):
        outcome, words = await by_a_call(site, case)
        assert outcome == case["is"] and case.get("says", "") in words, case
        assert await by_authzen(site, rule, case) == (outcome, words), case
        explained, why = await by_explain(site, command, case)
        assert explained == outcome and why.startswith(words), case
        assert await is_offered(site, case) == (outcome not in ("deny", "hidden")), case
    assert not site.audit("shadow")
