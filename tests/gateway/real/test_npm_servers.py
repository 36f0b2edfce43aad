"""The gateway before two published servers, unchanged."""

import json

import pytest

from tests.gateway.peers import permit, start_gateway
from tests.harness import LEGACY, MODERN, need_node_package

pytestmark = pytest.mark.slow


async def test_the_filesystem_server_is_held_inside_the_tokens_resource(modern_site):
    script = need_node_package("@modelcontextprotocol/server-filesystem") / "dist" / "index.js"
    site, root = modern_site, modern_site.folder / "files"
    for name in ("mine", "theirs"):
        (root / name).mkdir(parents=True)
        (root / name / "a.txt").write_text(f"{name} text")
    (root / "mine" / "link").symlink_to(root / "theirs")
    tools = {
        "fs_read_text_file": {"bind": {"argument": "path"}},
        "fs_read_multiple_files": {"bind": {"argument": "paths"}},
        "fs_write_file": {"bind": {"argument": "path"}, "scopes": ["files:write"]},
    }
    upstreams = {"fs": {"command": ["node", str(script), str(root)]}}
    await start_gateway(site, permit(*tools), upstreams=upstreams, tools=tools)
    mine = f"{root}/mine"
    for site.era in (MODERN, LEGACY):
        user = site.user(resource=mine)
        assert await user.tools() == sorted(tools)
        assert (await user.call("fs_read_text_file", {"path": f"{mine}/a.txt"})).text == "mine text"
        for path in (f"{root}/theirs", f"{mine}/../theirs", f"{mine}/link", "theirs"):
            one = await user.call("fs_read_text_file", {"path": f"{path}/a.txt"})
            paths = [f"{mine}/a.txt", f"{path}/a.txt"]
            many = await user.call("fs_read_multiple_files", {"paths": paths})
            assert (one.ok, many.ok) == (False, False)
            assert "theirs text" not in one.raw + many.raw
        writing = {"path": f"{mine}/new.txt", "content": site.era}
        assert (await user.call("fs_write_file", writing)).challenge == ["files:write"]
        assert (
            await site.user(resource=mine, scopes="files:write").call("fs_write_file", writing)
        ).ok
        assert (root / "mine" / "new.txt").read_text() == site.era
        assert (await user.call("fs_move_file", {})).text == "Unknown tool: 'fs_move_file'"


async def test_policies_on_declared_paths_hold_before_the_filesystem_server(modern_site):
    script = need_node_package("@modelcontextprotocol/server-filesystem") / "dist" / "index.js"
    root = modern_site.folder / "data"
    for name in ("public/a.txt", "public/.env", "hr/pay.txt"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"the text of {name}")
    is_allowed = f'context.input.path like "{root}/public/*" && !(context.input.path like "*.env")'
    await start_gateway(
        modern_site,
        permit("fs_read_text_file", when=is_allowed),
        upstreams={"fs": {"command": ["node", str(script), str(root)]}},
        tools={"fs_read_text_file": {"arguments": {"path": "path"}}},
    )

    async def read(path):
        return (await modern_site.user().call("fs_read_text_file", {"path": f"{root}/{path}"})).text

    assert await read("public/./a.txt") == "the text of public/a.txt"
    for path in ("public/../hr/pay.txt", "public/.env/", "public/.env/.", "public//.env"):
        assert "the text of" not in await read(path)


async def test_the_everything_server_is_judged_and_relayed(site, everything):
    policies = permit(
        "demo_echo", "demo_trigger-long-running-operation", "prompt:demo_simple-prompt"
    )
    policies += permit("demo_get-sum", when='context.input.a.lessThan(decimal("100.0"))')
    policies += permit("resource:demo_Dynamic Text Resource")
    await start_gateway(site, policies, upstreams=everything)
    user = site.user()
    assert await user.tools() == [
        "demo_echo",
        "demo_get-sum",
        "demo_trigger-long-running-operation",
    ]
    assert (await user.call("demo_echo", {"message": "hi"})).text == "Echo: hi"
    assert "5" in (await user.call("demo_get-sum", {"a": 2, "b": 3})).text
    assert "Insufficient permissions" in (await user.call("demo_get-sum", {"a": 200, "b": 3})).text
    assert (await user.call("demo_get-env")).text == "Unknown tool: 'demo_get-env'"
    steps = {"duration": 0.02, "steps": 2}
    reply = await user.call(
        "demo_trigger-long-running-operation", steps, _meta={"progressToken": 7}
    )
    assert [one["params"]["progress"] for one in reply.messages[:-1]] == [1, 2]
    assert (await user.request("prompts/get", {"name": "demo_simple-prompt"})).result["messages"]
    read = await user.request("resources/read", {"uri": "demo://resource/dynamic/text/3"})
    assert "Resource 3" in read.result["contents"][0]["text"]


async def test_a_resource_update_reaches_a_legacy_subscriber(modern_site, everything):
    site, uri = modern_site, "demo://resource/dynamic/text/1"
    policies = permit("demo_toggle-subscriber-updates", "resource:demo_Dynamic Text Resource")
    await start_gateway(site, policies, upstreams=everything)
    user = site.wire(site.token(), era=LEGACY)
    hidden = await user.request("resources/subscribe", {"uri": "demo://resource/dynamic/blob/1"})
    assert "not found" in hidden.text
    assert (await user.request("resources/subscribe", {"uri": uri})).result == {}
    async with site.http.stream("GET", site.url, headers=user.wire_headers()) as stream:
        assert (await user.call("demo_toggle-subscriber-updates")).ok
        async for line in stream.aiter_lines():
            if "resources/updated" in line:
                break
    assert json.loads(line.removeprefix("data: "))["params"] == {"uri": uri}
    assert (await user.request("resources/unsubscribe", {"uri": uri})).result == {}
