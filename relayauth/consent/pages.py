"""HTML answers, and the headers that every one of them has."""

import base64
import hashlib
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
from relayauth.consent.endpoints import Endpoint
from relayauth.consent.protocol import OAuthError
from relayauth.errors import UnavailableError
from relayauth.guard.refusal import unavailable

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
            text = f"{unavailable(error).message}."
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
