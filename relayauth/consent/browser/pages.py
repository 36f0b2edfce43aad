"""HTML answers with their headers and cookies, and the proof that a form came from our page."""

import base64
import hashlib
import hmac
import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response

from relayauth.config.scopes import ScopeEntry
from relayauth.config.settings import Settings
from relayauth.config.tenant import Client
from relayauth.consent.oauth.endpoints import Endpoint
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.storage.encrypted import digest
from relayauth.errors import UnavailableError
from relayauth.guard.http.errors import as_http_error

_loader = PackageLoader("relayauth.consent")
_templates = Environment(
    loader=_loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_STYLE = _loader.get_source(_templates, "style.css")[0]
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
_POLICY = (
    f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; base-uri 'none'; "
    "frame-ancestors 'none'; form-action 'self'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    # Not no-referrer, under which a browser sends our own forms with `Origin: null`.
    "Referrer-Policy": "same-origin",
}
_UNLISTED = ScopeEntry()
FLOW_LASTS = 600
_MOST_FLOWS = 3


def render(
    template: str, status: int = 200, *, leads_to: Iterable[str] = (), **values: object
) -> Response:
    """`leads_to` has the URLs outside this server that the page's form may be redirected to.

    Browsers hold each later redirect to `form-action` too, and those are not ours to know. So
    whole schemes are let through, not hosts.
    """
    schemes = {urlsplit(url).scheme for url in leads_to}
    outside = "".join(f" {scheme}:" for scheme in sorted(schemes and schemes | {"https"}))
    html = _templates.get_template(template).render(style=Markup(_STYLE), **values)
    headers = {"Content-Security-Policy": _POLICY + outside}
    return HTMLResponse(html.encode(errors="replace"), status, headers)


def notice(title: str, text: str, status: int = 200, code: str | None = None) -> Response:
    return render("notice.html", status, title=title, text=text, code=code)


def as_page(endpoint: Endpoint) -> Endpoint:
    """A refusal that gets this far is shown to the person, and sent nowhere."""

    async def answer(request: Request) -> Response:
        try:
            response = await endpoint(request)
        except ClientDisconnect:
            response = Response(status_code=400)
        except OAuthError as error:
            text = error.description
            text = text if "_" in text.partition(" ")[0] else text[:1].upper() + text[1:]
            response = notice("This cannot go on", f"{text}.", error.status, error.code)
        except UnavailableError as error:
            text = f"{as_http_error(error).message}."
            response = notice("Try again shortly", text, 503, "temporarily_unavailable")
            response.headers["Retry-After"] = str(error.retry_after)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Content-Security-Policy", _POLICY)
        return response

    return answer


@dataclass(frozen=True, slots=True)
class ShownScope:
    name: str
    description: str
    includes: list[str]
    high_risk: bool
    connects: bool


def shown_scopes(
    settings: Settings, client: Client | None, names: Iterable[str], *, bound: bool
) -> list[ShownScope]:
    """A scope is shown with all that it brings along, and is as risky as the worst of that."""
    scopes, shown = settings.scopes, []

    def describe(name: str) -> str:
        return scopes.catalog.get(name, _UNLISTED).description or name

    for name in names:
        implied = scopes.in_force([name], client, bound=bound) - {name}
        risky = any(scopes.catalog.get(one, _UNLISTED).high_risk for one in (name, *implied))
        includes = sorted(map(describe, implied))
        shown.append(ShownScope(name, describe(name), includes, risky, name in scopes.connect))
    return shown


def in_words(seconds: float) -> str:
    """Rounded to a unit that keeps it short: 15 minutes, 24 hours, 7 days."""
    units = (("day", 86400, 2), ("hour", 3600, 2), ("minute", 60, 1), ("second", 1, 0))
    unit, size = next((name, size) for name, size, least in units if seconds >= size * least)
    count = round(seconds / size)
    return f"{count} {unit}{'' if count == 1 else 's'}"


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
