"""The servers, policies, callers and rows that the benchmark measures."""

import pkgutil
import sys
import time
from pathlib import Path

import uvicorn
from fastmcp import FastMCP
from fastmcp.server.auth import AccessToken, TokenVerifier
from fastmcp.server.auth.providers.jwt import JWTVerifier

from relayauth.auth import protect
from relayauth.cli.serve import tune_the_process
from relayauth.config.load import load_settings
from relayauth.hooks.server import ask_a_lone_provider_directly
from tests.harness import RESOURCE, write_project

ROWS = 10_000
ATTRIBUTES = {
    "app": "Application",
    "tenant": "Tenant",
    "port": "Long",
    "environment": "String",
    "source": "ipaddr",
}
ROW_POLICIES = """
permit (principal in Role::"viewer", action == Action::"rows", resource);
permit (principal in Role::"viewer", action == Action::"row:view", resource) when { resource in principal.applications.read };
forbid (principal, action == Action::"row:view", resource) unless { resource.tenant == principal.tenant };
"""


def tool_policies(number):
    """Five for each tool, as in the firewall example. A developer sees every second tool."""
    action, role = f'action == Action::"tool_{number}"', "admin" if number % 2 else "developer"
    return f"""
permit (principal in Role::"{role}", {action}, resource) when {{ resource in principal.applications.write }};
permit (principal in Role::"admin", {action}, resource);
forbid (principal, {action}, resource) when {{ context.input.port == {1000 + number} }};
forbid (principal, {action}, resource) when {{ context.input.environment == "production" }} unless {{ context.scopes.contains("production") }};
forbid (principal, {action}, resource) when {{ context.input.port == 22 }} unless {{ context.confirmed }};
"""


def rows(count, applications=50):
    return [
        {
            "id": n,
            "app": f"app-{n % applications}",
            "tenant": "acme",
            "port": n,
            "environment": f"env-{n}",
            "source": f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}",
        }
        for n in range(count)
    ]


def claims(entitlements=50, first=0):
    held = {f"app-{first + n}": ["read", "write"] for n in range(entitlements)}
    return {
        "scope": "mcp:access write",
        "roles": ["developer"],
        "entitlements": {"applications": held},
    }


def project(folder, issuer, *, tools=1, tenants=1, more_policies="", **tenant):
    mapping = {"claims": {"entitlements": {"applications": "entitlements.applications"}}}
    others = {
        f"tenant-{n}": {"issuer": f"https://sso-{n}.example", **mapping} for n in range(tenants - 1)
    }
    declared = {"scopes": "write", "resource": {"entity": "Application", "argument": "app_name"}}
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "audit": "audit.jsonl",
        "tenants": {**others, "acme": {"issuer": issuer, **mapping, **tenant}},
        "principal": {
            "roles": {"admin": ["developer"], "developer": ["viewer"], "viewer": []},
            "entitlements": {
                "applications": {"entity": "Application", "permissions": ["read", "write"]}
            },
        },
        "entities": {"Application": {}, "Rule": {"attributes": ATTRIBUTES, "parents": ["app"]}},
        "scopes": {"connect": "mcp:access"},
        "tools": {f"tool_{n}": declared for n in range(tools)}
        | ({"rows": {"rows": "Rule"}} if tools == 1 else {}),
    }
    policies = "".join(map(tool_policies, range(tools))) + (ROW_POLICIES if tools == 1 else "")
    path = write_project(folder, config, policies + more_policies)
    (folder / "server.py").write_text(
        f"from tests.benchmarks.workload import server\nmcp = server({tools})\n"
    )
    return path


def tools(count):
    return [f"{__name__}:server", str(count)]


def server(count):
    mcp, count = FastMCP("benchmark"), int(count)
    for number in range(count):
        # Async and empty, so that nothing hides the cost of authorization.
        @mcp.tool(name=f"tool_{number}")
        async def tool(app_name: str, port: int, environment: str = "staging") -> str:
            """Open a port of an application."""
            return f"opened {port}"

    if count == 1:
        result = rows(ROWS)

        @mcp.tool(name="rows")
        async def all_rows() -> list[dict]:
            return result

    return mcp


class AnyToken(TokenVerifier):
    """It checks nothing, so it shows what FastMCP itself spends once a request has a user."""

    async def verify_token(self, token):
        return AccessToken(token=token, client_id="app1", scopes=[], subject=token[-16:])


def app(server, protection, clock=time.time):
    """`server` is the name of a function that makes one, and its arguments.

    `protection` is a config's path, an issuer for FastMCP's JWTVerifier, `any`, `bare` or `stock`.
    All but `stock` have the look-up shortcut that relayauth installs.
    """
    mcp = pkgutil.resolve_name(server[0])(*server[1:])
    if protection == "any":
        mcp.auth = AnyToken()
    elif protection.startswith("http"):
        mcp.auth = JWTVerifier(
            jwks_uri=f"{protection}/jwks",
            issuer=protection,
            audience=RESOURCE,
            algorithm="ES256",
            required_scopes=["mcp:access", "write"],
        )
    if protection.endswith(".yaml"):
        protect(mcp, load_settings(Path(protection)), clock)
    elif protection != "stock":
        ask_a_lone_provider_directly(mcp)
    return mcp.http_app()


def tokens_for(protection, tokens):
    return [None] * len(tokens) if protection in ("bare", "stock") else tokens


def serve(port, protection, *server):
    """All but `stock` are served as `relayauth serve` does it."""
    served = app(server, protection)
    if protection != "stock":
        tune_the_process()
    options = {"loop": "asyncio", "http": "h11", "log_level": "error", "access_log": False}
    uvicorn.run(served, port=int(port), timeout_keep_alive=600, **options)


if __name__ == "__main__":
    serve(*sys.argv[1:])
