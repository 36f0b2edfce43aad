"""Five published servers give the official Python and TypeScript clients the same answers through
the gateway as they give directly."""

import asyncio
import json
import subprocess

import httpx2
import mcp_types as types
import pytest
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

from tests.gateway.peers import start_gateway
from tests.harness import LEGACY, MODERN, NODE, ROOT, missing, need_node_package, need_program

pytestmark = pytest.mark.slow


def python_program(name):
    path = ROOT / ".venv" / "upstreams" / "bin" / name
    return str(path) if path.exists() else missing(f"{name} is missing: make .venv/upstreams/ready")


def filesystem(folder):
    script = need_node_package("@modelcontextprotocol/server-filesystem") / "dist" / "index.js"
    (folder / "a.txt").write_text("Zoë 😀\n")
    (folder / "a.png").write_bytes(b"\x89PNG" + bytes(range(256)))
    calls = [
        ("read_text_file", {"path": f"{folder}/a.txt"}),
        ("read_media_file", {"path": f"{folder}/a.png"}),
        ("directory_tree", {"path": str(folder)}),
        ("read_text_file", {"path": f"{folder}/absent"}),
    ]
    return ["node", str(script), str(folder)], calls


def git(folder):
    (folder / "a.txt").write_text("one\n")
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "First"]):
        subprocess.run([need_program("git"), *step], cwd=folder, check=True, capture_output=True)
    (folder / "a.txt").write_text("two\n")
    at = {"repo_path": str(folder)}
    calls = [("git_status", at), ("git_diff_unstaged", at), ("git_show", at | {"revision": "no"})]
    return [python_program("mcp-server-git")], calls


def duckdb(_folder):
    command = [python_program("mcp-server-motherduck"), "--db-path", ":memory:", "--read-write"]
    queries = ("SELECT range AS n, 'é' AS text FROM range(3)", "SELECT * FROM absent")
    return command, [("list_tables", {}), *(("execute_query", {"sql": sql}) for sql in queries)]


def eslint(folder):
    script = need_node_package("@eslint/mcp") / "src" / "mcp-cli.js"
    (folder / "eslint.config.mjs").write_text('export default [{rules: {"no-var": "error"}}];')
    (folder / "a.js").write_text("var a = 1;\n")
    return ["node", str(script)], [("lint-files", {"filePaths": [f"{folder}/a.js"]})]


async def with_python(server, era, calls):
    async def elicit(_context, _params):
        return types.ElicitResult(action="accept", content={"name": "Blue"})

    async def sample(_context, _params):
        said = types.TextContent(text="Sampled")
        return types.CreateMessageResult(role="assistant", model="none", content=said)

    mode = "legacy" if era == LEGACY else "auto"
    async with Client(
        server, mode=mode, elicitation_callback=elicit, sampling_callback=sample
    ) as client:
        tools = [tool.name for tool in (await client.list_tools()).tools]
        results = [await client.call_tool(name, arguments) for name, arguments in calls]
    dumped = [
        result.model_dump(by_alias=True, exclude_none=True, mode="json") for result in results
    ]
    return essence(tools, dumped)


async def with_typescript(url, era, token, calls):
    need_node_package("@modelcontextprotocol/client")
    process = await asyncio.create_subprocess_exec(
        "node", NODE / "calls.mjs", url, era, token, json.dumps(calls), stdout=subprocess.PIPE
    )
    try:
        printed, _ = await asyncio.wait_for(process.communicate(), 120)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return essence(**json.loads(printed))


def essence(tools, results):
    return sorted(tools), [
        (result["content"], result.get("structuredContent"), result.get("isError", False))
        for result in results
    ]


async def through_the_gateway(site, calls):
    """With each client, in each era."""
    headers = {"Authorization": f"Bearer {site.token()}"}
    for era in (MODERN, LEGACY):
        async with httpx2.AsyncClient(headers=headers, timeout=120, trust_env=False) as http:
            yield await with_python(streamable_http_client(site.url, http_client=http), era, calls)
        yield await with_typescript(site.url, era, site.token(), calls)


@pytest.mark.parametrize("prepare", [filesystem, git, duckdb, eslint])
async def test_a_process_answers_as_it_does_directly(modern_site, prepare):
    (folder := modern_site.folder / "data").mkdir()
    (program, *arguments), calls = prepare(folder)
    process = StdioServerParameters(command=program, args=arguments, cwd=modern_site.folder)
    direct = await with_python(process, MODERN, calls)
    assert not direct[1][0][2], direct
    upstream = {"command": [program, *arguments], "prefix": False, "timeout": 120}
    await start_gateway(modern_site, upstreams={"up": upstream})
    assert [answers async for answers in through_the_gateway(modern_site, calls)] == [direct] * 4


async def test_so_does_the_everything_server_which_asks_questions(modern_site, everything):
    calls = [
        ("get-tiny-image", {}),
        ("get-annotated-message", {"messageType": "error", "includeImage": True}),
        ("get-structured-content", {"location": "Chicago"}),
        ("get-resource-links", {"count": 2}),
        ("trigger-elicitation-request", {}),
        ("trigger-sampling-request", {"prompt": "Hello"}),
    ]
    direct = await with_python(everything["demo"]["url"], LEGACY, calls)
    assert ("Blue" in str(direct), "Sampled" in str(direct)) == (True, True)
    await start_gateway(modern_site, upstreams={"up": everything["demo"] | {"prefix": False}})
    async for tools, results in through_the_gateway(modern_site, calls):
        assert (tools, results) == direct


async def test_its_task_crosses_to_a_client_of_either_era(site, everything):
    await start_gateway(site, upstreams=everything)
    user, name, arguments = site.user(), "demo_simulate-research-query", {"topic": "otters"}
    if site.era == MODERN:
        assert "otters" in (await user.call(name, arguments)).text
        return
    named = {"taskId": (await user.call(name, arguments, task={})).result["task"]["taskId"]}
    assert not (await site.user("user-2").request("tasks/get", named)).ok
    assert [task["taskId"] for task in (await user.request("tasks/list")).result["tasks"]] == [
        *named.values()
    ]
    assert "otters" in (await user.request("tasks/result", named)).text
    assert (await user.request("tasks/get", named)).result["status"] == "completed"
