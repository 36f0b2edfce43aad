"""A token: what can be read from it unverified, and what is known once it is verified."""

import hashlib
import re
from dataclasses import dataclass, fields
from typing import Any

import jwt
from jwt.utils import base64url_decode

from relayauth.caller import Caller
from relayauth.config.limits import NESTING, TOKEN_BYTES, nested_too_deep
from relayauth.errors import Reason, TokenRejectedError

Claims = dict[str, Any]

_JSON_START = re.compile(rb'\s*\{\s*"(?:[ !#-~]+"\s*:|[ !#-~]{8,}$)')
_VISIBLE_ASCII = re.compile(r"[\x21-\x7e]+")


class TenantsTokenRejectedError(TokenRejectedError):
    """The rejection of a token whose tenant is known, so the challenge can suit that provider."""

    def __init__(self, reason: Reason, detail: str, tenant: str | None) -> None:
        super().__init__(reason, detail)
        self.tenant = tenant


@dataclass(frozen=True, slots=True, repr=False)
class Jwt:
    """A parsed JWT. Parsing does not check its signature."""

    text: str
    header: Claims
    claims: Claims


def parse(token: str) -> Jwt | None:
    """The token's parts, unverified; None if it is opaque."""
    if len(token) > TOKEN_BYTES:
        raise TokenRejectedError("malformed", "the token is over the limit of 32 KiB")
    if not _VISIBLE_ASCII.fullmatch(token):
        raise TokenRejectedError("malformed", "the token is empty, or has spaces or non-ASCII")
    return parse_jwt(token) if is_meant_as_jwt(token) else None


def is_meant_as_jwt(token: str) -> bool:
    """Whether a token looks like a JWT, even a damaged one.

    A damaged JWT must not pass for an opaque token, which may go to another tenant's provider.

    Five parts are an encrypted token, and so opaque to us.
    """
    parts = token.split(".")
    return len(parts) not in (1, 5) and any(map(_begins_as_json, parts))


def _begins_as_json(part: str) -> bool:
    """Whether a part of a token is the base64 of something that begins as a JSON object.

    One random part in 262,144 begins with `eyJ` too, so the first key must be there as well.
    """
    start = re.match(r"(?=eyJ|eyA|ewo|ew0)(?:[\w-]{4}){1,32}", part, re.ASCII)
    return start is not None and _JSON_START.match(base64url_decode(start[0])) is not None


def parse_jwt(text: str) -> Jwt:
    try:
        if any(nested_too_deep(base64url_decode(part)) for part in text.split(".")[:2]):
            raise ValueError(f"its JSON is nested past the limit of {NESTING}")
        decoded = jwt.decode_complete(text, options={"verify_signature": False})
    except (jwt.PyJWTError, ValueError) as error:
        raise TokenRejectedError("malformed", f"not a well-formed JWT: {error}") from None
    algorithm = decoded["header"].get("alg")
    if not isinstance(algorithm, str) or algorithm.lower() == "none":
        raise TokenRejectedError("signature", "the token is not signed")
    return Jwt(text, decoded["header"], decoded["payload"])


def fingerprint(token: str, parsed: Jwt | None) -> str:
    """The hash that names a token in the state store.

    A JWT's signature is left out: it can be respelt, and an ECDSA one recomputed, without the key.
    """
    signed = token.rpartition(".")[0] if parsed else token
    return hashlib.sha256(signed.encode()).hexdigest()


def as_pasted(text: str) -> str:
    """A token without what comes along when it is copied: quotes, `Bearer`, line breaks."""
    text = re.sub(r"(?i)^\s*(authorization:)?\s*(bearer\s)?", "", text.strip().strip("\"'"))
    return "".join(text.split()).strip("\"'")


@dataclass(frozen=True, slots=True, weakref_slot=True, kw_only=True, eq=False)
class VerifiedToken:
    """The Caller, and what revocation, limits and the audit log need to know of its token."""

    caller: Caller
    scopes: tuple[str, ...]
    """The scopes as claimed, without the implied ones that the Caller has. So too for `roles`."""
    foreign_scopes: frozenset[str] = frozenset()
    """The members of `scopes` that lack the `scope_prefix` which others in the token have."""
    roles: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    from_source: tuple[str, ...] | None = None
    """The names of the claims that the tenant's source gave; None if it has no row."""
    fingerprint: str
    jti: str | None = None
    sub: str | None = None
    """The provider's `sub`, which its events name, where that is not the mapped subject."""
    email: str | None = None
    """The user's email address in lower case. Events may name the user by it, and nothing is ever
    granted by it."""
    name: str | None = None
    """What people call the subject, for logs and pages. Nothing is ever granted by it."""
    session: str | None = None
    """The provider's `sid`."""
    signed_in_at: float | None = None
    issued_at: float | None = None
    good_until: float | None = None
    """The expiry, with leeway and `max_token_age` applied."""
    parent: "VerifiedToken | None" = None
    """The provider's token or sign-in that a token of our own stands on, and falls with."""

    def means_the_same_as(self, other: "VerifiedToken") -> bool:
        names = (field.name for field in fields(self) if field.name != "parent")
        if not all(getattr(self, name) == getattr(other, name) for name in names):
            return False
        if self.parent and other.parent:
            return self.parent.means_the_same_as(other.parent)
        return self.parent is other.parent

    @property
    def token_id(self) -> str:
        return self.jti or f"sha256:{self.fingerprint[:16]}"

    @property
    def sign_in(self) -> str:
        """A name for the sign-in, which a refresh leaves the same as far as the provider tells."""
        if self.parent:
            return self.parent.sign_in
        if self.session:
            return f"sid {self.session}"
        return f"at {self.signed_in_at:.0f}" if self.signed_in_at else self.fingerprint


def weight_of(caller: Caller) -> int:
    """How much room a caller takes in a cache.

    One with many entitlements or groups counts as several.
    """
    held = (caller.groups, caller.roles, caller.scopes, *caller.entitlements.values())
    return 1 + sum(map(len, held)) // 64
