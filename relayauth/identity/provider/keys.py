"""A tenant's signing keys, and the check of a signature against them."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jwt
from jwt.algorithms import get_default_algorithms

from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.flight import SingleFlight
from relayauth.identity.checks import quoted
from relayauth.identity.provider.client import Provider
from relayauth.identity.token import Jwt

COOLDOWN = 10
"""Seconds between the fetches that unknown keys can cause."""

_FITS = {
    ("RSA", None): ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    ("EC", "P-256"): ("ES256",),
    ("EC", "P-384"): ("ES384",),
    ("EC", "P-521"): ("ES512",),
    ("OKP", "Ed25519"): ("EdDSA",),
    ("OKP", "Ed448"): ("EdDSA",),
}
_PUBLIC_MEMBERS = ("kty", "crv", "n", "e", "x", "y")
_MOST_KEYS_TRIED = 16


@dataclass(frozen=True, slots=True)
class _Key:
    """A provider's public key, with the algorithms that it may verify."""

    kid: object
    algorithms: tuple[str, ...]
    material: Any


@dataclass
class _KeySet:
    """The keys from one `jwks_uri`, and until when they may be used."""

    keys: list[_Key] = field(default_factory=list)
    good_until: float = -math.inf


def _load(jwk: Any) -> _Key | None:
    """The signing key in a JWK; None if the JWK is not one that we can use.

    Real key sets hold encryption keys and unknown kinds; those are passed over.
    """
    with suppress(jwt.PyJWTError, ValueError, TypeError, KeyError, AttributeError):
        if jwk.get("use", "sig") != "sig" or "verify" not in jwk.get("key_ops", ["verify"]):
            return None
        fits = _FITS[jwk["kty"], jwk.get("crv")]
        public = {name: jwk[name] for name in _PUBLIC_MEMBERS if name in jwk}
        material: Any = get_default_algorithms()[fits[0]].from_jwk(public)
        if jwk["kty"] != "RSA" or material.key_size >= 2048:
            allowed = tuple(name for name in fits if jwk.get("alg") in (None, name))
            return _Key(jwk.get("kid"), allowed, material)
    return None


def _signed_by(token: Jwt, material: Any, algorithm: str) -> bool:
    try:
        jwt.api_jws.decode_complete(token.text, material, [algorithm])
    except jwt.PyJWTError:
        return False
    return True


class Keys:
    """Fetches a tenant's signing keys, and checks signatures against them.

    Keys come from the tenant's own key sets only: `jku`, `jwk` and `x5u` are never read.
    """

    def __init__(self, provider: Provider, clock: Callable[[], float]) -> None:
        self._provider = provider
        self._tenant = provider.tenant
        self._clock = clock
        self._sets: dict[str, _KeySet] = {}
        self._next_fetch = self._next_forced_fetch = -math.inf
        self._failure: UnavailableError | None = None
        self._fetching: SingleFlight[None] = SingleFlight()

    async def check(self, token: Jwt) -> None:
        algorithm, secret = token.header["alg"], self._tenant.shared_secret
        if algorithm not in (allowed := ("HS256",) if secret else self._tenant.algorithms):
            detail = f"the algorithm {quoted(algorithm)} is not among {', '.join(allowed)}"
            raise TokenRejectedError("signature", detail)
        if secret:
            if not _signed_by(token, secret.get_secret_value(), algorithm):
                raise TokenRejectedError("signature", "the signature does not fit shared_secret")
            return
        just_fetched = self._clock() >= self._next_fetch
        if just_fetched:
            await self._fetching.run(None, self._fetch)
        if self._verifies(token):
            return
        if not just_fetched:
            if self._clock() >= self._next_forced_fetch:
                self._next_forced_fetch = self._clock() + COOLDOWN
                self._fetching.start(None, self._fetch)
            # Others with the new key arrive while it is being fetched, and wait for it too.
            await self._fetching.join(None)
            if self._verifies(token):
                return
        known = bool(self._candidates(token))
        if self._failure and not known:
            raise UnavailableError(str(self._failure), self._failure.retry_after)
        kid = quoted(token.header.get("kid"))
        detail = f"the provider publishes no key {kid} for {algorithm}"
        raise TokenRejectedError("signature", "the signature is wrong" if known else detail)

    def _candidates(self, token: Jwt) -> list[_Key]:
        kid, now = token.header.get("kid"), self._clock()
        return [
            key
            for key_set in self._sets.values()
            if now < key_set.good_until
            for key in key_set.keys
            if token.header["alg"] in key.algorithms and (kid is None or key.kid in (kid, None))
        ][:_MOST_KEYS_TRIED]

    def _verifies(self, token: Jwt) -> bool:
        algorithm = token.header["alg"]
        return any(_signed_by(token, key.material, algorithm) for key in self._candidates(token))

    async def _fetch(self) -> None:
        try:
            urls = await self._provider.endpoints("jwks_uri")
        except UnavailableError as error:
            self._failure = error
        else:
            self._sets = {url: self._sets.get(url) or _KeySet() for url in urls}
            failures = await asyncio.gather(*map(self._fetch_one, urls))
            self._failure = next(filter(None, failures), None)
        stale_at = min((key_set.good_until for key_set in self._sets.values()), default=-math.inf)
        retry_at = self._clock() + self._failure.retry_after if self._failure else -math.inf
        self._next_fetch = max(stale_at, retry_at)
        self._next_forced_fetch = max(self._next_forced_fetch, retry_at)

    async def _fetch_one(self, url: str) -> UnavailableError | None:
        provider = self._provider
        try:
            jwks = provider.json("jwks_uri", await provider.send("jwks_uri", url)).get("keys")
        except UnavailableError as error:
            return error
        if not isinstance(jwks, list):
            return provider.unavailable("jwks_uri did not answer with a key set")
        keys = list(filter(None, map(_load, jwks)))
        self._sets[url] = _KeySet(keys, self._clock() + self._tenant.jwks_refresh)
        return None
