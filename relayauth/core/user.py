"""A Caller as the Cedar entity of type User. It is plain data, and is not parsed ahead."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass

from cedarpy.pst import FrozenMap

from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.core.unknowns import Unknowns
from relayauth.core.values import Entity, UnfitError, Value, converter

_MEMBERSHIPS = {"groups": "Group", "roles": "Role"}
_NO_UNKNOWNS: Unknowns = frozenset()


class Entitled(Set[Entity]):
    """The entities on which a caller has one permission. It is a view, and copies nothing."""

    __slots__ = ("_granted", "_permission", "type")

    def __init__(self, type_: str, granted: Mapping[str, frozenset[str]], permission: str) -> None:
        self.type = type_
        self._granted = granted
        self._permission = permission

    def __contains__(self, entity: object) -> bool:
        if not isinstance(entity, Entity) or entity.type != self.type:
            return False
        return self._permission in self._granted.get(entity.id, ())

    def __iter__(self) -> Iterator[Entity]:
        for id_, permissions in self._granted.items():
            if self._permission in permissions:
                yield Entity(self.type, id_)

    def __len__(self) -> int:
        return sum(self._permission in permissions for permissions in self._granted.values())

    def __bool__(self) -> bool:
        return any(self._permission in permissions for permissions in self._granted.values())

    def __hash__(self) -> int:
        return hash(frozenset(self))


@dataclass(frozen=True, slots=True, eq=False)
class User:
    """A Caller as a Cedar entity: its id, its parents, its attributes and what is unknown."""

    tenant: str
    entity: Entity
    lineage: frozenset[Entity]
    """The entity itself, and the tenant, roles and groups that it is in."""
    attributes: Mapping[str, Value]
    """The user's attributes in Cedar. An entitlement is a record that has an `Entitled` for each
    permission."""
    unknowns: Unknowns


def user_of(settings: Settings, caller: Caller) -> User:
    entity = Entity("User", f"{caller.tenant}/{caller.subject}")
    tenant = Entity("Tenant", caller.tenant)
    lineage = [entity, tenant]
    lineage += [Entity("Role", name) for name in caller.roles]
    lineage += (groups := [Entity("Group", name) for name in caller.groups])

    attributes: dict[str, Value] = {"tenant": tenant, "subject": caller.subject}
    unknowns = set(_not_read_in_full(caller))
    if settings.principal.has_built_in_groups:
        # With the groups above them, "my teams and those below" would take in every sibling team.
        direct = caller.groups if caller.direct_groups is None else caller.direct_groups
        attributes["groups"] = frozenset(group for group in groups if group.id in direct)
    if caller.client is not None:
        attributes["client"] = caller.client
    for name, declared in settings.principal.attributes.items():
        try:
            if name in caller.attributes:
                convert = converter(declared.name, many=declared.many)
                attributes[name] = convert(caller.attributes[name])
        except UnfitError:
            unknowns.add(f"principal.{name}")
    for name, entitlement in settings.principal.entitlements.items():
        granted = caller.entitlements.get(name, {})
        attributes[name] = FrozenMap(
            (permission, Entitled(entitlement.entity, granted, permission))
            for permission in entitlement.permissions
        )
    return User(
        caller.tenant, entity, frozenset(lineage), attributes, frozenset(unknowns) or _NO_UNKNOWNS
    )


def _not_read_in_full(caller: Caller) -> Iterator[str]:
    """What is incomplete in the caller, under the names that `Unknowns` has for it."""
    if not caller.groups_known:
        yield "Group"
    for part in caller.incomplete:
        if part in _MEMBERSHIPS:
            yield _MEMBERSHIPS[part]
        elif part.startswith("token."):
            yield f"context.{part}"
        elif part != "client" or not caller.client:
            yield f"principal.{part.partition('.')[2] or part}"
