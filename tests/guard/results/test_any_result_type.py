"""Whatever a result's type and serializers, no secret is in any byte of the reply.

Each seed makes tools that return two records. One is under a legal hold, which a forbid names, and
the other has a guarded email address.
"""

import dataclasses
import random
from collections import Counter
from typing import Annotated, Any, NotRequired

import pydantic
import pytest
from fastmcp import FastMCP
from fastmcp.tools import Tool, ToolResult
from fastmcp.tools.tool_transform import forward
from pydantic import ConfigDict, Field, PlainSerializer, computed_field, model_serializer
from pydantic.alias_generators import to_camel, to_pascal
from typing_extensions import TypedDict

from tests.harness import PERMIT_ALL
from tests.servers import forbid

HELD, EMAIL, OPEN = "secret-under-hold", "secret@example.com", "open-to-all"
ENTITIES = {"Case": {"attributes": {"legal_hold": "Bool?"}, "guarded": ["email"]}}
POLICIES = (
    PERMIT_ALL
    + forbid("row:view", "resource has legal_hold && resource.legal_hold")
    + forbid("field:view")
)
Address = pydantic.RootModel[str]
HOLDS = [
    Field(),
    Field(serialization_alias="legalHold"),
    Field(serialization_alias="frozen"),
    Field(exclude=True),
    Field(exclude_if=bool),
    PlainSerializer(lambda _held: None),
]
EMAILS = [
    Field(),
    Field(serialization_alias="contact"),
    PlainSerializer(str.upper),
    PlainSerializer(lambda email: {"address": email}),
]


def renaming(old, new):
    return lambda data: {new if key == old else key: value for key, value in data.items()}


REWRITES = [
    renaming("email", "reach_me_at"),
    renaming("legal_hold", "blocked"),
    lambda data: {key: value for key, value in data.items() if "hold" not in key.lower()},
    lambda data: {**data, "summary": " ".join(map(str, data.values()))},
    lambda data: {"id": data.get("id") or data["Id"], "details": data},
]


def record_type(pick, fields, *, with_code=False):
    """A type with these fields, and whether it is a dict."""
    title = f"Record{pick(range(10**9))}"
    config = ConfigDict(
        **pick([{}, {}, {"alias_generator": to_camel}, {"alias_generator": to_pascal}]),
        **pick([{}, {"serialize_by_alias": True}]),
        validate_by_name=True,
    )
    members = {}
    if with_code and (rewrite := pick([None] * 6 + REWRITES)):
        members["written"] = model_serializer(mode="wrap")(lambda self, write: rewrite(write(self)))
    if with_code and "email" in fields and pick([True, False, False]):
        members["link"] = computed_field(
            property(lambda self: f"mailto:{self.email}"), return_type=str
        )
    kind = pick(["model", "model", "dataclass", "pydantic dataclass", "typed dict"])
    if kind == "model":
        space = {"__annotations__": fields, "model_config": config, "__module__": __name__}
        return type(title, (pydantic.BaseModel,), space | members)
    if kind == "typed dict":
        optional = {name: NotRequired[one] for name, one in fields.items()}
        return pydantic.with_config(config)(TypedDict(title, pick([fields, optional])))
    made = dataclasses.make_dataclass(title, fields.items(), namespace=members)
    if kind == "dataclass":
        return pydantic.with_config(config)(made)
    return pydantic.dataclasses.dataclass(made, config=config)


def tool_and_path(pick, name):
    """A tool that returns the two records, and the `at` that leads to them."""
    is_root = pick([True, False, False, False])
    email = {"email": Address if is_root else Annotated[str, pick(EMAILS)]}
    address = Address(EMAIL) if is_root else EMAIL
    profile = pick([None, None, record_type(pick, email)])
    fields = {"id": int, "body": str, "legal_hold": Annotated[bool | None, pick(HOLDS)]}
    record = record_type(
        pick, fields | ({"profile": profile} if profile else email), with_code=True
    )
    contact = {"profile": profile(email=address)} if profile else {"email": address}
    rows = [
        record(id=1, body=OPEN, legal_hold=False, **contact),
        record(id=2, body=HELD, legal_hold=True, **contact),
    ]

    class Edge(TypedDict):
        node: record

    page = pydantic.create_model("Page", items=(list[record], ...))
    annotation, result, at = pick(
        [
            (list[record], rows, ""),
            (tuple[record, ...], tuple(rows), ""),
            (dict[str, list[record]], {"items": rows}, "items"),
            (page, page.model_construct(items=rows), "items"),
            (dict[str, list[Edge]], {"edges": [{"node": one} for one in rows]}, "edges.node"),
        ]
    )
    annotation = pick([annotation, annotation, annotation, Any, *[ToolResult] * bool(at)])

    async def records() -> annotation:
        return ToolResult(structured_content=result) if annotation is ToolResult else result

    async def passing_on() -> ToolResult:
        return await forward()

    tool = Tool.from_function(records, name=name)
    return pick([tool, tool, Tool.from_tool(tool, transform_fn=passing_on)]), at


@pytest.mark.parametrize("seed", range(3))
async def test_no_secret_is_in_the_reply(site, seed):
    pick = random.Random(f"{seed} {site.era}").choice
    server, tools = FastMCP("generated"), {}
    for number in range(80):
        tool, at = tool_and_path(pick, f"records_{number}")
        tools[server.add_tool(tool).name] = {"rows": {"entity": "Case", "at": at}}
    await site.start(server, POLICIES, entities=ENTITIES, tools=tools)
    user, seen = site.user(), Counter()
    for name in tools:
        reply = await user.call(name)
        assert "secret" not in reply.raw.lower(), f"{name}: {reply.raw}"
        seen[OPEN in reply.raw] += 1
    assert seen[True] > 15, seen  # it does not pass by withholding everything
