"""The Caller: the user or machine that a token stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True, kw_only=True)
class Caller:
    """The user or machine behind a request, in the same shape whatever the provider."""

    tenant: str
    subject: str
    client: str | None = None
    scopes: frozenset[str] = frozenset()
    """The scopes in force: with implied ones, and within the client's ceiling."""
    roles: frozenset[str] = frozenset()
    """The caller's roles, including those that the claimed roles imply."""
    groups: frozenset[str] = frozenset()
    groups_known: bool = True
    """Whether `groups` is complete. It is False if the provider left the groups out, or if they
    cannot be read."""
    entitlements: Mapping[str, Mapping[str, frozenset[str]]] = field(default_factory=dict)
    """`entitlements["applications"]["app-alpha"]` is the set of permissions on app-alpha."""
    attributes: Mapping[str, object] = field(default_factory=dict)
    """The caller's declared attributes, by name. None stands for a claim that is there but does not
    have the declared type."""
    resources: tuple[str, ...] | None = None
    """What the token's `resource` claim binds it to; None for a token with no such claim."""
    expires_at: float | None = None
    incomplete: frozenset[str] = frozenset()
    """The parts of the caller that may have more than could be read from the claims: any of
    `roles`, `groups`, `client`, `attributes.NAME` and `entitlements.NAME`, and `token.NAME` for
    `actors`, `auth_time`, `acr` and `amr`."""
    actors: tuple[str, ...] = ()
    """The agents that act for the user, from the token's `act` chain. The present one is first."""
    auth_time: float | None = None
    """When the user signed in, in seconds since the epoch."""
    acr: str | None = None
    """The level of assurance of the user's sign-in."""
    amr: frozenset[str] | None = None
    """The methods by which the user signed in."""
    direct_groups: frozenset[str] | None = None
    """The groups that the claims name, if `groups` also has others that those are in."""
