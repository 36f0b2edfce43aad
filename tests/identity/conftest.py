"""A provider whose every reply a test sets, for shapes and faults that a real one will not give."""

import functools
import time

import httpx
import jwt
import pytest
import respx
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.algorithms import get_default_algorithms

from relayauth.config.load import load_settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.http_clients import HttpClients
from relayauth.identity.resolver import Resolver
from relayauth.identity.tenants import Tenants
from relayauth.state import open_store
from tests.harness import RESOURCE, Clock, write_project

ISSUER = "https://sso.example.com"


@functools.cache
def private_key(algorithm, _name="first"):
    if algorithm == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    curves = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}
    if algorithm in curves:
        return ec.generate_private_key(curves[algorithm]())
    return (
        rsa.generate_private_key(65537, 2048)
        if algorithm == "RS256"
        else private_key("RS256", _name)
    )


class Lab:
    """A resolver, with the provider mocked at the HTTP layer."""

    issuer = ISSUER

    def __init__(self, folder, mock):
        self.folder, self.mock, self.clock, self.clients = folder, mock, Clock(), HttpClients()
        self.store = open_store(str(folder / "state.db"))
        self.keys = [self.jwk()]
        endpoints = {
            "jwks_uri": "/jwks",
            "userinfo_endpoint": "/userinfo",
            "introspection_endpoint": "/introspect",
        }
        metadata = {"issuer": ISSUER} | {key: ISSUER + path for key, path in endpoints.items()}
        self.discovery = mock.get(f"{ISSUER}/.well-known/openid-configuration").respond(
            json=metadata
        )
        self.oauth_metadata = mock.get(f"{ISSUER}/.well-known/oauth-authorization-server").respond(
            404
        )
        self.jwks = mock.get(f"{ISSUER}/jwks").mock(
            side_effect=lambda _: httpx.Response(200, json={"keys": self.keys})
        )
        self.userinfo = mock.get(f"{ISSUER}/userinfo").respond(json={"sub": "user-1"})
        self.introspection = mock.post(f"{ISSUER}/introspect").respond(
            json={"active": True, "sub": "user-1", "aud": RESOURCE}
        )

    def configure(self, config=None, **tenant):
        tenant = {key: value for key, value in tenant.items() if value is not None}
        config = {
            "resource": RESOURCE,
            "tenants": {"acme": {"issuer": ISSUER, **tenant}},
            **(config or {}),
        }
        self.tenants = Tenants(
            load_settings(write_project(self.folder, config)), self.clients, self.clock
        )
        self.resolver = Resolver(self.store, None, self.clock)
        return self

    def jwk(self, algorithm="RS256", name="first", **more):
        public = private_key(algorithm, name).public_key()
        return {
            **get_default_algorithms()[algorithm].to_jwk(public, as_dict=True),
            "kid": name,
            **more,
        }

    def token(self, algorithm="RS256", name="first", header=None, **claims):
        claims = {
            "iss": ISSUER,
            "sub": "user-1",
            "aud": RESOURCE,
            "exp": int(time.time()) + 7200,
            **claims,
        }
        claims = {key: value for key, value in claims.items() if value is not None}
        return jwt.encode(
            claims, private_key(algorithm, name), algorithm, {"kid": name, **(header or {})}
        )

    async def caller(self, token, hint=None):
        return (await self.resolver.resolve(self.tenants, token, hint)).caller

    async def outcome(self, token, hint=None):
        try:
            await self.caller(token, hint)
        except (TokenRejectedError, UnavailableError) as error:
            self.error = error
            return getattr(error, "reason", "unavailable")
        return "accepted"


@pytest.fixture
async def lab(tmp_path):
    with respx.mock(assert_all_called=False) as mock:
        lab = Lab(tmp_path, mock)
        yield lab.configure()
        await lab.clients.close()
        await lab.store.close()
