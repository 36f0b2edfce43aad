"""What can be taken from a person or a client: a role, a group, an entitlement or a scope."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from relayauth.caller import Caller

GrantKind = Literal["role", "group", "entitlement", "scope"]
KINDS: tuple[GrantKind, ...] = ("role", "group", "entitlement", "scope")


class Privilege(NamedTuple):
    kind: GrantKind
    name: str
    """For an entitlement, the id of the thing that it is on."""
    entitlement: str = ""
    permission: str = ""

    @property
    def family(self) -> "Privilege":
        """This grant without its name. For an entitlement, that is its permission on anything."""
        return self._replace(name="")

    @property
    def label(self) -> str:
        """The grant in words without its kind, such as `billing` or `read on a (apps)`."""
        if self.kind == "entitlement":
            return f"{self.permission} on {self.name} ({self.entitlement})"
        return self.name

    def __str__(self) -> str:
        return f"{self.kind} {self.label}"

    def as_json(self) -> dict[str, str]:
        more = {"entitlement": self.entitlement, "permission": self.permission}
        return {"kind": self.kind, "name": self.name, **(more if self.entitlement else {})}


def in_order(grant: Privilege) -> tuple[int, str, str, str]:
    return KINDS.index(grant.kind), grant.entitlement, grant.name, grant.permission


def grants_of(caller: Caller) -> Iterator[Privilege]:
    """Yield the caller's roles, direct groups, entitlements and scopes."""
    yield from (Privilege("role", name) for name in caller.roles)
    direct = caller.groups if caller.direct_groups is None else caller.direct_groups
    yield from (Privilege("group", name) for name in direct)
    for entitlement, held in caller.entitlements.items():
        for id_, permissions in held.items():
            yield from (Privilege("entitlement", id_, entitlement, own) for own in permissions)
    yield from (Privilege("scope", name) for name in caller.scopes)


@dataclass(frozen=True, slots=True)
class Privileges:
    """A set of grants, which can also hold "every scope" or "write on anything"."""

    named: frozenset[Privilege] = frozenset()
    families: frozenset[Privilege] = frozenset()
    kinds: frozenset[GrantKind] = frozenset()

    def __contains__(self, grant: Privilege) -> bool:
        return grant.kind in self.kinds or grant in self.named or grant.family in self.families

    def __or__(self, other: "Privileges") -> "Privileges":
        return Privileges(
            self.named | other.named, self.families | other.families, self.kinds | other.kinds
        )


NO_GRANTS = Privileges()
ALL_GRANTS = Privileges(kinds=frozenset(KINDS))
ALL_SCOPES = Privileges(kinds=frozenset(["scope"]))


def scopes_named(*scopes: str) -> Privileges:
    return Privileges(frozenset(Privilege("scope", name) for name in scopes))
