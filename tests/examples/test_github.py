"""The GitHub example, on a stand-in."""

import asyncio
import shutil

from fastmcp import FastMCP

from relayauth.config.document import read_document
from tests.gateway.conftest import modern_site as modern_site
from tests.gateway.conftest import peers as peers
from tests.gateway.peers import start_gateway
from tests.harness import ROOT

YES, NO = {"action": "accept", "content": {}}, {"action": "decline"}


def stand_in():
    server = FastMCP("github")
    for name in (
        "get_file_contents",
        "list_issues",
        "issue_read",
        "pull_request_read",
        "create_branch",
        "delete_file",
    ):
        server.tool(lambda owner, repo: "done", name=name)
    server.tool(lambda: "done", name="get_me")
    return server


async def test_callers_read_their_own_repositories_and_write_after_confirming(
    site, peers, command, monkeypatch
):
    upstream, example = await peers(stand_in()), ROOT / "examples" / "github"
    monkeypatch.setenv("GITHUB_MCP_URL", upstream.url)
    monkeypatch.setenv("GITHUB_TOKEN", "ours")
    monkeypatch.setenv("ACME_ISSUER", site.provider.issuer)
    shutil.copytree(example, site.folder, dirs_exist_ok=True)
    config = site.folder / "relayauth.yaml"
    assert (await asyncio.to_thread(command, "snapshot", config)).code == 0
    assert "0 errors, 2 warnings" in (await asyncio.to_thread(command, "check", config)).out
    await start_gateway(site, {}, **read_document(config).data | {"resource": "{origin}/mcp"})

    async def works(name, repo, answer=None):
        user = site.user(
            repositories={"acme/web": ["read", "write"], "acme/api": ["read"]}, answer=answer
        )
        return (await user.call(f"github_{name}", {"owner": "acme", "repo": repo})).ok

    assert [
        await works("list_issues", one) for one in ("web", "api", "secret", "web/../secret")
    ] == [True, True, False, False]
    assert [await works("create_branch", "web", one) for one in (YES, NO, None)] == [
        True,
        False,
        False,
    ]
    assert [await works("create_branch", "api", YES), await works("delete_file", "web", YES)] == [
        False,
        False,
    ]
    reader = site.user(repositories={"acme/api": ["read"]})
    assert await reader.tools() == [
        f"github_{one}"
        for one in ("get_file_contents", "issue_read", "list_issues", "pull_request_read")
    ]
    assert {one.headers["authorization"] for one in upstream.seen} == {"Bearer ours"}
