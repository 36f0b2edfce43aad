"""A number that names an entity cannot escape a policy by being spelt in another way."""

from decimal import Decimal
from typing import Annotated

import pytest
from fastmcp import FastMCP
from fastmcp.server.transforms import ToolTransform
from fastmcp.tools.tool_transform import ArgTransformConfig, ToolTransformConfig
from pydantic import AfterValidator

from tests.harness import PERMIT_ALL
from tests.servers import forbid

RESOURCE = {"resource": {"entity": "Invoice", "argument": "number"}}
OTHER = {"entities": {"number": "Invoice"}}
BUILT = {"resource": {"entity": "Invoice", "id": "in/{note}_{number}.pdf"}}
WALLS = '[Invoice::"{}700{}", Invoice::"{}7.50{}", Invoice::"{}0{}"]'
PLAIN = WALLS.replace("{}", "")


def shop(type_):
    server = FastMCP("shop")

    @server.tool
    def pay(number: type_, note: str = "n") -> str:
        return "paid"

    return server


async def start(site, server, condition, declared=RESOURCE, **config):
    policies = PERMIT_ALL + forbid("pay", condition)
    await site.start(server, policies, entities={"Invoice": {}}, tools={"pay": declared}, **config)


async def paying(site, number, **claims):
    return (await site.user(**claims).call("pay", {"number": number})).text


async def holds_the_walls(site, sent=lambda number: number):
    for number in ("700", 700, "7.50"):
        reply = await paying(site, sent(number))
        assert reply != "paid" and "write the" not in reply
    for number in ("700.0", "7e2", "7.5", "0.00"):
        assert "write the Invoice" in await paying(site, sent(number))
    for number in ("70", "8.50", "0.0000001", "1e999999999"):
        assert await paying(site, sent(number)) == "paid"


@pytest.mark.parametrize(
    ("type_", "declared", "condition"),
    [
        (Decimal, RESOURCE, f"resource in {PLAIN}"),
        (Decimal | int, RESOURCE, f"resource in {PLAIN}"),
        (Decimal | list[Decimal], RESOURCE, f"resource in {PLAIN}"),
        (int | str, RESOURCE, f"resource in {PLAIN}"),
        (Decimal, OTHER, f"context.input.number in {PLAIN}"),
        (Decimal, RESOURCE | OTHER, f"resource in {PLAIN}"),
        (Decimal, BUILT, "resource in " + WALLS.format(*["in/n_", ".pdf"] * 3)),
    ],
)
async def test_only_another_spelling_of_a_known_id_is_refused(site, type_, declared, condition):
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
    assert 'write the Invoice "7.0" as "7"' in await paying(site, "7.0", bills={"7": ["own"]})
    assert await paying(site, "7.0", bills={"8": ["own"]}) == "paid"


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
