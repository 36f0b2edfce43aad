import time
from datetime import UTC, datetime
from enum import Enum
from functools import cached_property
from typing import Annotated, Any

import pytest
from fastmcp import Context, FastMCP
from fastmcp.server import create_proxy
from fastmcp.server.middleware import Middleware
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from fastmcp.tools import Tool, ToolResult
from fastmcp.tools.tool_transform import forward
from key_value.aio.stores.memory import MemoryStore
from pydantic import (
    BaseModel,
    Field,
    PlainSerializer,
    PrivateAttr,
    computed_field,
    field_serializer,
    model_serializer,
)

from relayauth.guard.results.layouts import _earlier_results
from tests.harness import PERMIT_ALL
from tests.review.projects import project
from tests.servers import forbid


class Diagnosis(Enum):
    RARE = "secret-diagnosis"


WRITTEN = [
    (Diagnosis, Diagnosis.RARE, lambda value: value.value),
    (datetime, datetime(1980, 1, 2, 3, 4, tzinfo=UTC), datetime.isoformat),
    (dict[str, bool], {"secret@example.com": True}, ", ".join),
    (bytes, b"secret-bytes", bytes.decode),
    (float, 98000.0, "{:,.0f}".format),
]


def add_tool(server, name, type_, value, write):
    class Case(BaseModel):
        id: int
        held: type_

        @computed_field
        @property
        def summary(self) -> str:
            return f"about {write(self.held)}"

    @server.tool(name=name)
    def rows() -> list[Case]:
        return [Case(id=1, held=value)]


async def test_a_computed_field_goes_however_it_writes_a_guarded_value(modern_site):
    server, names = FastMCP("test"), [f"rows_{index}" for index in range(len(WRITTEN))]
    for name, written in zip(names, WRITTEN, strict=True):
        add_tool(server, name, *written)
    await modern_site.start(
        server,
        PERMIT_ALL + forbid("field:view"),
        entities={"Case": {"guarded": ["held"]}},
        tools={name: {"rows": "Case"} for name in names},
    )
    for name in names:
        assert (await modern_site.user().call(name)).data == [{"id": 1}], name


class Currency:
    def __init__(self):
        self.code = "EUR"

    def __copy__(self):
        return self


EURO = Currency()


class Person(BaseModel):
    id: int
    held: str
    currency: Any = Field(default_factory=lambda: EURO, exclude=True)
    _label: str = PrivateAttr("")

    def model_post_init(self, _context):
        self._label = self.held[::-1]

    @computed_field
    def from_a_private_attribute(self) -> str:
        return self._label

    @computed_field
    @cached_property
    def cached(self) -> str:
        return self.held[:3]

    @computed_field
    def fetched_again(self) -> str:
        return {1: "secret"}[self.id]

    @computed_field
    def stamped(self) -> str:
        return f"{getattr(self, 'held', '')[:3]} at {time.monotonic_ns()}"

    @computed_field
    def code(self) -> str:
        return self.currency.code

    @computed_field
    def seen_at(self) -> int:
        return time.monotonic_ns()


@pytest.mark.parametrize(
    ("is_cached", "type_"), [(False, list[Person]), (True, list[Person]), (True, list[Any])]
)
async def test_only_computed_fields_that_need_no_guarded_one_stay(modern_site, is_cached, type_):
    server = FastMCP("test", middleware=[ResponseCachingMiddleware()] * is_cached)

    @server.tool
    def people() -> type_:
        return [Person(id=1, held="secret")]

    await modern_site.start(
        server,
        PERMIT_ALL + forbid("field:view"),
        entities={"Person": {"guarded": ["held"]}},
        tools={"people": {"rows": "Person"}},
    )
    for _ in range(2):
        (person,) = (await modern_site.user().call("people")).data
        assert [*person] == ["id", "code", "seen_at"]
    assert vars(EURO) == {"code": "EUR"}


async def test_a_field_that_reads_a_guarded_computed_one_goes_with_it(modern_site):
    class Account(BaseModel):
        id: int
        _number: str = PrivateAttr("secret")

        @computed_field
        def held(self) -> str:
            return self._number

        @computed_field
        def label(self) -> str:
            return self.held[:3]

    def accounts() -> list[Account]:
        return [Account(id=1)]

    await modern_site.start(
        FastMCP("test", tools=[accounts]),
        PERMIT_ALL + forbid("field:view"),
        entities={"Account": {"guarded": ["held"]}},
        tools={"accounts": {"rows": "Account"}},
    )
    assert (await modern_site.user().call("accounts")).data == [{"id": 1}]


class Doc(BaseModel):
    id: int = Field(json_schema_extra={"readOnly": True})
    team: str
    held: str
    created: str = Field("today", json_schema_extra={"readOnly": True})

    @computed_field
    def label(self) -> str:
        return self.held[:3]


class Page(BaseModel):
    items: list[Doc]

    @computed_field
    def teams(self) -> list[str]:
        return [doc.team for doc in self.items]

    @computed_field
    def count(self) -> int:
        return len(self.items)


def docs() -> Page:
    return Page(items=[Doc(id=1, team="open", held="secret"), Doc(id=2, team="shut", held="x")])


NO_SHUT_ROWS = 'forbid (principal, action == Action::"row:view", resource is Doc) when { resource.team == "shut" };'
DOC = {"attributes": {"team": "String", "created": "String"}, "guarded": ["held"]}
PAGE_OF_DOCS = {"rows": {"entity": "Doc", "at": "items"}}
FILTERED_PAGE = {"items": [{"id": 1, "team": "open", "created": "today"}], "count": 2}


@pytest.mark.parametrize(
    ("policies", "expected"),
    [(NO_SHUT_ROWS + forbid("field:view"), FILTERED_PAGE), ("", docs().model_dump())],
)
async def test_another_servers_read_only_fields_go_with_what_is_removed(
    modern_site, policies, expected
):
    await modern_site.start(
        create_proxy(FastMCP("remote", tools=[docs])),
        PERMIT_ALL + policies,
        entities={"Doc": DOC},
        tools={"docs": PAGE_OF_DOCS},
    )
    assert (await modern_site.user().call("docs")).data == expected


@pytest.mark.parametrize("is_whole", [True, False])
async def test_a_result_that_a_tool_passes_on_is_traced_to_the_inner_tools_objects(
    modern_site, is_whole
):
    async def outer(ctx: Context) -> Any:
        result = await ctx.fastmcp.call_tool("docs")
        return result if is_whole else result.structured_content

    await modern_site.start(
        FastMCP("test", tools=[docs, outer]),
        PERMIT_ALL + NO_SHUT_ROWS + forbid("field:view"),
        entities={"Doc": DOC},
        tools={"outer": PAGE_OF_DOCS},
    )
    assert (await modern_site.user().call("outer")).data == FILTERED_PAGE


PROXYING = """
from fastmcp import FastMCP
from fastmcp.server import create_proxy
from pydantic import BaseModel, computed_field
class Doc(BaseModel):
    id: int
    held: str
    @computed_field
    def label(self) -> str: ...
class Page(BaseModel):
    items: list[Doc]
    @computed_field
    def titles(self) -> list[str]: ...
mcp = FastMCP("test")
@mcp.tool
def docs() -> Page: ...
%s
"""


@pytest.mark.parametrize(
    ("end", "what"), [("", "computed"), ("mcp = create_proxy(mcp)", "read-only")]
)
def test_check_names_the_fields_that_may_be_made_from_what_is_removed(tmp_path, command, end, what):
    config = project(
        tmp_path,
        server=PROXYING % end,
        entities={"Doc": {"guarded": ["held"]}},
        tools={"docs": {"rows": {"entity": "Doc", "at": "items"}}},
    )
    printed = command("check", config).out
    assert f'{what} field "label"' in printed and f'{what} field "titles"' in printed


class Held(BaseModel):
    id: int
    title: str
    hold: bool | None = Field(None, exclude=True)


class Titled(BaseModel):
    items: list[Held]

    @computed_field
    def titles(self) -> list[str]:
        return [item.title for item in self.items]


class WithItsLast(BaseModel):
    items: list[Held]
    last: str = ""
    day: datetime = datetime(2020, 1, 2, tzinfo=UTC)

    @field_serializer("last")
    def last_title(self, _last) -> str:
        return self.items[-1].title

    @field_serializer("day")
    def as_a_date(self, day) -> str:
        return f"{day:%F}"


class Wrapped(BaseModel):
    items: list[Held]
    cursor: str = "next"

    @model_serializer(mode="wrap")
    def with_its_last(self, write):
        return write(self) | {"last": self.items[-1].title}


HELD = [Held(id=1, title="open"), Held(id=2, title="secret")]
SECOND_IS_OUT = PERMIT_ALL + forbid("row:view", 'resource == Doc::"2"')


async def serve_page(site, server, *tools, at="items", attributes=None, policies=SECOND_IS_OUT):
    rows = {"rows": {"entity": "Doc", "at": at}}
    entities = {"Doc": {"attributes": attributes or {}}}
    await site.start(server, policies, entities=entities, tools=dict.fromkeys(tools, rows))
    return site.user()


@pytest.mark.parametrize("is_typed", [True, False])
@pytest.mark.parametrize(("page", "kept"), [(WithItsLast, "2020-01-02"), (Wrapped, "next")])
async def test_what_a_pages_serializer_writes_goes_with_its_rows(modern_site, page, kept, is_typed):
    server = FastMCP("test")

    @server.tool
    def listed() -> page if is_typed else Any:
        return page(items=HELD)

    reply = await (await serve_page(modern_site, server, "listed")).call("listed")
    assert ("open" in reply.raw, kept in reply.raw, "secret" in reply.raw) == (True, True, False)


async def test_a_computed_field_goes_though_it_is_named_like_a_step_to_the_rows(modern_site):
    class Outer(BaseModel):
        data: Titled

        @computed_field
        def items(self) -> list[str]:
            return self.data.titles

    def listed() -> Outer:
        return Outer(data=Titled(items=HELD))

    (server := FastMCP("test")).tool(listed)
    reply = await (await serve_page(modern_site, server, "listed", at="data.items")).call("listed")
    assert ("open" in reply.raw, "secret" in reply.raw) == (True, False)


def cached_server(store):
    server = FastMCP("test", middleware=[ResponseCachingMiddleware(cache_storage=store)])
    server.tool(lambda: Titled(items=HELD), name="page")
    server.tool(lambda: {"items": [Held(id=1, title="secret", hold=True)]}, name="held")
    server.tool(lambda: {"items": [{"id": 1, "hold": False, "at": datetime.now()}]}, name="plain")
    return server


@pytest.mark.parametrize("is_another_process", [False, True])
async def test_a_cached_result_with_no_type_shows_no_more_than_a_new_one(
    modern_site, monkeypatch, is_another_process
):
    policies = SECOND_IS_OUT + forbid("row:view", "resource has hold && resource.hold")
    server, tools = cached_server(MemoryStore()), ("page", "held", "plain")
    user = await serve_page(
        modern_site, server, *tools, attributes={"hold": "Bool?"}, policies=policies
    )
    first = [await user.call(tool) for tool in tools]
    if is_another_process:
        fresh = _earlier_results.__wrapped__
        monkeypatch.setattr("relayauth.guard.results.layouts._earlier_results", fresh)
    page, held, plain = again = [await user.call(tool) for tool in tools]
    assert all(reply.ok for reply in first) and plain.data == first[2].data != {"items": []}
    assert (page.ok, held.ok) == (not is_another_process,) * 2
    assert not any(word in reply.raw for reply in first + again for word in ("secret", "origin"))


@pytest.mark.parametrize("is_served_as_itself", [True, False])
async def test_a_cached_page_that_a_transform_fn_passes_on_is_still_traced(
    modern_site, is_served_as_itself
):
    async def passing_on(**arguments):
        return await forward(**arguments)

    (outer := FastMCP("outer")).mount(cached_server(MemoryStore()))
    page = await outer.get_tool("page")
    outer.add_tool(Tool.from_tool(page, name="copy", transform_fn=passing_on))
    outer.disable(names=set() if is_served_as_itself else {"page"})
    (server := FastMCP("test")).mount(outer)
    user = await serve_page(modern_site, server, "copy")
    replies = [await user.call("copy") for _ in range(3)]
    assert "open" in replies[0].raw
    assert [reply.raw for reply in replies if "secret" in reply.raw] == []


async def test_all_of_an_inner_results_json_is_traced_in_any_wrapping(modern_site):
    server = FastMCP("test")

    @server.tool
    def inner() -> list[Titled]:
        return [Titled(items=HELD)]

    @server.tool
    async def unwrapped() -> list[dict]:
        return (await server.call_tool("inner")).structured_content["result"]

    @server.tool
    def page() -> Titled:
        return Titled(items=HELD)

    @server.tool
    async def wrapped() -> ToolResult:
        return ToolResult(structured_content=(await server.call_tool("page")).structured_content)

    user = await serve_page(modern_site, server, "unwrapped", "wrapped")
    for reply in (await user.call("unwrapped"), await user.call("wrapped")):
        assert "open" in reply.raw and "secret" not in reply.raw


IS_HELD = PERMIT_ALL + forbid("row:view", "resource has hold && resource.hold")
ONE_IS_HELD = [Held(id=1, title="secret", hold=True)]


async def test_objects_that_middleware_adds_to_a_plain_result_are_traced(modern_site):
    class Enriches(Middleware):
        async def on_call_tool(self, context, call_next):
            meta = (await call_next(context)).meta
            return ToolResult(structured_content={"items": ONE_IS_HELD}, meta=meta)

    server = FastMCP("test", middleware=[Enriches()])
    server.tool(lambda: {"ids": [1]}, name="listed")
    user = await serve_page(
        modern_site, server, "listed", attributes={"hold": "Bool?"}, policies=IS_HELD
    )
    assert (await user.call("listed")).data == {"items": []}


async def test_an_inner_result_from_a_cache_shows_no_more_than_a_new_one(modern_site):
    cache = ResponseCachingMiddleware(call_tool_settings={"included_tools": ["inner"]})
    server = FastMCP("test", middleware=[cache])
    server.tool(lambda: {"items": ONE_IS_HELD}, name="inner")

    @server.tool
    async def outer():
        return await server.call_tool("inner")

    user = await serve_page(
        modern_site, server, "outer", attributes={"hold": "Bool?"}, policies=IS_HELD
    )
    assert [(await user.call("outer")).data for _ in range(2)] == [{"items": []}] * 2
    assert "origin" not in (await user.call("inner")).raw


async def test_rows_that_a_pages_serializer_writes_are_filtered_and_kept(modern_site):
    class Cut(BaseModel):
        items: list[dict]
        limit: int = 5

        @field_serializer("items")
        def cut(self, items):
            return items[: self.limit]

    def listed() -> Cut:
        return Cut(items=[{"id": 1}, {"id": 2}])

    (server := FastMCP("test")).tool(listed)
    user = await serve_page(modern_site, server, "listed")
    assert (await user.call("listed")).data == {"items": [{"id": 1}], "limit": 5}


async def test_a_computed_list_or_object_goes_with_the_guarded_field_that_it_reads(modern_site):
    class Employee(BaseModel):
        id: int
        held: str

        @computed_field
        def terms(self) -> list[str]:
            return ["Ann", self.held]

        @computed_field
        def links(self) -> dict[str, str]:
            return {"tax": f"/tax/{self.held}"}

        @computed_field
        def own(self) -> dict[str, str]:
            return {"self": f"/staff/{self.id}"}

    def staff() -> list[Employee]:
        return [Employee(id=1, held="secret")]

    (server := FastMCP("test")).tool(staff)
    config = {
        "entities": {"Employee": {"guarded": ["held"]}},
        "tools": {"staff": {"rows": "Employee"}},
    }
    await modern_site.start(server, PERMIT_ALL + forbid("field:view"), **config)
    assert (await modern_site.user().call("staff")).data == [{"id": 1, "own": {"self": "/staff/1"}}]


async def test_a_row_that_a_serializer_has_made_a_reference_of_is_left_out(modern_site):
    reference = Annotated[Held, PlainSerializer(lambda row: {"ref": row.title}, return_type=dict)]

    class Board(BaseModel):
        items: list[Held]
        top: reference
        related: list[reference]

    def listed() -> Board:
        return Board(items=HELD, top=HELD[1], related=HELD[1:])

    (server := FastMCP("test")).tool(listed)
    reply = await (await serve_page(modern_site, server, "listed")).call("listed")
    assert reply.data == {"items": [{"id": 1, "title": "open"}], "related": []}
