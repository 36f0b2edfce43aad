"""What can be taken from a person or a client: a role, a group, an entitlement or a scope."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from relayauth.caller import Caller

GrantKind = Literal["role", "group", "entitlement", "scope"]
KINDS: tuple[GrantKind, ...] = ("role", "group", "entitlement", "scope")


class Grant(NamedTuple):
    kind: GrantKind
    name: str
    """For an entitlement, the id of the thing that it is on."""
    entitlement: str = ""
    permission: str = ""

    @property
    def family(self) -> "Grant":
        """For an entitlement, it stands for the same permission on anything."""
        return self._replace(name="")

    @property
    def label(self) -> str:
        """Without its kind."""
        if self.kind == "entitlement":
            return f"{self.permission} on {self.name} ({self.entitlement})"
        return self.name

    def __str__(self) -> str:
        return f"{self.kind} {self.label}"

    def as_json(self) -> dict[str, str]:
        more = {"entitlement": self.entitlement, "permission": self.permission}
        return {"kind": self.kind, "name": self.name, **(more if self.entitlement else {})}


def in_order(grant: Grant) -> tuple[int, str, str, str]:
    return KINDS.index(grant.kind), grant.entitlement, grant.name, grant.permission


def grants_of(caller: Caller) -> Iterator[Grant]:
    """Of the groups, only those that the claims name. The others come with these."""
    yield from (Grant("role", name) for name in caller.roles)
    direct = caller.groups if caller.direct_groups is None else caller.direct_groups
    yield from (Grant("group", name) for name in direct)
    for entitlement, held in caller.entitlements.items():
        for id_, permissions in held.items():
            yield from (Grant("entitlement", id_, entitlement, own) for own in permissions)
    yield from (Grant("scope", name) for name in caller.scopes)


@dataclass(frozen=True, slots=True)
class Grants:
    """A set of grants that may take in whole families, whose members it need not know."""

    named: frozenset[Grant] = frozenset()
    families: frozenset[Grant] = frozenset()
    kinds: frozenset[GrantKind] = frozenset()

    def __contains__(self, grant: Grant) -> bool:
        return grant.kind in self.kinds or grant in self.named or grant.family in self.families

    def __or__(self, other: "Grants") -> "Grants":
        return Grants(
            self.named | other.named, self.families | other.families, self.kinds | other.kinds
        )


NO_GRANTS = Grants()
ALL_GRANTS = Grants(kinds=frozenset(KINDS))
ALL_SCOPES = Grants(kinds=frozenset(["scope"]))


def scopes_named(*scopes: str) -> Grants:
    return Grants(frozenset(Grant("scope", name) for name in scopes))
