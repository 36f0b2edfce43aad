"""Asking a provider about a token: by RFC 7662, or by what Google and GitHub have in its place."""

from datetime import datetime
from typing import Any

from relayauth.errors import TokenRejectedError
from relayauth.identity.claim_shapes import name_of
from relayauth.identity.provider.client import Provider, Reply
from relayauth.identity.provider.credentials import basic
from relayauth.identity.token import Claims

_PURPOSE = "introspection_endpoint"


async def introspect(provider: Provider, token: str) -> Claims:
    """Ask the provider about a token. The reply has the shape of RFC 7662, whoever gave it."""
    match provider.tenant.provider:
        case "google":
            return await _google(provider, token)
        case "github":
            return await _github(provider, token)
    reply = await provider.post(_PURPOSE, {"token": token, "token_type_hint": "access_token"})
    return _document(provider, reply)


def _document(provider: Provider, reply: Reply) -> Claims:
    if reply.status in (401, 403):
        raise provider.unavailable(
            f"introspection refused our own credentials with HTTP {reply.status}; "
            "check client_id, client_secret and client_auth"
        )
    return provider.json(_PURPOSE, reply)


async def _google(provider: Provider, token: str) -> Claims:
    """Ask Google's tokeninfo about a token. It takes no credentials, and writes numbers as text."""
    (url,) = await provider.endpoints(_PURPOSE)
    reply = await provider.send(
        _PURPOSE, url, headers={"Authorization": f"Bearer {token}"}, form={}
    )
    if reply.status in (400, 401):
        return {"active": False}
    info = provider.json(_PURPOSE, reply)
    if not (name_of(info.get("aud")) and (expiry := name_of(info.get("exp")) or "").isdecimal()):
        raise provider.unavailable("its tokeninfo reply has no aud, or no exp")
    if name_of(info.get("sub")) is None:
        # Without it, all people of one app would be taken for the app itself.
        raise TokenRejectedError("malformed", "Google names no user; the token needs openid")
    return {**info, "active": True, "exp": int(expiry[:16])}


async def _github(provider: Provider, token: str) -> Claims:
    """Ask GitHub to check a token.

    GitHub knows only the tokens of the app that asks. Its reply holds the token itself, which is
    not kept.
    """
    tenant = provider.tenant
    (url,) = await provider.endpoints(_PURPOSE)
    secret = tenant.client_secret.get_secret_value() if tenant.client_secret else ""
    headers = basic(tenant.client_id or "", secret)
    reply = await provider.send(_PURPOSE, url, headers=headers, document={"access_token": token})
    if reply.status == 404:
        return {"active": False}
    grant = _document(provider, reply)
    try:
        user, app = grant["user"], grant["app"]["client_id"]
        claims = {**user, "active": True, "sub": str(user["id"]), "aud": app, "client_id": app}
        times = {"iat": grant.get("created_at"), "exp": grant.get("expires_at")}
        claims |= {name: _seconds(text) for name, text in times.items() if text}
        return claims | {"scope": grant.get("scopes") or []}
    except (KeyError, TypeError, ValueError):
        raise provider.unavailable("its check of the token names no user, app or time") from None


def _seconds(text: Any) -> float:
    return datetime.fromisoformat(text).timestamp()
