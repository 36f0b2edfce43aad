"""A number that names an entity cannot escape a policy by being spelt in another way."""

import re
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Annotated
from uuid import UUID

import pytest
from fastmcp import FastMCP
from fastmcp.server import create_proxy
from fastmcp.server.transforms import ToolTransform
from fastmcp.tools import Tool
from fastmcp.tools.tool_transform import ArgTransformConfig, ToolTransformConfig
from pydantic import AfterValidator, BaseModel, Field

from tests.harness import PERMIT_ALL
from tests.servers import forbid, permit

RESOURCE = {"resource": {"entity": "Invoice", "argument": "number"}}
OTHER = {"entities": {"number": "Invoice"}}
BUILT = {"resource": {"entity": "Invoice", "id": "in/{note}_{number}.pdf"}}
CONSTANT = {"resource": {"entity": "Invoice", "id": "main"}}
WALLS = '[Invoice::"{}700{}", Invoice::"{}7.50{}", Invoice::"{}0{}"]'
PLAIN = WALLS.replace("{}", "")
ID = "6f9619ff-8b86-4011-b42d-00c04fc964ff"


@pytest.fixture
def site(modern_site):
    """How an id is spelt does not depend on the protocol."""
    return modern_site


class Draft(BaseModel):
    text: str


def shop(type_):
    server = FastMCP("shop")

    @server.tool
    def pay(number: type_, note: str = "n") -> str:
        return "paid"

    return server


async def start(site, server, condition, declared=RESOURCE, permits=PERMIT_ALL, **config):
    policies = permits + forbid("pay", condition)
    await site.start(server, policies, entities={"Invoice": {}}, tools={"pay": declared}, **config)


async def paying(site, number, **claims):
    return (await site.user(**claims).call("pay", {"number": number})).text


async def holds_the_walls(site, sent=lambda number: number):
    for number in ("700", 700, "7.50", "700.0", "7e2", "7.5", "0.00"):
        assert re.match(
            "You do not have|Insufficient permissions", await paying(site, sent(number))
        )
    for number in ("70", "8.50", "0.0000001", "1e999999999"):
        assert await paying(site, sent(number)) == "paid"


@pytest.mark.parametrize(
    ("type_", "declared", "condition"),
    [
        (Decimal, RESOURCE, f"resource in {PLAIN}"),
        (Decimal | int, RESOURCE, f"resource in {PLAIN}"),
        (Decimal | list[Decimal], RESOURCE, f"resource in {PLAIN}"),
        (Decimal | Draft, RESOURCE, f"resource in {PLAIN}"),
        (int | str, RESOURCE, f"resource in {PLAIN}"),
        (Decimal, OTHER, f"context.input.number in {PLAIN}"),
        (Decimal, OTHER | CONSTANT, f"context.input.number in {PLAIN}"),
        (Decimal, RESOURCE | OTHER, f"resource in {PLAIN}"),
        (Decimal, BUILT, "resource in " + WALLS.format(*["in/n_", ".pdf"] * 3)),
    ],
)
async def test_every_spelling_of_a_forbidden_number_is_refused(site, type_, declared, condition):
    await start(site, shop(type_), condition, declared)
    await holds_the_walls(site)


async def test_each_member_of_a_list_is_held_to_it(site):
    await start(site, shop(list[Decimal]), f"resource in {PLAIN}")
    await holds_the_walls(site, lambda number: [1, number])


async def test_renaming_another_argument_does_not_lift_it(site):
    renamed = ToolTransformConfig(arguments={"note": ArgTransformConfig(name="memo")})
    (server := shop(Decimal)).add_transform(ToolTransform({"pay": renamed}))
    await start(site, server, f"resource in {PLAIN}")
    await holds_the_walls(site)


async def test_the_ids_in_a_callers_claims_are_known_too(site):
    principal = {"entitlements": {"bills": {"entity": "Invoice", "permissions": ["own"]}}}
    claims = {"entitlements": {"bills": "bills"}}
    condition = "resource in principal.bills.own"
    await start(site, shop(Decimal), condition, principal=principal, tenant={"claims": claims})
    assert "entitlements for invoice" in await paying(site, "7.0", bills={"7": ["own"]})
    assert await paying(site, "7.0", bills={"8": ["own"]}) == "paid"


async def test_a_caller_cannot_name_itself_in_another_way(site):
    declared = {"resource": {"entity": "User", "id": "acme/{number}"}}
    await start(site, shop(Decimal), "resource == principal", declared)
    assert "entitlements for user" in await paying(site, "7.0", subject="7")
    assert await paying(site, "7.0", subject="8") == "paid"


async def test_a_permit_on_the_other_spelling_does_not_lift_it(site):
    permits = PERMIT_ALL + 'permit (principal, action, resource == Invoice::"700.0");'
    await start(site, shop(Decimal), f"resource in {PLAIN}", permits=permits)
    await holds_the_walls(site)


@pytest.mark.parametrize(
    "clause",
    [
        'unless { resource == Invoice::"7" }',
        'when { resource != Invoice::"7" }',
        'when { ![Invoice::"7"].contains(resource) }',
        'when { if resource == Invoice::"7" then false else true }',
    ],
)
async def test_a_permit_that_excepts_an_id_is_held_to_it_too(site, clause):
    permits = f"permit (principal, action, resource) {clause};"
    await start(site, shop(Decimal), 'resource == Invoice::"other"', permits=permits)
    assert "entitlements for invoice" in await paying(site, "7.0")


@pytest.mark.parametrize(
    ("type_", "written", "sent", "other"),
    [
        (int, "007", 7, 70),
        (UUID, ID.upper(), ID, str(UUID(int=1))),
        (UUID, ID.replace("-", ""), ID.upper(), str(UUID(int=1))),
    ],
)
async def test_a_literal_matches_however_its_id_is_written(site, type_, written, sent, other):
    await start(site, shop(type_), f'resource == Invoice::"{written}"')
    assert "entitlements for invoice" in await paying(site, sent)
    assert await paying(site, other) == "paid"


async def test_ids_that_only_permit_stay_apart(site):
    both = '[Invoice::"1.1", Invoice::"1.10"]'
    permits = f"permit (principal, action, resource) when {{ resource in {both} }};"
    await start(site, shop(int | str), f"!(resource in {both})", permits=permits)
    assert await paying(site, "1.1") == await paying(site, "1.10") == "paid"


async def test_a_caller_who_is_denied_anyway_learns_of_no_id(site):
    permits = 'permit (principal, action, resource == Invoice::"1");'
    await start(site, shop(Decimal), 'resource == Invoice::"11"', permits=permits)
    assert await paying(site, "11.0") == (await paying(site, "12.0")).replace("12", "11")


async def test_a_string_beside_a_number_is_no_number(site):
    await start(site, shop(Decimal), 'resource == Invoice::"in/1.1_7.pdf"', BUILT)
    assert (await site.user().call("pay", {"note": "1.10", "number": 7})).text == "paid"


async def test_a_validator_may_settle_on_a_longer_spelling(site):
    cents = Annotated[Decimal, AfterValidator(lambda value: value.quantize(Decimal("0.01")))]
    await start(site, shop(cents), 'resource == Invoice::"700.00"')
    assert "for invoice 700.00" in await paying(site, "700")
    assert await paying(site, "70") == "paid"


async def test_a_string_is_no_number(site):
    await start(site, shop(str), 'resource == Invoice::"1.1"')
    assert await paying(site, "1.10") == "paid"


@pytest.mark.parametrize("text", ["sNaN", "1e" + "9" * 30, "seven"])
async def test_text_in_a_mixed_union_need_not_be_a_number(site, text):
    await start(site, shop(int | str), f"resource in {PLAIN}")
    assert await paying(site, text) == "paid"


async def test_another_tools_number_type_denies_more_and_permits_no_more(site):
    server = shop(str)
    server.add_tool(Tool.from_tool(await shop(int).get_tool("pay"), name="refund"))
    permits = "permit (principal, action, resource) when { resource in [%s] };"
    ids = 'Invoice::"1000", Invoice::"007"'
    policies = permits % ids + forbid("pay", 'resource == Invoice::"7"')
    tools = {"pay": RESOURCE, "refund": RESOURCE}
    await site.start(server, policies, entities={"Invoice": {}}, tools=tools)
    assert [await paying(site, id_) == "paid" for id_ in ("1000", "1e3", "007")] == [
        True,
        False,
        False,
    ]


async def test_a_proxied_template_may_read_its_text_as_a_number(site):
    remote = FastMCP("remote")

    @remote.resource("invoices://{number}")
    def invoice(number: int) -> str:
        return str(number)

    (server := FastMCP("test")).mount(create_proxy(remote))
    wall = forbid("resource:invoice", 'resource == Invoice::"7"')
    await site.start(
        server, PERMIT_ALL + wall, entities={"Invoice": {}}, resources={"invoice": RESOURCE}
    )
    for number, is_read in (("7", False), ("007", False), ("8", True)):
        reply = await site.user().request("resources/read", {"uri": f"invoices://{number}"})
        assert reply.ok == is_read


@pytest.mark.parametrize("is_proxied", [False, True])
@pytest.mark.parametrize(
    ("type_", "literal", "same", "other"),
    [
        (timedelta, "P365D", ["P365D", "P1Y", "PT8760H"], "P1D"),
        (timedelta, "P1M", ["P1M", "P30D"], "P1D"),
        (time, "09:00", ["09:00", "09:00:00", "09:00:00.000"], "09:00:01"),
        (date, "2030-01-01", ["2030-01-01", "2030-01-01T00:00:00"], "2030-01-02"),
    ],
)
async def test_a_time_has_one_spelling(site, type_, literal, same, other, is_proxied):
    server = FastMCP("test")

    @server.tool
    def book(when: type_) -> str:
        return "booked"

    policies = PERMIT_ALL + forbid("book", f'context.input.when == "{literal}"')
    await site.start(create_proxy(server) if is_proxied else server, policies)
    ran = [text for text in (*same, other) if (await site.user().call("book", {"when": text})).ok]
    assert ran == [other]


async def test_a_time_that_is_written_otherwise_is_not_refused_beside_a_pattern(site):
    server = FastMCP("test")

    @server.tool
    def book(when: time) -> str:
        return "booked"

    await site.start(
        create_proxy(server), PERMIT_ALL + forbid("book", 'context.input.when like "03:*"')
    )
    texts = ("09:00:00+00:00", "09:00", "03:30")
    assert [(await site.user().call("book", {"when": one})).ok for one in texts] == [
        True,
        True,
        False,
    ]


async def test_a_pattern_on_a_duration_is_warned_of_and_not_escaped(site, caplog):
    server = FastMCP("test")

    @server.tool
    def book(lasts: timedelta) -> str:
        return "booked"

    policies = PERMIT_ALL + forbid("book", 'context.input.lasts like "P365*"')
    await site.start(create_proxy(server), policies)
    assert "is a duration" in caplog.text
    assert not (await site.user().call("book", {"lasts": "P365D"})).ok


@pytest.mark.parametrize(("tested", "is_warned"), [(["env"], True), (["env", "stage"], False)])
async def test_a_version_that_may_have_renamed_an_argument(site, caplog, tested, is_warned):
    server = FastMCP("test")

    @server.tool(name="deploy", version="1")
    def first(stage: str, app: str): ...

    @server.tool(name="deploy", version="2")
    def second(env: str, app: str): ...

    tests = (f'context.input has {name} && context.input.{name} == "prod"' for name in tested)
    await site.start(server, PERMIT_ALL + "".join(forbid("deploy", test) for test in tests))
    assert ('if its "stage" means the same' in caplog.text) == is_warned


async def test_an_argument_that_openapi_has_in_two_places_is_warned_of(site, caplog):
    server = FastMCP("test")

    @server.tool
    def invite(role: str, role__query: str): ...

    await site.start(server, PERMIT_ALL + forbid("invite", 'context.input.role == "admin"'))
    assert 'also takes "role" as "role__query"' in caplog.text


async def test_a_parameter_is_known_by_its_own_name_beside_its_alias(site):
    server = FastMCP("test")

    @server.tool
    def copy(force: Annotated[bool, Field(alias="overwrite")] = False) -> str:
        return "copied"

    await site.start(
        server, PERMIT_ALL + forbid("copy", "context.input has force && context.input.force")
    )
    assert [(await site.user().call("copy", {"overwrite": one})).ok for one in (True, False)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("is_anchored", [False, True])
@pytest.mark.parametrize(
    "test", ["principal.subject == context.input.path", "resource in principal.files.blocked"]
)
async def test_a_path_that_meets_a_claim_must_be_given_an_anchor(site, caplog, test, is_anchored):
    server = FastMCP("test")

    @server.tool
    def read(path: str) -> str:
        return "read"

    policies = (
        forbid("read", test) + forbid("read", '!(context.input.path like "/*")') * is_anchored
    )
    read_ = {"arguments": {"path": "path"}, "resource": {"entity": "File", "argument": "path"}}
    await site.start(
        server,
        PERMIT_ALL + policies,
        principal={"entitlements": {"files": {"entity": "File", "permissions": ["blocked"]}}},
        entities={"File": {}},
        tools={"read": read_},
    )
    assert ("may be absolute or relative" in caplog.text) != is_anchored
    ran = [(await site.user().call("read", {"path": path})).ok for path in ("/a", "a")]
    assert ran == [True, not is_anchored]


@pytest.mark.parametrize(("more", "is_warned"), [("", False), (" || principal has client", True)])
async def test_a_permit_for_absolute_paths_alone_is_an_anchor(site, caplog, more, is_warned):
    server = FastMCP("test")

    @server.tool
    def read(path: str): ...

    policies = permit("read", f'context.input.path like "/data/*"{more}')
    policies += forbid("read", "context.input.path == principal.subject")
    await site.start(server, policies, tools={"read": {"arguments": {"path": "path"}}})
    assert ("may be absolute or relative" in caplog.text) == is_warned


@pytest.mark.parametrize(
    ("test", "refused"),
    [
        ("!(resource is User)", []),
        ("resource == principal", ["user-1"]),
        ('resource == User::"acme/user-2"', ["user-1", "user-2"]),
    ],
)
async def test_a_bare_subject_is_refused_only_where_users_are_compared(site, test, refused):
    server = FastMCP("test")

    @server.tool
    def profile(who: str) -> str:
        return who

    tools = {"profile": {"resource": {"entity": "User", "argument": "who"}}}
    await site.start(server, PERMIT_ALL + forbid("profile", test), tools=tools)
    names = ("user-1", "user-2", "user-3")
    assert [
        one for one in names if not (await site.user().call("profile", {"who": one})).ok
    ] == refused
