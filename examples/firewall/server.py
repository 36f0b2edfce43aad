"""A firewall-rule server for two tenants. Who may do what is in ../../cedar, not here.

Start it with `relayauth serve`, which protects it as relayauth.yaml says.
"""

from typing import Annotated, Literal

import rules
from fastmcp import FastMCP
from pydantic import Field, IPvAnyNetwork
from rules import Rule

from relayauth import current_caller

mcp = FastMCP("firewall")


@mcp.tool
def list_firewall_rules(
    limit: Annotated[int, Field(ge=1, le=1000)] = 100,
    offset: Annotated[int, Field(ge=0, le=2**31)] = 0,
) -> list[Rule]:
    """List firewall rules, a page at a time."""
    return rules.page(limit, offset)


@mcp.tool
def get_firewall_rule(app_name: str, rule_id: int) -> Rule | None:
    """Get one rule of an application; nothing if it has no such rule."""
    return rules.get(current_caller().tenant, app_name, rule_id)


@mcp.tool(tags={"write"})
def add_firewall_rule(
    app_name: str,
    port: Annotated[int, Field(ge=1, le=65535)],
    source: IPvAnyNetwork,
    environment: Literal["staging", "production"] = "staging",
) -> str:
    """Open a port of an application to a range of addresses."""
    caller = current_caller()
    rule_id = rules.add(caller.tenant, app_name, port, environment, str(source), caller.subject)
    return f"Added rule {rule_id}"


@mcp.tool(tags={"write"})
def delete_firewall_rule(rule_id: int) -> str:
    """Delete one rule."""
    rules.delete(rule_id)
    return f"Deleted rule {rule_id}"


@mcp.tool
def reset_firewall() -> str:
    """Delete all of the tenant's rules."""
    return f"Deleted {rules.clear(current_caller().tenant)} rules"
