"""The committed lists, which let the review commands work with no upstream in reach."""

import asyncio
import json

import pytest

from tests.gateway.peers import answering, permit, start_gateway, wiki
from tests.harness import RESOURCE, write_project

POLICY = permit("wiki_delete", when='context.input.page != "home"') + permit("wiki_search")


@pytest.fixture
def run(command):
    return lambda *arguments, **options: asyncio.to_thread(command, *arguments, **options)


def project(folder, upstreams, policies=POLICY, **tenant):
    tenants = {"acme": {"issuer": "https://sso.acme.example", **tenant}}
    return write_project(
        folder, {"resource": RESOURCE, "tenants": tenants, "upstreams": upstreams}, policies
    )


def change_delete(server):
    server.local_provider.remove_tool("delete")
    server.tool(lambda title: "deleted", name="delete")


async def test_the_offline_commands_read_the_snapshot_and_contact_nobody(
    tmp_path, peers, run, caplog
):
    upstream = await peers(wiki())
    config = project(tmp_path, {"wiki": {"url": upstream.url}})
    assert "wiki_search" not in (await run("schema", config)).out
    assert "write it with `relayauth snapshot`" in caplog.text
    assert upstream.seen == []
    written = await run("snapshot", config)
    assert written.code == 0
    assert written.out.endswith("wiki.json: written\n  + tool delete\n  + tool search\n")
    upstream.seen.clear()
    schema = (await run("schema", config)).out
    assert 'action "wiki_search"' in schema
    assert "tag:safe" not in schema
    assert (await run("check", config)).code == 0
    project(tmp_path, {"wiki": {"url": upstream.url}}, POLICY.replace("page", "paeg"))
    assert 'did you mean "page"' in (await run("check", config)).out
    assert upstream.seen == []


async def test_check_finds_drift_and_a_failure_spares_the_other_upstreams(tmp_path, peers, run):
    upstream, other = await peers(server := wiki()), await peers(wiki())
    config = project(tmp_path, {"wiki": {"url": upstream.url}, "docs": {"url": other.url}})
    other.status = 503
    failed = await run("snapshot", config)
    assert failed.code == 1
    assert 'The upstream "docs" is unavailable: it answered HTTP 503' in failed.out
    assert [path.name for path in (tmp_path / "upstreams").iterdir()] == ["wiki.json"]
    other.status = None
    assert (await run("snapshot", config)).code == 0
    assert (await run("snapshot", config, "--check")).code == 0
    before = (tmp_path / "upstreams" / "wiki.json").read_text()
    change_delete(server)
    drifted = await run("snapshot", config, "--check", "--json")
    assert (drifted.code, json.loads(drifted.out)[0]["changed"]) == (1, ["tool delete"])
    assert (tmp_path / "upstreams" / "wiki.json").read_text() == before


async def test_with_a_snapshot_a_misfit_or_an_outage_does_not_stop_the_start(site, peers, run):
    upstream, down = await peers(server := wiki()), await peers(wiki())
    upstreams = {"wiki": {"url": upstream.url}, "docs": {"url": down.url}}
    assert (await run("snapshot", project(site.folder, upstreams))).code == 0
    change_delete(server)
    await down.stop()
    await start_gateway(site, POLICY + permit("docs_search"), upstreams=upstreams)
    user = site.user()
    assert (await user.call("wiki_search", {"text": "a"})).ok
    assert not (await user.call("wiki_delete", {"title": "home"})).ok
    assert "docs_search" in await user.tools()
    assert (
        await user.call("docs_search", {"text": "a"})
    ).text == 'The upstream "docs" is unavailable'
    for name in ("docs_delete", "docs_absent"):
        assert (await user.call(name)).text == f"Unknown tool: '{name}'"


async def test_a_token_on_standard_input_is_exchanged(tmp_path, peers, run, identity_provider):
    async def issue(request):
        return {"access_token": "issued"}

    upstream, issuer = await peers(wiki()), await peers(answering(issue))
    upstreams = {"wiki": {"url": upstream.url, "credentials": {"grant": "token_exchange"}}}
    tenant = {
        "issuer": identity_provider.issuer,
        "token_endpoint": issuer.url,
        "client_id": "gateway",
    }
    config = project(tmp_path, upstreams, **tenant)
    assert "no token on standard input" in (await run("snapshot", config)).err
    token = identity_provider.token("user-1", audience=RESOURCE)
    assert (await run("snapshot", config, stdin=token)).code == 0
    assert {one.headers["authorization"] for one in upstream.seen} == {"Bearer issued"}


@pytest.mark.parametrize(
    ("text", "words"),
    [("{\n<<<", "wiki.json:2: not a snapshot"), ('{"tools": [{}]}', "tools.0.name")],
)
def test_a_broken_snapshot_is_named(tmp_path, command, text, words):
    config = project(tmp_path, {"wiki": {"url": "https://wiki.example.com/mcp"}})
    (tmp_path / "upstreams").mkdir()
    (tmp_path / "upstreams" / "wiki.json").write_text(text)
    outcome = command("schema", config)
    assert outcome.code == 2
    assert words in outcome.err
