"""The provider's code flow: a page to pick a user on, codes with PKCE, and refresh tokens."""

import base64
import hashlib
import secrets
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from html import escape
from typing import Any
from urllib.parse import urlencode, urlsplit

from relayauth.config.fields import is_loopback
from relayauth.testing._server import ReceivedRequest, ServedReply

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Stand-in sign-in</title>
<style>body {{ font: 1rem system-ui; max-width: 28rem; margin: 2rem auto; padding: 0 1rem }}
button {{ display: block; width: 100%; margin: .5rem 0; padding: .7rem; font: inherit }}</style>
<h1>Stand-in sign-in</h1>
<p>In real use this is your organisation's own page. Pick a user.</p>
<form method="post">{buttons}</form>
"""


@dataclass(frozen=True)
class FakeSignIn:
    """One user's sign-in to a client, from which tokens are issued."""

    subject: str
    client: str
    scope: str
    sid: str
    nonce: str | None


class CodeFlow:
    """The authorization code flow of the stand-in provider.

    Any client is let in, with any secret, as long as it is on loopback.
    """

    def __init__(
        self, users: Collection[str], issue: Callable[[FakeSignIn], dict[str, Any]]
    ) -> None:
        self._users = users
        self._issue = issue
        self._codes: dict[str, tuple[FakeSignIn, str, str]] = {}
        self._refresh_tokens: dict[str, FakeSignIn] = {}

    def authorize(self, request: ReceivedRequest, issuer: str) -> ServedReply:
        form = request.form
        uri = form.get("redirect_uri", "")
        if not is_loopback(urlsplit(uri).hostname) or not uri.isprintable():
            return ServedReply(400, _error("invalid_request", "redirect_uri must be on loopback"))
        if not (form.get("client_id") and form.get("code_challenge")):
            return ServedReply(
                400, _error("invalid_request", "client_id or code_challenge is missing")
            )
        if request.method != "POST" or form.get("user") not in self._users:
            names = map(escape, list(self._users))
            buttons = "".join(f'<button name="user" value="{n}">{n}</button>' for n in names)
            return ServedReply(200, _PAGE.format(buttons=buttons))
        code, sid = secrets.token_urlsafe(32), secrets.token_hex(8)
        sign_in = FakeSignIn(
            form["user"], form["client_id"], form.get("scope", ""), sid, form.get("nonce")
        )
        self._codes[code] = (sign_in, uri, form["code_challenge"])
        query = urlencode({"code": code, "state": form.get("state", ""), "iss": issuer})
        return ServedReply(303, headers={"Location": f"{uri}{'&' if '?' in uri else '?'}{query}"})

    def token(self, request: ReceivedRequest) -> ServedReply:
        """Answer a request to the token endpoint.

        Codes and refresh tokens are good once, as at the strictest providers.
        """
        form, sign_in = request.form, None
        if form.get("grant_type") == "refresh_token":
            sign_in = self._refresh_tokens.pop(form.get("refresh_token", ""), None)
        elif form.get("grant_type") != "authorization_code":
            return ServedReply(
                400, _error("unsupported_grant_type", "only the code flow is offered")
            )
        elif found := self._codes.pop(form.get("code", ""), None):
            hashed = hashlib.sha256(form.get("code_verifier", "").encode()).digest()
            challenge = base64.urlsafe_b64encode(hashed).decode().rstrip("=")
            sign_in = found[0] if found[1:] == (form.get("redirect_uri"), challenge) else None
        if sign_in is None:
            return ServedReply(
                400, _error("invalid_grant", "unknown, used, or not for this request")
            )
        tokens = self._issue(sign_in)
        if "offline_access" in sign_in.scope.split():
            tokens["refresh_token"] = secrets.token_urlsafe(32)
            self._refresh_tokens[tokens["refresh_token"]] = replace(sign_in, nonce=None)
        return ServedReply(200, tokens)

    def sign_out(self, subject: str) -> None:
        for token, sign_in in list(self._refresh_tokens.items()):
            if sign_in.subject == subject:
                self._refresh_tokens.pop(token, None)


def _error(code: str, description: str) -> dict[str, Any]:
    return {"error": code, "error_description": description}
