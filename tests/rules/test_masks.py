"""A guarded field that is masked, and not removed."""

from datetime import date
from typing import Annotated, Literal

import jsonschema
import pytest
from fastmcp import FastMCP
from pydantic import BaseModel, Field, TypeAdapter, computed_field

from relayauth.client import connect
from tests.review.projects import project
from tests.servers import permit

CARD = "4242424242421881"
MASKS = {
    "card": {"keep_last": 4},
    "born": {"text": "hidden"},
    "pin": {"keep_last": 2},
    "bank.iban": {"keep_last": 3},
}
ENTITIES = {"Customer": {"masks": MASKS}}
FOR_BILLING = permit("row:view") + permit("field:view", 'principal in Role::"billing"')
CONFIG = {"entities": ENTITIES, "principal": {"roles": {"billing": []}}}


class Bank(BaseModel):
    iban: str
    name: str


class Customer(BaseModel):
    id: int
    card: str = Field(pattern=r"^\d+$")
    born: date
    pin: int
    bank: Bank

    @computed_field
    def issuer(self) -> str:
        return self.card[:6]


def shop():
    server = FastMCP("shop")

    @server.tool
    def customers() -> list[Customer]:
        bank = Bank(iban="DE02120300000000202051", name="Bank")
        return [
            Customer(id=id_, card=card, born=date(1990, 1, 2), pin=987654, bank=bank)
            for id_, card in enumerate((CARD, "1234567"))
        ]

    return server


MASKED = [
    {"id": 0, "card": "****1881", "born": "hidden", "bank": {"iban": "****051", "name": "Bank"}},
    {"id": 1, "card": "****", "born": "hidden", "bank": {"iban": "****051", "name": "Bank"}},
]


@pytest.mark.parametrize("is_upstream", [False, True], ids=["local", "gateway"])
async def test_text_is_masked_all_else_is_hidden_and_the_schema_stays_true(
    site, peers, is_upstream
):
    server, name, more = shop(), "customers", {}
    if is_upstream:
        more = {"upstreams": {"shop": {"url": (await peers(shop())).url}}}
        server, name = FastMCP("gateway", dereference_schemas=False), "shop_customers"
    await site.start(
        server, FOR_BILLING + permit(name), tools={name: {"rows": "Customer"}}, **CONFIG, **more
    )
    reply = await site.user().call(name)
    assert reply.result["structuredContent"]["result"] == reply.data == MASKED
    assert [
        secret for secret in (CARD[:6], "987654", "1990", "1234567") if secret in reply.raw
    ] == []
    (tool,) = (await site.user().request("tools/list")).result["tools"]
    jsonschema.validate(
        reply.result["structuredContent"],
        tool["outputSchema"],
        format_checker=jsonschema.FormatChecker(),
    )
    assert site.audit("result")[-1]["fields_masked"] == 6
    assert (await site.user(roles=["billing"]).call(name)).data[0]["card"] == CARD
    async with connect(site.url, site.token()) as client:
        assert (await client.call_tool(name)).data[0].born == "hidden"


def masks_project(folder, masks=MASKS, cases=None):
    config = CONFIG | {
        "entities": {"Customer": {"masks": masks}},
        "tools": {"customers": {"rows": "Customer"}},
    }
    server = "from tests.rules.test_masks import shop\nmcp = shop()\n"
    return project(folder, FOR_BILLING + permit("customers"), server=server, cases=cases, **config)


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        ({"card": {}}, "give either keep_last or text"),
        ({"card": {"keep_last": 4, "text": "x"}}, "give either keep_last or text"),
        ({"card": {"keep_last": 0}}, "keep_last"),
        ({"crad": {"keep_last": 4}}, 'did you mean "card"?'),
        ({"pin": {"keep_last": 2}}, "so it is removed and not masked"),
    ],
)
def test_check_names_a_mistake(tmp_path, command, masks, message):
    outcome = command("check", masks_project(tmp_path, masks))
    assert message in outcome.out + outcome.err


def test_review_knows_of_masks(tmp_path, command):
    cases = """
callers: {ann: {claims: {}}}
cases:
  - {caller: ann, call: customers, result: [{id: 1, card: "4242424242421881"}], kept: [1], removed_fields: {1: [card]}}
"""
    old = masks_project(tmp_path / "old", {"card": {"keep_last": 4}}, cases)
    assert command("test", old).code == 0
    assert "always masked" in command("explain", old, "--caller", "ann").out
    wider = command("diff", old, masks_project(tmp_path / "new", {"card": {"keep_last": 8}}))
    assert (wider.code, "entities.Customer.masks.card.keep_last" in wider.out) == (1, True)


class Debit(BaseModel):
    id: str
    card: Literal["12345678"]


class Credit(BaseModel):
    id: str
    card: Literal["87654321"]


DIGITS = Annotated[str, Field(pattern=r"^\d+$")]


@pytest.mark.parametrize(
    "row_type",
    [
        Annotated[Debit | Credit, Field(discriminator="card")],
        dict[str, DIGITS],
        dict[Annotated[str, Field(pattern="^[a-z]+$")], DIGITS],
    ],
    ids=["discriminator", "values of a dict", "keys with a pattern"],
)
async def test_the_schema_allows_a_mask_wherever_it_limits_the_field(modern_site, row_type):
    server = FastMCP("shop")

    @server.tool
    def cards() -> list[row_type]:
        return [TypeAdapter(row_type).validate_python({"id": "1", "card": "12345678"})]

    tools = {"cards": {"rows": "Customer"}}
    await modern_site.start(server, FOR_BILLING + permit("cards"), tools=tools, **CONFIG)
    reply = await modern_site.user().call("cards")
    assert reply.data == [{"id": "1", "card": "****5678"}]
    (tool,) = (await modern_site.user().request("tools/list")).result["tools"]
    jsonschema.validate(reply.result["structuredContent"], tool["outputSchema"])
