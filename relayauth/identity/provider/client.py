"""Calls to one tenant's identity provider."""

import asyncio
import json
import re
import time
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import httpx

from relayauth.audit.telemetry import provider_call
from relayauth.config.fields import as_list, safe_url
from relayauth.config.limits import NESTING, nested_too_deep
from relayauth.config.tenant import Tenant
from relayauth.errors import UnavailableError
from relayauth.flight import SingleFlight
from relayauth.http_clients import HttpClients
from relayauth.identity.checks import quoted
from relayauth.identity.provider.credentials import assertion_form, auth_method, secret_credentials
from relayauth.pauses import PausedError, Pauses, is_rate_limit, reset_time
from relayauth.replies import read_capped

_DISCOVERY_LASTS = 3600
_PLAIN_WORDS = re.compile(r"[A-Za-z_'-]{1,20}[,.]?(?: [A-Za-z_'-]{1,20}[,.]?){1,24}")


@dataclass(frozen=True, slots=True, repr=False)
class Reply:
    """A provider's HTTP reply. `challenge` is its WWW-Authenticate header."""

    status: int
    content_type: str
    body: bytes
    challenge: str = ""

    def explanation(self, *secrets: str) -> str:
        """The end of a message with the provider's own words, if they cannot hold a token."""
        found = re.search(r'error_description="([^"]*)"', self.challenge) or re.search(
            r'"error_description"\s*:\s*"([^"]*)"', self.body[:4096].decode("latin-1")
        )
        words = found[1] if found and _PLAIN_WORDS.fullmatch(found[1]) else ""
        return f' ("{words}")' if words and not any(secret in words for secret in secrets) else ""


@dataclass(frozen=True, slots=True)
class _Metadata:
    """A provider's discovery document, and until when it may be used."""

    document: dict[str, Any]
    good_until: float
    is_whole: bool
    """Whether every well-known address was asked, and not only those up to the first answer."""


class Provider:
    """The HTTP client for one tenant's identity provider, with discovery and our credentials.

    Whatever keeps the provider from answering is an UnavailableError, never a bad token.
    """

    def __init__(
        self,
        name: str,
        tenant: Tenant,
        clients: HttpClients,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.name = name
        self.tenant = tenant
        self._clients = clients
        self.clock = clock
        self._metadata: _Metadata | None = None
        self._discovery: SingleFlight[_Metadata] = SingleFlight()
        self._pauses = Pauses(clock)

    def explanation(self, reply: Reply, secret: str) -> str:
        own = self.tenant.client_secret
        return reply.explanation(secret, *([own.get_secret_value()] if own else []))

    def unavailable(self, detail: str, retry_after: float = 1) -> UnavailableError:
        return UnavailableError(f'the provider of tenant "{self.name}": {detail}', retry_after)

    async def endpoints(self, key: str) -> tuple[str, ...]:
        """The configured URLs for a key such as `jwks_uri`, else the one from discovery."""
        if given := self.tenant.endpoint(key):
            return tuple(map(str, as_list(given)))
        # A provider may keep what OpenID Connect does not define for its RFC 8414 document.
        url = (await self.metadata()).get(key) or (await self.metadata(whole=True)).get(key)
        if not isinstance(url, str):
            raise self.unavailable(f"its discovery document has no {key}; give one in the config")
        try:
            return (safe_url(url),)
        except ValueError as error:
            raise self.unavailable(f"{key} from discovery: {error}") from None

    async def metadata(self, *, whole: bool = False) -> dict[str, Any]:
        known = self._metadata
        if not (known and self.clock() < known.good_until and known.is_whole >= whole):
            known = await self._discovery.run(whole, lambda: self._discover(whole))
        return known.document

    async def post(self, key: str, form: Mapping[str, str], user: Hashable = None) -> Reply:
        """Send a form to the endpoint of that key, authenticated as our own client."""
        (url,) = await self.endpoints(key)
        headers, credentials = await self._credentials(url)
        return await self.send(key, url, headers=headers, form={**form, **credentials}, user=user)

    async def send(
        self,
        purpose: str,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        form: Mapping[str, str] | None = None,
        document: object = None,
        user: Hashable = None,
    ) -> Reply:
        """Send a request, and return the reply for the caller to interpret.

        An outage or a rate limit raises UnavailableError.

        `user` names the one for whom the call is made, if the provider may limit each user.
        """
        if pause := self._pauses.of(url, user):
            raise PausedError(str(self.unavailable(pause.why)), pause.until - self.clock())
        try:
            with provider_call(self.name, purpose):
                async with asyncio.timeout(self.tenant.timeout):
                    response, body = await self._exchange(url, headers or {}, form, document)
        except (TimeoutError, httpx.TimeoutException):
            raise self.unavailable(
                f"{purpose} did not answer in {self.tenant.timeout:g} s"
            ) from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise self.unavailable(f"{purpose}: {type(error).__name__} {error}") from None
        status, said = response.status_code, response.headers
        is_limited = is_rate_limit(status, said)
        if status < 500 and status != 408 and not is_limited:
            self._pauses.note_answer(url)
            kind = said.get("content-type", "").lower()
            return Reply(status, kind, body, said.get("www-authenticate", ""))
        why = f"{purpose} answered HTTP {status}"
        wait = reset_time(said, self.clock()) if is_limited or status == 503 else 0
        if wait := wait or (1 if is_limited else 0):
            self._pauses.begin(url, user if is_limited else None, wait, why)
        raise self.unavailable(why, wait)

    def json(self, purpose: str, reply: Reply) -> dict[str, Any]:
        if reply.status != 200:
            raise self.unavailable(f"{purpose} answered HTTP {reply.status}")
        if nested_too_deep(reply.body):
            raise self.unavailable(f"{purpose} sent JSON nested past the limit of {NESTING}")
        with suppress(ValueError):
            if isinstance(document := json.loads(reply.body), dict):
                return document
        raise self.unavailable(f"{purpose} did not answer with a JSON object")

    async def _exchange(
        self, url: str, headers: Mapping[str, str], form: Mapping[str, str] | None, document: object
    ) -> tuple[httpx.Response, bytes]:
        client = self._clients.get(self.tenant.ca_file, self.tenant.proxy)
        request = httpx.Request(
            "GET" if form is None and document is None else "POST",
            url,
            headers={"Accept": "application/json, */*", "User-Agent": "relayauth", **headers},
            data=form,
            json=document,
        )
        response = await client.send(request, stream=True, follow_redirects=False)
        if (body := await read_capped(response)) is None:
            raise self.unavailable("its reply is over the limit of 4 MiB")
        return response, body

    async def _discover(self, whole: bool) -> _Metadata:
        merged: dict[str, Any] = {}
        absent: list[UnavailableError] = []
        try:
            urls = _well_known(safe_url(self.tenant.issuer[0]))
        except ValueError as error:
            raise self.unavailable(f"discovery: {error}") from None
        for url in urls:
            reply = await self.send("discovery", url)
            try:
                document = self.json("discovery", reply)
            except UnavailableError as error:  # such as a 404, or a site's page for any address
                absent.append(error)
                continue
            if document.get("issuer") in self.tenant.issuer:
                merged = document | merged
                if not whole:
                    break
            elif not merged:
                raise self.unavailable(
                    f"it calls itself {quoted(document.get('issuer'))}, but the config says "
                    f"{quoted(self.tenant.issuer[0])}; issuers are compared exactly"
                )
        if not merged:
            raise UnavailableError(f"{absent[0]} at {urls[0]}, and there is no RFC 8414 metadata")
        self._metadata = _Metadata(merged, self.clock() + _DISCOVERY_LASTS, whole)
        return self._metadata

    async def _credentials(self, url: str) -> tuple[dict[str, str], dict[str, str]]:
        """The headers and the form fields that say who we are."""
        tenant = self.tenant
        if auth_method(tenant) != "private_key_jwt":
            return secret_credentials(tenant)
        addressee = tenant.client_assertion_audience or tenant.preset.assertion_audience
        if addressee == "token_endpoint":
            (url,) = await self.endpoints("token_endpoint")
        try:
            return {}, assertion_form(tenant, None if addressee == "issuer" else url, self.clock())
        except ValueError as error:
            raise self.unavailable(str(error)) from None


def _well_known(issuer: str) -> list[str]:
    """The URLs at which an issuer's discovery document may be, in the order to try them.

    OpenID Connect puts its name after the issuer's path, and RFC 8414 before. Providers mix the
    two.
    """
    parts = urlsplit(issuer)
    origin, path = f"{parts.scheme}://{parts.netloc}", parts.path.rstrip("/")
    oidc, oauth = "/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"
    places = (path + oidc, oauth + path, oidc + path, path + oauth)
    return [origin + place for place in dict.fromkeys(places)]
