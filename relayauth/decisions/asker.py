"""Authenticates the asker: the service that sends an AuthZEN request.

Its token is verified like any other, and must hold `decisions.scope`.
"""

import os
from dataclasses import dataclass, field
from functools import cached_property

from relayauth.audit.callers import identity_of
from relayauth.audit.fields import Fields
from relayauth.decisions.names import Names, names_of
from relayauth.errors import TokenRejectedError
from relayauth.guard.http.errors import HttpError, bad_token, lacking_scopes
from relayauth.guard.runtime import Runtime
from relayauth.guard.version import PolicyVersion
from relayauth.identity.token import VerifiedToken

_LONGEST_LOGGED_ID = 128


@dataclass(frozen=True)
class Asker:
    """The authenticated service behind one AuthZEN request.

    An Asker is made for each request, so that the request sees one version of the policies and one
    moment in time.
    """

    runtime: Runtime
    version: PolicyVersion
    verified: VerifiedToken
    token: str = field(repr=False)
    now: float
    request_id: str
    own_request_id: str | None
    """The X-Request-ID header that the asker sent."""

    @property
    def tenant(self) -> str:
        return self.verified.caller.tenant

    @cached_property
    def names(self) -> Names:
        return names_of(self.version.engine)

    def user(self, id_: str) -> str:
        """Return the Cedar id of a user of the asker's tenant."""
        return f"{self.tenant}/{id_}"

    @cached_property
    def fields(self) -> Fields:
        caller = self.verified.caller
        asker = {
            "subject": caller.subject,
            "client": caller.client,
            "token_id": self.verified.token_id,
            "request_id": self.own_request_id and self.own_request_id[:_LONGEST_LOGGED_ID],
        }
        return Fields({"request_id": self.request_id, "asker": asker})

    def record(self, event: str, *shared: Fields, **values: object) -> None:
        """Write an audit line that names the asker. Raises UnavailableError if that fails."""
        self.runtime.audit.record(event, self.fields, *shared, **values)


async def authenticate(
    runtime: Runtime, token: str | None, tenant_hint: str | None, own_request_id: str | None
) -> Asker:
    """Verify the asker's token, and check that it may ask for decisions.

    Raises HttpError, with 401 or 403, if it may not. Raises UnavailableError if that cannot be
    told.
    """
    version, request_id = runtime.serving(), os.urandom(8).hex()
    settings = version.settings
    assert settings.decisions is not None
    needed = (settings.decisions.scope,)
    if not token:
        runtime.audit.record(
            "verification", request_id=request_id, outcome="refused", reason="no_token"
        )
        raise HttpError(401, "A bearer token is required", scopes=needed)
    try:
        verified = await runtime.resolver.resolve(
            version.tenants, token, tenant_hint, request_id=request_id
        )
    except TokenRejectedError as error:
        refusal = bad_token(settings, error)
        refusal.scopes = needed
        raise refusal from None
    if verified.parent:
        refusal = HttpError(403, "A token of the consent server stands for a user, and cannot ask")
    elif not verified.caller.scopes.issuperset(needed):
        refusal = lacking_scopes(settings, verified, needed)
    else:
        return Asker(runtime, version, verified, token, runtime.clock(), request_id, own_request_id)
    runtime.audit.record(
        "connect",
        **identity_of(verified.caller, verified.name),
        request_id=request_id,
        token_id=verified.token_id,
        outcome="challenge" if refusal.error else "deny",
        needs=needed,
        reason=refusal.message,
    )
    raise refusal
