"""Two components that look alike are each judged as itself, and one is never taken for two."""

import httpx2
import pytest
from fastmcp import Context, FastMCP
from fastmcp.resources import Resource
from fastmcp.server import create_proxy
from fastmcp.server.providers import FileSystemProvider, Provider
from fastmcp.server.providers.openapi import OpenAPIProvider
from pydantic import BaseModel, ConfigDict, Field

from relayauth.cache import LOOKUPS
from relayauth.policy.cedar import validation
from tests.harness import PERMIT_ALL
from tests.servers import forbid

GUARDED = {"entities": {"Case": {"guarded": ["email"]}}, "tools": {"cases": {"rows": "Case"}}}
NO_FIELDS = PERMIT_ALL + forbid("field:view", "true")


def with_a_contact():
    class Case(BaseModel):
        id: int
        contact: str

    def cases() -> Case:
        return Case(id=1, contact="support")

    return cases


def with_an_email():
    """Its schemas are those of the other."""

    class Case(BaseModel):
        model_config = ConfigDict(serialize_by_alias=True)
        id: int
        email: str = Field(alias="contact")

    def cases() -> Case:
        return {"id": 1, "contact": "a@example.com"}

    return cases


def mounting(*children):
    server = FastMCP("test")
    for child in children:
        server.mount(child)
    return server


@pytest.mark.filterwarnings("ignore:Pydantic serializer")
async def test_a_tool_that_is_replaced_is_filtered_by_its_own_types(site):
    server = FastMCP("test", tools=[with_a_contact()])
    await site.start(server, NO_FIELDS, **GUARDED)
    assert (await site.user().call("cases")).data == {"id": 1, "contact": "support"}
    server.local_provider.remove_tool("cases")
    server.tool(with_an_email())
    assert (await site.user().call("cases")).data == {"id": 1}


@pytest.mark.filterwarnings("ignore:Pydantic serializer")
async def test_of_two_mounts_the_tool_that_runs_is_filtered_by_its_own_types(site):
    children = (FastMCP("child", tools=[one()]) for one in (with_an_email, with_a_contact))
    await site.start(mounting(*children), NO_FIELDS, **GUARDED)
    assert (await site.user().call("cases")).data == {"id": 1}


def with_a_status(name):
    server = FastMCP(name)
    server.tool(lambda: name, name="status", tags={"ops"})
    server.tool(lambda: name, name=f"of_{name}", tags={"ops"})
    return server


@pytest.mark.parametrize("is_nested", [False, True])
async def test_a_proxied_copy_does_not_take_the_tags_from_a_local_tool(site, is_nested):
    server = with_a_status("near")
    server.mount(create_proxy(with_a_status("far")))
    wall = 'forbid (principal, action in Action::"tag:ops", resource);'
    await site.start(mounting(server) if is_nested else server, PERMIT_ALL + wall)
    assert (await site.user().call("status")).text == "Unknown tool: 'status'"
    assert (await site.user().call("of_far")).text == "far"


async def test_a_local_copy_does_not_give_tags_to_a_proxied_tool(site):
    server = mounting(create_proxy(with_a_status("far")), with_a_status("near"))
    await site.start(server, 'permit (principal, action in Action::"tag:ops", resource);')
    assert (await site.user().call("status")).text == "Unknown tool: 'status'"
    assert (await site.user().call("of_near")).text == "near"


async def test_a_name_becomes_shared_when_one_of_its_addresses_gets_other_code(site):
    server = FastMCP("test")

    def page() -> str:
        return "public"

    for uri in ("doc://a", "doc://b"):
        server.resource(uri)(page)
    await site.start(server, 'permit (principal, action == Action::"resource:page", resource);')
    assert (await site.user().request("resources/read", {"uri": "doc://b"})).ok
    server.local_provider.remove_resource("doc://b")
    server.resource("doc://b", name="page")(lambda: "secret")
    assert "not found" in (await site.user().request("resources/read", {"uri": "doc://b"})).text


async def test_a_tool_is_not_hidden_for_an_argument_that_another_lacks(site):
    server = FastMCP("test")
    server.tool(lambda: "pong", name="ping")

    @server.tool
    def deploy(ticket: str | None = None) -> str:
        return "deployed"

    ticketed = "context has input && context.input has ticket"
    await site.start(
        server, f"{PERMIT_ALL} forbid (principal, action, resource) unless {{ {ticketed} }};"
    )
    assert not (await site.user().call("ping")).ok
    assert await site.user().tools() == ["deploy"]


async def test_a_mounted_tool_does_not_get_a_new_action_with_each_call(modern_site):
    child = FastMCP("child")

    class Case(BaseModel):
        id: int

    @child.tool
    def cases() -> list[Case]:  # whose schema is listed in one form, and looked up in another
        return []

    @child.tool
    async def report(ctx: Context) -> str:
        await ctx.fastmcp.call_tool("cases", {})
        return "done"

    await modern_site.start(mounting(child))
    user = modern_site.user()
    made = []
    for _ in range(4):
        assert (await user.call("report")).text == "done"
        made.append(LOOKUPS["actions"].misses)
    assert made[0] == made[-1]


async def test_versions_with_the_same_arguments_are_validated_together(modern_site, monkeypatch):
    server, runs, validate = FastMCP("test"), [], validation.validate
    monkeypatch.setattr(validation, "validate", lambda *given: runs.append(1) or validate(*given))
    for version in "123":
        server.tool(with_a_contact(), version=version)
    await modern_site.start(server)
    assert len(runs) == 1


async def test_a_list_does_not_show_a_proxied_copy_of_a_hidden_tool(site):
    server = with_a_status("near")
    server.mount(create_proxy(with_a_status("far")))
    await site.start(
        server, PERMIT_ALL + 'forbid (principal, action in Action::"tag:ops", resource);'
    )
    assert await site.user().tools() == ["of_far"]


PAGE = 'permit (principal, action == Action::"resource:page", resource);'


def giving(value):
    return lambda: str(value)


async def test_a_name_is_shared_if_a_duplicate_of_one_address_has_other_code(site, caplog):
    first, second = FastMCP("first"), FastMCP("second")
    first.resource("doc://b", name="page")(lambda: "secret")

    def page() -> str:
        return "public"

    for uri in ("doc://a", "doc://b"):
        second.resource(uri)(page)
    await site.start(mounting(first, second), PAGE)
    assert 'the name "resource:page" is shared' in caplog.text
    assert "not found" in (await site.user().request("resources/read", {"uri": "doc://b"})).text


async def test_a_function_that_is_made_anew_for_each_look_up_keeps_its_name(site):
    class Anew(Provider):
        async def _list_resources(self):
            page = giving("public")
            return [Resource.from_function(page, uri=f"doc://{one}", name="page") for one in "ab"]

        async def _get_resource(self, uri, version=None):
            return Resource.from_function(giving("public"), uri=uri, name="page")

    await site.start(FastMCP("test", providers=[Anew()]), PAGE)
    assert (await site.user().request("resources/read", {"uri": "doc://b"})).ok


async def test_a_tool_of_an_openapi_provider_is_judged_by_its_arguments(modern_site):
    sent = []
    operation = {
        "operationId": "deploy",
        "parameters": [{"name": "stage", "in": "query", "schema": {"type": "string"}}],
        "responses": {"200": {"description": "done"}},
    }
    document = {
        "openapi": "3.1.0",
        "info": {"title": "deployments", "version": "1"},
        "paths": {"/deploy": {"post": operation}},
    }
    transport = httpx2.MockTransport(lambda one: sent.append(one.url.query) or httpx2.Response(200))
    async with httpx2.AsyncClient(transport=transport, base_url="https://a.example") as client:
        server = FastMCP("test", providers=[OpenAPIProvider(document, client)])
        wall = forbid("deploy", 'context.input has stage && context.input.stage == "live"')
        user = (await modern_site.start(server, PERMIT_ALL + wall)).user()
        assert not (await user.call("deploy", {"stage": "live"})).ok
        assert (await user.call("deploy", {"stage": "test"})).ok
    assert sent == [b"stage=test"]


@pytest.mark.parametrize(
    "page",
    [
        "def page() -> str: return 'public'",
        "def page(ctx: Context = CurrentContext()) -> str: return 'public'",
        "class Pages:\n  def page(self) -> str: return 'public'\npage = Pages().page",
    ],
)
async def test_one_function_at_two_addresses_stays_one_when_its_file_is_read_again(
    site, tmp_path, page
):
    (folder := tmp_path / "components").mkdir()
    (folder / "pages.py").write_text(
        "from fastmcp import Context\n"
        "from fastmcp.dependencies import CurrentContext\n"
        f"from fastmcp.resources import Resource\n{page}\n"
        "a, b = (Resource.from_function(page, uri=uri) for uri in ('doc://a', 'doc://b'))\n"
    )
    await site.start(FastMCP("test", providers=[FileSystemProvider(folder, reload=True)]), PAGE)
    for uri in ("doc://a", "doc://b", "doc://a"):
        assert (await site.user().request("resources/read", {"uri": uri})).ok


async def test_a_read_through_a_mount_does_not_list_the_childs_templates(site):
    child, lists = FastMCP("child"), []
    child.resource("db://{table}", name="table")(lambda table: table)

    class Counting(Provider):
        async def _list_resource_templates(self):
            lists.append(1)
            return []

        async def _get_resource_template(self, uri, version=None):
            return None

    child.add_provider(Counting())
    await site.start(mounting(child))
    assert lists
    lists.clear()
    assert (await site.user().request("resources/read", {"uri": "db://a"})).ok
    assert not lists


async def test_an_inner_call_works_beside_a_tool_that_the_childs_own_check_hides(site):
    child = FastMCP("child")
    child.tool(lambda: "pong", name="ping")
    child.tool(lambda: "secret", name="locked", auth=lambda _context: False)

    @child.tool
    async def relay(ctx: Context, name: str) -> str:
        return (await ctx.fastmcp.call_tool(name, {})).content[0].text

    server = FastMCP("test")
    server.mount(child, namespace="ns")
    await site.start(server)
    replies = [
        await site.user().call("ns_relay", {"name": n}) for n in ("ping", "locked", "absent")
    ]
    assert replies[0].text == "pong" and "Unknown tool" in replies[1].text
    assert replies[1].text == replies[2].text.replace("absent", "locked")
