"""A project as the offline commands see it: every fault at once, and the engine."""

import asyncio
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from fastmcp import FastMCP
from fastmcp.prompts.base import Prompt
from fastmcp.resources.template import ResourceTemplate, expand_uri_template
from fastmcp.utilities.versions import version_sort_key
from pydantic import ValidationError

from relayauth.auth import add_remote_tools, under_review
from relayauth.config.load import read_settings
from relayauth.errors import ConfigError, Finding
from relayauth.guard.arguments import arguments_of
from relayauth.guard.catalog import Catalog, prompt_schema
from relayauth.guard.components import Component, DerivesScopes, address_of
from relayauth.guard.install import installed_on
from relayauth.guard.side_doors import side_doors
from relayauth.guard.trail import follow
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.policy.sources import read_policies
from relayauth.project import load_server
from relayauth.review.served import InvalidArgumentsError, Prepared, Served


async def examine(path: Path, *, offline: bool = True) -> tuple[Engine | None, list[Finding]]:
    """Every fault and warning at once, and the engine if one could be built. Contacts nobody."""
    served, findings = await _examine(path, offline)
    return served.engine if served else None, findings


def examine_for_review(path: Path) -> tuple[Served | None, list[Finding]]:
    return asyncio.run(_examine(path, offline=True))


def load_for_review(path: Path) -> Served:
    """Raises ConfigError where serving would."""
    served, findings = examine_for_review(path)
    faults = [finding for finding in findings if not finding.warning]
    if faults or served is None:
        raise ConfigError(faults)
    return served


async def _examine(path: Path, offline: bool) -> tuple[Served | None, list[Finding]]:
    reading = read_settings(path, offline=offline)
    settings, findings = reading.settings, list(reading.findings)
    under_review.set(offline)
    try:
        if settings:
            server = load_server(settings)
            if installed_on(server) is None:
                add_remote_tools(server, settings, None)
            catalog = Catalog(server)
            components = await catalog.components()
            operations = [await catalog.operation(component) for component in components]
            policies = read_policies(settings.policies, settings.tenants)
            engine = Engine(settings, policies, operations, server.name)
            findings += side_doors(server, settings, components, operations)
            findings += policies.findings if reading.broken_types else engine.findings
            return _served(engine, server, components), sorted(set(findings))
    except ConfigError as error:
        findings += error.findings
    if reading.policies:
        findings += read_policies(reading.policies).findings
    return None, sorted(set(findings))


def _served(engine: Engine, server: FastMCP[Any], components: list[Component]) -> Served:
    pairs = zip(components, engine.operations, strict=True)
    latest = {
        operation.action: (component, operation)
        for component, operation in sorted(pairs, key=lambda pair: version_sort_key(pair[0]))
    }

    def prepare(action: str, arguments: Mapping[str, Any]) -> Prepared:
        return asyncio.run(_prepared(server, *latest[action], dict(arguments)))

    operations = {name: operation for name, (_, operation) in latest.items()}
    schemas = {
        name: prompt_schema(one) if isinstance(one, Prompt) else getattr(one, "parameters", {})
        for name, (one, _) in latest.items()
    }
    return Served(engine, operations, schemas, prepare)


async def _prepared(
    server: FastMCP[Any], component: Component, operation: Operation, raw: dict[str, Any]
) -> Prepared:
    address = address_of(component)
    try:
        if isinstance(component, ResourceTemplate):
            address = expand_uri_template(address, raw)
        with redirect_stdout(sys.stderr):
            arguments = await arguments_of(
                trail := await follow(server, address, component), raw, operation.input
            )
        leaf = trail.leaf
        more = leaf.derived_scopes_for(arguments.raw) if isinstance(leaf, DerivesScopes) else ()
    except Exception as error:  # a validator is the server's own code, and may raise anything
        raise InvalidArgumentsError(_in_one_line(error)) from None
    return Prepared(arguments.values(None), more)


def _in_one_line(error: BaseException) -> str:
    cause = error if isinstance(error, ValidationError) else error.__cause__
    if not isinstance(cause, ValidationError):
        return " ".join(str(error).split())
    return "; ".join(f"{'.'.join(map(str, one['loc']))}: {one['msg']}" for one in cause.errors())
