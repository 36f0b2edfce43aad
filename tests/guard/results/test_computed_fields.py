import time
from datetime import UTC, datetime
from enum import Enum
from functools import cached_property
from typing import Any

import pytest
from fastmcp import Context, FastMCP
from fastmcp.server import create_proxy
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from pydantic import BaseModel, Field, PrivateAttr, computed_field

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
