"""The provider's token exchange (RFC 8693), which trades an ID token for an ID-JAG."""

import base64
import time
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import unquote_plus

from relayauth.testing._server import ReceivedRequest, ServedReply

GRANT_TYPE = "urn:ietf:params:oauth:grant-type:token-exchange"
ID_JAG = "urn:ietf:params:oauth:token-type:id-jag"
ASSERTION_LASTS = 300

_ID_TOKEN = "urn:ietf:params:oauth:token-type:id_token"
_OF_THE_SIGN_IN = ("sid", "auth_time", "acr", "amr", "act", "email")


def exchange(
    request: ReceivedRequest, id_tokens: Mapping[str, Mapping[str, Any]], issue: Callable[..., str]
) -> ServedReply:
    """Answer a request to trade an ID token for an ID-JAG.

    Any secret passes and any scope is given, but the ID token must be the client's own.
    """
    form = request.form
    if (form.get("requested_token_type"), form.get("subject_token_type")) != (ID_JAG, _ID_TOKEN):
        return _refusal("invalid_request", "only an ID token is exchanged, and only for an ID-JAG")
    if not form.get("audience"):
        return _refusal("invalid_request", "audience is missing")
    identity = id_tokens.get(form.get("subject_token", ""))
    if identity is None or identity["exp"] <= time.time() or identity["aud"] != _client(request):
        return _refusal("invalid_grant", "the ID token is unknown, expired, or another client's")
    assertion = issue(
        identity["sub"],
        audience=form["audience"],
        client_id=identity["aud"],
        scopes=form.get("scope", ""),
        resource=form.get("resource"),
        **{name: identity.get(name) for name in _OF_THE_SIGN_IN},
    )
    reply = {"issued_token_type": ID_JAG, "access_token": assertion, "token_type": "N_A"}
    return ServedReply(200, {**reply, "expires_in": ASSERTION_LASTS})


def _client(request: ReceivedRequest) -> str | None:
    scheme, _, encoded = request.authorization.partition(" ")
    if scheme.lower() != "basic":
        return request.form.get("client_id")
    try:
        return unquote_plus(base64.b64decode(encoded).decode().partition(":")[0])
    except ValueError:
        return None


def _refusal(code: str, description: str) -> ServedReply:
    return ServedReply(400, {"error": code, "error_description": description})
