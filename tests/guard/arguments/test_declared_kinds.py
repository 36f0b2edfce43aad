"""Policies on paths, email addresses and URLs hold under every spelling, once they are declared."""

import asyncio
import json
from pathlib import Path

import pytest
from fastmcp import FastMCP
from pydantic import BaseModel

from tests.harness import PERMIT_ALL, RESOURCE, write_project
from tests.review.projects import project
from tests.servers import forbid, permit


class Message(BaseModel):
    to: list[str]
    cc: list[str] | None = None


def office():
    server = FastMCP("office")

    @server.tool
    def read(path: str) -> str:
        return path

    @server.tool
    def fetch(url: str) -> str:
        return url

    @server.tool
    def send(message: Message) -> str:
        return "sent"

    return server


TOOLS = {
    "read": {"arguments": {"path": "path"}},
    "fetch": {"arguments": {"url": "url"}},
    "send": {"arguments": {"message.to": "email", "message.cc": "email"}},
}


async def caller(site, policies, **config):
    return (await site.start(office(), policies, **{"tools": TOOLS, **config})).user()


async def test_a_permit_on_a_folder_does_not_reach_outside_it(modern_site):
    user = await caller(modern_site, permit("read", 'context.input.path like "/data/public/*"'))
    refused = await user.call("read", {"path": "/data/public/../hr/x"})
    assert not refused.ok and '"path" has ..' in refused.text
    assert not (await user.call("read", {"path": "/data/publicity"})).ok
    assert (await user.call("read", {"path": "/data//public/./a"})).text == "/data//public/./a"


async def test_a_forbid_on_an_ending_holds_with_a_final_slash(modern_site):
    user = await caller(modern_site, PERMIT_ALL + forbid("read", 'context.input.path like "*.env"'))
    for path in (".env", ".env/", "app/.env/.", "app//.env//"):
        assert not (await user.call("read", {"path": path})).ok
    assert (await user.call("read", {"path": "app/env"})).ok


async def test_a_path_that_names_an_entity_has_one_id(modern_site):
    tools = {"read": TOOLS["read"] | {"resource": {"entity": "Repo", "argument": "path"}}}
    wall = forbid("read", 'resource == Repo::"/repos/payroll/"')
    user = await caller(modern_site, PERMIT_ALL + wall, tools=tools, entities={"Repo": {}})
    for path in ("/repos/payroll", "/repos/payroll/", "/repos/./payroll"):
        assert not (await user.call("read", {"path": path})).ok
    assert "give it in full" in (await user.call("read", {"path": "payroll"})).text
    assert (await user.call("read", {"path": "/repos/site"})).ok


async def test_hosts_has_the_domain_of_every_recipient(modern_site):
    inside = " && ".join(
        f'["Acme.example"].containsAll(context.hosts.message.{name})' for name in ("to", "cc")
    )
    user = await caller(modern_site, permit("send", inside))

    async def sends(**message):
        return (await user.call("send", {"message": message})).ok

    assert await sends(to=["a@acme.example", "B <b@ACME.example.>"])
    assert not await sends(to=["a@acme.example", "b@evil.example"])
    assert not await sends(to=["a@acme.example"], cc=["b@evil.example"])
    assert not await sends(to=["b@evil.example,a@acme.example"])


async def test_a_forbid_on_a_host_holds_under_its_other_spellings(modern_site):
    wall = forbid("fetch", 'context.hosts.url.contains("hr.example")')
    user = await caller(modern_site, PERMIT_ALL + wall)
    for url in ("https://HR.example./", "https://\uff48r.example", "https://a.example@hr.example"):
        assert not (await user.call("fetch", {"url": url})).ok
    assert (await user.call("fetch", {"url": "https://a.example/hr.example"})).ok


SERVER = """
from pathlib import Path
from fastmcp import FastMCP
mcp = FastMCP("test")
@mcp.tool
def t(value: {}): ...
"""


@pytest.mark.parametrize(
    ("type_", "literal", "kind"),
    [
        (Path, "*.env", "path"),
        (str, "/data/*", "path"),
        (str, "*@acme.example", "email"),
        (str, "https://acme.example/*", "url"),
    ],
)
async def test_check_points_out_an_undeclared_one(tmp_path, command, type_, literal, kind):
    async def checked(**declared):
        policies = PERMIT_ALL + forbid("t", f'context.input.value like "{literal}"')
        server = SERVER.format(type_.__name__)
        config = project(tmp_path, policies, server=server, tools={"t": declared}, entities={})
        return await asyncio.to_thread(command, "check", config)

    undeclared = await checked()
    assert f"`arguments: {{value: {kind}}}`" in undeclared.out and undeclared.code == 0
    for said in (kind, "text"):
        assert "looks like" not in (await checked(arguments={"value": said})).out


BOUND = {"read": {"bind": {"argument": "path"}}}


@pytest.mark.parametrize(
    ("pattern", "bound", "allowed", "denied"),
    [
        ("/*", None, "a/b.txt", "/a/b.txt"),
        ("../*", "/srv", "/srv/a", "../a"),
        ("*//*", "/srv", "/srv/a", "/srv//a"),
        ("*.key", "s3://bucket/a", "s3://bucket/a/b.txt", "s3://bucket/a/b.key/"),
        ("*/.git/*", None, "a/git", "./.git/config"),
    ],
)
async def test_a_bound_path_is_judged_as_sent_and_as_spelt(
    modern_site, pattern, bound, allowed, denied
):
    wall = forbid("read", f'context.input.path like "{pattern}"')
    await caller(modern_site, PERMIT_ALL + wall, tools=BOUND)
    user = modern_site.user(**({"resource": bound} if bound else {}))
    assert (await user.call("read", {"path": allowed})).ok
    assert "Insufficient permissions" in (await user.call("read", {"path": denied})).text


@pytest.mark.parametrize("tools", [TOOLS, BOUND])
async def test_a_permit_on_the_current_folder_opens_no_absolute_path(modern_site, tools):
    user = await caller(modern_site, permit("read", 'context.input.path like "./*"'), tools=tools)
    assert (await user.call("read", {"path": "./a"})).ok
    assert "Insufficient permissions" in (await user.call("read", {"path": "/etc/passwd"})).text


async def test_a_literal_inside_a_record_is_spelt_too(modern_site):
    wall = forbid("read", 'context.input == {path: "/data/hr/"}')
    user = await caller(modern_site, PERMIT_ALL + wall)
    assert "Insufficient permissions" in (await user.call("read", {"path": "/data/hr/"})).text
    assert (await user.call("read", {"path": "/data/public"})).ok


@pytest.mark.parametrize(
    ("kind", "to", "note"),
    [
        ("email", "a@b.example", "SECRET"),
        ("email", "a@b.example", "SECRET@b.example"),
        ("email", "a@b.example", "SECRET <a@b.example>"),
        ("path", "/a", "SECRET/../a"),
        ("url", "https://a.example/", "https://SECRET.example/#SECRET"),
    ],
)
async def test_comparing_a_text_with_an_address_lifts_no_forbid_on_that_text(
    modern_site, kind, to, note
):
    server = FastMCP("test")

    @server.tool
    def send(to: str, note: str) -> str:
        return "sent"

    policies = PERMIT_ALL + forbid("send", 'context.input.note like "*SECRET*"')
    policies += forbid("send", "context.input.note == context.input.to")
    await modern_site.start(server, policies, tools={"send": {"arguments": {"to": kind}}})
    notes = (note, to.replace("example", "EXAMPLE").replace("/a", "/a/", kind == "path"), "hello")
    replies = [await modern_site.user().call("send", {"to": to, "note": one}) for one in notes]
    assert [reply.ok for reply in replies] == [False, False, True]


async def test_comparing_a_claim_with_an_address_lifts_no_forbid_on_that_claim(modern_site):
    policies = PERMIT_ALL + forbid("send", 'principal.subject like "EXT-*"')
    policies += permit("send", "principal.subject == context.input.to")
    server = FastMCP("test")

    @server.tool
    def send(to: str) -> str:
        return "sent"

    await modern_site.start(server, policies, tools={"send": {"arguments": {"to": "email"}}})
    for subject, is_sent in (("EXT-1", False), ("EXT-1@b.example", False), ("staff-1", True)):
        assert (await modern_site.user(subject).call("send", {"to": "a@b.example"})).ok == is_sent


@pytest.mark.parametrize(
    ("tests", "allowed"),
    [
        (['like "/data/hr/*"', 'like "tmp/*"'], ["/data/public"]),
        (['like "/data/hr/*"', '== "tmp/x"'], ["/data/public"]),
        (['like "/data/hr/*"', 'like "*/tmp/*"', 'like "-*"'], ["/data/public"]),
        (['like "/etc/hr/*"', 'like "hr/*"', 'like "/data/tmp/*"'], ["/data/public"]),
        (
            ['like "/data/hr/*"', 'like "hr/*" && principal.subject == "intern"', 'like "tmp/*"'],
            ["/data/public"],
        ),
        (['like "hr/*"', 'like "tmp/*"'], ["public"]),
        (
            ['like "hr/*"', 'like "*/hr/*" && principal.subject == "intern"', 'like "*/tmp/*"'],
            ["/data/public", "public"],
        ),
    ],
)
async def test_no_denied_path_is_reached_by_its_other_anchor(modern_site, tests, allowed):
    walls = "".join(forbid("read", f"context.input.path {one}") for one in tests)
    user = await caller(modern_site, PERMIT_ALL + walls)
    paths = [root + name for name in ("hr/pay", "tmp/x", "public") for root in ("/data/", "")]
    assert [path for path in paths if (await user.call("read", {"path": path})).ok] == allowed


async def test_a_text_that_is_compared_with_an_address_keeps_its_case_for_like(modern_site):
    server = FastMCP("test")

    @server.tool
    def send(to: str, note: str) -> str:
        return "sent"

    policies = permit("send", "principal.subject == context.input.to")
    policies += forbid("send", 'principal.subject like "*@contractor.example"')
    policies += forbid("send", "context.input.note == context.input.to")
    policies += forbid("send", '!(context.input.note like "PUBLIC*")')
    await modern_site.start(server, policies, tools={"send": {"arguments": {"to": "email"}}})
    user = modern_site.user(to := "Alice@corp.example")
    for note, is_sent in (("PUBLIC x", True), ("public x", False)):
        assert (await user.call("send", {"to": to, "note": note})).ok == is_sent


@pytest.mark.parametrize(("denied", "other"), [("/data/hr/*", ".env"), ("tmp/*", "/data/hr/*")])
def test_an_invariant_with_the_other_anchor_is_not_proved_by_that(tmp_path, command, denied, other):
    server = "from fastmcp import FastMCP\nmcp = FastMCP()\n@mcp.tool\ndef read(path: str): ..."
    (tmp_path / "server.py").write_text(server)
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    config |= {"server": "server.py:mcp", "tools": {"read": {"arguments": {"path": "path"}}}}
    wall = forbid("read", f'context.input.path like "{denied}"')
    never = forbid("read", f'context.input.path like "{other}" || context.input.path like "*.pem"')
    cases = json.dumps({"invariants": [{"name": "no keys", "never": never}]})
    files = {"all.cedar": PERMIT_ALL + wall, "all.test.yaml": cases}
    assert "broken by read" in command("test", write_project(tmp_path, config, files)).out
