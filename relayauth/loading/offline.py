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

from fastmcp import FastMCP
from fastmcp.resources.template import ResourceTemplate, expand_uri_template
from fastmcp.server.middleware import AuthMiddleware
from fastmcp.utilities.versions import version_sort_key
from pydantic import ValidationError

from relayauth.access.reading import JsonArguments
from relayauth.auth import add_remote_tools, under_review
from relayauth.components.inventory import Entry, Inventory, Survey
from relayauth.components.kinds import (
    SelfExpanding,
    Snapshotted,
    address_of,
    cautions_of,
    is_proxied,
    unlisted_in,
)
from relayauth.components.offers import may_serve_more
from relayauth.components.paths import CallPath, follow
from relayauth.components.schemas import with_enforced_limits, with_fixed_values
from relayauth.config.approvals import APPROVE
from relayauth.config.load import read_settings
from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding
from relayauth.guard.arguments.validation import arguments_of
from relayauth.guard.bypasses import bypasses, laxer_copies, permits_before_a_transform_fn
from relayauth.guard.install import installed_on, withheld_from
from relayauth.hooks.self_test import check_hooks
from relayauth.http_clients import HttpClients
from relayauth.identity.tenants import open_sources
from relayauth.loading import manifest
from relayauth.loading.definitions import Definitions
from relayauth.loading.server import load_server
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.declared_actions import check_arguments, schema_of
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.review.project import InvalidArgumentsError, Project
from relayauth.sources.configured import Sources


def load_for_review(path: Path) -> Project:
    """Load the project that a config describes. Raises ConfigError where serving would."""
    project, findings = asyncio.run(examine(path))
    faults = [finding for finding in findings if not finding.warning]
    if faults or project is None:
        raise ConfigError(faults)
    return project


async def examine(path: Path, *, offline: bool = True) -> tuple[Project | None, list[Finding]]:
    """Every fault and warning at once, and the project if it could be built."""
    reading = read_settings(path, reviewing=offline)
    settings, findings = reading.settings, list(reading.findings)
    reviewing = under_review.set(offline)
    try:
        if settings:
            check_hooks()
            server = load_server(settings)
            if installed_on(server) is None:
                add_remote_tools(server, settings, None)
            survey = await Inventory(server).survey()
            failures, components = list(dict.fromkeys(survey.failures)), survey.entries
            findings += [settings.finding(("server",), text, warning=True) for text in failures]
            operations = [entry.operation for entry in components]
            policies = read_policies(settings.policies, settings.tenant_names, settings.shadow)
            engine = Engine(settings, policies, operations, server.name)
            sources = open_sources(settings, HttpClients(), time.time, None, engine.spellings)
            findings += sources.open_all(offline=offline)
            findings += _protected_otherwise(server, settings)
            findings += bypasses(server, settings, components) + cautions_of(server)
            findings += policies.findings if reading.broken_types else engine.findings
            is_sound = all(finding.warning for finding in findings)
            if is_sound:
                findings += [*_denied_duplicates(engine, survey), *laxer_copies(engine, components)]
                findings += permits_before_a_transform_fn(engine, components)
            unlisted = [*failures, *unlisted_in(server), *may_serve_more(server)]
            project = _project(engine, server, survey, sources if is_sound else None)
            return replace(project, unlisted=unlisted), sorted(set(findings))
    except ConfigError as error:
        findings += error.findings
    finally:
        under_review.reset(reviewing)
    if reading.policies:
        findings += read_policies(reading.policies).findings
    return None, sorted(set(findings))


def _protected_otherwise(server: FastMCP[Any], settings: Settings) -> list[Finding]:
    """Warn if the server's code protects it with another config than the one under review.

    This is only a warning, since the server may choose another file where it is deployed.
    """
    if (own := withheld_from(server)) is None or own.samefile(settings.path):
        return []
    text = f"the server protects itself with another file, {shown(own)}, which is not reviewed"
    return [settings.finding(("server",), text, warning=True)]


def _project(
    engine: Engine, server: FastMCP[Any], survey: Survey, sources: Sources | None
) -> Project:
    """Build the Project. Without `sources` the project has faults, and gets no manifest."""
    described = [*survey.duplicates, *survey.entries]
    declared, met = engine.settings.actions, Counter[str]()
    variants: dict[tuple[str, str], Operation] = {}
    entries: dict[tuple[str, str], Entry] = {}
    ranks = {}
    for entry in described:
        offered, operation, path = entry
        label = address_of(offered) + (f" version {offered.version}" if offered.version else "")
        met[key := f"{operation.action} {label}"] += 1
        variant = operation.action, f"{label} (duplicate {met[key]})" if met[key] > 1 else label
        variants[variant], entries[variant] = operation, entry
        # Of duplicates, FastMCP runs the first that is enabled.
        ranks[id(offered)] = (version_sort_key(offered), path.is_enabled, -met[key])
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
    schemas = {
        name: with_enforced_limits(entry.path, with_fixed_values(entry.path))
        for name, entry in latest.items()
    }
    for action in (known for known in engine.operations if known.kind == "action"):
        operations[action.name] = variants[action.name, action.name] = action
        schemas[action.name] = schema_of(declared[action.name])
    unpinned = {name for name, newest in latest.items() if _may_change(newest.path)}
    for name in {approval.action.removeprefix(APPROVE) for approval in engine.approvals}:
        for (of_action, label), operation in list(variants.items()):
            if of_action == name:
                variants[APPROVE + name, label] = approval = operation.approval
                if operation is operations[name]:
                    operations[APPROVE + name], schemas[APPROVE + name] = approval, schemas[name]
        unpinned |= {APPROVE + name} if name in unpinned else set()
    checks_scopes = any(_has_own_check(offer.path) for offer in described)
    forwarding = {entry.operation.action for entry in entries.values() if entry.path.behind}
    project = Project(engine, operations, schemas, validate, variants, forwarding=forwarding)
    disabled = {name for name, entry in latest.items() if not entry.path.is_enabled}
    project = replace(project, unpinned=unpinned, disabled=disabled, checks_scopes=checks_scopes)
    if sources is None:
        return project
    definitions = Definitions(engine.settings.path.parent)
    served = {
        variant: manifest.of_an_entry(entry, engine.actions(entry.operation), definitions)
        for variant, entry in entries.items()
    }
    return replace(
        project,
        served=served,
        manifest=manifest.of_the_server(server, engine, described, sources, definitions),
        uses_row_conditions=manifest.may_ask_for_row_conditions(engine.settings, described),
    )


def _may_change(path: CallPath) -> bool:
    """Whether policies may see values that a component's schema does not allow today."""
    if path.behind:
        return True  # they are judged again as its transform_fn passes them on
    leaf = path.leaf
    return not leaf.is_pinned() if isinstance(leaf, Snapshotted) else is_proxied(leaf)


def _has_own_check(path: CallPath) -> bool:
    """Whether a check of FastMCP's is on the path. It is handed the scopes that are in force."""
    middleware = (own for hop in path.all_hops() for own in hop.server.middleware)
    return any(layer.auth for layer in path.layers) or any(
        isinstance(own, AuthMiddleware) for own in middleware
    )


def _denied_duplicates(engine: Engine, survey: Survey) -> Iterator[Finding]:
    """Warn of each duplicate of a component that denies every call.

    Start-up validates the policies against the last of several duplicates, but any may run.
    """
    for _, operation, _ in survey.duplicates:
        if fault := next(iter(engine.actions(operation).faults.values()), None):
            text = f"{operation.action} is offered twice or more, and one of them denies every call"
            yield engine.settings.finding(("server",), f"{text}: {fault}", warning=True)


def _in_one_line(error: BaseException) -> str:
    cause = error if isinstance(error, ValidationError) else error.__cause__
    if not isinstance(cause, ValidationError):
        return " ".join(str(error).split())
    return "; ".join(
        f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in cause.errors()
    )
