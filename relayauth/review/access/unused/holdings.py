"""The grants that a caller had in one audit line, and the same caller with only some of them."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import msgspec

from relayauth.access.principal import Principal
from relayauth.audit.reading import Event
from relayauth.cache import Cache
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.core.values import Entity
from relayauth.identity.claims import mapped_from_groups
from relayauth.review.access.directory import Memberships
from relayauth.review.access.unused.grants import GrantKind, Privilege, grants_of
from relayauth.review.callers import in_force
from relayauth.review.project import Project
from relayauth.review.recorded import RecordedCaller

Brought = Mapping[Privilege, frozenset[Privilege]]
"""For each grant that brings others with it, those others and itself."""

_KEPT_GRANTS = 200_000
_PREFERENCE: tuple[GrantKind, ...] = ("entitlement", "scope", "group", "role")
_OF_THE_CALLER = ("tenant", "subject", "client", "scopes", "principal")
_NO_CLAIMS: dict[str, object] = {
    "roles": (),
    "groups": (),
    "entitlements": {},
    "attributes": {},
    "resources": None,
}


def digest_of(value: object) -> bytes:
    try:
        encoded = msgspec.json.encode(value)
    except UnicodeEncodeError:  # a lone surrogate
        encoded = ascii(value).encode()
    return hashlib.blake2b(encoded, digest_size=16).digest()


async def brought_by(
    settings: Settings, memberships: Memberships, tenant: str, grants: Iterable[Privilege]
) -> dict[Privilege, frozenset[Privilege]]:
    """Map each grant that implies others to those others and itself.

    A role or scope implies narrower ones. A group or role also brings those that it is nested in.
    """
    brought = {}
    for grant in grants:
        if grant.kind == "scope":
            implied = settings.scopes.in_force([grant.name], None, bound=True)
            own = frozenset(Privilege("scope", name) for name in implied)
        elif grant.kind == "entitlement":
            continue
        else:
            member = Entity("Role" if grant.kind == "role" else "Group", grant.name)
            lineage = await memberships.lineage(tenant, member)
            own = frozenset(
                Privilege("role" if above.type == "Role" else "group", above.id)
                for above in lineage
            )
        if own - {grant}:
            brought[grant] = own | {grant}
    return brought


class Holding:
    """A recorded caller and their grants, under today's config.

    Lines with the same claims share one Holding.
    """

    def __init__(
        self,
        project: Project,
        claims: bytes,
        line: RecordedCaller,
        caller: Caller,
        brought: Brought,
    ) -> None:
        self.project = project
        self.claims = claims
        """A digest of the caller but for `auth_time`, which few policies read."""
        self.key = claims + repr(caller.auth_time).encode()
        self.line = line
        self.caller = caller
        self.brought = brought
        self._claimed = frozenset(grants_of(caller))
        of_groups = (brought.get(grant, ()) for grant in self._claimed if grant.kind == "group")
        roles_of_groups = {own for grants in of_groups for own in grants if own.kind == "role"}
        self.grants = self._claimed - roles_of_groups
        """What can be taken away. A role that comes with one of the groups goes only with it."""
        groups = self.in_force(self._claimed)
        self.unexplained_groups = frozenset(
            name for name in caller.groups if Privilege("group", name) not in groups
        )
        """The line has these, but none of the person's own groups is in them today."""

    @cached_property
    def principal(self) -> Principal:
        return Principal(self.project.engine, self.caller)

    def in_force(self, grants: Iterable[Privilege]) -> frozenset[Privilege]:
        """Return the grants together with all that they imply."""
        found = set(grants)
        for grant in self.brought.keys() & found:
            found |= self.brought[grant]
        return frozenset(found)

    def with_only(self, kept: frozenset[Privilege]) -> Principal:
        """Return a Principal for this caller that has only the kept grants and what they imply."""
        whole, caller = self.in_force(kept), self.caller
        names: dict[GrantKind, set[str]] = {"role": set(), "group": set(), "scope": set()}
        entitlements: dict[str, dict[str, frozenset[str]]] = {
            own: {} for own in caller.entitlements
        }
        for grant in whole:
            if grant.kind == "entitlement":
                held = entitlements[grant.entitlement]
                held[grant.name] = held.get(grant.name, frozenset()) | {grant.permission}
            else:
                names[grant.kind].add(grant.name)
        narrower = replace(
            caller,
            roles=caller.roles & names["role"],
            groups=caller.groups & names["group"] | self.unexplained_groups,
            direct_groups=frozenset(grant.name for grant in kept if grant.kind == "group"),
            entitlements=entitlements,
            scopes=caller.scopes & names["scope"],
        )
        return Principal(self.project.engine, narrower)

    def without(self, grant: Privilege) -> frozenset[Privilege]:
        """Return the caller's grants, less this one and any role or scope that implies it."""
        if grant.kind == "group":  # being in it through another is less than being in it directly
            return self.grants - {grant}
        bringing = {other for other, brought in self.brought.items() if grant in brought}
        return self.grants - bringing - {grant}

    def narrowest_first(self, grants: Iterable[Privilege]) -> list[Privilege]:
        def breadth(grant: Privilege) -> tuple[int, int, Privilege]:
            brought = len(self.brought.get(grant, [grant]))
            if grant.kind == "group":  # a group that is in more others has fewer below it
                brought = -brought
            return _PREFERENCE.index(grant.kind), brought, grant

        return sorted(grants, key=breadth)


class Holdings:
    """Builds the Holding for each audit line, and caches the latest ones."""

    def __init__(self, project: Project, memberships: Memberships) -> None:
        self._project = project
        self._memberships = memberships
        self._reads_auth_time = "auth_time" in project.engine.principal_attributes
        self._kept: Cache[tuple[bytes, str], Holding] = Cache(
            "holdings", _KEPT_GRANTS, weight=lambda holding: 50 + len(holding.grants)
        )

    async def of(self, event: Event) -> Holding | None:
        """Return the Holding of a line's caller, or None if today's config does not let them in.

        A line with no claims, as that of a list, gives a caller who has only its scopes. Raises
        ValidationError.
        """
        has_token = event["event"] != "decision" or "token_id" in event
        token, auth_time = event.get("token"), None
        if isinstance(token, dict):
            token, auth_time = token | {"auth_time": None}, token.get("auth_time")
        claims = digest_of([has_token, token, *map(event.get, _OF_THE_CALLER)])
        key = (claims, repr(auth_time) if self._reads_auth_time else "")
        if holding := self._kept.get(key):
            return holding
        project = self._project if has_token else self._project.without_gates
        line, settings = (
            RecordedCaller.model_validate({"principal": _NO_CLAIMS} | event),
            project.settings,
        )
        claimed = line.claimed(settings)
        if "principal" not in event:  # its scopes were in force, so none of them is void
            claimed = replace(claimed, resources=("",))
        if (caller := in_force(claimed, settings, has_token=has_token)) is None:
            return None
        brought = await brought_by(settings, self._memberships, caller.tenant, grants_of(caller))
        return self._kept.put(key, Holding(project, claims, line, caller, brought))


def rests_on_groups(settings: Settings, tenant: str) -> frozenset[str]:
    """Return the parts of a caller, such as `roles`, that are mapped from the claim of groups."""
    own = settings.tenants[tenant]
    parts = mapped_from_groups(own) - {"groups"}
    if (own.claims.roles or own.preset.roles) == (own.claims.groups or own.preset.groups):
        parts |= {"roles"}
    return parts
