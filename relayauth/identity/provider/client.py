"""Calls to one tenant's identity provider, and the pooled HTTP clients that carry them."""

import asyncio
import base64
import json
import secrets
import ssl
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

import httpx
import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from relayauth.audit.telemetry import provider_call
from relayauth.config.fields import as_list, safe_url
from relayauth.config.limits import BODY_BYTES, NESTING, nested_too_deep
from relayauth.config.tenant import Tenant
from relayauth.errors import UnavailableError
from relayauth.identity.checks import quoted
from relayauth.identity.provider.flight import SingleFlight

_DISCOVERY_LASTS = 3600
_LONGEST_PAUSE = 3600


@dataclass(frozen=True, slots=True, repr=False)
class Reply:
    status: int
    content_type: str
    body: bytes


class HttpClients:
    """One client for all tenants, and one more for each private CA or proxy."""

    def __init__(self) -> None:
        self._clients: dict[tuple[Path | None, str | None], httpx.AsyncClient] = {}

    def get(self, ca_file: Path | None = None, proxy: str | None = None) -> httpx.AsyncClient:
        if (client := self._clients.get((ca_file, proxy))) is None:
            client = self._clients[ca_file, proxy] = httpx.AsyncClient(
                verify=ssl.create_default_context(cafile=ca_file) if ca_file else True,
                proxy=proxy,
                # Each provider is bounded on its own. A shared bound would let a slow one
                # hold the connections that the others need.
                limits=httpx.Limits(max_connections=None, max_keepalive_connections=100),
                timeout=None,
                # No cookie may pass between users or tenants.
                cookies=CookieJar(DefaultCookiePolicy(allowed_domains=())),
            )
        return client

    async def close(self) -> None:
        clients, self._clients = self._clients, {}
        for client in clients.values():
            await client.aclose()


class Provider:
    """Whatever keeps the provider from answering is an UnavailableError, never a bad token."""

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
        self._metadata: tuple[float, dict[str, Any]] | None = None
        self._discovery: SingleFlight[dict[str, Any]] = SingleFlight()
        self._paused: dict[str, tuple[float, str]] = {}

    def unavailable(self, detail: str, retry_after: float = 1) -> UnavailableError:
        return UnavailableError(f'the provider of tenant "{self.name}": {detail}', retry_after)

    async def endpoints(self, key: str) -> tuple[str, ...]:
        """The configured URLs for a key such as `jwks_uri`, else the one from discovery."""
        if given := getattr(self.tenant, key, None):
            return tuple(map(str, as_list(given)))
        url = (await self.metadata()).get(key)
        if not isinstance(url, str):
            raise self.unavailable(f"its discovery document has no {key}; give one in the config")
        try:
            return (safe_url(url),)
        except ValueError as error:
            raise self.unavailable(f"{key} from discovery: {error}") from None

    async def metadata(self) -> dict[str, Any]:
        if self._metadata and self.clock() < self._metadata[0]:
            return self._metadata[1]
        return await self._discovery.run(None, self._discover)

    async def post(self, key: str, form: Mapping[str, str]) -> Reply:
        """Send a form to the endpoint of that key, authenticated as our own client."""
        (url,) = await self.endpoints(key)
        headers, credentials = self._credentials(url)
        return await self.send(key, url, headers=headers, form={**form, **credentials})

    async def send(
        self,
        purpose: str,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        form: Mapping[str, str] | None = None,
    ) -> Reply:
        """A reply with status 200, or with a 4xx for the caller to interpret."""
        until, why = self._paused.get(url, (0, ""))
        if (wait := until - self.clock()) > 0:
            raise self.unavailable(why, wait)
        try:
            with provider_call(self.name, purpose):
                async with asyncio.timeout(self.tenant.timeout):
                    response, body = await self._exchange(url, headers or {}, form)
        except (TimeoutError, httpx.TimeoutException):
            raise self.unavailable(
                f"{purpose} did not answer in {self.tenant.timeout:g} s"
            ) from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise self.unavailable(f"{purpose}: {type(error).__name__} {error}") from None
        status = response.status_code
        if status == 200 or (400 <= status < 500 and status not in (408, 429)):
            return Reply(status, response.headers.get("content-type", "").lower(), body)
        why = f"{purpose} answered HTTP {status}"
        wait = _reset_time(response.headers, self.clock()) if status in (429, 503) else 0
        if wait := wait or (1 if status == 429 else 0):
            self._paused[url] = (self.clock() + wait, why)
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
        self, url: str, headers: Mapping[str, str], form: Mapping[str, str] | None
    ) -> tuple[httpx.Response, bytes]:
        client = self._clients.get(self.tenant.ca_file, self.tenant.proxy)
        request = httpx.Request(
            "GET" if form is None else "POST",
            url,
            headers={"Accept": "application/json, */*", "User-Agent": "relayauth", **headers},
            data=form,
        )
        response = await client.send(request, stream=True, follow_redirects=False)
        body = bytearray()
        try:
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) > BODY_BYTES:
                    raise self.unavailable("its reply is over the limit of 4 MiB")
        finally:
            await response.aclose()
        return response, bytes(body)

    async def _discover(self) -> dict[str, Any]:
        url = f"{self.tenant.issuer[0].rstrip('/')}/.well-known/openid-configuration"
        try:
            safe_url(url)
        except ValueError as error:
            raise self.unavailable(f"discovery: {error}") from None
        document = self.json("discovery", await self.send("discovery", url))
        if document.get("issuer") not in self.tenant.issuer:
            raise self.unavailable(
                f"it calls itself {quoted(document.get('issuer'))}, but the config says "
                f"{quoted(self.tenant.issuer[0])}; issuers are compared exactly"
            )
        self._metadata = (self.clock() + _DISCOVERY_LASTS, document)
        return document

    def _credentials(self, url: str) -> tuple[dict[str, str], dict[str, str]]:
        """The headers and the form fields that say who we are."""
        tenant = self.tenant
        if tenant.client_id is None:
            return {}, {}
        method = tenant.client_auth or (
            "private_key_jwt" if tenant.client_key else tenant.preset.client_auth
        )
        form = {"client_id": tenant.client_id}
        if method == "private_key_jwt":
            form["client_assertion_type"] = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
            form["client_assertion"] = self._assertion(url)
        elif tenant.client_secret and method == "client_secret_post":
            form["client_secret"] = tenant.client_secret.get_secret_value()
        elif tenant.client_secret:
            # RFC 6749 form-encodes both halves first; httpx's Basic does not.
            pair = map(quote_plus, (tenant.client_id, tenant.client_secret.get_secret_value()))
            return {
                "Authorization": f"Basic {base64.b64encode(':'.join(pair).encode()).decode()}"
            }, {}
        return {}, form

    def _assertion(self, url: str) -> str:
        tenant, now = self.tenant, int(self.clock())
        claims = {
            "iss": tenant.client_id,
            "sub": tenant.client_id,
            "aud": tenant.issuer[0] if tenant.preset.assertion_audience == "issuer" else url,
            "jti": secrets.token_urlsafe(16),
            "iat": now,
            "exp": now + 60,
        }
        headers = {"kid": tenant.client_key_id} if tenant.client_key_id else {}
        try:
            pem = tenant.client_key.read_bytes() if tenant.client_key else b""
            key = load_pem_private_key(pem, None, unsafe_skip_rsa_key_validation=True)
            algorithm = "RS256" if isinstance(key, rsa.RSAPrivateKey) else "EdDSA"
            if isinstance(key, ec.EllipticCurvePrivateKey):
                algorithm = f"ES{min(key.curve.key_size, 512)}"
            return jwt.encode(claims, key, algorithm, headers)  # type: ignore[arg-type]
        except (OSError, ValueError, TypeError, jwt.PyJWTError) as error:
            raise self.unavailable(f"client_key is not a usable PEM private key: {error}") from None


def _reset_time(headers: httpx.Headers, now: float) -> float:
    """Seconds until the provider wants to hear from us again; 0 if it does not say."""
    for name in ("retry-after", "x-rate-limit-reset", "x-ratelimit-reset"):
        with suppress(ValueError, KeyError, OverflowError):
            text = headers[name].strip()
            value = int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp()
            # Okta and Auth0 give a point in time, Retry-After mostly a number of seconds.
            return min(max(value - now if value > 1e9 else value, 0), _LONGEST_PAUSE)
    return 0
