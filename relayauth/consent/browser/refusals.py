"""A request that ends before the consent page. Its cookie remembers that, for any repeat."""

from collections.abc import Mapping

from starlette.requests import Request
from starlette.responses import Response

from relayauth.consent.browser.pages import PageError
from relayauth.consent.browser.requests import back_to_client
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.oauth.protocol import OAuthError
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import ConsentRequest, PendingSignIn


async def refuse(
    server: AuthorizationServer,
    sign_ins: SignInPages,
    request: Request,
    pending: PendingSignIn,
    ask: ConsentRequest,
    error: OAuthError,
) -> Response:
    """Send the client an error. If it was sent one before, it gets that same one again."""
    refusal = pending.refusal or error.fields
    response = back_to_client(server, ask.redirect_uri, ask.state, **refusal)
    # The challenge and the scopes make room in the cookie for the refusal.
    closed = ask.model_copy(update={"challenge": "", "requested": (), "offered": ()})
    update = {"refusal": refusal, "ask": closed, "nonce": ""}
    await sign_ins.remember(request, response, pending.model_copy(update=update))
    return response


def refused_before(ask: ConsentRequest, refusal: Mapping[str, str]) -> PageError:
    return PageError(
        "This request has ended",
        f"{ask.client_name} was told that {refusal['error_description']}. It has no access through "
        "this request, and your other sessions are unchanged. Start again from your agent.",
    )
