"""Approvals on two replicas that share Redis, with people who sign in at Keycloak in Chromium."""

import asyncio
import secrets
from contextlib import ExitStack

import pytest
from playwright.async_api import expect

from examples.keycloak.keycloak import PASSWORD
from relayauth.client import Approval, connect
from tests.approvals.desk import POLICIES, SCOPE
from tests.consent.browser.chromium import press
from tests.harness import MODERN, Wire, free_port, running, serve_command, write_project
from tests.providers.keycloak.conftest import scope

SERVER = """
from pathlib import Path

from fastmcp import FastMCP

mcp = FastMCP("shop")


def note(line):
    with Path(__file__).with_name("runs.txt").open("a") as runs:
        print(line, file=runs)
    return line


@mcp.tool
def refund(order: str, amount: int) -> str:
    return note(f"Refunded {amount} on {order}")


@mcp.tool
def erase(order: str) -> str:
    return note(f"Erased {order}")
"""
REFUND = {"order": "A-1", "amount": 900}
CLERK, MANAGER = "developer-1", "viewer-1"


class Shop:
    """Links lead to the first replica. The second has the same `resource`, on another port."""

    def __init__(self, folder, ports):
        self.folder = folder
        self.origins = [f"http://127.0.0.1:{port}" for port in ports]
        self.urls = [f"{origin}/mcp" for origin in self.origins]

    def runs(self):
        return (self.folder / "runs.txt").read_text().splitlines()


async def give_app1(realm, kind, client_scope):
    app1, scope_id = await realm.client("app1"), await realm.scope_id(client_scope)
    await realm.admin("PUT", f"/clients/{app1['id']}/{kind}-client-scopes/{scope_id}")


@pytest.fixture
async def shop(realm, redis_server, tmp_path):
    ports = [free_port(), free_port()]
    shop = Shop(tmp_path, ports)
    await realm.create(shop.origins[0])
    await realm.admin("POST", "/roles", {"name": "manager"})
    role = await realm.admin("GET", "/roles/manager")
    await realm.admin("POST", f"/users/{realm.name}-{MANAGER}/role-mappings/realm", [role])
    await give_app1(realm, "default", "email")
    (tmp_path / "server.py").write_text(SERVER)
    (tmp_path / "runs.txt").touch()
    config = {
        "resource": shop.urls[0],
        "server": "server.py:mcp",
        "state": redis_server.url,
        "tenants": {"acme": {"provider": "keycloak", "issuer": realm.issuer, **realm.credentials}},
        "principal": {"roles": {"manager": []}},
        "tools": {"erase": {"confirm": True}},
        "approvals": {
            "encryption_key": secrets.token_hex(32),
        },
    }
    path = write_project(tmp_path, config, POLICIES)
    with ExitStack() as stack:
        for port in ports:
            stack.enter_context(running(serve_command(path, port), port))
        yield shop


async def call(url, token, tool, arguments):
    """As a client that has no elicitation."""
    async with connect(url, token) as client:
        return await client.call_tool(tool, arguments, raise_on_error=False)


async def sign_in(page, user):
    await page.locator("#username").fill(user)
    await page.locator("#password").fill(PASSWORD)
    await press(page, "Sign In")


async def test_a_manager_approves_on_a_phone_and_one_of_many_retries_runs(shop, realm, page):
    token = await realm.token(user=CLERK)
    waiting = Approval.of(await call(shop.urls[1], token, "refund", REFUND))
    assert (waiting.status, shop.runs()) == ("pending", [])

    await page.set_viewport_size({"width": 340, "height": 640})
    await page.goto(waiting.url)
    await sign_in(page, MANAGER)
    await expect(page.get_by_text("A refund over 500 needs a manager")).to_be_visible()
    await expect(page.get_by_text("developer-1", exact=True)).to_be_visible()
    await expect(page.locator("pre")).to_have_text(['"A-1"', "900"])
    assert await page.locator("html").evaluate("html => html.scrollWidth") <= 340
    await press(page, "Approve")
    await expect(page.get_by_role("status")).to_have_text("You approved this request.")
    assert shop.runs() == []

    results = await asyncio.gather(*(call(url, token, "refund", REFUND) for url in shop.urls * 6))
    assert shop.runs() == ["Refunded 900 on A-1"]
    assert [result.data for result in results if not result.is_error] == shop.runs()
    (repeat,) = {Approval.of(result) for result in results if result.is_error}
    assert (repeat.status, repeat.id != waiting.id) == ("pending", True)
    await page.reload()
    await expect(page.locator("#state")).to_contain_text("Used.")
    await page.goto(repeat.url)
    await expect(page.get_by_text("Say yes only if it is to run twice")).to_be_visible()


async def test_a_client_with_no_elicitation_gets_a_confirmed_tool_run(shop, realm, page):
    token, arguments = await realm.token(user=CLERK), {"order": "A-1"}
    waiting = Approval.of(await call(shop.urls[0], token, "erase", arguments))
    await page.goto(waiting.url)
    await sign_in(page, MANAGER)
    await expect(page.get_by_role("heading")).to_have_text("You cannot see this request")
    await page.get_by_role("link", name="Sign in as someone else").click()
    await press(page, "Restart login")  # Keycloak first offers the person who is signed in
    await sign_in(page, CLERK)
    assert shop.runs() == []
    await press(page, "Confirm")
    await expect(page.get_by_role("status")).to_have_text("You confirmed this request.")
    assert (await call(shop.urls[1], token, "erase", arguments)).data == "Erased A-1"
    assert shop.runs() == ["Erased A-1"]


async def test_an_apps_token_answers_through_the_json_route_and_calls_no_tool(shop, realm, http):
    await realm.admin("POST", "/client-scopes", scope(SCOPE))
    await give_app1(realm, "optional", SCOPE)
    token = await realm.token(user=CLERK)
    waiting = Approval.of(await call(shop.urls[0], token, "refund", REFUND))

    async def approve(token):
        return await http.post(
            f"{shop.origins[1]}/approvals/v1/requests/{waiting.id}",
            json={"decision": "approve"},
            headers={"Authorization": f"Bearer {token}"},
        )

    of_the_managers_agent = await realm.token(user=MANAGER)
    assert (await approve(of_the_managers_agent)).status_code == 403
    deciding = await realm.token(f"openid mcp:access {SCOPE}", MANAGER)
    assert (await approve(deciding)).json()["status"] == "approved"

    small = {"order": "A-2", "amount": 5}
    assert (await Wire(http, shop.urls[0], deciding, MODERN).call("refund", small)).status == 403
    assert (await Wire(http, shop.urls[0], of_the_managers_agent, MODERN).call("refund", small)).ok
    assert not (await call(shop.urls[0], token, "refund", REFUND)).is_error
    assert shop.runs() == ["Refunded 5 on A-2", "Refunded 900 on A-1"]
