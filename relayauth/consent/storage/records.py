"""What the consent server keeps. Later releases must read these: add only fields with defaults."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from relayauth.caller import Caller
from relayauth.identity.token import VerifiedToken


class StoredRecord(BaseModel):
    """The base of the records that are kept encrypted, and that expire."""

    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)

    ends: float
    """When the record is void."""


class SignIn(BaseModel):
    """The provider's sign-in, or its token, that a grant stands on and dies with."""

    tenant: str
    issuer: str
    subject: str
    fingerprint: str
    sub: str | None = None
    email: str | None = None
    name: str | None = None
    sid: str | None = None
    jti: str | None = None
    client: str | None = None
    signed_in_at: float | None = None
    issued_at: float | None = None

    @classmethod
    def of(cls, token: VerifiedToken, issuer: str) -> Self:
        return cls(
            tenant=token.caller.tenant,
            issuer=issuer,
            subject=token.caller.subject,
            fingerprint=token.fingerprint,
            sub=token.sub,
            email=token.email,
            name=token.name,
            sid=token.session,
            jti=token.jti,
            client=token.caller.client,
            signed_in_at=token.signed_in_at,
            issued_at=token.issued_at,
        )

    def is_same_person(self, other: "SignIn") -> bool:
        return (self.tenant, self.subject) == (other.tenant, other.subject)

    def verified(self) -> VerifiedToken:
        """Return the sign-in as a VerifiedToken, to check revocations and session limits on."""
        return VerifiedToken(
            caller=Caller(tenant=self.tenant, subject=self.subject, client=self.client),
            scopes=(),
            fingerprint=self.fingerprint,
            jti=self.jti,
            sub=self.sub,
            email=self.email,
            name=self.name,
            session=self.sid,
            signed_in_at=self.signed_in_at,
            issued_at=self.issued_at,
        )


class Profile(BaseModel):
    """What the provider said of a person. It is mapped on use, so today's config applies."""

    token: dict[str, Any]
    introspection: dict[str, Any]
    userinfo: dict[str, Any]


class ProviderToken(BaseModel):
    """What lets us ask the provider about a person again."""

    access: str
    refresh: str | None = None


class Registered(BaseModel):
    """What a client that no tenant lists says of itself."""

    name: str
    redirect_uris: tuple[str, ...]


class ConsentRequest(BaseModel):
    """An authorization request that has passed every check that needs no person."""

    client: str
    client_name: str
    redirect_uri: str
    redirect_uri_given: bool
    state: str | None
    challenge: str
    requested: tuple[str, ...]
    offered: tuple[str, ...]
    resource: str | None


class Rotation(BaseModel):
    """A refresh token that was used a moment ago. With the salt, it gives its successor again."""

    used_hash: str
    salt: str
    grace_ends: float


class Grant(StoredRecord):
    """One agent session: the access that a client has been given in a person's name."""

    id: str
    sign_in: SignIn
    client: str
    client_name: str
    requested: tuple[str, ...]
    scopes: tuple[str, ...]
    resource: str | None
    began: float
    profile: Profile | None = None
    """What the provider said of the person.

    It is None for a grant made by exchange, whose parent token is verified anew instead, and for a
    grant that has an `assertion`.
    """
    claims_mark: list[str | None] = []
    provider_token: str = ""
    """The provider's token, locked with the secret that the client holds.

    That secret is the client's code, refresh token or exchanged token.
    """
    refresh_hash: str | None = None
    rotations: list[Rotation] = []
    token_id: str | None = None
    token_fingerprint: str = ""
    """`token_id` and `token_fingerprint` are those of the latest access token."""
    person_is_bound: bool = False
    """Whether the person's own claims named a resource when the grant began."""
    collect_by: float | None = None
    """When the code expires. It is set only while the client has not redeemed that code."""
    actors: tuple[str, ...] = ()
    """The actors for our tokens' `act` claim. Policies get them from the parent or assertion."""
    assertion: dict[str, Any] | None = None
    """The claims of the ID-JAG that was redeemed. They must not go in `profile`, where an earlier
    release would read what they lack as absent. With neither `profile` nor `provider_token`, that
    release refuses the grant's tokens."""

    @property
    def is_exchanged(self) -> bool:
        return self.profile is None and self.assertion is None

    @property
    def is_bound(self) -> bool:
        """Whether scopes that need a resource are in force."""
        return self.resource is not None or self.person_is_bound


class Uncollected(StoredRecord):
    """A grant that its person has allowed, kept so that they can revoke it before it is used."""

    grant: Grant


class PendingSignIn(StoredRecord):
    """A sign-in for which a browser has been sent to its provider.

    It is kept in a cookie and not in the store, since the browser may be anyone's.
    """

    flow: str
    tenant: str
    nonce: str
    verifier: str
    ask: ConsentRequest | None
    """The client's request, or None for a sign-in to the page of ours that `return_to` names."""
    return_to: str = "/oauth/sessions"
    used_code_hash: str | None = None
    """The hash of the provider's code that was last redeemed.

    A provider may punish a second use.
    """
    refusal: dict[str, str] | None = None
    """The error that the client was sent, if its request ended before the consent page."""


class ConsentAnswer(BaseModel):
    """What a person chose on a consent page. It is written once, and the choice never changes."""

    scopes: tuple[str, ...] | None
    """The scopes that the person granted, or None for a denial."""
    salt: str
    """A random value that gives the code, together with the secret of the browser that answered."""
    repeat_until: float
    """The time until which the client may be sent the answer again. The code expires then too."""
    is_carried_out: bool = False
    """Whether the audit line has been written, and any code has been stored."""


class Proposal(StoredRecord):
    """What a consent page offers a person, and their answer once they have given it.

    Once answered it outlasts its session, so that the page can tell what happened.
    """

    ask: ConsentRequest
    grant: Grant
    person: str
    pending: PendingSignIn | None = None
    """The sign-in that led here, with which the browser can sign in again as someone else."""
    answer: ConsentAnswer | None = None


class Code(StoredRecord):
    """The record of an authorization code.

    It stays until it expires, so that a second use can end the grant that the first began.
    """

    ask: ConsentRequest
    grant: Grant
    family: str | None
    """The part that the grant's refresh tokens will share; None once the code is spent."""


class Visit(StoredRecord):
    """A browser that is signed in to our own pages."""

    sign_in: SignIn
    person: str
    profile: Profile | None = None
    """What the provider said of the person, or None if the visit began on a consent page.

    A visit with no profile can answer no request for approval.
    """
    claims_mark: list[str | None] = []


class Notice(StoredRecord):
    """What a form did, for the page that follows to show once."""

    text: str
    topic: str | None = None
    """What the text is about, such as a client's id, so that the page can add how that stands."""


class SigningKey(StoredRecord):
    """A private key that signs access tokens until `signs_until`, and verifies until it ends."""

    kid: str
    pem: str
    signs_until: float
