"""The answer to `relayauth access --tool`, as the JSON that the text is also made from."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from relayauth.access import layers
from relayauth.access.hiding import why_hidden
from relayauth.access.loader import Loader
from relayauth.access.principal import Principal
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.core.expression import Has, Read, walk
from relayauth.core.values import Entity
from relayauth.errors import RelayAuthError, UnavailableError
from relayauth.policy.action import Action
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.entities import ABSENT_ROW, Found, Missing
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.policy.plans.words import listed
from relayauth.review.access.abilities import NO_PERMIT, Ability, Target, ability_of
from relayauth.review.access.directory import Directory, Memberships
from relayauth.review.access.people import KnownPerson, Sightings, in_utc, roster_of
from relayauth.review.access.who_can.lacking import entities_around, with_one_more_grant
from relayauth.review.access.who_can.rules import gates_of, members_below, rules_of
from relayauth.review.access.who_can.wording import CallerWording, LimitWording
from relayauth.review.callers import in_force
from relayauth.review.project import Project

Json = dict[str, Any]

_DISABLED = Ability("no", why="the server has disabled the tool")
_WITH_A_TYPE = re.compile(r'(\w+)::(?:"(.*)"|(.*))', re.DOTALL)


class _Step(NamedTuple):
    """One permission that using a tool involves: the call, or seeing a row or a guarded field."""

    action: Action
    target: Target | None
    field: str | None = None

    @property
    def name(self) -> str:
        if self.action.operation:
            return "call"
        return ".".join(filter(None, (self.action.resource_type, self.field)))


async def who_can(
    project: Project,
    tool: str,
    entity: Entity | None,
    tenants: Sequence[str],
    sightings: Sightings,
    directory: Directory,
) -> Json:
    """Return the report of who can use a tool, with rules and people for each tenant.

    Raises RelayAuthError for a resource that no tenant has, and UnavailableError.
    """
    memberships, answers = Memberships(project.engine, directory), []
    for tenant in tenants:
        target = await _loaded(project, tenant, entity, directory) if entity else None
        if entity and target is None:
            continue
        answer = _TenantsAnswer(project, tenant, tool, target)
        answers.append(await answer.as_json(sightings, directory, memberships))
    if entity and not answers:
        whose = listed((f'"{tenant}"' for tenant in tenants), "or")
        raise RelayAuthError(f'the source of {entity.type} has no "{entity.id}" for tenant {whose}')
    return {"tool": tool, "resource": entity and str(entity), "tenants": answers}


def resource_named(project: Project, tool: str, text: str) -> Entity:
    """Return the entity that `--resource` names.

    `text` is an id, or `Type::id` where the tool has to do with several types.
    """
    declared = project.actions[tool].declared
    types = list(dict.fromkeys(own.entity for own in (declared.resource, *declared.rows) if own))
    if not types:
        raise RelayAuthError(
            f"{tool} has neither a `resource` nor `rows` in the config, so --resource has no use"
        )
    if (found := _WITH_A_TYPE.fullmatch(text)) and found[1] in types:
        return Entity(found[1], found[3] if found[2] is None else found[2])
    if declared.resource or len(types) == 1:
        return Entity(types[0], text)
    raise RelayAuthError(
        f"{tool} gives rows of {listed(types, 'and')}; write --resource as {types[0]}::{text}"
    )


async def _loaded(
    project: Project, tenant: str, entity: Entity, directory: Directory
) -> Target | None:
    """Load the entity from its source. Return None if the tenant has no such entity."""

    async def fetch(type_: str, ids: list[str], fresh: bool) -> Found:
        return await directory.entities(tenant, type_, ids)

    loader = Loader(project.settings, fetch)
    if entity.type in project.settings.loadable:
        spelt = project.engine.spellings.entity(entity)
        loader.entities.note_written(*spelt, entity.id)
        await loader.load_level([spelt])
        if (row := loader.entities.rows[spelt]) is ABSENT_ROW:
            return None
        if isinstance(row, Missing):
            raise UnavailableError(f"{entity} cannot be loaded: {row.why}")
    return Target(entity, loader)


class _TenantsAnswer:
    def __init__(self, project: Project, tenant: str, tool: str, target: Target | None) -> None:
        self._project = project
        self._tenant = tenant
        self._target = target
        self._action = action = project.action_for(tenant, tool)
        is_its_resource = target is not None and target.entity.type == action.resource_type
        self._steps = [_Step(action, target if is_its_resource else None)]
        for type_ in dict.fromkeys(place.entity for place in action.declared.rows):
            if target is None or target.entity.type == type_:
                for field in (None, *project.settings.entities[type_].guarded):
                    seeing = project.engine.row_actions(FIELD_VIEW if field else ROW_VIEW, type_)
                    self._steps.append(_Step(seeing.of(tenant), target, field))

    async def as_json(
        self, sightings: Sightings, directory: Directory, memberships: Memberships
    ) -> Json:
        project, tenant = self._project, self._tenant
        actions = [step.action for step in self._steps]
        below = await members_below(tenant, actions, directory, memberships)
        wording, rules = CallerWording(project.settings, below), {}
        for step in self._steps:
            found = await rules_of(
                project.engine, tenant, step.action, wording, step.target, step.field
            )
            rules[step.name] = [rule.as_json() for rule in found]
        roster = await roster_of(project.settings, tenant, sightings, directory, memberships)
        notes = list(roster.notes)
        if self._action.name in project.disabled:
            notes.append("The server has disabled this tool. Its code may enable it.")
        if self._action.fault:
            notes.append(f"Every call is denied: {self._action.fault}")
        if self._target and self._target.entity.type not in project.settings.loadable:
            notes.append(f"{self._target.entity.type} has no source, so only the id is known.")
        return {
            "tenant": tenant,
            "attributes": self._attributes(),
            "rules": rules,
            "gates": list(gates_of(self._action)),
            "lists_everyone": roster.is_whole,
            "notes": notes,
            "people": [await self._of_person(person, memberships) for person in roster.people],
        }

    def _attributes(self) -> Json | None:
        """Return the attributes of the `--resource` entity, without the guarded ones."""
        if self._target is None:
            return None
        entity = self._project.engine.spellings.entity(self._target.entity)
        if not isinstance(row := self._target.loader.entities.rows.get(entity), dict):
            return None
        declared = self._project.settings.entities[entity.type]
        shown = [name for name in declared.attributes if name not in declared.guarded]
        return {name: row[name] for name in shown if name in row}

    async def _abilities(self, caller: Caller) -> tuple[Ability, dict[_Step, Ability]]:
        """Return whether the caller can use the tool, and the answer for each step of that."""
        principal = Principal(self._project.engine, caller)
        abilities = {
            step: await ability_of(principal, step.action, step.target, step.field)
            for step in self._steps
        }
        if self._action.name in self._project.disabled:
            abilities[self._steps[0]] = _DISABLED
        call, *others = self._steps
        rows = {step.action.resource_type: abilities[step] for step in others if not step.field}
        for step in others:
            if step.field:  # a field is seen only in a row that is seen
                abilities[step] = _weakest([abilities[step], rows[step.action.resource_type]])
        deciding = [call, *(step for step in others if step.target and not step.field)]
        return _weakest([abilities[step] for step in deciding]), abilities

    async def _would_take(self, caller: Caller, memberships: Memberships) -> list[str]:
        """Return, in words, each single grant with which the caller could use the tool."""
        settings, target = self._project.settings, self._target
        entities = [
            entity
            for step in self._steps
            for policy in step.action.policies_of(self._tenant)
            for entity in policy.entities
            if entity.type != "Action"
        ]
        entities += entities_around(settings, target) if target else ()
        candidates = with_one_more_grant(
            settings, memberships, caller, entities, for_any_resource=target is None
        )
        enough = []
        async for grant, other in candidates:
            overall, _ = await self._abilities(other)
            if overall.verdict == "yes":
                enough.append(grant)
        return enough

    async def _of_person(self, person: KnownPerson, memberships: Memberships) -> Json:
        overall, abilities = await self._abilities(person.caller)
        caller = person.caller
        would_take = await self._would_take(caller, memberships) if overall.why == NO_PERMIT else []
        return {
            "subject": caller.subject,
            "name": person.name,
            "can": overall.verdict,
            "why": overall.why or None,
            "would_take": would_take,
            "steps": {
                step.name: _step_as_json(self._project.settings, step, abilities[step])
                for step in self._steps
            },
            "roles": sorted(caller.roles),
            "groups": sorted(
                caller.groups if caller.direct_groups is None else caller.direct_groups
            ),
            "from_source": list(person.from_source),
            "from_log": list(person.from_log),
            "unknown": sorted(caller.incomplete),
            "last_seen": in_utc(person.last_seen),
            "claims_seen": in_utc(person.last_token.time if person.last_token else None),
            "last_token": self._obstacle(person) if overall.verdict == "yes" else None,
            "note": person.note,
        }

    def _obstacle(self, person: KnownPerson) -> str | None:
        """Say why the person's last token would not do for the tool, or return None if it would."""
        project, action, settings = self._project, self._action, self._project.settings
        is_called = (
            action.operation and action.operation.kind != "action" and not action.is_approval
        )
        if not (is_called and person.last_token):
            return None
        if not person.came_with_a_token:
            return None
        if (caller := in_force(person.last_token.claimed(settings), settings)) is None:
            return "its client is no longer let in"
        principal = Principal(project.engine, caller)
        if not layers.connect(principal).allowed:
            return None  # the token was for something else, such as answering a request
        if not principal.sees(action):
            return f"the tool is hidden from it: {why_hidden(principal, action).words}"
        if not principal.holds_scopes_of(action):
            lacking = (sorted(set(group) - caller.scopes) for group in action.gate)
            return f"it lacks scope {listed(' and '.join(group) for group in lacking)}"
        if wanted := principal.scopes_wanted(action):
            return f"it lacks scope {listed(wanted)}"
        return None


def _weakest(abilities: list[Ability]) -> Ability:
    for verdict in ("no", "cannot tell"):
        for ability in abilities:
            if ability.verdict == verdict:
                return ability
    return abilities[0]


def _step_as_json(settings: Settings, step: _Step, ability: Ability) -> Json:
    wording = LimitWording(settings, "on" if step.action.operation else "in")
    clauses = (clause for plan in ability.plans for clause in wording.clauses(_personal(plan)))
    return {
        "can": ability.verdict,
        "why": ability.why or None,
        "limits": list(dict.fromkeys(clauses)),
    }


def _personal(plan: Plan) -> Plan:
    """Return the Plan without the forbids that do not depend on who the caller is.

    The report gives those once, among the rules.
    """

    def reads_the_caller(residual: Residual) -> bool:
        nodes = walk(residual.policy.as_written.condition)
        return any(isinstance(node, Read | Has) and node.path[0] == "principal" for node in nodes)

    own = (*plan.permits, *filter(reads_the_caller, plan.forbids))
    return Plan(own, plan.resource_type, plan.has_parents, plan.entities)
