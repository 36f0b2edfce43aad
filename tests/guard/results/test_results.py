"""A removed row or field is in no part of the reply."""

import asyncio
import decimal
import json
from datetime import UTC, datetime

import pytest
from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.tools.base import ToolResult
from mcp_types import ImageContent, TextContent
from pydantic import BaseModel

from relayauth.client import connect
from tests.harness import LEGACY
from tests.servers import DEVELOPER, MAPPING, MODEL, ROW_POLICIES, ROWS, Rule, permit

KEPT = [ROWS[0], {"id": 2, "app": "app-beta", "port": 5432}]


class Page(BaseModel):
    items: list[Rule]
    cursor: str = "next"


def typed() -> list[Rule]:
    return [Rule(**row) for row in ROWS]


def nested() -> dict[str, Page]:
    return {"page": Page(items=typed())}


def text_of(value):
    return TextContent(type="text", text=json.dumps(value))


async def serve(site, function, rows="Rule", **config):
    server = FastMCP("test")
    server.tool(function, name="rows")
    policies = ROW_POLICIES + permit("rows")
    await site.start(
        server, policies, tenant=MAPPING, tools={"rows": {"rows": rows}}, **{**MODEL, **config}
    )
    return site.user(**DEVELOPER)


def assert_nothing_leaks(reply):
    for secret in ("gamma", "6379", "beta-contact"):
        assert secret not in reply.raw


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (typed, "", KEPT),
        (lambda: ROWS, "", KEPT),
        (lambda: json.dumps(ROWS), "", KEPT),
        (lambda: [text_of(row) for row in ROWS], "", KEPT),
        (nested, "page.items", {"page": {"items": KEPT, "cursor": "next"}}),
        (lambda: [{"rules": ROWS}, {"rules": None}], "rules", [{"rules": KEPT}, {"rules": None}]),
        (
            lambda: ToolResult(
                content=[
                    text_of("gamma"),
                    ImageContent(type="image", data="gammaAAA", mime_type="image/png"),
                ],
                structured_content={"rules": ROWS},
                meta={"debug": ROWS},
            ),
            "rules",
            {"rules": KEPT},
        ),
    ],
    ids=[
        "typed",
        "untyped",
        "text",
        "a block a row",
        "nested",
        "lists on the way",
        "own text and meta",
    ],
)
async def test_every_copy_of_a_result_is_filtered(site, function, at, expected):
    reply = await (await serve(site, function, {"entity": "Rule", "at": at})).call("rows")
    assert reply.data == expected
    assert reply.result.get("structuredContent") in (None, expected, {"result": expected})
    assert_nothing_leaks(reply)
    line = site.audit("result")[-1]
    assert (line["rows_kept"], line["rows_dropped"], line["fields_removed"]) == (2, 1, 1)


async def test_json_returned_as_a_typed_string_is_filtered(site):
    def as_string() -> str:
        return json.dumps(ROWS)

    reply = await (await serve(site, as_string)).call("rows")
    assert reply.data == json.loads(reply.result["structuredContent"]["result"]) == KEPT


async def test_cedar_gives_the_same_rows_when_it_is_asked_for_each(site):
    assert (await (await serve(site, typed, row_filter="cedar")).call("rows")).data == KEPT


async def test_a_real_client_accepts_a_result_with_a_required_field_removed(site):
    await serve(site, typed)
    mode = "legacy" if site.era == LEGACY else site.era
    async with connect(site.url, site.token(**DEVELOPER), mode=mode) as client:
        await client.list_tools()
        assert (await client.call_tool("rows")).structured_content == {"result": KEPT}


async def test_a_real_client_accepts_a_result_that_spelt_the_removed_field_differently(site):
    class Respelt(BaseModel):
        id: int
        app: str
        port: int
        Contact: str

    def respelt() -> list[Respelt]:
        return [Respelt(Contact=row["contact"], **row) for row in ROWS]

    await serve(site, respelt)
    mode = "legacy" if site.era == LEGACY else site.era
    async with connect(site.url, site.token(**DEVELOPER), mode=mode) as client:
        await client.list_tools()
        shown, stripped = (await client.call_tool("rows")).structured_content["result"]
    assert shown["Contact"] == ROWS[0]["contact"]
    assert stripped == KEPT[1]


async def test_one_forbidden_object_is_withheld(site):
    def one(index: int) -> Rule | None:
        return [*typed(), None][index]

    user = await serve(site, one)
    assert (await user.call("rows", {"index": 1})).data == KEPT[1]
    assert (await user.call("rows", {"index": 3})).result["structuredContent"] == {"result": None}
    denied = await user.call("rows", {"index": 2})
    assert denied.text == "rows ran, but its result is withheld: you may not see it"
    assert_nothing_leaks(denied)


async def test_a_row_that_does_not_fit_its_declaration_is_dropped_and_logged(site, caplog):
    bad = [
        {"port": None},
        {"port": "443"},
        {"port": True},
        {"id": None},
        {"id": [1]},
    ]
    bad += [
        {"app": ["app-alpha"]},
        {"app": {"__entity": {"type": "Application", "id": "app-alpha"}}},
    ]
    rows = [
        ROWS[0],
        *({**ROWS[0], "contact": "gamma", **one} for one in bad),
        {"id": 9, "port": 1},
        "gamma",
    ]
    reply = await (await serve(site, lambda: rows)).call("rows")
    assert reply.data == [ROWS[0]]
    assert site.audit("result")[-1]["rows_dropped"] == len(rows) - 1
    assert 'dropped 2 row(s) of Rule: its "port" is not a whole number' in caplog.text
    assert "gamma" not in caplog.text


def raising(kind):
    def tool():
        raise kind(f"cannot handle {ROWS}")

    return tool


@pytest.mark.parametrize(
    ("function", "at"),
    [
        (lambda: f"The rules are {ROWS}", ""),
        (lambda: {"items": ROWS}, ""),
        (lambda: {"other": ROWS}, "items"),
        (lambda: {"items": {"3": ROWS[2]}}, "items"),
        (lambda: ToolResult(content=[text_of(ROWS)], is_error=True), ""),
        (raising(ValueError), ""),
        (raising(ToolError), ""),
    ],
    ids=[
        "prose",
        "undeclared nesting",
        "path missing",
        "a map",
        "error result",
        "exception",
        "tool error",
    ],
)
async def test_a_result_that_cannot_be_read_as_declared_is_withheld(site, function, at):
    reply = await (await serve(site, function, {"entity": "Rule", "at": at})).call("rows")
    assert reply.result["isError"]
    assert_nothing_leaks(reply)


async def test_rows_inside_rows_are_filtered_too(modern_site):
    result = [{**row, "related": ROWS} for row in ROWS]
    user = await serve(modern_site, lambda: result, [{"entity": "Rule", "at": "related"}, "Rule"])
    assert (await user.call("rows")).data == [{**row, "related": KEPT} for row in KEPT]


@pytest.mark.parametrize("key", ["contact", "Contact"])
async def test_rows_inside_a_guarded_field_go_with_it(modern_site, key):
    result = [KEPT[1] | {key: ROWS}, KEPT[1] | {"app": "app-alpha", key: ROWS}]
    user = await serve(modern_site, lambda: result, ["Rule", {"entity": "Rule", "at": key}])
    assert (await user.call("rows")).data == [KEPT[1], result[1] | {key: KEPT}]


@pytest.mark.parametrize(
    ("result", "outer"),
    [({"rules": ROWS}, []), ([KEPT[1] | {"app": "app-alpha", "Contact": ROWS}], ["Rule"])],
    ids=["no row that could have lost it", "there under another spelling"],
)
async def test_a_wrong_path_is_not_taken_for_a_removed_field(modern_site, result, outer):
    user = await serve(modern_site, lambda: result, [*outer, {"entity": "Rule", "at": "contact"}])
    assert_nothing_leaks(await user.call("rows"))
    assert modern_site.audit("result")[-1]["outcome"] == "withheld"


async def test_resources_and_prompts_are_filtered(site):
    server = FastMCP("test")
    server.resource("rules://all", name="rules")(lambda: json.dumps(ROWS))
    server.prompt(name="rules")(lambda: json.dumps(ROWS))
    policies, declared = (
        ROW_POLICIES + permit("resource:rules") + permit("prompt:rules"),
        {"rules": {"rows": "Rule"}},
    )
    await site.start(
        server, policies, tenant=MAPPING, resources=declared, prompts=declared, **MODEL
    )
    user = site.user(**DEVELOPER)
    read = await user.request("resources/read", {"uri": "rules://all"})
    got = await user.request("prompts/get", {"name": "rules"})
    assert json.loads(read.result["contents"][0]["text"]) == KEPT
    assert json.loads(got.result["messages"][0]["content"]["text"]) == KEPT


async def test_a_guarded_field_is_removed_in_any_spelling(site):
    reply = await (
        await serve(
            site, lambda: [KEPT[1] | {"Contact": "beta-contact", "con_tact": "beta-contact"}]
        )
    ).call("rows")
    assert reply.data == [KEPT[1]]


async def test_a_misspelt_guard_is_warned_of(modern_site, caplog):
    await serve(
        modern_site,
        typed,
        entities={**MODEL["entities"], "Rule": {**MODEL["entities"]["Rule"], "guarded": "contcat"}},
    )
    assert 'has no field "contcat"; did you mean "contact"?' in caplog.text


async def test_an_exceptions_text_stays_on_one_log_line(modern_site, caplog):
    def failing(name: str):
        raise ToolError(f"no rule {name}")

    await (await serve(modern_site, failing)).call("rows", {"name": "x\nforged"})
    assert "no rule x\\nforged" in caplog.text


@pytest.mark.slow
async def test_other_requests_are_answered_while_cedar_goes_through_many_rows(modern_site):
    returned = asyncio.Event()

    async def many():
        returned.set()
        return ROWS * 4000

    user = await serve(modern_site, many, row_filter="cedar")
    slow = asyncio.create_task(user.call("rows"))
    await returned.wait()
    assert await user.tools() == ["rows"]
    assert len((await slow).data) == 8000
    events = [line["event"] for line in modern_site.audit() if line["event"] != "part"]
    assert events[-2:] == ["list", "result"]


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ('resource.at < datetime("9999-12-31T23:59:59-0500")', [1]),
        ('resource.cost.greaterThan(decimal("1234567.1234"))', [2]),
        ("resource.size + 1 == 9007199254740992", [2]),
    ],
)
async def test_values_at_the_edge_get_cedars_answer(modern_site, row_filter, condition, kept):
    server = FastMCP("test")
    rows = [
        {"id": 1, "at": "0001-01-01T00:00:00+05:00", "cost": 1234567.1234, "size": 2.0**53},
        {"id": 2, "at": "9999-12-31T23:59:59-05:00", "cost": "1234567.1235", "size": 2.0**53 - 1},
    ]
    server.tool(lambda: rows, name="rows")
    entities = {"Row": {"attributes": {"at": "datetime", "cost": "decimal", "size": "Long"}}}
    with decimal.localcontext(prec=6, traps=[decimal.Inexact, decimal.FloatOperation]):
        await modern_site.start(
            server,
            permit("rows") + permit("row:view", condition),
            entities=entities,
            tools={"rows": {"rows": "Row"}},
            row_filter=row_filter,
        )
        assert [row["id"] for row in (await modern_site.user().call("rows")).data] == kept


async def test_a_row_policy_that_reads_the_time_is_not_held_to_an_earlier_one(modern_site):
    site, server = modern_site, FastMCP("test")
    server.tool(lambda: [{"id": 1}], name="rows")
    until = f'datetime("{datetime.fromtimestamp(site.clock() + 120, UTC):%Y-%m-%dT%H:%M:%SZ}")'
    policy = f'permit (principal, action == Action::"row:view", resource) when {{ context.now < {until} }};'
    await site.start(
        server, permit("rows") + policy, entities={"Note": {}}, tools={"rows": {"rows": "Note"}}
    )
    user = site.user()
    assert json.loads((await user.call("rows")).text) == [{"id": 1}]
    site.clock.advance(180)
    assert json.loads((await user.call("rows")).text) == []


async def test_every_row_of_a_long_result_is_judged_and_keeps_its_place(modern_site):
    apps = ("app-beta", "app-gamma", None)
    rows = [{"id": n, "app": apps[n % 3], "port": n} for n in range(1701)]
    user = await serve(modern_site, lambda: rows)
    assert json.loads((await user.call("rows")).text) == rows[::3]
    (line,) = modern_site.audit("result")
    assert (line["rows_kept"], line["rows_dropped"]) == (567, 1134)
    assert list(line["malformed"].values()) == [567]
