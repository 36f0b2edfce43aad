"""Who is asking."""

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
    """With implied ones."""
    groups: frozenset[str] = frozenset()
    groups_known: bool = True
    """False where the user may have more: the provider left them out, or they cannot be read."""
    entitlements: Mapping[str, Mapping[str, frozenset[str]]] = field(default_factory=dict)
    """`entitlements["applications"]["app-alpha"]` is the set of permissions on app-alpha."""
    attributes: Mapping[str, object] = field(default_factory=dict)
    """None stands for a claim that is there but does not have the declared type."""
    resources: tuple[str, ...] | None = None
    """What the token's `resource` claim binds it to; None for a token with no such claim."""
    expires_at: float | None = None
    incomplete: frozenset[str] = frozenset()
    """What may have more than could be read from the claims: any of `roles`, `groups`, `client`,
    `attributes.NAME`, `entitlements.NAME`, and `token.NAME` for the next four."""
    actors: tuple[str, ...] = ()
    """The agents that act for the user, from the token's `act` chain. The present one is first."""
    auth_time: float | None = None
    acr: str | None = None
    amr: frozenset[str] | None = None
    """When the user signed in, at which level of assurance, and by which methods."""
    direct_groups: frozenset[str] | None = None
    """The groups that the claims name, if `groups` also has others that those are in."""
