"""The firewall example with two stand-in providers, and a tour of it over real HTTP."""

import asyncio
import json
import os
import runpy
import signal
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
from starlette.routing import BaseRoute

from relayauth.cli.tour.stage import example_config, outcome_of, staged
from relayauth.cli.tour.support_desk import offer_both_roles, support_desk, tour_the_support_desk
from relayauth.client import connect
from relayauth.config.document import read_document
from relayauth.testing import IdentityProvider

_SCOPES = "mcp:access firewall:write"
_NEW_RULE = {"app_name": "app-alpha", "source": "10.0.0.0/8"}
_CALLS: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("viewer", "add_firewall_rule", {**_NEW_RULE, "port": 8443}),
    ("developer", "get_firewall_rule", {"app_name": "app-gamma", "rule_id": 4}),
    ("developer", "add_firewall_rule", {**_NEW_RULE, "port": 23}),
    ("developer", "add_firewall_rule", {**_NEW_RULE, "port": 443, "environment": "production"}),
    ("developer", "add_firewall_rule", {**_NEW_RULE, "port": 22}),
    ("developer", "add_firewall_rule", {**_NEW_RULE, "port": 8443}),
    ("admin", "add_firewall_rule", {**_NEW_RULE, "port": 9090}),
    ("developer", "delete_firewall_rule", {"rule_id": 8}),
    ("other-tenant", "delete_firewall_rule", {"rule_id": 1}),
)


@dataclass(frozen=True)
class DemoUser:
    label: str
    tenant: str
    role: str
    applications: dict[str, list[str]]


USERS = (
    DemoUser("viewer", "acme", "viewer", {"app-beta": ["read"]}),
    DemoUser(
        "developer", "acme", "developer", {"app-alpha": ["read", "write"], "app-beta": ["read"]}
    ),
    DemoUser("admin", "acme", "admin", {}),
    DemoUser("other-tenant", "globex", "developer", {"app-alpha": ["read", "write"]}),
)


async def run_demo(*, keep: bool) -> None:
    with IdentityProvider() as acme, IdentityProvider() as globex:
        providers = {"acme": acme, "globex": globex}
        os.environ.update({f"{name.upper()}_ISSUER": own.issuer for name, own in providers.items()})
        if keep:
            # uvicorn raises SIGTERM again once it has stopped, which would leave our data on disk.
            signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
            stage = staged("FIREWALL", _with_consent, _agent_routes)
        else:
            stage = staged("FIREWALL", lambda _folder: example_config("firewall"))
        async with stage as (url, folder, stopped), support_desk() as desk:
            tokens = {user.label: _token(providers[user.tenant], url, user) for user in USERS}
            await _tour(url, tokens)
            app1 = acme.token("app1", audience=url, scopes="decisions:ask", expires_in=8 * 3600)
            await _ask_first(url, app1, tokens["developer"])
            await tour_the_support_desk(acme, desk.url)
            if keep:
                print(f"\nStill serving {url} (Streamable HTTP); Ctrl-C stops it.")
                print(f"Audit log: {folder / 'audit.jsonl'}")
                print("In MCP Inspector, give one of these as the bearer token:")
                for label, token in tokens.items():
                    print(f"\n{label}\n{token}")
                stepped_up = _token(acme, url, USERS[1], f"{_SCOPES} firewall:production")
                print(f"\ndeveloper after a step-up, for the call in production\n{stepped_up}")
                print(f"\nAsk as App1 what the developer may do to #1\n{_curl(url, app1, tokens)}")
                print(f"\n{_invitation(url)}")
                playing = asyncio.create_task(offer_both_roles(acme, desk.url))
                await asyncio.wait([stopped, desk.serving], return_when=asyncio.FIRST_COMPLETED)
                playing.cancel()
                with suppress(asyncio.CancelledError):
                    await playing  # so that a failure of the agent is not lost


def _curl(url: str, app1: str, tokens: dict[str, str]) -> str:
    subject = {"type": "token", "id": tokens["developer"]}
    body = json.dumps({"subject": subject, "resource": {"type": "FirewallRule", "id": "1"}})
    headers = f"-H 'Authorization: Bearer {app1}' -H 'Content-Type: application/json'"
    return f"curl {url.removesuffix('mcp')}access/v1/search/action {headers} -d '{body}'"


def _invitation(url: str) -> str:
    origin = url.removesuffix("/mcp")
    return (
        "To try the consent server, open these in a browser, and sign in as developer-1:\n"
        f"  Grant an agent access   {origin}/agent\n"
        f"  See it, and revoke it   {origin}/oauth/sessions?tenant=acme\n"
        "An MCP client with no token can sign in too; the organisation is acme or globex."
    )


def _token(provider: IdentityProvider, url: str, user: DemoUser, scopes: str = _SCOPES) -> str:
    """Issue a token for a user of the demo.

    acme's roles and entitlements come from userinfo, globex's in the token and another shape.
    """
    subject = f"{user.role}-1"
    if user.tenant == "acme":
        provider.set_claims(
            subject, roles=[user.role], entitlements={"applications": user.applications}
        )
        claims = {}
    else:
        held = [
            f"firewall:{permission}:{app}"
            for app, granted in user.applications.items()
            for permission in granted
        ]
        claims = {"app_roles": [user.role], "permissions": held}
        provider.set_claims(subject, **claims)  # for its sign-in page
    return provider.token(
        subject, audience=url, scopes=scopes, expires_in=8 * 3600, opaque=False, **claims
    )


def _with_consent(folder: Path) -> Path:
    """The example's config and its consent.yaml as one file."""
    example = example_config("firewall")
    config, more = (read_document(p).data for p in (example, example.with_name("consent.yaml")))
    for name, keys in more.pop("tenants").items():
        config["tenants"][name].update(keys)
    config |= more | {key: str(example.parent / config[key]) for key in ("server", "policies")}
    source = config["entities"]["FirewallRule"]["source"]
    source["function"] = str(example.parent / source["function"])
    (folder / example.name).write_text(json.dumps(config, indent=2))
    return folder / example.name


def _agent_routes(url: str) -> list[BaseRoute]:
    agent = runpy.run_path(str(example_config("firewall").with_name("agent.py")))
    return list(agent["routes"](url))


async def _tour(url: str, tokens: dict[str, str]) -> None:
    tools, rows = {}, {}
    for label, token in tokens.items():
        async with connect(url, token) as client:
            tools[label] = [tool.name.partition("_")[0] for tool in await client.list_tools()]
            result = await client.call_tool("list_firewall_rules")
            rows[label] = (result.structured_content or {})["result"]
    print("Who sees which firewall tools")
    for user in USERS:
        held = ", ".join(f"{app}:{'+'.join(granted)}" for app, granted in user.applications.items())
        seen = ", ".join(tools[user.label])
        print(f"  {user.label:<13}{seen:<31}{user.tenant}; {held or 'role admin'}")
    print("\nThe same call, list_firewall_rules()  (* with the guarded contact field)")
    for label, found in rows.items():
        shown = (f"#{r['id']} {r['app']}:{r['port']}{'*' if 'contact' in r else ''}" for r in found)
        print(f"  {label:<13}{'  '.join(shown)}")
    print("\nCalls")
    for label, tool, arguments in _CALLS:
        given = ", ".join(str(value) for key, value in arguments.items() if key != "source")
        outcome = await outcome_of(url, tokens[label], tool, arguments)
        print(f"  {label:<13}{tool}({given})\n{'':17}{outcome}")


async def _ask_first(url: str, app1: str, relayed: str) -> None:
    print("\nApp1 asks over AuthZEN which rules the developer may delete; then their agent tries")
    ids = (2, 3, 8)
    batch = {
        "subject": {"type": "token", "id": relayed},
        "action": {"name": "delete_firewall_rule"},
        "evaluations": [{"resource": {"type": "FirewallRule", "id": str(id_)}} for id_ in ids],
    }
    async with httpx.AsyncClient(trust_env=False, timeout=30) as http:
        endpoint = f"{url.removesuffix('mcp')}access/v1/evaluations"
        reply = await http.post(endpoint, json=batch, headers={"Authorization": f"Bearer {app1}"})
    for id_, answer in zip(ids, reply.raise_for_status().json()["evaluations"], strict=True):
        outcome = await outcome_of(url, relayed, "delete_firewall_rule", {"rule_id": id_})
        print(f"  #{id_}  App1 is told {json.dumps(answer['decision']):<7}{outcome}")
