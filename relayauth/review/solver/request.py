"""The unknowns of one request, which the configurations that are compared have in common."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.limits import APPROVERS
from relayauth.config.settings import Settings
from relayauth.core.expression import APPROVALS, HISTORY, Path
from relayauth.core.values import LONG_MAX
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import shape_of
from relayauth.policy.cedar.shapes import Opaque, Record, Scalar, SetOf, Shape
from relayauth.policy.json_schema import Schema
from relayauth.review.callers import as_attributes
from relayauth.review.examples import (
    FORMAT_OF,
    INPUT,
    SOMEONE,
    any_value,
    declares,
    defaults_above,
    schema_at,
)
from relayauth.review.solver import domains
from relayauth.review.solver import terms as t
from relayauth.review.solver.terms import Term
from relayauth.review.solver.values import Symbolic, as_json, sort_of

TENANT, SUBJECT, CLIENT = (t.variable(name, t.STRING) for name in ("tenant", "subject", "client"))
HAS_CLIENT, BOUND = (t.variable(name, t.BOOL) for name in ("has a client", "bound"))
HAS_TOKEN = t.variable("has a token", t.BOOL)
"""Whether the caller has a token. A subject that is asked about over AuthZEN may have none, and
then meets no scope gate."""
ROLES, GROUPS, SCOPES = (t.variable(name, t.STRINGS) for name in ("roles", "groups", "scopes"))
"""The roles, groups and scopes as a token claims them. What is in force depends on the
configuration."""
DIRECT_GROUPS = ("direct groups",)
USER = t.joined(TENANT, t.text("/"), SUBJECT)

BOUND_TO = "/bound"
"""The `resource` claim of the tokens in examples."""


Model = dict[Term, Term]


@dataclass(frozen=True, slots=True)
class Choice:
    """How an example settles one value."""

    preferences: Callable[[], Iterable[Term]] = tuple
    """Gives terms that would make the value plain. The first that can hold is taken."""
    plainer: Callable[[Term], Iterable[Term]] | None = None
    """Gives what to try in place of a member, if the value is a set. A set is made as small as it
    can be."""
    follows: bool = False
    """Whether this choice must wait for the choices before it."""


class Unknowns:
    """The variables of one request, with the facts about them and how an example settles them.

    They are added as policies are read, so there is one only for what some policy or setting asks
    about.
    """

    def __init__(
        self,
        sides: Sequence[Settings],
        schemas: Sequence[Schema],
        binding: bool,
        actions: Sequence[Action] = (),
    ) -> None:
        """Unless the schemas are `binding`, their choices and ranges only shape an example."""
        self._kinds = {
            (*INPUT, *path): kind
            for action in actions
            for path, kind in {**action.kinds.inferred, **action.kinds.declared}.items()
        }
        self._listed: dict[Path, Schema] = {
            ("entity", *key): {"enum": sorted(values, key=repr)}
            for action in actions
            for key, values in action.spellings.choices.items()
        }
        self._sides, self._schemas, self._binding = sides, schemas, binding
        self._schemas_differ = any(schema != schemas[0] for schema in schemas)
        self._tenants = list(dict.fromkeys(name for side in sides[::-1] for name in side.tenants))
        self._places: dict[Term, tuple[Path, Term | None, Shape]] = {}
        self._named = Counter[str]()
        self.facts = [t.negated(t.equal(SUBJECT, t.text("")))]
        self.preferences: list[Term] = []
        """Terms that an example should meet. They make a solution a real request, where the facts
        allow more than there can be."""
        self.doubts: dict[str, None] = {}
        """The parts of policies that have no exact term, each in words."""
        self.asked: list[tuple[Symbolic, str]] = []
        """The entities on the left of an `in`, each with the type on its right."""
        roles, scopes = sides[-1].principal.roles, sides[-1].scopes.catalog
        implies = {name: entry.implies for name, entry in scopes.items()}
        self.choices: dict[Term, Choice] = {
            HAS_TOKEN: Choice(partial(list, [HAS_TOKEN])),
            TENANT: Choice(lambda: (t.equal(TENANT, t.text(name)) for name in self._tenants)),
            **{flag: Choice(partial(list, [t.negated(flag)])) for flag in (BOUND, HAS_CLIENT)},
            SUBJECT: Choice(
                partial(domains.preferences, SUBJECT, "String", "", {"default": SOMEONE})
            ),
            ROLES: Choice(plainer=partial(_weaker, roles, "role")),
            GROUPS: Choice(plainer=partial(_weaker, {}, "group")),
            SCOPES: Choice(plainer=partial(_weaker, implies, "scope")),
        }
        if any(side.consent or any(own.clients for own in side.tenants.values()) for side in sides):
            self.client()

    def client(self) -> Symbolic:
        return self._noted(CLIENT, ("client",), Scalar("String"))

    def flag(self, *key: Hashable) -> Term:
        """A variable for something that terms leave open: true or false, as suits the solver."""
        return t.variable(key, t.BOOL)

    def value(self, path: Path, shape: Shape, of: Term = None, stem: str = "") -> Symbolic:
        """A part of the request, or with `of`, an attribute of the entity that has that id."""
        if isinstance(shape, Record):
            return Symbolic(shape, field=partial(self._field, path, shape))
        if isinstance(shape, Opaque):
            return Symbolic(shape)
        # An id is the same text whichever type a configuration gives it.
        sort = sort_of(shape)
        key = (path, None if sort in (t.STRING, t.STRINGS) else repr(shape))
        value = t.variable(key, sort) if of is None else t.function(key, of, sort)
        return self._noted(value, path, shape, of, stem)

    def _noted(
        self, value: Term, path: Path, shape: Shape, of: Term = None, stem: str = ""
    ) -> Symbolic:
        if value in self._places:
            return Symbolic(shape, value)
        self._places[value] = path, of, shape
        roots = [root for root in self._schemas if path[:2] == INPUT and declares(root, path[2:])]
        schemas = [schema_at(root, path[2:]) for root in roots] or [self._listed.get(path, {})]
        # A schema lists values as they are sent, and policies may see them in another spelling.
        is_binding = self._binding and path not in self._kinds and path not in self._listed
        limits = [domains.of_schema(value, shape, schema) for schema in schemas]
        given = [
            {**schemas[-1], "default": default}
            for root in roots
            for default in defaults_above(root, path[2:])
        ]
        allowed = [*limits, *(domains.of_schema(value, shape, schema) for schema in given)]
        self.facts += [
            domains.of_type(value, shape),
            t.any_of(allowed) if is_binding else t.TRUE,
        ]
        if path[:2] in (HISTORY.path, APPROVALS.path) and isinstance(shape, Scalar):
            self.facts.append(t.between(value, 0, LONG_MAX))  # no count or sum is negative
        self.preferences += limits if len(set(allowed)) > 1 or not is_binding else []
        if kind := self._kinds.get(path):
            self.preferences.append(domains.plainly_spelt(value, shape, kind))
            schemas = [{**schemas[-1], "format": FORMAT_OF.get(kind)}]
        if of is not None:
            self.choices.setdefault(of, Choice())
        self.choices[value] = self._choice(value, shape, stem or path[-1], schemas[-1], path)
        return Symbolic(shape, value)

    def has(self, path: Path, of: Term = None) -> Term:
        return self.value(("has", *path), Scalar("Bool"), of).term

    def takes_more(self, path: Path) -> bool:
        """Whether that object in the arguments may have keys that it does not declare."""
        return any(
            schema_at(root, path).get("additionalProperties") is not False for root in self._schemas
        )

    def _field(self, path: Path, shape: Record, name: str) -> tuple[Term, Symbolic]:
        inner = shape.fields.get(name, Opaque("is not declared"))
        is_sure = name in shape.fields and name not in shape.optional
        for root in self._schemas if path[:2] == INPUT else ():
            is_sure &= None not in defaults_above(root, (*path[2:], name))
        if is_sure and self._schemas_differ and path[:2] == INPUT:  # the other side may not need it
            self.preferences.append(self.has((*path, name)))
        return t.TRUE if is_sure else self.has((*path, name)), self.value((*path, name), inner)

    def _choice(self, value: Term, shape: Shape, name: str, schema: Schema, path: Path) -> Choice:
        if isinstance(shape, SetOf):
            item = shape.item.name if isinstance(shape.item, Scalar) else "String"
            usual = any_value(name, shape.item, schema.get("items", {}))
            plain = list(domains.constants(item, [usual] if isinstance(shape.item, Scalar) else []))
            if item == "ipaddr":  # not every term of that sort is an address
                self.preferences += (
                    t.every(value, test) for test in (domains.is_ip, domains.is_one_address)
                )
            if schema.get("minItems"):
                self.preferences.append(t.negated(t.equal(value, t.set_of((), value.getSort()))))
            return Choice(plainer=lambda member: [other for other in plain if other != member])
        assert isinstance(shape, Scalar)
        first: list[Term] = []
        if shape.name == "Tenant":
            first = [TENANT, *map(t.text, self._tenants[:2])]
        elif path == APPROVALS.path:
            first = list(map(t.number, range(APPROVERS + 1)))
        elif shape.name == "User":
            first = [USER, t.joined(TENANT, t.text("/user-1"))]
        elif shape.is_entity and schema.get("type") != "integer":
            self._named[shape.name] += 1
            first = [t.text(f"{shape.name.lower()}-{self._named[shape.name]}")]
        elif path[:3] == ("has", *INPUT):  # to leave out one that has a default takes a null
            defaults = (schema_at(root, path[3:]).get("default") for root in self._schemas)
            first = [t.truth(any(default is not None for default in defaults))]
        rest = partial(domains.preferences, value, shape.name, name, schema)
        return Choice(lambda: (*(t.equal(value, preferred) for preferred in first), *rest()))

    def chosen(self, model: Model) -> dict[Path, Any]:
        """The values of a solution as JSON, by path.

        The path of an entity's attribute has the id at its end.
        """
        return {
            (path if of is None else (*path, t.text_of(model[of]))): as_json(model[value], shape)
            for value, (path, of, shape) in self._places.items()
        }

    def caller(self, model: Model) -> Caller:
        chosen = self.chosen(model)
        attributes: dict[str, Any] = {}
        entitlements: dict[str, dict[str, frozenset[str]]] = {}
        for declared in (side.principal for side in self._sides):
            for name, type_ in declared.attributes.items():
                if chosen.get(("has", "principal", name)):
                    usual = any_value(name, shape_of(type_), {})
                    attributes[name] = chosen.get(("principal", name), usual)
            for name, entitlement in declared.entitlements.items():
                for permission in entitlement.permissions:
                    for id_ in chosen.get(("principal", name, permission), ()):
                        held = entitlements.setdefault(name, {})
                        held[id_] = held.get(id_, frozenset()) | {permission}
        roles, groups, scopes = (
            frozenset(map(t.text_of, model[claimed].getSetValue()))
            for claimed in (ROLES, GROUPS, SCOPES)
        )
        return Caller(
            tenant=t.text_of(model[TENANT]),
            subject=t.text_of(model[SUBJECT]),
            client=chosen.get(("client",), "client-1") if model[HAS_CLIENT] == t.TRUE else None,
            roles=roles,
            groups=groups,
            direct_groups=frozenset(chosen[DIRECT_GROUPS]) if DIRECT_GROUPS in chosen else None,
            scopes=scopes,
            entitlements=entitlements,
            attributes=as_attributes(attributes),
            resources=(BOUND_TO,) if model[BOUND] == t.TRUE else None,
        )


def _weaker(implies: dict[str, Any], stem: str, held: Term) -> Iterable[Term]:
    name = t.text_of(held)
    implied = sorted(closure([name], implies) - {name})
    names = sorted(implied, key=lambda other: len(closure([other], implies)))
    made_up = [f"{stem}-1"] if len(name) < 3 else []
    return map(t.text, [*islice(names, 8), *made_up])
