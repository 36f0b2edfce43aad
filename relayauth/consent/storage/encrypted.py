"""Records in the state store, encrypted and versioned."""

import base64
import hashlib
import hmac
import json
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import BaseModel, SecretStr

from relayauth.consent.storage.records import ProviderToken, StoredRecord
from relayauth.errors import UnavailableError
from relayauth.state.store import Store, stored_secret
from relayauth.store_keys import key_of

FORMAT = "1"

R = TypeVar("R", bound=StoredRecord)

_DEFAULT_KEY = key_of("secret", "consent")


def new_secret() -> str:
    return secrets.token_urlsafe(32)


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def derived(secret: str, purpose: str) -> str:
    """Return a second secret that only a holder of `secret` can work out."""
    key, message = secret.encode(errors="replace"), purpose.encode(errors="replace")
    return hmac.new(key, message, "sha256").hexdigest()


def versioned(text: str) -> str:
    return f"{FORMAT}.{text}"


def unversioned(stored: str) -> str:
    found, _, text = stored.partition(".")
    if found != FORMAT:
        raise UnavailableError("the state holds a consent record from a later relayauth; upgrade")
    return text


def lock(token: ProviderToken, secret: str) -> str:
    """Encrypt a provider's token, so that only a holder of `secret` can unlock it.

    The store has only a hash of `secret`, so even with our own keys it yields no token.
    """
    return _cipher(secret, "provider token").encrypt(_json(token)).decode()


def unlock(locked: str, secret: str) -> ProviderToken | None:
    try:
        return ProviderToken.model_validate_json(_cipher(secret, "provider token").decrypt(locked))
    except InvalidToken:
        return None


def _json(model: BaseModel) -> bytes:
    # Not pydantic's encoder, which fails on a lone surrogate in a claim.
    return json.dumps(model.model_dump(), separators=(",", ":")).encode()


def _cipher(secret: str, purpose: str) -> Fernet:
    derivation = HKDF(SHA256(), 32, None, f"relayauth consent {purpose}".encode())
    return Fernet(base64.urlsafe_b64encode(derivation.derive(secret.encode(errors="replace"))))


@dataclass(frozen=True, slots=True)
class Held(Generic[R]):
    """A record as it was read. It can be replaced only while the store still holds just that."""

    key: str
    text: str
    record: R


class EncryptedStore:
    """Keeps records in the state store, encrypted, each until it ends."""

    def __init__(self, store: Store, keys: Sequence[SecretStr], clock: Callable[[], float]) -> None:
        self._store = store
        self._keys = [key.get_secret_value() for key in keys]
        self._clock = clock

    async def seal(self, place: str, record: StoredRecord) -> str:
        """Encrypt a record for one place, such as a key in the store or a cookie's name.

        The text opens only for the same `place`, so that no record can pose as another.
        """
        return versioned((await self._ciphers(place)).encrypt(_json(record)).decode())

    async def open(self, place: str, text: str, kind: type[R]) -> R | None:
        """Decrypt a sealed record. Return None if it has expired, or if none of our keys fits."""
        try:
            plain = (await self._ciphers(place)).decrypt(unversioned(text).encode())
        except InvalidToken:
            return None
        record = kind.model_validate(json.loads(plain))
        return record if self._clock() < record.ends else None

    async def get(self, key: str, kind: type[R]) -> Held[R] | None:
        (text,) = await self._store.read(key)
        record = None if text is None else await self.open(key, text, kind)
        return Held(key, text, record) if text and record else None

    async def add(self, key: str, record: R) -> Held[R] | None:
        return await self._put(key, None, record)

    async def replace(self, held: Held[R], record: R) -> Held[R] | None:
        """Replace a record. Return None if someone else changed or removed it first."""
        return await self._put(held.key, held.text, record)

    async def take(self, held: Held[R]) -> bool:
        """Remove a record that is still as it was read. Of all who try, only one gets True."""
        return await self._store.swap(held.key, held.text, None, None)

    async def discard(self, key: str) -> None:
        while (text := (await self._store.read(key))[0]) is not None:
            await self._store.swap(key, text, None, None)

    async def _put(self, key: str, old: str | None, record: R) -> Held[R] | None:
        text = await self.seal(key, record)
        done = await self._store.swap(key, old, text, max(1, record.ends - self._clock()))
        return Held(key, text, record) if done else None

    async def _ciphers(self, place: str) -> MultiFernet:
        keys = self._keys or [await self._default_key()]
        return MultiFernet([_cipher(key, place) for key in keys])

    async def _default_key(self) -> str:
        """Return the key that is used if the config has none, from the state store.

        It is read each time, so that replicas agree even after the store is emptied.
        """
        return await stored_secret(self._store, _DEFAULT_KEY, new_secret)
