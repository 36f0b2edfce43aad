"""An action's policies as formulas over what a token claims and a request holds.

The variables are claimed roles and scopes, not those in force. So two configurations share them,
and a changed hierarchy or ceiling shows as a changed formula. A formula only proposes requests:
the engine decides them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.policy.action import Action
from relayauth.policy.cedar.entity_types import EntityTypes
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.shapes import SetOf
from relayauth.policy.cedar.values import Entity
from relayauth.policy.expression import Const, Expr, Has, Op, Path, Read, walk
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import RESOURCE, SCOPES, Facts, fold
from relayauth.review.project import Project
from relayauth.review.search.candidates import SOMEONE
from relayauth.review.search.formula import ALWAYS, NEVER, Formula, all_of, any_of, flag, negated
from relayauth.review.search.variables import CLIENT, SUBJECT, Variables, resource_variable

_PRINCIPAL = Read(("principal",))
_NO_FACTS = Facts()
_MOST_REMEMBERED = 4096
_MOST_LEVELS = 2
"""How often a search climbs from a type to that same type, as from folder to folder."""


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a token comes from. It selects policies and ceilings, so each is searched apart."""

    tenant: str
    client: str | None = None
    """None leaves it to the search."""
    resources: tuple[str, ...] | None = None

    @property
    def caller(self) -> Caller:
        return Caller(
            tenant=self.tenant, subject=SOMEONE, client=self.client, resources=self.resources
        )


class Grants:
    """Which claimed roles and scopes put each one in force."""

    def __init__(self, settings: Settings, origin: Origin) -> None:
        self._scopes = settings.scopes
        self._client = settings.tenants[origin.tenant].client(origin.client)
        self._bound = bool(origin.resources)
        self._roles: dict[str, list[str]] = {}
        for name in settings.principal.roles:
            for implied in sorted(closure([name], settings.principal.roles) - {name}):
                self._roles.setdefault(implied, []).append(name)
        self._in_force = {name: self._given_by(name) for name in self._scopes.catalog}
        self.meaning = hash(
            (
                str(self._roles),
                frozenset(self._in_force.items()),
                self._scopes.ceiling(self._client),
            )
        )

    def _given_by(self, scope: str) -> frozenset[str]:
        return self._scopes.in_force([scope], self._client, bound=self._bound)

    def role(self, name: str) -> Formula:
        return any_of(flag("role", one) for one in [*sorted(self._roles.get(name, ())), name])

    def scope(self, name: str) -> Formula:
        givers = sorted(one for one, held in self._in_force.items() if name in held - {one})
        givers += [name] if name in self._given_by(name) else []
        return any_of(flag("scope", one) for one in givers)

    def scopes(self, names: Iterable[str]) -> Formula:
        return all_of(map(self.scope, sorted(names)))


@lru_cache(maxsize=_MOST_REMEMBERED)
def grants_of(project: Project, origin: Origin) -> Grants:
    return Grants(project.settings, origin)


class Conditions:
    def __init__(
        self, project: Project, action: Action, origin: Origin, field: str | None = None
    ) -> None:
        self.project, self.action, self.origin = project, action, origin
        self.variables = Variables(project, action)
        self._types = EntityTypes(project.settings, action)
        self._loadable = project.settings.loadable
        self.grants = grants_of(project, origin)
        self.formula = lru_cache(maxsize=_MOST_REMEMBERED)(self._formula)
        me = Entity("Action", action.name)
        values: dict[Path, object] = {
            ("action",): me,
            ("principal", "tenant"): Entity("Tenant", origin.tenant),
        }
        if origin.client is not None:
            values[CLIENT] = origin.client
        if field is not None:
            values["context", "field"] = field
        lineages = {
            Entity("Action", name): frozenset(Entity("Action", one) for one in (name, *tags))
            for name, tags in project.engine.action_entities.items()
        }
        self._facts = Facts(
            values=values,
            present=action.present,
            lineages=lineages | {me: action.lineage},
            entities=Entities(project.settings) if project.settings.loadable else None,
        )

    @cached_property
    def policies(self) -> dict[Policy, Formula]:
        return {one: self.of(one) for one in self.action.policies_of(self.origin.tenant)}

    def of(self, policy: Policy) -> Formula:
        return self.formula(self._in_variables(fold(policy.condition, self._facts)))

    @cached_property
    def _resource(self) -> Expr:
        action = self.action
        if action.operation is None:
            id_: Path = ("resource", self.project.settings.entities[action.resource_type].id)
        elif action.declared.resource:
            id_ = resource_variable(action)[0]
        else:
            return Const(self.project.engine.server)
        return Op("entity", (Const((action.resource_type, "")), Read(id_)))

    def _in_variables(self, expr: Expr) -> Expr:
        match expr:
            case Read(("resource",)):
                return self._resource
            case Read(("principal",)):
                return Op("entity", (Const(("User", f"{self.origin.tenant}/")), Read(SUBJECT)))
            case Read(path) if self._is_the_tenant(path):
                return Const(Entity("Tenant", self.origin.tenant))
            case Has(path):
                variable = self.variables.get(path)
                return (
                    Read(("has", *path))
                    if variable and variable.optional
                    else Const(bool(variable))
                )
            case Op("is", (Read(("principal" | "resource" as which,)), Const(name))):
                return Const(
                    name == ("User" if which == "principal" else self.action.resource_type)
                )
            case Op("in", (left, right)) if left in (_PRINCIPAL, RESOURCE):
                target = self._in_variables(right)
                itself = Op("in", (self._in_variables(left), target))
                if left == RESOURCE:
                    above = self._parents_in(RESOURCE, target, self._types.of(right), _MOST_LEVELS)
                    return Op("or", (*above, itself))
                return Op("or", (Op("member", (target,)), itself))
            case Op("in", (Read() as left, right)) if self._types.of(left) & self._loadable:
                return self._inside(
                    left, self._in_variables(right), self._types.of(right), _MOST_LEVELS
                )
            case Op("in", (left, right)) if self._types.of(left) & self._loadable:
                return Op("in, once loaded", (self._in_variables(left), self._in_variables(right)))
            case Op(name, args):
                return Op(name, tuple(map(self._in_variables, args)))
        return expr

    def _is_the_tenant(self, path: Path) -> bool:
        """A loaded entity exists only if this attribute of it names the caller's tenant."""
        if not path[1:] or (path[:-1] == RESOURCE.path and not self.action.operation):
            return False
        entities = self.project.settings.entities
        owners = (entities[name] for name in self._types.of(Read(path[:-1])) & self._loadable)
        return any(
            one.tenant_attribute == path[-1] and not one.attributes[path[-1]].many for one in owners
        )

    def _parents_in(self, member: Read, target: Expr, types: set[str], levels: int) -> list[Expr]:
        (type_,) = self._types.of(member)
        is_row = member == RESOURCE and self.action.operation is None
        if not (is_row or type_ in self._loadable):
            return []  # it is known by its id alone
        settings, tests = self.project.settings, list[Expr]()
        for name in settings.entities[type_].parents:
            parent = Read((*member.path, name))
            above = settings.ancestor_types.get(settings.entities[type_].attributes[name].name, ())
            inside = self._inside(parent, target, types, levels - (type_ in above))
            tests.append(Op("and", (self._in_variables(Has(parent.path)), inside)))
        return tests

    def _inside(self, member: Read, target: Expr, types: set[str], levels: int) -> Expr:
        variable = self.variables.get(member.path)
        test = "within" if variable and isinstance(variable.shape, SetOf) else "in"
        could_be = not (self._loadable and types) or not types.isdisjoint(self._types.of(member))
        itself = [Op(test, (self._in_variables(member), target))] * could_be
        above = self._parents_in(member, target, types, levels) if levels > 0 else []
        if levels <= 0 and self._types.of(member) & self._loadable:  # there may be more above it
            above = [Op("in, once loaded", (self._in_variables(member), target))]
        return Op("or", (*itself, *above)) if itself or above else Const(False)

    def _formula(self, expr: Expr) -> Formula:
        match expr:
            case Op("and", args):
                return all_of(map(self.formula, args))
            case Op("or", args):
                return any_of(map(self.formula, args))
            case Op("not", (inner,)):
                return negated(self.formula(inner))
        if choice := next((n for n in walk(expr) if isinstance(n, Op) and n.name == "if"), None):
            test = self.formula(choice.args[0])
            then, otherwise = (self.formula(_swap(expr, choice, one)) for one in choice.args[1:])
            return any_of([all_of([test, then]), all_of([negated(test), otherwise])])
        match folded := fold(_with_entities(expr), _NO_FACTS):
            case Const(value):
                return ALWAYS if value else NEVER
            case Op("and" | "or" | "not"):
                return self.formula(folded)
            case Op("member", (Const(target),)):
                targets = sorted(target) if isinstance(target, frozenset) else [target]
                return any_of(map(self._member, targets))
            case Op("contains", (Read(("context", "scopes")), Const(name))):
                return self.grants.scope(name)
            case Op("within" | "in" | "eq", args) if _types_differ(args):
                return NEVER
        return self._test(folded)

    def _member(self, entity: Entity) -> Formula:
        if entity.type == "Role":
            return self.grants.role(entity.id)
        if entity.type == "Group":
            return flag("group", entity.id)
        return ALWAYS if entity == Entity("Tenant", self.origin.tenant) else NEVER

    def _test(self, expr: Expr) -> Formula:
        nodes = list(walk(expr))
        variables = {n.path for n in nodes if isinstance(n, Read) and self.variables.get(n.path)}
        if not variables:
            # An error, or what only Cedar can evaluate: both answers are tried on the engine.
            return flag("guess", repr(expr))
        indirect = SCOPES in nodes or any(isinstance(n, Op) and n.name == "member" for n in nodes)
        meaning = self.grants.meaning if indirect else None
        return Formula("test", (), expr, meaning, frozenset(variables), self.formula)


def _swap(expr: Expr, old: Expr, new: Expr) -> Expr:
    if expr == old:
        return new
    if isinstance(expr, Op):
        return Op(expr.name, tuple(_swap(arg, old, new) for arg in expr.args))
    return expr


def _with_entities(expr: Expr) -> Expr:
    """`entity` is this module's own operator: a type and the start of an id, then the rest."""
    match expr:
        case Op("entity", (Const((type_, start)), Const(rest))):
            return Const(Entity(type_, f"{start}{rest}"))
        case Op(name, args) if args:
            return Op(name, tuple(map(_with_entities, args)))
    return expr


def _types_differ(args: tuple[Expr, ...]) -> bool:
    """Whether an entity with no parents is held against entities of other types alone."""
    match args:
        case (Op("entity", (Const((type_, _)), _)), Const(target)):
            targets = target if isinstance(target, frozenset) else [target]
            return all(getattr(one, "type", None) != type_ for one in targets)
    return False
