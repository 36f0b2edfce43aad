"""Downstream tokens for the caller of a tool. A failure to get one is the tool's own error."""

from collections.abc import Iterable

from pydantic import ValidationError

from relayauth.config.services import Credentials, Grant
from relayauth.errors import RelayAuthError
from relayauth.gateway.failure import UpstreamError
from relayauth.guard.request import current_request
from relayauth.identity.provider.downstream import (
    NoTokenError,
    ServiceHeaders,
    SubjectToken,
    token_for,
)


async def downstream_token(
    *,
    audience: str | None = None,
    resource: str | None = None,
    scopes: str | Iterable[str] = (),
    grant: Grant = "token_exchange",
) -> str:
    """A token for another API, from the provider of the caller of the tool that is running.

    It is kept for this caller's token until it expires. If the provider refuses or is down, this
    raises a RelayAuthError that is fit to be the tool's own error.
    """
    wanted = tuple(scopes.split() if isinstance(scopes, str) else scopes)
    try:
        credentials = Credentials(grant=grant, audience=audience, resource=resource, scopes=wanted)
    except ValidationError as error:
        raise RelayAuthError(f"downstream_token: {error.errors()[0]['msg']}") from None
    try:
        return await token_for(credentials, current_request().subject)
    except NoTokenError as error:
        raise UpstreamError(str(error), error.detail).logged() from None


class UpstreamHeaders(ServiceHeaders):
    """The headers for an upstream or the GraphQL API. A lack of a token is an UpstreamError."""

    async def headers(self, subject: SubjectToken | None) -> dict[str, str]:
        try:
            return await super().headers(subject)
        except NoTokenError as error:
            raise UpstreamError(str(error), error.detail) from None
