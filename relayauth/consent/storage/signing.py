"""The keys that sign access tokens: made when needed, kept in the store, and rotated."""

import json
import logging
import secrets
from collections.abc import Callable
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from relayauth.config.consent import Consent
from relayauth.consent.storage.encrypted import EncryptedStore, unversioned, versioned
from relayauth.consent.storage.records import SigningKey
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import CLOCK_SKEW
from relayauth.identity.token import Jwt
from relayauth.state.store import Store
from relayauth.store_keys import key_of

logger = logging.getLogger("relayauth")

_RING = key_of("consent", "keys")
_ALGORITHM = "ES256"
_TYPE = "at+jwt"

Ring = list[tuple[float, str]]
"""The stored signing keys: for each, its end in the clear, and the sealed key."""


class SigningKeys:
    """Signs and checks access tokens, with keys that it makes, stores and rotates."""

    def __init__(
        self, store: Store, records: EncryptedStore, options: Consent, clock: Callable[[], float]
    ) -> None:
        self._store = store
        self._records = records
        self._options = options
        self._clock = clock

    async def sign(self, claims: dict[str, Any]) -> str:
        key = await self._current()
        return jwt.encode(claims, key.pem, _ALGORITHM, {"kid": key.kid, "typ": _TYPE})

    async def check(self, token: Jwt) -> None:
        if token.header.get("typ") != _TYPE:
            raise TokenRejectedError("id_token", f"the consent server's tokens are of type {_TYPE}")
        for key in (await self._read())[2]:
            if key.kid == token.header.get("kid"):
                try:
                    jwt.api_jws.decode_complete(token.text, _public(key), [_ALGORITHM])
                except jwt.PyJWTError:
                    raise TokenRejectedError("signature", "the signature is wrong") from None
                return
        raise TokenRejectedError("signature", "the consent server has no such key, or no longer")

    async def published(self) -> list[dict[str, Any]]:
        await self._current()
        about = {"use": "sig", "alg": _ALGORITHM}
        return [
            {**ECAlgorithm.to_jwk(_public(key), as_dict=True), "kid": key.kid, **about}
            for key in (await self._read())[2]
        ]

    async def _read(self) -> tuple[str | None, Ring, list[SigningKey]]:
        (text,) = await self._store.read(_RING)
        stored = json.loads(unversioned(text)) if text else []
        ring = [(ends, sealed) for ends, sealed in stored if ends > self._clock()]
        opened = [await self._records.open(_RING, sealed, SigningKey) for _, sealed in ring]
        return text, ring, [key for key in opened if key]

    async def _current(self) -> SigningKey:
        """Return the key to sign with, and make a new one if the latest is too old.

        Replicas that find the key old at the same time each make one. The first to store it wins.
        """
        while True:
            text, ring, keys = await self._read()
            now = self._clock()
            # A key made under a shorter access_token_ttl may not last as long as today's tokens.
            needed_until = now + self._options.access_token_ttl
            if keys and now < keys[-1].signs_until and needed_until <= keys[-1].ends:
                return keys[-1]
            if len(keys) < len(ring):
                logger.warning(
                    "consent: encryption_key does not open the stored signing keys, so a new one "
                    "is made; sessions that were begun under the other key do not work here"
                )
            key = self._make(now)
            ring.append((key.ends, await self._records.seal(_RING, key)))
            await self._store.swap(_RING, text, versioned(json.dumps(ring)), None)

    def _make(self, now: float) -> SigningKey:
        pem = ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        signs_until = now + self._options.key_rotation
        return SigningKey(
            kid=secrets.token_hex(8),
            pem=pem.decode(),
            signs_until=signs_until,
            ends=signs_until + self._options.access_token_ttl + CLOCK_SKEW,
        )


def _public(key: SigningKey) -> Any:
    return serialization.load_pem_private_key(key.pem.encode(), None).public_key()
