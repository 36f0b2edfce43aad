"""A project as the offline commands see it: every fault at once, and the engine."""

import asyncio
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import fastmcp
from fastmcp import FastMCP
from fastmcp.resources.template import ResourceTemplate, expand_uri_template
from fastmcp.server.middleware import AuthMiddleware
from fastmcp.server.transforms.visibility import is_enabled
from fastmcp.utilities.versions import version_sort_key
from pydantic import ValidationError

from relayauth.access.layers import JsonArguments
from relayauth.auth import add_remote_tools, under_review
from relayauth.config.load import read_settings
from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding
from relayauth.guard.arguments.validation import arguments_of
from relayauth.guard.bypasses import bypasses
from relayauth.guard.components.catalog import Catalog, Described
from relayauth.guard.components.kinds import (
    SelfExpanding,
    Snapshotted,
    address_of,
    cautions_of,
    innermost,
    is_proxied,
    unlisted_in,
)
from relayauth.guard.components.paths import CallPath, follow
from relayauth.guard.components.schemas import input_schema
from relayauth.guard.install import installed_on, withheld_from
from relayauth.hooks.self_test import check_hooks
from relayauth.identity.provider.client import HttpClients
from relayauth.identity.tenants import open_sources
from relayauth.loading.server import load_server
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.declared_actions import check_arguments, schema_of
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.review.project import InvalidArgumentsError, Project


def load_for_review(path: Path) -> Project:
    """Raises ConfigError where serving would."""
    project, findings = asyncio.run(examine(path))
    faults = [finding for finding in findings if not finding.warning]
    if faults or project is None:
        raise ConfigError(faults)
    return project


async def examine(path: Path, *, offline: bool = True) -> tuple[Project | None, list[Finding]]:
    """Every fault and warning at once, and the project if it could be built."""
    reading = read_settings(path, offline=offline)
    settings, findings = reading.settings, list(reading.findings)
    reviewing = under_review.set(offline)
    try:
        if settings:
            check_hooks()
            server = load_server(settings)
            if installed_on(server) is None:
                add_remote_tools(server, settings, None)
            components, twins, failure = await _listed(Catalog(server), strictly=offline)
            findings += [settings.finding(("server",), failure, warning=True)] if failure else []
            operations = [one.operation for one in components]
            policies = read_policies(settings.policies, settings.tenants)
            engine = Engine(settings, policies, operations, server.name)
            findings += open_sources(settings, HttpClients(), time.time).open_all(offline=offline)
            findings += _protected_otherwise(server, settings)
            findings += bypasses(server, settings, components) + cautions_of(server)
            findings += policies.findings if reading.broken_types else engine.findings
            if all(one.warning for one in findings):
                findings += _denied_twins(engine, twins)
            unlisted = [*filter(None, [failure]), *unlisted_in(server)]
            project = _project(engine, server, [*twins, *components])
            return replace(project, unlisted=unlisted), sorted(set(findings))
    except ConfigError as error:
        findings += error.findings
    finally:
        under_review.reset(reviewing)
    if reading.policies:
        findings += read_policies(reading.policies).findings
    return None, sorted(set(findings))


def _protected_otherwise(server: FastMCP[Any], settings: Settings) -> list[Finding]:
    """Only a warning, since it may choose another file where it is deployed."""
    if (own := withheld_from(server)) is None or own.samefile(settings.path):
        return []
    text = f"the server protects itself with another file, {shown(own)}, which is not reviewed"
    return [settings.finding(("server",), text, warning=True)]


async def _listed(
    catalog: Catalog, *, strictly: bool
) -> tuple[list[Described], list[Described], str | None]:
    """With why some are missing. FastMCP passes over a provider that fails, as if it had none."""
    usual, failure = fastmcp.settings.mounted_components_raise_on_load_error, None
    if strictly:
        fastmcp.settings.mounted_components_raise_on_load_error = True
        try:
            return *await catalog.components_and_twins(), None
        except Exception as error:  # a provider is the server's own code, and may raise anything
            # Its text may hold a secret, and a report may be public. FastMCP logs it below.
            failure = f"a part of the server cannot list what it offers ({type(error).__name__})"
        finally:
            fastmcp.settings.mounted_components_raise_on_load_error = usual
    return *await catalog.components_and_twins(), failure


def _project(engine: Engine, server: FastMCP[Any], described: list[Described]) -> Project:
    declared, met = engine.settings.actions, Counter[str]()
    variants: dict[tuple[str, str], Operation] = {}
    ranks = {}
    for one, operation, _ in described:
        label = address_of(one) + (f" version {one.version}" if one.version else "")
        met[key := f"{operation.action} {label}"] += 1
        variants[operation.action, label + f" (duplicate {met[key]})" * (met[key] > 1)] = operation
        # Of duplicates, FastMCP runs the first that is enabled.
        ranks[id(one)] = (version_sort_key(one), is_enabled(one), -met[key])
    latest = {each[1].action: each for each in sorted(described, key=lambda e: ranks[id(e[0])])}

    async def validate(action: str, raw: Mapping[str, Any]) -> JsonArguments:
        try:
            if action in declared:
                check_arguments(declared[action], raw)
                return JsonArguments(raw)
            component, operation, _ = latest[action]
            address = address_of(component)
            if isinstance(component, SelfExpanding):
                address = component.expand(dict(raw))
            elif isinstance(component, ResourceTemplate):
                address = expand_uri_template(address, dict(raw))
            with redirect_stdout(sys.stderr):
                path = await follow(server, address, component)
                arguments = await arguments_of(path, dict(raw), operation.input)
        except Exception as error:  # a validator is the server's own code, and may raise anything
            raise InvalidArgumentsError(_in_one_line(error)) from None
        return JsonArguments(arguments.values(None), arguments.derived_scopes)

    operations = {name: operation for name, (_, operation, _) in latest.items()}
    schemas = {name: input_schema(one, path) for name, (one, _, path) in latest.items()}
    for action in (one for one in engine.operations if one.kind == "action"):
        operations[action.name] = variants[action.name, action.name] = action
        schemas[action.name] = schema_of(declared[action.name])
    unpinned = {name for name, one in latest.items() if _may_change(one.path)}
    checks_scopes = any(_has_own_check(one.path) for one in described)
    project = Project(engine, operations, schemas, validate, variants)
    return replace(project, unpinned=unpinned, checks_scopes=checks_scopes)


def _may_change(path: CallPath) -> bool:
    leaf = innermost(path.leaf)
    return not leaf.is_pinned() if isinstance(leaf, Snapshotted) else is_proxied(leaf)


def _has_own_check(path: CallPath) -> bool:
    """One of FastMCP's, which is handed the scopes that are in force."""
    components = (*(hop.component for hop in path.hops), *path.renames, path.leaf)
    middleware = (one for hop in path.hops for one in hop.server.middleware)
    return any(one.auth for one in components) or any(
        isinstance(one, AuthMiddleware) for one in middleware
    )


def _denied_twins(engine: Engine, twins: list[Described]) -> Iterator[Finding]:
    """Start-up validates the policies against the last of several duplicates, but any may run."""
    for _, operation, _ in twins:
        if fault := engine.action(operation).fault:
            text = f"{operation.action} is offered twice or more, and one of them denies every call"
            yield engine.settings.finding(("server",), f"{text}: {fault}", warning=True)


def _in_one_line(error: BaseException) -> str:
    cause = error if isinstance(error, ValidationError) else error.__cause__
    if not isinstance(cause, ValidationError):
        return " ".join(str(error).split())
    return "; ".join(f"{'.'.join(map(str, one['loc']))}: {one['msg']}" for one in cause.errors())
