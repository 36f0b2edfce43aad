"""Cookies, and the proof that a form came from our own page."""

import hmac
import re

from starlette.requests import Request
from starlette.responses import Response

from relayauth.consent.protocol import OAuthError, Parameters
from relayauth.consent.vault import digest

FLOW_LASTS = 600

_MOST_FLOWS = 3


class Cookies:
    """Each sign-in has a cookie of its own, so that two tabs do not undo each other."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._secure = origin.startswith("https:")
        # With this prefix a neighbouring subdomain cannot plant one.
        prefix = "__Host-relayauth-" if self._secure else "relayauth-"
        self.visit = f"{prefix}visit"
        self._flow = f"{prefix}flow-"

    def flow(self, id_: str | None) -> str:
        return self._flow + (id_ if id_ and re.fullmatch("[0-9a-f]{32}", id_) else "")

    def set(self, response: Response, name: str, value: str, lasts: int) -> None:
        response.set_cookie(name, value, lasts, secure=self._secure, httponly=True, samesite="lax")

    def clear(self, response: Response, name: str) -> None:
        self.set(response, name, "", 0)

    def clear_old_flows(self, request: Request, response: Response) -> None:
        """Abandoned ones would pile up until a proxy refuses the header. The oldest come first."""
        ids = [name.removeprefix(self._flow) for name in request.cookies if self._flow in name]
        for id_ in ids[: 1 - _MOST_FLOWS]:
            self.clear(response, self.flow(id_))

    def check_form(self, request: Request, form: Parameters, secret: str) -> None:
        given = (form.get("csrf") or "").encode()
        from_us = request.headers.get("origin", self._origin) == self._origin
        if not from_us or not hmac.compare_digest(given, csrf_token(secret).encode()):
            raise OAuthError("access_denied", "the form did not come from this server's page", 403)


def csrf_token(secret: str) -> str:
    """`secret` is a cookie's value, which no other site can read."""
    return digest(f"csrf {secret}")
