"""Reload and shadow."""

import asyncio
import json
import subprocess
import sys

import pytest
from fastmcp import Context

from tests.harness import LEGACY, PERMIT_ALL, RESOURCE, eventually, write_project
from tests.servers import (
    DEVELOPER,
    HAS_LISTEN,
    MAPPING,
    MODEL,
    ROW_POLICIES,
    ROWS,
    counting_server,
    forbid,
    permit,
)


async def test_changed_policies_take_effect_with_no_dropped_request(site):
    server, _ = counting_server("act", "other")
    await site.start(server, permit("act"))
    user, replies = site.user(), []

    async def other_is_allowed():
        replies.append(await user.call("act"))
        return (await user.call("other")).ok

    assert not await other_is_allowed()
    (site.folder / "cedar" / "more.cedar").write_text(permit("other"))
    await eventually(other_is_allowed)
    assert all(reply.ok for reply in replies)
    assert len({line["policy_version"] for line in site.audit("call")}) == 2
    assert site.provider.requests["/jwks"] == 1


async def test_a_volume_swapped_by_symbolic_link_is_taken_up(modern_site):
    site, volume = modern_site, modern_site.folder / "volume"
    for name, text in [("..v1", permit("act")), ("..v2", permit("other"))]:
        (volume / name).mkdir(parents=True)
        (volume / name / "all.cedar").write_text(text)
    (volume / "..data").symlink_to("..v1")
    (volume / "all.cedar").symlink_to("..data/all.cedar")
    (site.folder / "cedar").symlink_to("volume")
    await site.start(counting_server("act", "other")[0], {})
    assert await site.user().tools() == ["act"]
    (volume / "..new").symlink_to("..v2")
    (volume / "..new").replace(volume / "..data")
    await eventually(lambda: site.audit("reload"))
    assert await site.user().tools() == ["other"]


async def test_forbids_do_not_lapse_when_their_linked_folder_goes(modern_site, caplog):
    site = await modern_site.start(counting_server()[0], permit("act"))
    (shared := site.folder / "shared").mkdir()
    (shared / "wall.cedar").write_text("forbid (principal, action, resource);")
    (site.folder / "cedar" / "shared").symlink_to(shared)
    assert await site.installed.lifecycle.reload()
    shared.rename(site.folder / "moved")
    assert not await site.installed.lifecycle.reload()
    assert "this link leads nowhere" in caplog.text
    assert await site.user().tools() == []


async def test_a_broken_edit_keeps_the_last_good_version(modern_site, caplog):
    site = await modern_site.start(counting_server()[0], permit("act"))
    good_config = site.config.read_text()
    (site.folder / "cedar" / "policies.cedar").write_text("\n" + permit("atc"))
    assert not await site.installed.lifecycle.reload()
    assert 'policies.cedar:2: there is no action "atc"; did you mean "act"?' in caplog.text
    (site.folder / "cedar" / "policies.cedar").write_text("")
    site.config.write_text(good_config.replace("audit.jsonl", "other.jsonl"))
    assert not await site.installed.lifecycle.reload()
    assert "a change of audit needs a restart" in site.audit("reload")[-1]["detail"]
    assert (await site.user().call("act")).ok


async def test_changed_tenant_files_reach_cached_tokens(site):
    folder = site.folder / "tenants"
    folder.mkdir()
    (folder / "acme.yaml").write_text(f"issuer: {site.provider.issuer}")
    await site.start(
        counting_server()[0], permit("act", 'principal in Role::"admin"'), tenants="tenants"
    )
    acme, globex = site.user(roles="admin"), site.user(iss="globex", roles="admin")
    assert [(await user.call("act")).status for user in (acme, globex)] == [200, 401]
    (folder / "globex.yaml").write_text(f"issuer: globex\njwks_uri: {site.provider.issuer}/jwks")
    (folder / "acme.yaml").write_text(f"issuer: {site.provider.issuer}\nclaims: {{roles: other}}")
    assert await site.installed.lifecycle.reload()
    assert [(await user.call("act")).ok for user in (acme, globex)] == [False, True]
    (folder / "globex.yaml").unlink()
    assert await site.installed.lifecycle.reload()
    assert (await globex.call("act")).status == 401


async def test_a_request_sees_one_version_throughout(site):
    server, _ = counting_server()

    @server.tool
    async def rows(ctx: Context):
        (site.folder / "cedar" / "policies.cedar").write_text("")
        assert await site.installed.lifecycle.reload()
        await ctx.fastmcp.call_tool("act")
        return ROWS

    await site.start(server, PERMIT_ALL, tools={"rows": {"rows": "Rule"}}, **MODEL)
    assert (await site.user().call("rows")).data == ROWS
    assert await site.user().tools() == []


async def test_clients_are_told_that_their_list_changed(site):
    if site.era != LEGACY and not HAS_LISTEN:
        pytest.skip("this FastMCP has no subscriptions/listen")
    await site.start(counting_server()[0])
    user = site.user()
    await user.tools()
    stream = user.stream("subscriptions/listen", {"notifications": {"toolsListChanged": True}})
    if site.era == LEGACY:
        stream = site.http.stream("GET", site.url, headers=user.wire_headers())

    async def told(response):
        async for line in response.aiter_lines():
            if "notifications/tools/list_changed" in line:
                return True
        return False

    async with stream as response:
        (site.folder / "cedar" / "policies.cedar").write_text("")
        assert await asyncio.wait_for(told(response), 30)


async def test_the_shadow_is_audited_where_it_disagrees_and_changes_nothing(site):
    server, _ = counting_server("act", "new")
    server.tool(lambda: ROWS, name="rows")
    (site.folder / "next").mkdir()
    (site.folder / "next" / "all.cedar").write_text(
        PERMIT_ALL + '@id("no-ssh")' + forbid("act", "context.input.port == 22")
    )
    policies = ROW_POLICIES + permit("act") + permit("rows")
    await site.start(
        server, policies, shadow="next", tenant=MAPPING, tools={"rows": {"rows": "Rule"}}, **MODEL
    )
    user = site.user(**DEVELOPER)
    assert (await user.call("act")).ok
    assert site.audit("shadow") == []
    assert (await user.call("act", {"port": "22"})).ok
    assert await user.tools() == ["act", "rows"]
    assert not (await user.call("new")).ok
    assert len((await user.call("rows")).data) == 2
    call, listing, hidden, rows = site.audit("shadow")
    assert (call["live"], call["shadow"], call["shadow_policies"], call["input"]) == (
        "allow",
        "deny",
        ["no-ssh"],
        {"port": 22},
    )
    assert (listing["would_show"], hidden["tool"]) == (["new"], "new")
    assert (rows["live"]["rows_kept"], rows["shadow"]["rows_kept"]) == (2, 3)


async def test_a_shadow_below_the_policy_folder_is_never_live(modern_site):
    policies = {"live.cedar": permit("act"), "next/all.cedar": PERMIT_ALL}
    await modern_site.start(counting_server("act", "new")[0], policies, shadow="cedar/next")
    assert await modern_site.user().tools() == ["act"]
    assert modern_site.audit("shadow")[0]["would_show"] == ["new"]


async def test_a_broken_shadow_is_reported_and_stops_nothing(modern_site, caplog):
    site = await modern_site.start(counting_server()[0], shadow="missing")
    assert (await site.user().call("act")).ok
    assert "the shadow policies are not evaluated" in caplog.text


@pytest.mark.slow
def test_a_bad_policy_stops_a_plain_script_with_no_traceback(tmp_path):
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://a.example"}},
        "tools": {"atc": {}},
    }
    write_project(tmp_path, json.dumps(config), permit("act", "context.input.prot == 1"))
    script = """
from fastmcp import FastMCP
from relayauth import RelayAuth
mcp = FastMCP("test")
RelayAuth.from_file("relayauth.yaml").protect(mcp)
@mcp.tool
def act(port: int): ...
mcp.run("http", show_banner=False, port=0)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 2
    assert done.stderr.splitlines() == [
        'cedar/policies.cedar:1: attribute `input.prot` in context for Action::"act" not found; did you mean "port"?',
        'relayauth.yaml:1: the server has no tool "atc"; did you mean "act"?',
    ]


@pytest.mark.slow
async def test_mending_a_folder_that_a_broken_edit_brought_in_causes_a_reload(modern_site):
    site = await modern_site.start(counting_server()[0])
    (site.folder / "tenants").mkdir()
    (site.folder / "tenants" / "globex.yaml").write_text("isuer: x")
    site.config.write_text(json.dumps(json.loads(site.config.read_text()) | {"tenants": "tenants"}))
    await eventually(lambda: len(site.audit("reload")) == 2)  # again, now that it watches the file
    (site.folder / "tenants" / "globex.yaml").write_text(f"issuer: {site.provider.issuer}")
    await eventually(lambda: site.audit("reload")[-1]["outcome"] == "loaded")
    assert (await site.user().call("act")).ok
    assert site.audit("call")[-1]["tenant"] == "globex"
