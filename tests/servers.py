"""A small server with applications and rows, and the config and policies that go with it."""

import inspect

from fastmcp import FastMCP
from pydantic import BaseModel

from relayauth.guard.http.routes import health_routes
from relayauth.guard.install import installed_on
from relayauth.policy.cedar.shapes import input_shape
from relayauth.policy.operation import Operation

ROWS = [
    {"id": 1, "app": "app-alpha", "port": 443, "contact": "alpha-contact"},
    {"id": 2, "app": "app-beta", "port": 5432, "contact": "beta-contact"},
    {"id": 3, "app": "app-gamma", "port": 6379, "contact": "gamma-contact"},
]
MAPPING = {"claims": {"entitlements": {"applications": "entitlements.applications"}}}
MODEL = {
    "principal": {
        "roles": {"admin": ["developer"], "developer": ["viewer"], "viewer": []},
        "entitlements": {
            "applications": {"entity": "Application", "permissions": ["read", "write"]}
        },
    },
    "entities": {
        "Application": {},
        "Rule": {
            "attributes": {"app": "Application", "port": "Long"},
            "parents": ["app"],
            "guarded": ["contact"],
        },
    },
}
ON_APPLICATION = {"resource": {"entity": "Application", "argument": "app"}}
ROW_POLICIES = """
@id("rows") permit (principal, action == Action::"row:view", resource)
when { resource in principal.applications.read };
@id("fields") permit (principal, action == Action::"field:view", resource)
when { resource in principal.applications.write };
"""
DEVELOPER = {
    "roles": ["developer"],
    "entitlements": {"applications": {"app-alpha": ["read", "write"], "app-beta": ["read"]}},
}
YES, NO = {"action": "accept", "content": {}}, {"action": "decline"}


class Rule(BaseModel):
    id: int
    app: str
    port: int
    contact: str


def permit(action, condition="true"):
    return f'permit (principal, action == Action::"{action}", resource) when {{ {condition} }};\n'


def forbid(action, condition="true"):
    return permit(action, condition).replace("permit", "forbid", 1)


def counting_server(*names):
    """Each tool takes `app` and `port`, and notes that it ran."""
    server, ran = FastMCP("test"), []

    def add(name):
        @server.tool(name=name)
        async def tool(app: str = "app-alpha", port: int = 80) -> str:
            ran.append(name)
            return "done"

    for name in names or ("act",):
        add(name)
    return server, ran


def with_health_routes(server):
    """The app as `relayauth serve` builds it."""
    installed = installed_on(server)
    installed.verifier.routes += health_routes(installed.runtime)
    return server.http_app()


def tool_of(name, schema, tags=()):
    return Operation("tool", name, frozenset(tags), input_shape(schema))


# What FastMCP has only in later releases of 4.2.
HAS_LISTEN = hasattr(FastMCP, "notify_tools_changed")
HAS_AUTH_PER_APP = "auth" in inspect.signature(FastMCP.http_app).parameters
