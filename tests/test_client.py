import asyncio
import json
import re
import tomllib

import httpx
import httpx2
import pytest
from fastmcp.server.dependencies import get_access_token
from mcp import MCPError

from relayauth import RelayAuthError, current_caller
from relayauth.client import RelayedToken, connect, refusal
from relayauth.config.fields import safe_url
from tests.harness import LEGACY, ROOT
from tests.servers import counting_server


def mode(site):
    return "legacy" if site.era == LEGACY else "auto"


@pytest.fixture
async def server(site):
    server, _ = counting_server()

    @server.tool
    async def who() -> list[str]:
        await asyncio.sleep(0.001)
        return [current_caller().subject, get_access_token().token]

    await site.start(server, tools={"act": {"scopes": ["read", "write"]}})


async def test_many_users_at_once_are_never_mixed(site, server):
    async def session(subject):
        async with connect(site.url, token := site.token(subject), mode=mode(site)) as client:
            results = await asyncio.gather(*(client.call_tool("who") for _ in range(3)))
        return all(result.data == [subject, token] for result in results)

    assert all(await asyncio.gather(*(session(f"user-{n}") for n in range(8))))


async def test_a_callable_supplies_the_current_token(site, server):
    tokens = [site.token()]

    async def current():
        return tokens[-1]

    async with connect(site.url, current, mode=mode(site)) as client:
        tokens.append(site.token())
        assert (await client.call_tool("who")).data[1] == tokens[1]


async def test_a_challenge_goes_to_the_callback_once_and_the_call_is_retried(site, server):
    asked = []

    async def step_up(scopes):
        asked.append(scopes)
        return site.token(scopes=scopes, expires_in=100)

    async with connect(
        site.url, site.token(scopes="read"), step_up=step_up, mode=mode(site)
    ) as client:
        results = await asyncio.gather(*(client.call_tool("act") for _ in range(3)))
        assert [result.data for result in results] == ["done"] * 3
        assert asked == [["read", "write"]]
        site.clock.advance(101)
        assert (await client.call_tool("who")).data[0] == "user-1"


@pytest.mark.parametrize("gives", ["nothing", "too little"])
async def test_a_step_up_that_does_not_help_ends_in_the_servers_own_words(site, server, gives):
    asked = []

    def step_up(scopes):
        asked.append(scopes)
        return None if gives == "nothing" else site.token()

    async with connect(site.url, site.token(), step_up=step_up, mode=mode(site)) as client:
        with pytest.raises(MCPError, match="Insufficient scope; this needs: read write") as caught:
            await client.call_tool("act")
    assert (caught.value.error.code, caught.value.error.data["scope"], len(asked)) == (
        403,
        "read write",
        1,
    )


async def test_a_refused_token_says_why(site, server):
    with pytest.raises(MCPError, match="the token expired"):
        async with connect(site.url, site.token(expires_in=-5), mode=mode(site)):
            pass


async def test_the_tenant_is_named_for_an_opaque_token(site):
    tenants = {
        name: {
            "issuer": name,
            "verify": "introspection",
            "introspection_endpoint": f"{site.provider.issuer}/introspect",
        }
        for name in "ab"
    }
    await site.start(counting_server()[0], tenants=tenants)
    async with connect(
        site.url, site.token(opaque=True, iss="b"), tenant="b", mode=mode(site)
    ) as client:
        await client.call_tool("act")
    assert site.audit("call")[0]["tenant"] == "b"


def test_a_token_is_not_sent_over_plain_http():
    with pytest.raises(RelayAuthError, match="plain http"):
        connect("http://mcp.example.com/mcp", "token")


@pytest.mark.parametrize(
    "url",
    [
        "https://mcp.example.com/mcp?team=blue",
        "http://localhost:8000/mcp",
        "http://127.0.0.2/mcp",
        "http://[::1]:8000/mcp",
        "http://localhost.example.com/mcp",
        "http://192.0.2.1/mcp",
        "http://127.0.0.1@example.com/mcp",
        "https://@example.com/mcp",
        "https://example.com:0/mcp",
        "https://example.com:port/mcp",
        "https://[::1/mcp",
        "https://example.com/mcp#part",
        "https://example.com/m cp",
        "https://example.com\\mcp",
        'https://example.com/"',
        "https://exämple.com/mcp",
        "https:///mcp",
        "ftp://example.com/mcp",
        "server.py",
    ],
)
def test_the_helper_takes_the_urls_that_the_config_takes(url):
    try:
        safe_url(url)
    except ValueError as error:
        with pytest.raises(RelayAuthError) as caught:
            connect(url, "token")
        assert str(caught.value).endswith(str(error))
    else:
        assert connect(url, "token").transport.url == url


@pytest.mark.parametrize("library", [httpx, httpx2], ids=["httpx", "httpx2"])
async def test_either_http_library_steps_up_and_keeps_the_reason(modern_site, library):
    site, offers = modern_site, ["read", "write"]
    await site.start(counting_server()[0], tools={"act": {"scopes": ["write"]}})
    auth = RelayedToken(site.token(), step_up=lambda _: site.token(scopes=offers.pop(0)))
    async with library.AsyncClient(auth=auth, trust_env=False) as http:
        wire = site.wire(None)
        wire.http = http
        with pytest.raises(library.HTTPStatusError) as caught:
            async with wire.stream("tools/call", {"name": "act"}) as response:
                response.raise_for_status()
        assert refusal(caught.value) == "Insufficient scope; this needs: write"
        assert (await wire.call("act")).ok


def test_a_refusal_is_found_in_groups_and_causes():
    wrapped = RuntimeError("failed to connect")
    wrapped.__cause__ = ExceptionGroup("", [OSError(), MCPError(401, "the token expired")])
    assert refusal(wrapped) == "the token expired"


def test_other_errors_are_no_refusal():
    def failed(**body):
        return httpx.HTTPStatusError("", request=None, response=httpx.Response(401, **body))

    circular, later = ValueError("secret"), ValueError("secret")
    circular.__cause__, later.__context__ = circular, MCPError(403, "dealt with")
    errors = [
        circular,
        later,
        MCPError(-32603, "secret"),
        failed(json={"error": {"code": 401, "message": "the model's key is wrong"}}),
        failed(json=[]),
        failed(text="<html>"),
        failed(content=iter([b"never read"])),
    ]
    assert [refusal(error) for error in errors] == [None] * len(errors)


def test_both_distributions_have_one_version():
    whole, helper = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "relayauth/client")
    )
    assert all(whole[key] == helper[key] for key in ("version", "requires-python"))


@pytest.mark.parametrize(
    ("token", "cause"), [("Bearer x", "omit"), ("x\n", "line breaks"), (b"x", "not bytes")]
)
def test_a_mistyped_token_is_refused_before_anything_is_sent(token, cause):
    with pytest.raises(RelayAuthError, match=cause):
        connect("https://mcp.example.com/mcp", token)


@pytest.mark.parametrize("answer", [True, False, None])
async def test_only_a_handler_that_says_yes_confirms(site, answer):
    server, ran = counting_server()
    await site.start(server, tools={"act": {"confirm": True}})

    async def ask(*_question):
        return answer

    async with connect(site.url, site.token(), elicitation_handler=ask, mode=mode(site)) as client:
        await client.call_tool("act", raise_on_error=False)
    assert ran == (["act"] if answer else [])


def test_the_manual_names_each_recipe_and_the_versions_that_are_tested():
    page = (ROOT / "docs/cookbook/runtimes.md").read_text()
    linked = re.findall(r"`examples/runtimes/(\S+)`", page)
    assert sorted(linked) == sorted(one.name for one in (ROOT / "examples/runtimes").glob("with_*"))
    folder, sdk = ROOT / "tests/runtimes/requirements", "@modelcontextprotocol/client"
    pins = {pin for file in folder.glob("*.txt") for pin in file.read_text().split()}
    pins.add(f"{sdk}@{json.loads((folder / 'package.json').read_text())['dependencies'][sdk]}")
    assert set(re.findall(r"`(\S+(?:==|@)[\d.]+)`", page)) == pins
