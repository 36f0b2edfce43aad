"""A token that has passed every check."""

from dataclasses import dataclass

from relayauth.caller import Caller


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Verified:
    """The Caller, and what revocation, limits and the audit log need to know of its token."""

    caller: Caller
    scopes: tuple[str, ...]
    """As claimed, without implied ones; so are `roles`."""
    roles: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    fingerprint: str
    jti: str | None = None
    sub: str | None = None
    """The provider's `sub`, which its events name, where that is not the mapped subject."""
    session: str | None = None
    """The provider's `sid`."""
    signed_in_at: float | None = None
    issued_at: float | None = None
    good_until: float | None = None
    """The expiry, with leeway and `max_token_age` applied."""
    parent: "Verified | None" = None
    """The provider's token or sign-in that a token of our own stands on, and falls with."""

    @property
    def token_id(self) -> str:
        return self.jti or f"sha256:{self.fingerprint[:16]}"

    @property
    def sign_in(self) -> str:
        """What stays the same when a token is refreshed, as far as the provider tells."""
        if self.parent:
            return self.parent.sign_in
        if self.session:
            return f"sid {self.session}"
        return f"at {self.signed_in_at:.0f}" if self.signed_in_at else self.fingerprint

    @property
    def weight(self) -> int:
        """For cache bounds: a caller with many entitlements or groups counts as several."""
        caller = self.caller
        held = (caller.groups, caller.roles, caller.scopes, *caller.entitlements.values())
        return 1 + sum(map(len, held)) // 64
