"""One tenant's policies change nothing for another, in serving and in review."""

import json
from uuid import UUID

import pytest
from fastmcp import FastMCP
from pydantic import BaseModel

from tests.harness import PERMIT_ALL
from tests.review.projects import ACME, GLOBEX, project, report

SERVER = """
from fastmcp import FastMCP

mcp = FastMCP("test")

@mcp.tool(tags={"files"})
def read(path: str, note: str = "", more: list[str] = []) -> str:
    return "done"
"""
TOOLS = {"read": {"arguments": {"path": "path", "more": "path"}}}
SCOPE = '(principal, action == Action::"read", resource)'


def forbid(test):
    return f"forbid {SCOPE} when {{ {test} }};\n"


def own(**by_tenant):
    files = {f"tenants/{name}/own.cedar": text for name, text in by_tenant.items()}
    return {"shared.cedar": PERMIT_ALL, **files}


RELATIVE = forbid('context.input.path like "hr/*"')
ABSOLUTE_ITEM = forbid('context.input.more.contains("/hr/pay")')
RELATIVE_ITEM = forbid('context.input.more.contains("hr/pay")')
BY_NOTE = forbid("context.input.note == context.input.path")
IN_ANY_FOLDER = forbid('context.input.path like "*/hr/*"')
BY_ID = forbid('resource == File::"hr/pay"')
TWIN_OF_THE_ID = forbid('principal.subject == "nobody" && context.input.path like "*/hr/pay"')
ONLY_DEV = PERMIT_ALL + forbid('context.input.note != "dev"')
BY_PATTERN = forbid('context.input.note like "*private*"')


async def start(site, policies):
    space, names = {}, ("globex", "initech")
    exec(SERVER, space)
    tenants = {name: {"issuer": name, "jwks_uri": f"{site.provider.issuer}/jwks"} for name in names}
    tenants["acme"] = {"issuer": site.provider.issuer}
    tools = {"read": TOOLS["read"] | {"resource": {"entity": "File", "argument": "path"}}}
    await site.start(space["mcp"], policies, tools=tools, entities={"File": {}}, tenants=tenants)
    return space["mcp"], [site.user(), *(site.user(iss=name) for name in names)]


@pytest.mark.parametrize(
    ("policies", "arguments", "allowed"),
    [
        (own(globex=RELATIVE), {"path": "/hr/pay"}, [True, False, True]),
        (own(globex=RELATIVE), {"path": "hr/pay"}, [True, False, True]),
        (own(globex=ABSOLUTE_ITEM + RELATIVE_ITEM), {}, [True, False, True]),
        (own(globex=ABSOLUTE_ITEM, initech=RELATIVE_ITEM), {"more": ["/a"]}, [True, True, False]),
        (own(globex=ABSOLUTE_ITEM, initech=RELATIVE_ITEM), {"more": ["a"]}, [True, False, True]),
        (own(acme=RELATIVE, globex=IN_ANY_FOLDER), {"path": "docs/hr/a"}, [True, False, True]),
        (own(acme=BY_ID, globex=TWIN_OF_THE_ID), {"path": "/a/hr/pay"}, [False, True, True]),
        (
            own(globex=TWIN_OF_THE_ID) | {"shared.cedar": PERMIT_ALL + BY_ID},
            {"path": "/a/hr/pay"},
            [False] * 3,
        ),
        (own(globex=BY_NOTE) | {"shared.cedar": ONLY_DEV}, {"note": "./dev"}, [False] * 3),
        (own(globex=BY_NOTE) | {"shared.cedar": ONLY_DEV}, {"note": "dev"}, [True] * 3),
        (own(acme=BY_PATTERN, globex=BY_NOTE), {"note": "b//c"}, [True] * 3),
    ],
)
async def test_how_arguments_are_read(modern_site, policies, arguments, allowed):
    _, users = await start(modern_site, policies)
    assert [(await user.call("read", {"path": "/a"} | arguments)).ok for user in users] == allowed


@pytest.mark.parametrize(
    ("tested", "shared", "subject", "note"),
    [
        ("context.input.note", '!($x like "feature/*")', "a", "feature"),
        ("context.input.note", '$x != "dev/"', "a", "dev"),
        ("principal.subject", '$x != "admin"', "./admin", ""),
        ("principal.subject", '$x like "*/"', "a/", ""),
        ("principal.subject", "$x != context.input.note", "a/", "a"),
    ],
)
async def test_no_guess_that_a_tenants_policy_causes_lifts_a_shared_forbid(
    modern_site, tested, shared, subject, note
):
    comparing = forbid(f"{tested} == context.input.path").replace("forbid", "permit")
    ceiling = PERMIT_ALL + forbid(shared.replace("$x", tested))
    await start(modern_site, own(acme=comparing) | {"shared.cedar": ceiling})
    assert not (await modern_site.user(subject).call("read", {"path": "/a", "note": note})).ok
    assert modern_site.audit("call")[-1]["outcome"] in ("deny", "hidden")


async def test_a_later_tool_is_denied_only_to_the_tenant_whose_policy_does_not_fit(
    modern_site, caplog
):
    by_tag = RELATIVE.replace('== Action::"read"', 'in Action::"tag:files"')
    server, users = await start(modern_site, own(globex=by_tag))

    @server.tool(tags={"files"})
    def count(folder: str) -> int:
        return 1

    assert [(await user.call("count", {"folder": "a"})).ok for user in users] == [True, False, True]
    assert 'every call of count is denied to tenant "globex"' in caplog.text


def reviewed(folder, policies, cases=None):
    tenants = {"acme": ACME, "globex": GLOBEX, "initech": {"issuer": "https://initech.example"}}
    return project(folder, policies, server=SERVER, cases=cases, tools=TOOLS, tenants=tenants)


def test_diff_shows_a_change_for_its_tenant_alone(tmp_path, command):
    old = reviewed(tmp_path / "old", own(globex=ABSOLUTE_ITEM))
    new = reviewed(tmp_path / "new", own(globex=ABSOLUTE_ITEM, initech=RELATIVE_ITEM))
    found = report(command("diff", old, new, "--json"))
    assert {change["caller"]["tenant"] for change in found["newly_denied"]} == {"initech"}
    assert found["unfinished"] == found["newly_allowed"] == []
    assert command("diff", new, new).code == 0


@pytest.mark.parametrize("tenant", ["acme", "globex", "initech"])
def test_an_invariant_is_held_against_what_each_tenant_is_served(tmp_path, command, tenant):
    """Taken together, these policies would deny every call, and so break no invariant."""
    never = f'{SCOPE} when {{ principal in Tenant::"{tenant}" && context.input.note == "x" }}'
    cases = f"invariants:\n  - name: no x\n    never: {json.dumps(never)}\n"
    policies = own(globex=ABSOLUTE_ITEM, initech=RELATIVE_ITEM)
    outcome = command("test", reviewed(tmp_path, policies, cases))
    assert (outcome.code, "broken by" in outcome.out) == (1, True), outcome.out


async def test_a_tenants_forbid_on_rows_holds_beside_a_shared_one_on_the_same_attribute(
    modern_site,
):
    class Doc(BaseModel):
        id: int
        ref: UUID
        owner: str

    def docs() -> list[Doc]:
        owners = (UUID(int=0xABC).hex.upper(), "user-1", "another")
        return [Doc(id=n, ref=UUID(int=0xABC), owner=owner) for n, owner in enumerate(owners)]

    (server := FastMCP("test")).tool(docs)
    rule = '{} (principal, action == Action::"row:view", resource) when {{ resource.owner {} }};'
    policies = own(acme=rule.format("forbid", "== resource.ref"))
    policies["shared.cedar"] += rule.format("forbid", "== principal.subject")
    entities = {"Doc": {"attributes": {"ref": "String", "owner": "String"}}}
    await modern_site.start(server, policies, entities=entities, tools={"docs": {"rows": "Doc"}})
    assert [row["id"] for row in (await modern_site.user().call("docs")).data] == [2]


async def test_the_audit_log_names_only_permits_that_were_written(modern_site):
    _, (acme, *_) = await start(modern_site, own(acme=BY_NOTE))
    assert (await acme.call("read", {"path": "/a"})).ok
    assert modern_site.audit("call")[-1]["policies"] == ["shared.cedar:1"]


def test_a_tenants_guess_fails_no_invariant_that_holds(tmp_path, command):
    never = f'{SCOPE} unless {{ principal in Role::"admin" }}'
    cases = f"invariants:\n  - name: admins only\n    never: {json.dumps(never)}\n"
    for_admins = 'permit (principal in Role::"admin", action, resource);'
    path = reviewed(tmp_path, own(globex=BY_NOTE) | {"shared.cedar": for_admins}, cases)
    assert command("test", path).code == 0


def test_diff_compares_the_shared_forbids_without_a_tenants_guesses(tmp_path, command):
    """With the guess, both literals are "dev". The only tenant is held to them as written too."""

    def side(name, literal):
        shared = PERMIT_ALL + forbid(f'context.input.note != "{literal}"')
        policies = own(acme=BY_NOTE) | {"shared.cedar": shared}
        return project(tmp_path / name, policies, server=SERVER, tools=TOOLS)

    assert command("diff", side("old", "dev/"), side("new", "dev")).code == 1


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
@pytest.mark.parametrize(
    ("test", "subject", "kept"),
    [
        ('!(resource.owner like "*-*")', "user-1", [0]),
        ("resource.owner != principal.subject", str(UUID(int=0xABC)), [0]),
        ("resource.owner != principal.subject", str(UUID(int=0xABC)).upper(), []),
    ],
)
async def test_nor_does_a_tenants_guess_lift_a_shared_forbid_on_rows(
    modern_site, row_filter, test, subject, kept
):
    class Doc(BaseModel):
        id: int
        ref: UUID
        owner: str

    def docs() -> list[Doc]:
        owners = (str(UUID(int=0xABC)), UUID(int=0xABC).hex)
        return [Doc(id=n, ref=UUID(int=1), owner=owner) for n, owner in enumerate(owners)]

    (server := FastMCP("test")).tool(docs)
    rule = '{} (principal, action == Action::"row:view", resource) when {{ {} }};'
    policies = own(acme=rule.format("permit", "resource.ref == resource.owner"))
    policies["shared.cedar"] += rule.format("forbid", test)
    config = {"entities": {"Doc": {"attributes": {"ref": "String", "owner": "String"}}}}
    config |= {"tools": {"docs": {"rows": "Doc"}}, "row_filter": row_filter}
    await modern_site.start(server, policies, **config)
    assert [row["id"] for row in (await modern_site.user(subject).call("docs")).data] == kept
