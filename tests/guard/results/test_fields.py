"""A row's attribute or guarded field that is not where its name says is unknown, not absent."""

from types import SimpleNamespace
from typing import Annotated, Any

import pytest
from fastmcp import FastMCP
from fastmcp.server.middleware import Middleware
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from fastmcp.tools import ToolResult
from pydantic import BaseModel, ConfigDict, Field, computed_field
from pydantic.alias_generators import to_camel

from tests.harness import PERMIT_ALL
from tests.servers import forbid

HELD = forbid("row:view", "resource has legal_hold && resource.legal_hold")
HOLDS = {"attributes": {"legal_hold": "Bool?"}}


class Camel(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True
    )
    id: int
    legal_hold: bool | None = None
    team_name: str = "core"


class Excluding(BaseModel):
    id: int
    legal_hold: Annotated[bool | None, Field(exclude=True)] = None


class Profile(BaseModel):
    email: str
    city: str = "Oslo"


class Aliased(BaseModel):
    id: int
    email: str = Field(serialization_alias="contact")


class ByAlias(Aliased):
    model_config = ConfigDict(serialize_by_alias=True)


class Nested(BaseModel):
    id: int
    profile: Profile


async def rows_of(site, result, annotation, entity, policy="", at="", middleware=()):
    server = FastMCP("test", middleware=list(middleware))

    @server.tool
    async def cases() -> annotation:
        return result

    tools = {"cases": {"rows": {"entity": "Case", "at": at}}}
    await site.start(server, PERMIT_ALL + policy, entities={"Case": entity}, tools=tools)
    return await site.user().call("cases")


async def test_an_attribute_is_read_from_its_camel_case_key_with_a_warning(site, caplog):
    rows = [Camel(id=1), Camel(id=2, legal_hold=True)]
    reply = await rows_of(site, rows, list[Camel], HOLDS, HELD)
    assert [row["id"] for row in reply.data] == [1]
    assert 'the Case rows of cases have "legal_hold" as "legalHold"' in caplog.text


async def test_a_required_attribute_is_read_from_its_camel_case_key(site):
    rows = [{"id": 1, "teamName": "core"}, {"id": 2, "teamName": "other"}]
    policy = forbid("row:view", 'resource.team_name != "core"')
    reply = await rows_of(site, rows, list[dict], {"attributes": {"team_name": "String"}}, policy)
    assert reply.data == rows[:1]


async def test_an_attribute_that_the_schema_lacks_keeps_every_row_out(site, caplog):
    rows = [Excluding(id=1), Excluding(id=2, legal_hold=True)]
    assert (await rows_of(site, rows, list[Excluding], HOLDS, HELD)).data == []
    assert 'the Case rows of cases have no "legal_hold", so each test of it' in caplog.text
    assert 'its "legal_hold" is unknown' in caplog.text


async def test_an_attribute_that_no_policy_tests_may_be_unknown(site, caplog):
    assert (await rows_of(site, [Excluding(id=1)], list[Excluding], HOLDS)).data == [{"id": 1}]
    assert "legal_hold" not in caplog.text


async def test_a_dict_with_no_such_key_has_no_such_attribute(site):
    rows = [{"id": 1}, {"id": 2, "legal_hold": True}, {"id": 3, "legal_hold": None}]
    assert (await rows_of(site, rows, list[dict], HOLDS, HELD)).data == [rows[0], rows[2]]


async def test_a_cached_result_is_judged_as_the_first_was(site):
    rows, caching = [Excluding(id=2, legal_hold=True)], [ResponseCachingMiddleware()]
    first = await rows_of(site, {"all": rows}, Any, HOLDS, HELD, "all", caching)
    assert first.data == (await site.user().call("cases")).data == {"all": []}


@pytest.mark.parametrize(
    ("row", "guard", "left"),
    [
        (ByAlias(id=1, email="secret"), "email", {"id": 1}),
        (Aliased(id=1, email="secret"), "contact", {"id": 1}),
        (Nested(id=1, profile=Profile(email="secret")), "email", {"profile": {"city": "Oslo"}}),
        (
            Nested(id=1, profile=Profile(email="secret")),
            "profile.email",
            {"profile": {"city": "Oslo"}},
        ),
        ({"id": 1, "Email": "secret"}, "email", {}),
        ({"id": 1, "people": [{"email": "secret"}]}, "people.email", {"people": [{}]}),
        (
            {"id": 1, "email": "secret", "team": {"email": "open"}, "raw": {"email": "secret"}},
            "email",
            {"team": {"email": "open"}, "raw": {}},
        ),
        ({"id": 1, "email": None, "team": {"email": "open"}}, "email", {"team": {"email": "open"}}),
    ],
)
async def test_a_guarded_field_is_removed_wherever_it_goes_out(site, row, guard, left):
    entity, policy = {"guarded": [guard]}, forbid("field:view")
    reply = await rows_of(site, [row], list[type(row)], entity, policy)
    assert reply.data == [{"id": 1, **left}]
    assert "secret" not in reply.raw


async def test_a_guard_that_guards_nothing_is_named(modern_site, caplog):
    await rows_of(modern_site, [], list[Nested], {"guarded": ["profile.emial"]})
    assert 'no field "profile.emial"; did you mean "profile.email"?' in caplog.text


@pytest.mark.parametrize(
    ("at", "around"),
    [
        ("edges.node", lambda rows: {"edges": [{"cursor": "c", "node": one} for one in rows]}),
        ("doc", lambda rows: [{"score": 0.5, "doc": one} for one in rows]),
    ],
)
async def test_a_list_item_goes_with_its_forbidden_row(site, at, around):
    rows = [{"id": 1}, {"id": 2, "legal_hold": True}]
    result = around(rows)
    assert (await rows_of(site, result, type(result), HOLDS, HELD, at)).data == around(rows[:1])


class Summary(BaseModel):
    id: int


class Strict(BaseModel):
    id: int
    legal_hold: bool


@pytest.mark.filterwarnings("ignore:Pydantic serializer")
@pytest.mark.parametrize(
    ("row", "annotation"),
    [(Summary(id=1), Any), ({"id": 1}, list[Strict]), (SimpleNamespace(id=1), list[Camel])],
    ids=["a class without it", "a required key", "a column that was not loaded"],
)
async def test_an_attribute_that_could_not_have_come_is_unknown(site, row, annotation):
    assert (await rows_of(site, [row], annotation, HOLDS, HELD)).text in ("[]", "")


class Paid(BaseModel):
    id: int
    profile: Profile
    salary: int
    contact: str = Field(validation_alias="phone")
    team: Any = Field(None, exclude=True)

    @computed_field
    def label(self) -> str:
        return f"lives in {self.profile.city}"

    @computed_field
    def pay(self) -> str:
        return f"{self.salary:,.2f}"


async def test_what_is_made_of_a_guarded_field_goes_with_it(site):
    team = []
    team += [
        Paid(id=n, profile=Profile(email="a@b.c"), salary=123456, phone="1", team=team)
        for n in range(50)
    ]
    for member in team:
        member.team = team  # every row leads back to all the others
    entity = {"guarded": ["profile", "salary", "phone"]}
    reply = await rows_of(site, team, list[Paid], entity, forbid("field:view"))
    assert reply.data == [{"id": n} for n in range(50)]


async def test_dicts_need_no_tracing_through_middleware(site):
    class FirstOnly(Middleware):
        async def on_call_tool(self, context, call_next):
            rows = (await call_next(context)).structured_content["all"]
            return ToolResult(structured_content={"all": rows[:1]})

    result = {"all": [{"id": 1}, {"id": 2}]}
    reply = await rows_of(site, result, dict, HOLDS, HELD, "all", [FirstOnly()])
    assert reply.data == {"all": [{"id": 1}]}


class Tagged(BaseModel):
    id: int
    tags: list[Any]
    profile: Profile

    @computed_field
    def label(self) -> str:
        return f"write to {self.profile.email}"


@pytest.mark.parametrize("tag", [str, lambda n: [n]], ids=["many values", "many objects"])
async def test_a_large_row_does_not_hide_where_a_guarded_value_went(modern_site, tag):
    row = Tagged(id=1, tags=[*map(tag, range(600))], profile=Profile(email="secret@example.com"))
    reply = await rows_of(
        modern_site, [row], list[Tagged], {"guarded": ["email"]}, forbid("field:view")
    )
    assert "secret" not in reply.raw and len(reply.data[0]["tags"]) == 600


@pytest.mark.filterwarnings("ignore:Pydantic serializer")  # a dict, which cannot be traced
async def test_each_version_of_a_tool_is_filtered_by_its_own_layout(site):
    server = FastMCP("test")

    @server.tool(name="cases", version="1")
    def plain() -> list[Profile]: ...

    @server.tool(name="cases", version="2")
    def renamed() -> list[ByAlias]:
        return [{"id": 1, "contact": "a@example.com"}]

    config = {"entities": {"Case": {"guarded": ["email"]}}, "tools": {"cases": {"rows": "Case"}}}
    await site.start(server, PERMIT_ALL + forbid("field:view", "true"), **config)
    assert (await site.user().call("cases")).data == [{"id": 1}]
