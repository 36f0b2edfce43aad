"""A caller who can be put to either of two configurations, and shown in a report."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from relayauth.audit.log import entitlements_of
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.identity.claims import mapped_from_groups
from relayauth.review.candidates import SOMEONE
from relayauth.review.words import listed


@dataclass(frozen=True, slots=True, kw_only=True)
class Claimant:
    """A caller as their token has them, before a configuration implies or voids anything."""

    tenant: str
    subject: str = SOMEONE
    client: str | None = None
    roles: tuple[str, ...] = ()
    groups: tuple[str, ...] | None = ()
    scopes: tuple[str, ...] = ()
    entitlements: Mapping[str, Mapping[str, list[str]]] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    resources: tuple[str, ...] | None = None
    incomplete: tuple[str, ...] = ()

    @classmethod
    def of(cls, caller: Caller) -> Self:
        """As if the token had claimed all that is in force."""
        return cls(
            tenant=caller.tenant,
            subject=caller.subject,
            client=caller.client,
            roles=tuple(sorted(caller.roles)),
            groups=tuple(sorted(caller.groups)) if caller.groups_known or caller.groups else None,
            scopes=tuple(sorted(caller.scopes)),
            entitlements=entitlements_of(caller),
            attributes=dict(caller.attributes),
            resources=caller.resources,
            incomplete=tuple(sorted(caller.incomplete)),
        )

    def under(self, settings: Settings) -> Caller | None:
        """None if that configuration does not let the tenant or the client in."""
        tenant = settings.tenants.get(self.tenant)
        client = settings.client(self.tenant, self.client) if tenant else None
        if tenant is None or (tenant.clients is not None and client is None):
            return None
        incomplete = frozenset(self.incomplete)
        if self.groups is None and not incomplete:  # an audit line that has no such list
            incomplete = mapped_from_groups(tenant)
        return Caller(
            tenant=self.tenant,
            subject=self.subject,
            client=self.client,
            scopes=settings.scopes.in_force(self.scopes, client, bound=bool(self.resources)),
            roles=closure(self.roles, settings.principal.roles),
            groups=frozenset(self.groups or ()),
            groups_known="groups" not in incomplete,
            entitlements={
                name: {id_: frozenset(permissions) for id_, permissions in held.items()}
                for name, held in self.entitlements.items()
            },
            attributes={
                name: tuple(value) if isinstance(value, list) else value
                for name, value in self.attributes.items()
            },
            resources=self.resources,
            incomplete=incomplete,
        )

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        parts = [f"{self.tenant}/{self.subject}"]
        parts += [f"client {self.client}"] if self.client else []
        for label, names in (
            ("role", self.roles),
            ("group", self.groups),
            ("scope", self.scopes),
        ):
            parts += [f"{label}{'s' * (len(names) > 1)} {', '.join(names)}"] if names else []
        parts += ["groups unknown"] if self.groups is None else []
        for held in self.entitlements.values():
            grants = [f"{'+'.join(permissions)} on {id_}" for id_, permissions in held.items()]
            parts += [listed(grants, "and")] if grants else []
        for name, value in self.attributes.items():
            text = "unknown" if value is None else json.dumps(value, ensure_ascii=False)
            parts.append(f"{name} {text}")
        parts += [] if self.resources is None else [f"bound to {listed(self.resources)}"]
        return "; ".join(parts)
