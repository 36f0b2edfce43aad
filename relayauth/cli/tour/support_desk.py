"""A tour of a support desk: a budget runs out, a manager approves, and a secret makes email ask."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path
from typing import Any

import httpx

from relayauth.cli.tour.stage import Stage, in_words, outcome_of, staged
from relayauth.client import Approval, connect, wait_for_approval
from relayauth.testing import IdentityProvider

_EMAIL = {"to": "someone@example.com", "text": "Hello"}


def support_desk() -> AbstractAsyncContextManager[Stage]:
    return staged("DESK", lambda _folder: Path(__file__).with_name("desk") / "relayauth.yaml")


async def tour_the_support_desk(provider: IdentityProvider, url: str) -> None:
    token = provider.token("support-1", audience=url, roles=["support"])

    async def show(tool: str, arguments: dict[str, Any]) -> None:
        _print("support", tool, arguments, await outcome_of(url, token, tool, arguments))

    print("\nA support desk, whose policies remember what an agent has spent and read")
    await show("refund", {"order": "A-1", "amount": 150})
    past_the_budget = {"order": "A-2", "amount": 100}
    await show("refund", past_the_budget)
    await _approve_as_a_manager(provider, url)
    await show("refund", past_the_budget)
    await show("send_email", _EMAIL)
    await show("get_ticket", {"id": 2})
    await show("send_email", _EMAIL)


async def _approve_as_a_manager(provider: IdentityProvider, url: str) -> None:
    token = provider.token("manager-1", audience=url, roles=["manager"], scopes="approvals:decide")
    requests = f"{url.removesuffix('mcp')}approvals/v1/requests"
    headers = {"Authorization": f"Bearer {token}"}
    async with httpx.AsyncClient(trust_env=False, timeout=30, headers=headers) as http:
        (waiting,) = (await http.get(requests)).raise_for_status().json()["requests"]
        reply = await http.post(f"{requests}/{waiting['id']}", json={"decision": "approve"})
    _print(
        "manager",
        "answers the request for refund",
        waiting["arguments"],
        reply.raise_for_status().json()["status"],
    )


async def offer_both_roles(provider: IdentityProvider, url: str) -> None:
    """Play an agent that has no elicitation, while the reader plays the people."""
    provider.set_claims("support-1", roles=["support"])
    provider.set_claims("manager-1", roles=["manager"])
    token = provider.token("support-1", audience=url, roles=["support"], expires_in=8 * 3600)
    print("\nTo try approvals, play both people. The agent of support-1 has no elicitation.")
    scenes: list[tuple[str, dict[str, Any], str]] = [
        ("refund", {"order": "A-3", "amount": 900}, "Sign in as manager-1, and approve or deny it"),
        ("send_email", _EMAIL, 'Choose "Sign in as someone else", and confirm it as support-1'),
    ]
    async with connect(url, token) as client:
        for tool, arguments, advice in scenes:
            send = partial(client.call_tool, tool, arguments, raise_on_error=False)
            result = await wait_for_approval(
                send, on_pending=partial(_invite, tool, arguments, advice)
            )
            _print("support", tool, arguments, in_words(result))
    print("\nThe agent has finished. The demo is still serving; Ctrl-C stops it.", flush=True)


def _invite(tool: str, arguments: Mapping[str, Any], advice: str, approval: Approval) -> None:
    _print("support", tool, arguments, f"waits. {advice}:\n{'':17}{approval.url}")


def _print(who: str, what: str, arguments: Mapping[str, Any], outcome: str) -> None:
    given = ", ".join(map(str, arguments.values()))
    print(f"  {who:<13}{what}({given})\n{'':17}{outcome}", flush=True)
