"""`context.token`: which agents act, and when and how the person signed in."""

import asyncio
import json
import time

import pytest
from fastmcp import FastMCP

from tests.consent.flow import claims_of
from tests.harness import PERMIT_ALL
from tests.review.projects import project
from tests.servers import counting_server, forbid, permit

NO_CRAWLER = PERMIT_ALL + forbid("act", 'context.token.actors.contains("crawler")')
ONLY_HELPER = permit("act", 'context.token has actor && context.token.actor == "helper"')


def chain(*names):
    return {"sub": names[0], **({"act": chain(*names[1:])} if names[1:] else {})}


async def runs(site, **claims):
    return (await site.user(**claims).call("act", {"app": "a", "port": 1})).ok


@pytest.mark.parametrize(
    ("claims", "is_allowed"),
    [
        ({}, True),
        ({"act": chain("helper", "planner")}, True),
        ({"act": {"client_id": "helper"}}, True),
        ({"act": chain("crawler")}, False),
        ({"act": chain(*["helper"] * 40, "crawler")}, False),
        ({"act": {"client_id": "crawler"}}, False),
        ({"act": "crawler"}, False),
        ({"act": json.dumps(chain("helper"))}, False),
        ({"act": [chain("helper")]}, False),
        ({"act": {}}, False),
        ({"act": {"sub": ["crawler"]}}, False),
        ({"act": {"sub": "helper", "act": "crawler"}}, False),
        ({"act": {"sub": "helper", "act": []}}, False),
        ({"act": {"sub": "helper", "Act": chain("crawler")}}, False),
        ({"ACT": chain("crawler")}, False),
        ({"_claim_names": {"act": "elsewhere"}}, False),
    ],
    ids=lambda value: str(value)[:50],
)
async def test_a_forbid_holds_at_any_depth_and_for_a_chain_that_cannot_be_read(
    modern_site, claims, is_allowed
):
    await modern_site.start(counting_server("act")[0], NO_CRAWLER)
    assert await runs(modern_site, **claims) == is_allowed


async def test_only_the_present_actor_is_the_actor_and_lists_differ_by_it(site):
    await site.start(
        counting_server("act", "other")[0],
        ONLY_HELPER + permit("other") + forbid("other", "context.token.actors.isEmpty()"),
    )
    acts = (chain("helper", "planner"), chain("planner", "helper"), None, chain("helper"))
    assert [await site.user(act=act).tools() for act in acts] == [
        ["act", "other"],
        ["other"],
        [],
        ["act", "other"],
    ]
    assert await runs(site, act=acts[0])
    assert site.audit("call")[-1]["token"] == {"actors": ["helper", "planner"]}


async def test_userinfo_can_neither_vouch_for_a_chain_nor_replace_it(modern_site):
    modern_site.provider.set_claims("user-1", act=chain("helper"))
    await modern_site.start(
        counting_server("act")[0], NO_CRAWLER, tenant={"verify": ["jwt", "userinfo"]}
    )
    assert [await runs(modern_site), await runs(modern_site, act=chain("crawler"))] == [True, False]


async def test_with_userinfo_alone_the_chain_is_unknown(modern_site):
    modern_site.provider.set_claims("user-1")
    await modern_site.start(
        counting_server("act")[0], NO_CRAWLER, tenant={"verify": ["userinfo"], "audience": "any"}
    )
    assert not await runs(modern_site, opaque=True)
    assert "userinfo does not describe a token" in modern_site.audit("verification")[-1]["detail"]


@pytest.mark.parametrize(
    ("facets", "is_allowed"), [(None, True), ("3 9", True), ("3 9 11", False), ({"a": 11}, False)]
)
async def test_entras_agent_is_its_client(modern_site, facets, is_allowed):
    await modern_site.start(counting_server("act")[0], NO_CRAWLER, tenant={"provider": "entra"})
    assert await runs(modern_site, azp="crawler", xms_act_fct=facets) == is_allowed


@pytest.mark.parametrize(
    ("age", "amr", "is_allowed"),
    [
        (60, ["pwd", "mfa"], True),
        (60, "pwd mfa", True),
        (3600, ["mfa"], False),
        (None, ["mfa"], False),
        (60, ["pwd"], False),
        (60, None, False),
    ],
)
async def test_a_recent_sign_in_with_a_second_factor(modern_site, age, amr, is_allowed):
    recent = 'context.token has auth_time && context.now.durationSince(context.token.auth_time) < duration("15m")'
    strong = 'context.token has amr && context.token.amr.contains("mfa")'
    await modern_site.start(counting_server("act")[0], permit("act", f"{recent} && {strong}"))
    assert await runs(modern_site, auth_time=age and int(time.time()) - age, amr=amr) == is_allowed


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
async def test_rows_and_fields_can_depend_on_the_agent(modern_site, row_filter):
    server = FastMCP("test")
    server.tool(
        lambda: [{"id": 1, "secret": True, "note": "n"}, {"id": 2, "secret": False, "note": "n"}],
        name="docs",
    )
    policies = PERMIT_ALL + forbid(
        "row:view", 'resource.secret && context.token.actors.contains("crawler")'
    )
    policies += forbid("field:view", "context.token has actor")
    entities = {"Doc": {"attributes": {"secret": "Bool"}, "guarded": "note"}}
    await modern_site.start(
        server, policies, entities=entities, tools={"docs": {"rows": "Doc"}}, row_filter=row_filter
    )
    assert len((await modern_site.user().call("docs")).data) == 2
    for act in (chain("helper", "crawler"), "unreadable"):
        assert (await modern_site.user(act=act).call("docs")).data == [{"id": 2, "secret": False}]


async def test_our_exchange_sheds_no_actor(flow):
    await flow.start()

    async def exchanged(act):
        token = (await flow.exchange(flow.app_token(act=act, client_id="app1", acr="gold"))).json()[
            "access_token"
        ]
        assert (await flow.site.wire(token).call("whoami")).ok
        return claims_of(token)["act"], flow.site.audit("call")[-1]

    act, line = await exchanged(chain("planner", "crawler"))
    assert act == chain("runtime", "planner", "crawler")
    assert line["token"] == {"actors": ["runtime", "planner", "crawler"], "acr": "gold"}
    assert "token.actors" in (await exchanged("unreadable"))[1]["principal"]["incomplete"]


async def test_authzen_takes_a_users_chain_as_unknown_unless_it_is_told(modern_site):
    await modern_site.start(counting_server("act")[0], NO_CRAWLER, decisions={"scope": "ask"})

    async def answer(**properties):
        question = {
            "subject": {"type": "user", "id": "user-1", "properties": properties},
            "action": {"name": "act", "properties": {"app": "a", "port": 1}},
            "resource": {"type": "Server", "id": "test"},
        }
        headers = {"Authorization": f"Bearer {modern_site.token('app', scopes='ask')}"}
        url = f"{modern_site.origin}/access/v1/evaluation"
        return (await modern_site.http.post(url, json=question, headers=headers)).json()

    assert (await answer())["context"]["unknown"] == ["context.token.actors"]
    assert [
        (await answer(act=act))["decision"] for act in ([], chain("helper"), chain("crawler"))
    ] == [True, True, False]


async def test_whoami_shows_the_chain(modern_site, command):
    await modern_site.start(counting_server("act")[0])
    token = modern_site.token(act=chain("helper", "planner"), amr=["mfa"])
    out = (await asyncio.to_thread(command, "whoami", modern_site.config, stdin=token)).out
    assert [line.split()[-1] for line in out.splitlines() if "actor" in line or "amr" in line] == [
        "helper",
        "planner",
        "mfa",
    ]


INVARIANT = """
invariants:
  - name: the crawler opens nothing
    never: |
      (principal, action == Action::"open_port", resource)
      when { context.token has actor && context.token.actor == "crawler" }
"""


def test_the_solver_knows_the_chain(tmp_path, command):
    anywhere = PERMIT_ALL + forbid("open_port", 'context.token.actors.contains("crawler")')
    present = PERMIT_ALL + forbid(
        "open_port", 'context.token has actor && context.token.actor == "crawler"'
    )
    old, new = (
        project(tmp_path / "old", anywhere, cases=INVARIANT),
        project(tmp_path / "new", present),
    )
    assert "1 of 1 invariant proved" in command("test", old).out
    (change,) = json.loads(command("diff", old, new, "--json").out)["newly_allowed"]
    assert "crawler" in change["caller"]["token"]["actors"][1:]
    weak = project(
        tmp_path / "weak",
        PERMIT_ALL + forbid("open_port", 'context.token has acr && context.token.acr == "0"'),
        cases=INVARIANT,
    )
    assert "acting through crawler" in command("test", weak).out


def test_entities_may_have_the_names_of_the_contexts_types(tmp_path, command):
    entities = {name: {"attributes": {"kind": "String"}} for name in ("Token", "Token_", "Local")}
    reads_all = 'resource.kind == "a" && context.token has actor && context.local.hour > 9'
    policies = PERMIT_ALL + forbid("row:view", reads_all)
    outcome = command(
        "check", project(tmp_path, policies, entities=entities, tools={}, principal={})
    )
    assert outcome.code == 0, outcome
