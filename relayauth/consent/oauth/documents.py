"""Client ID metadata documents: a client whose id is the URL at which it describes itself."""

import asyncio
import re
from collections import defaultdict
from typing import NamedTuple

import httpx
from mcp.server.auth.errors import stringify_pydantic_error
from pydantic import BaseModel, Field, ValidationError

from relayauth.cache import Cache
from relayauth.consent.oauth.protocol import METADATA_BYTES, OAuthError, client_name
from relayauth.consent.storage.records import Registered
from relayauth.errors import UnavailableError
from relayauth.flight import SingleFlight
from relayauth.guard.runtime import Runtime
from relayauth.replies import read_capped

SECONDS = 5.0
MOST_AT_ONCE = 8
"""The most documents that are fetched from one host at once.

Anyone can name a document, so this bounds the requests that strangers can send to a host.
"""
_MOST_KEPT = 256
_KEPT_USUALLY, _KEPT_AT_MOST = 300, 3600


class _Document(BaseModel):
    """The fields that are read of a client's metadata document."""

    client_id: str
    client_name: str
    redirect_uris: tuple[str, ...] = Field(min_length=1)
    token_endpoint_auth_method: str = "none"
    token_endpoint_auth_methods_supported: tuple[str, ...] = ()
    client_secret: object = None


class _Kept(NamedTuple):
    """A client from a metadata document, and for how many seconds it may be cached."""

    client: Registered
    seconds: float


class Documents:
    """Fetches and caches clients' metadata documents.

    It is given only URLs on the hosts that the operator lists. No failure is cached.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._http = runtime.http
        self._kept: Cache[str, _Kept] = Cache(
            "client_documents",
            _MOST_KEPT,
            until=lambda kept: runtime.clock() + kept.seconds,
            clock=runtime.clock,
        )
        self._flight: SingleFlight[Registered] = SingleFlight()
        self._slots = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(MOST_AT_ONCE))

    async def read(self, url: str) -> Registered:
        if kept := self._kept.get(url):
            return kept.client
        return await self._flight.run(url, lambda: self._fetch(url))

    async def _fetch(self, url: str) -> Registered:
        if (slots := self._slots[url.split("/")[2]]).locked():
            raise UnavailableError(f"consent: {MOST_AT_ONCE} metadata documents are being fetched")
        try:
            async with slots, asyncio.timeout(SECONDS):
                body, headers = await self._get(url)
        except TimeoutError:
            raise UnavailableError(f"consent: {url} did not answer in {SECONDS:g} s") from None
        except httpx.InvalidURL:
            raise _refused("has no valid URL") from None
        except (httpx.HTTPError, OSError) as error:
            raise UnavailableError(f"consent: {url}: {type(error).__name__} {error}") from None
        client = _client_in(body, url)
        self._kept.put(url, _Kept(client, _fresh_for(headers)))
        return client

    async def _get(self, url: str) -> tuple[bytes, httpx.Headers]:
        # Not compressed, so that the limit holds for what is in memory too.
        asked = {"Accept": "application/json", "Accept-Encoding": "identity"}
        async with self._http.get().stream(
            "GET", url, headers={**asked, "User-Agent": "relayauth"}, follow_redirects=False
        ) as response:
            if (status := response.status_code) >= 500 or status == 429:
                raise UnavailableError(f"consent: {url} answered HTTP {status}")
            if status != 200:
                moved = "; redirects are not followed" if response.is_redirect else ""
                raise _refused(f"cannot be had: its host answered HTTP {status}{moved}")
            body = await read_capped(response, METADATA_BYTES, decompress=False)
        if body is None:
            raise _refused(f"is over the limit of {METADATA_BYTES // 1024} KiB")
        return body, response.headers


def _client_in(body: bytes, url: str) -> Registered:
    try:
        document = _Document.model_validate_json(body)
        name = client_name(document.client_name)
    except ValidationError as error:
        detail = stringify_pydantic_error(error).replace("\n", "; ").lstrip(": ")
        raise _refused(f"is not valid: {detail}") from None
    except ValueError as error:
        raise _refused(f"is not valid: {error}") from None
    if document.client_id != url:
        raise _refused("has a client_id that is not its own URL")
    if document.client_secret is not None:
        raise _refused("holds a client_secret")
    # To take it as public all the same would drop a check that the client counts on.
    methods = (document.token_endpoint_auth_method, *document.token_endpoint_auth_methods_supported)
    if "none" not in methods:
        raise _refused("must allow the token_endpoint_auth_method none")
    return Registered(name=name, redirect_uris=document.redirect_uris)


def _fresh_for(headers: httpx.Headers) -> float:
    control, age = headers.get("cache-control", "").lower(), headers.get("age", "")
    if "no-store" in control or "no-cache" in control:
        return 0
    given = re.search(r"\bmax-age=([0-9]{1,10})", control)
    spent = int(age) if re.fullmatch("[0-9]{1,10}", age) else 0
    return min(int(given[1]) - spent, _KEPT_AT_MOST) if given else _KEPT_USUALLY


def _refused(why: str) -> OAuthError:
    return OAuthError("invalid_client", f"this client's metadata document {why}")
