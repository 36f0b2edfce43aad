"""HTML answers, their headers, and the page that a refusal becomes."""

import base64
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response

from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.oauth.endpoints import Endpoint
from relayauth.consent.oauth.protocol import OAuthError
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


@dataclass(frozen=True, slots=True)
class PageLink:
    text: str
    url: str


class PageError(Exception):
    """A refusal that is only for the person. Unlike an OAuthError, no client is ever sent it."""

    def __init__(self, title: str, text: str, status: int = 400) -> None:
        super().__init__(text)
        self.title = title
        self.text = text
        self.status = status


def render(
    template: str, status: int = 200, *, leads_to: Iterable[str] = (), **values: object
) -> Response:
    """Render a template as an HTML response, with its Content-Security-Policy.

    `leads_to` has the URLs outside this server that the page's form may be redirected to. Browsers
    hold each later redirect to `form-action` too, and those are not ours to know. So whole schemes
    are let through, not hosts.
    """
    schemes = {urlsplit(url).scheme for url in leads_to}
    outside = "".join(f" {scheme}:" for scheme in sorted(schemes and schemes | {"https"}))
    html = _templates.get_template(template).render(style=Markup(_STYLE), **values)
    headers = {"Content-Security-Policy": _POLICY + outside}
    return HTMLResponse(html.encode(errors="replace"), status, headers)


def message(
    title: str, text: str, link: PageLink, status: int = 200, code: str | None = None
) -> Response:
    """Render a page that says one thing and offers one way on."""
    return render("message.html", status, title=title, text=text, link=link, code=code)


def as_page(endpoint: Endpoint, cookies: Cookies, home: PageLink) -> Endpoint:
    """Wrap the endpoint of a page. A refusal is shown to the person, with a link to `home`."""

    async def answer(request: Request) -> Response:
        try:
            response = await endpoint(request)
        except ClientDisconnect:
            response = Response(status_code=400)
        except PageError as error:
            response = message(error.title, error.text, home, error.status)
        except OAuthError as error:
            text = error.description
            text = text if "_" in text.partition(" ")[0] else text[:1].upper() + text[1:]
            response = message("This cannot go on", f"{text}.", home, error.status, error.code)
        except UnavailableError as error:
            text = f"{as_http_error(error).message}."
            if request.method == "POST":
                text += " Your choice may not have taken effect. Reload to send it again."
            response = message("Try again shortly", text, home, 503, "temporarily_unavailable")
            response.headers["Retry-After"] = str(error.retry_after)
        cookies.keep_browser_secret(request, response)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Content-Security-Policy", _POLICY)
        return response

    return answer


def in_words(seconds: float) -> str:
    """Write a duration in words, rounded to a unit that keeps it short: 15 minutes, 7 days."""
    units = (("day", 86400, 2), ("hour", 3600, 2), ("minute", 60, 1), ("second", 1, 0))
    unit, size = next((name, size) for name, size, least in units if seconds >= size * least)
    count = round(seconds / size)
    return f"{count} {unit}{'' if count == 1 else 's'}"
