"""Every fault and warning of a configuration, with what is valid and yet probably not meant."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any
from urllib.parse import urlsplit

from cedarpy import pst

from relayauth.config.fields import is_loopback
from relayauth.config.model import BUILT_IN_ENTITIES, EntityType
from relayauth.config.references import cautions
from relayauth.core.expression import (
    RESOURCE,
    SCOPES,
    And,
    Has,
    In,
    Not,
    Or,
    Read,
    operands_of,
    walk,
)
from relayauth.core.policies import Policy, scopes_in
from relayauth.errors import Finding, did_you_mean
from relayauth.identity.claims import mapped_from_groups
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.cedar.validation import applies
from relayauth.policy.engine import Engine
from relayauth.policy.history.reading import names_read_in
from relayauth.policy.operation import ROW_VIEW
from relayauth.policy.plans.words import counted, listed
from relayauth.review.annotations import annotation
from relayauth.review.check.folding import folded
from relayauth.review.check.reach import FIELD, UNGUARDED, Reach, fields_in
from relayauth.review.check.tidy import Mend, mends
from relayauth.review.project import Project

_TENANT = Read(("principal", "tenant"))


@dataclass(frozen=True, slots=True)
class Check:
    """The report of `relayauth check`."""

    findings: list[Finding]
    mends: list[Mend]
    summary: str
    policy_version: str | None
    """The version of the policies, or None if there are errors."""
    unset_variables: list[str]
    """The environment variables whose values could not be checked."""

    @property
    def errors(self) -> int:
        return sum(not finding.warning for finding in self.findings)

    def as_json(self) -> dict[str, Any]:
        return {
            "errors": self.errors,
            "warnings": len(self.findings) - self.errors,
            "policy_version": self.policy_version,
            "unset_variables": self.unset_variables,
            "findings": [asdict(finding) for finding in self.findings],
        }

    def as_github(self) -> Iterator[str]:
        return map(annotation, self.findings)


def check(project: Project | None, findings: list[Finding]) -> Check:
    """Make the report, from the `findings` that serving would give and from further warnings."""
    found, mendable, scope = list(findings), list[Mend](), ""
    if project:
        sound = all(finding.warning for finding in findings)
        mendable = list(mends(project.engine))
        found += [*warnings_of(project, sound=sound), *(mend.finding for mend in mendable)]
        policies = counted(len(project.engine.policies.policies), "policy", "policies")
        scope = f"{policies}, {counted(len(project.actions), 'action')}: "
    found = folded(sorted(set(found)))
    warnings = sum(finding.warning for finding in found)
    summary = f"{scope}{counted(len(found) - warnings, 'error')}, {counted(warnings, 'warning')}"
    version = project.engine.version if project and len(found) == warnings else None
    unset = project.settings.files.unset.values() if project else ()
    names = sorted({name for names in unset for name in names})
    return Check(found, mendable, summary, version, names)


def warnings_of(project: Project, *, sound: bool) -> list[Finding]:
    """The warnings about what is valid and yet probably not meant.

    Unless the policies are `sound`, only what can be said without evaluating them is given.
    """
    found = [*cautions(project.settings), *_development_secrets(project)]
    found += [*_misspelt_scopes(project), *_unguarded_fields(project)]
    if not project.engine.policies.findings:  # a policy that does not parse may be the reader
        found += _unread_histories(project)
    found += [*_unknown_names(project), *_repeated_ids(project), *_permits_for_everyone(project)]
    if sound:
        reach = Reach(project)
        found += [*_without_effect(project, reach), *_unpermitted(project, reach)]
        found += [*_unseparated_rows(project, reach), *_shadow(project)]
        found += [*_mapped_from_flat_groups(project), *_histories_of_no_rows(project)]
    return [replace(finding, warning=True) for finding in found]


def _development_secrets(project: Project) -> Iterator[Finding]:
    settings = project.settings
    for name, tenant in settings.tenants.items():
        if tenant.shared_secret and not is_loopback(urlsplit(settings.resource).hostname):
            text = f'tenant "{name}" has a shared_secret, which is for development, on a public URL'
            yield settings.finding(("tenants", name, "shared_secret"), text)


def _unread_histories(project: Project) -> Iterator[Finding]:
    """Warn of each history that no policy reads, since recording costs a write for each call.

    There is no warning if there are shadow policies, which may be what a history is kept for.
    """
    settings = project.settings
    conditions = (policy.condition for policy in project.engine.policies.policies)
    read = names_read_in(conditions, settings.history)
    for name in settings.history.keys() - read if settings.shadow is None else ():
        text = f"no policy reads context.history.{name}, so it limits nothing"
        yield settings.finding(("history", name), text)


def _mapped_from_flat_groups(project: Project) -> Iterator[Finding]:
    settings = project.settings
    for name, tenant in settings.tenants.items() if settings.parent_types.get("Group") else ():
        for part in sorted(mapped_from_groups(tenant) - {"groups"}):
            text = f"{part} comes from the groups in the token, not from those that they are in"
            yield settings.finding(
                ("tenants", name, "claims"), f"{text}; let policies test the Group"
            )


def _shadow(project: Project) -> Iterator[Finding]:
    settings, live = project.settings, project.engine
    if settings.shadow:
        policies = read_policies(settings.shadow, settings.tenants)
        shadow = Engine(settings, policies, live.operations, live.server.id)
        for finding in set(shadow.findings) - set(live.findings):
            if not finding.warning:
                yield replace(
                    finding, message=f"{finding.message} (so the shadow is not evaluated)"
                )


def _unknown_names(project: Project) -> Iterator[Finding]:
    settings = project.settings
    roles = settings.principal.roles
    for role, implied in roles.items():
        for name in set(implied) - roles.keys():
            text = f'the role "{name}" is not declared{did_you_mean(name, roles)}'
            yield settings.finding(("principal", "roles", role), text)
    for policy in project.engine.policies.policies:
        for type_, name in policy.entities:
            if type_ == "Role" and name not in roles:
                text = f'the role "{name}" is not in principal.roles{did_you_mean(name, roles)}'
            elif type_ == "Tenant" and name not in settings.tenants:
                text = f'there is no tenant "{name}"{did_you_mean(name, settings.tenants)}'
            elif type_ == "User" and name.partition("/")[0] not in settings.tenants:
                text = f'User::"{name}" is nobody: write User::"TENANT/SUBJECT"'
            else:
                continue
            yield policy.finding(text, near=f'::"{name}"')


def _guarded_fields(project: Project) -> list[str]:
    return sorted(
        {name for entity in project.settings.entities.values() for name in entity.guarded}
    )


def _unguarded_fields(project: Project) -> Iterator[Finding]:
    guarded = _guarded_fields(project)
    for policy in project.engine.policies.policies:
        for name in set(fields_in(policy)).difference(guarded):
            text = f'"{name}" {UNGUARDED}{did_you_mean(name, guarded)}'
            yield policy.finding(text, near=f'"{name}"')


def _misspelt_scopes(project: Project) -> Iterator[Finding]:
    """Warn of each scope in a policy that looks like a misspelling.

    A scope need not be in the catalog, so only one that is nearly a known one is reported.
    """
    scopes = project.settings.scopes
    known = {*scopes.catalog, *scopes.connect, *scopes.list, *scopes.call}
    known.update(
        *(group for component in project.settings.components for group in component.scopes)
    )
    for policy in project.engine.policies.policies if scopes.catalog else ():
        for name in set(scopes_in(policy)) - known:
            if hint := did_you_mean(name, known, cutoff=0.9):
                text = f'the scope "{name}" is not in scopes.catalog{hint}'
                yield policy.finding(text, near=f'"{name}"')


def _likely_cause(project: Project, policy: Policy) -> str:
    nodes = list(walk(policy.condition))
    covered = [
        action for action in project.actions.values() if applies(policy, action.name, action.tags)
    ]
    if (
        RESOURCE in nodes
        and covered
        and all(action.resource_type == "Server" for action in covered)
    ):
        return f"; {covered[0].name} declares no `resource`, so its resource is the Server"
    declared = [entity.attributes for entity in project.settings.entities.values()]
    for node in nodes:
        match node:
            case In(Read(("principal",)), Read(("resource", *_, name))):
                types = sorted(
                    {attributes[name].name for attributes in declared if name in attributes}
                )
                if types and not {*types} & {*BUILT_IN_ENTITIES}:
                    return f"; a caller is in a Group, Role or Tenant, never in a {listed(types)}"
    if FIELD in nodes and (guarded := _guarded_fields(project)):
        return f"; the guarded fields are {listed(guarded, 'and')}"
    return ""


def _repeated_ids(project: Project) -> Iterator[Finding]:
    """Warn of each `@id` that an earlier policy has too.

    Two tenants' own policies never meet, so they may share an id.
    """
    earlier: dict[str, list[Policy]] = defaultdict(list)
    for policy in project.engine.policies.policies:
        met = (
            o
            for o in earlier[policy.id]
            if o.tenant == policy.tenant or not (o.tenant and policy.tenant)
        )
        if (first := next(met, None)) and "id" in policy.tree.annotations:
            yield policy.finding(f'the @id "{policy.id}" is also at {first.file}:{first.line}')
        earlier[policy.id].append(policy)


def _permits_for_everyone(project: Project) -> Iterator[Finding]:
    for policy in project.engine.policies.policies:
        reads = [node for node in walk(policy.condition) if isinstance(node, Read | Has)]
        limited = SCOPES in reads or any(node.path[0] == "principal" for node in reads)
        unscoped = isinstance(policy.tree.principal, pst.ScopeAny)
        if policy.permits and unscoped and not limited and policy.tenant is None:
            text = f"{policy.id} permits everyone; if that is meant, write `principal is User`"
            yield policy.finding(text)


def _without_effect(project: Project, reach: Reach) -> Iterator[Finding]:
    settings = project.settings
    for policy in reversed(project.engine.policies.policies):  # of two alike, the later is named
        is_for_an_upstream = any(map(settings.may_appear_later, policy.actions or ()))
        if (
            is_for_an_upstream
            or (policy.covers_unnamed_actions and project.unseen)
            or reach.decides(policy)
        ):
            continue
        may_matter = policy.reason or (policy.covers_unnamed_actions and settings.upstreams)
        if reach.takes_effect(policy):
            if not may_matter and reach.drop(policy):
                yield policy.finding(f"{policy.id} is redundant: removing it changes nothing")
        elif reach.can_apply(policy):
            text = "can never allow: a forbid covers all that it permits"
            yield policy.finding(f"{policy.id} {text}")
        else:
            text = "can never apply: no valid request meets its conditions"
            yield policy.finding(f"{policy.id} {text}{_likely_cause(project, policy)}")


def _unpermitted(project: Project, reach: Reach) -> Iterator[Finding]:
    settings = project.settings
    for action in project.actions.values():
        if action.operation and not (action.fault or any(reach.permits_of(action))):
            key = action.operation.config_key(settings)
            declared = key[1] in settings.declared(action.operation.kind)
            effect = (
                "nobody can answer its requests"
                if action.is_approval
                else "it is hidden from everyone"
            )
            text = f"nothing permits {action.name}, so {effect}"
            yield settings.finding(key if declared else ("server",), text)
    for entity in _filtered_types(project):
        if not any(reach.permits_of(project.engine.row_actions(ROW_VIEW, entity).described)):
            text = f"no policy permits {ROW_VIEW} on {entity}, so every such row is removed"
            yield settings.finding(("entities", entity), text)


def _filtered_types(project: Project) -> list[str]:
    return sorted(
        {rows.entity for action in project.actions.values() for rows in action.declared.rows}
    )


def _histories_of_no_rows(project: Project) -> Iterator[Finding]:
    if not (_filtered_types(project) or project.uses_row_conditions):
        for name, definition in project.settings.history.items():
            if definition.is_of_rows:
                text = f'no tool has "rows" or calls filter_rows, so history "{name}" counts none'
                yield project.settings.finding(("history", name, "of"), text)


def _unseparated_rows(project: Project, reach: Reach) -> Iterator[Finding]:
    settings = project.settings
    for entity in _filtered_types(project) if len(settings.tenants) > 1 else ():
        action = project.engine.row_actions(ROW_VIEW, entity).described
        forbids = [policy for policy in reach.policies_of(action) if not policy.permits]
        walls = {forbid.tenant for forbid in forbids if _separates(project, entity, forbid)}
        if None in walls or walls.issuperset(settings.tenants):
            continue
        permits = (permit for permit in reach.permits_of(action) if permit.tenant not in walls)
        if open_ := [permit.id for permit in permits if not _separates(project, entity, permit)]:
            yield settings.finding(
                ("entities", entity),
                f"no policy separates the tenants' {entity} rows ({listed(open_, 'and')} would "
                f"show another tenant's); {_how_to_separate(settings.entities[entity], entity)}",
            )


def _how_to_separate(declared: EntityType, entity: str) -> str:
    """Advice on how to keep the tenants' rows of one type apart.

    The advice names the field that the rows have, and is for this type alone.
    """
    alike = (name for name in declared.attributes if "tenant" in name.lower())
    field = declared.tenant_attribute or next(alike, "tenant")
    test = f"resource.{field} == principal.tenant"
    if field in declared.attributes and declared.attributes[field].optional:
        test = f"resource has {field} && {test}"
    first = "" if declared.tenant_attribute else f"declare the attribute {field} as Tenant, and "
    return f"{first}forbid {ROW_VIEW} on `resource is {entity}` unless {test}"


def _separates(project: Project, entity: str, policy: Policy) -> bool:
    """Whether a policy holds a row against the caller's tenant, or against the caller.

    A caller belongs to one tenant, so that separates the tenants too.
    """
    attributes = project.settings.entities[entity].attributes
    owners = {
        Read(("resource", name))
        for name, declared in attributes.items()
        if declared.name in ("Tenant", "User")
    }
    for node in walk(policy.condition):
        if isinstance(node, And | Or | Not):
            continue
        operands = operands_of(node)
        of_the_row = any(isinstance(a, Read) and a.path[0] == "resource" for a in operands)
        if owners.intersection(operands) or (of_the_row and _TENANT in operands):
            return True
        # A tenant's own policy may name it as plain text: resource.tenant == "acme".
        if policy.tenant and Read(("resource", "tenant")) in operands:
            return True
    return False
