import asyncio
import csv
import json
import time
import uuid
from datetime import datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from relayauth.policy.cedar import context
from tests.harness import MODERN, ROOT, Wire

CONFIG = ROOT / "examples" / "support_desk" / "relayauth.yaml"


def test_it_has_no_warning_and_passes_its_cases(command):
    assert command("check", CONFIG, "--strict").code == 0
    assert command("test", CONFIG, "--strict").code == 0


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path, monkeypatch):
    url = f"sqlite:///{tmp_path}/desk.db"
    if request.param == "postgresql":
        engine = request.getfixturevalue("postgresql")
        name = f"desk_{uuid.uuid4().hex}"
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            connection.exec_driver_sql(f"CREATE DATABASE {name}")
        url = engine.url.set(database=name).render_as_string(hide_password=False)
    monkeypatch.setenv("DESK_DATABASE", url)


async def test_it_serves_each_rule(database, example, identity_provider, http, era, monkeypatch):
    url, _ = await example("support_desk", "DESK")

    def user(subject="emea-1", **claims):
        usual = {
            "roles": ["support"],
            "groups": ["emea"],
            "amr": ["mfa"],
            "auth_time": int(time.time()),
        }
        return Wire(
            http, url, identity_provider.token(subject, audience=url, **usual | claims), era
        )

    page = (await user().call("list_tickets", {"limit": 2})).data
    assert ([(row["id"], row["card"]) for row in page["items"]], page["total"]) == (
        [(1, "****5556"), (3, "****4242")],
        3,
    )
    assert "limit is from 1 to 100" in (await user().call("list_tickets", {"limit": 0})).text
    crawling = user(act={"sub": "assistant", "act": {"sub": "web-crawler"}})
    assert (await crawling.call("list_tickets")).data["total"] == 2
    assert [
        hit["id"] for hit in (await user().call("search_tickets", {"text": "parcel"})).data
    ] == [1, 3]
    billing = user("billing-1", roles=["billing"], groups=["support"])
    assert (await billing.call("get_ticket", {"id": 2})).data["card"] == "5555555555554444"
    assert (
        "needs the user's confirmation"
        in (await user().call("send_email", {"to": "a@b.example", "text": ""})).text
    )

    monday_noon = datetime(2030, 1, 14, 12, tzinfo=ZoneInfo("Europe/Berlin"))
    monkeypatch.setattr(context, "datetime", SimpleNamespace(fromtimestamp=lambda *_: monday_noon))
    exported = list(csv.DictReader((await user().call("export_tickets")).text.splitlines()))
    assert [(row["id"], row["card"]) for row in exported] == [
        ("1", "****5556"),
        ("3", "****4242"),
        ("4", "****1117"),
    ]

    refund = ("refund", {"ticket": 4, "amount": 300})
    assert not (await user(amr=["pwd"]).call("refund", {"ticket": 4, "amount": 1})).ok
    waiting = (await user().call(*refund)).result["_meta"]["relayauth/approval"]["id"]
    for team, status in (("apac", 404), ("emea", 200)):
        token = user(
            f"manager-{team}", roles=["manager"], groups=[team], scopes="approvals:decide"
        ).token
        route = f"{url.removesuffix('mcp')}approvals/v1/requests/{waiting}"
        reply = await http.post(
            route, json={"decision": "approve"}, headers={"Authorization": f"Bearer {token}"}
        )
        assert reply.status_code == status
    assert (await user().call(*refund)).text == "Refunded 300 on ticket 4"


async def test_it_logs_the_version_that_check_gives(example, identity_provider, http, command):
    url, _ = await example("support_desk", "DESK")
    await Wire(http, url, identity_provider.token("emea-1", audience=url), MODERN).tools()
    listed = json.loads(command("audit", CONFIG, "--event", "list", "--json").out)
    checked = json.loads((await asyncio.to_thread(command, "check", CONFIG, "--json")).out)
    assert listed["policy_version"] == checked["policy_version"]


@pytest.fixture
async def handbook(example, identity_provider, http, era, tmp_path, monkeypatch):
    """Makes callers whose tokens are bound to the handbook's part on shipping."""
    monkeypatch.setenv("DESK_DATABASE", f"sqlite:///{tmp_path}/desk.db")
    url, _ = await example("support_desk", "DESK")

    def caller(scopes, **claims):
        claims = {"roles": ["support"], "resource": "shipping"} | claims
        token = identity_provider.token("emea-1", audience=url, scopes=scopes, **claims)
        return Wire(http, url, token, era)

    return caller


LATE = {"path": "shipping/late-parcels"}
NEW = {"path": "shipping/new", "text": "Hello"}


async def test_a_token_stays_in_its_part_of_the_handbook(handbook):
    writer = handbook("handbook:write")
    assert (await writer.call("read_article", LATE)).text == "Apologize, and offer a voucher."
    for path in ("shipping-fraud/signs", "shipping/../shipping-fraud/signs"):
        assert not (await writer.call("read_article", {"path": path})).ok
        assert not (await writer.call("write_article", NEW | {"path": path})).ok
    assert not (await handbook("handbook:read", resource=None).call("read_article", LATE)).ok


async def test_a_reader_steps_up_to_write(handbook):
    reader = handbook("handbook:read")
    assert (await reader.call("write_article", NEW)).challenge == ["handbook:write"]
    assert (await handbook("handbook:write").call("write_article", NEW)).ok
    assert (await reader.call("read_article", {"path": NEW["path"]})).text == "Hello"


async def test_the_reading_agent_is_held_to_its_ceiling_until_it_is_revoked(handbook, command):
    agent = handbook("handbook:read handbook:write", client_id="reading-agent")
    assert [name for name in await agent.tools() if "article" in name] == ["read_article"]
    refused = await agent.call("write_article", NEW)
    assert (refused.status, refused.ok) == (200, False)  # a challenge would be a 403
    assert (await agent.call("read_article", LATE)).ok
    await asyncio.to_thread(
        command, "revoke", CONFIG, "--subject", "emea-1", "--client", "reading-agent"
    )
    assert (await agent.call("read_article", LATE)).status == 401


async def test_one_sign_in_reads_twenty_articles(handbook):
    reader = handbook("handbook:read", sid="first")
    outcomes = [(await reader.call("read_article", LATE)).ok for _ in range(21)]
    assert outcomes == [True] * 20 + [False]
    assert not (await handbook("handbook:read", sid="first").call("read_article", LATE)).ok
    assert (await handbook("handbook:read", sid="second").call("read_article", LATE)).ok
