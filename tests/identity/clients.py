"""Clients of a provider: the official MCP client as it signs in, and a key for our own."""

from contextlib import asynccontextmanager
from urllib.parse import parse_qsl, urlsplit

import httpx2
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm
from mcp import Client
from mcp.client.auth import AuthorizationCodeResult, OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import OAuthClientInformationFull, OAuthClientMetadata

from tests.harness import LEGACY


def pem_of(key):
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def key_file(path, kid):
    """Writes a new private key, and returns the key set that a provider is given for it."""
    key = rsa.generate_private_key(65537, 2048)
    path.write_bytes(pem_of(key))
    public = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
    return {"keys": [{**public, "kid": kid, "use": "sig", "alg": "RS256"}]}


class _Storage:
    def __init__(self, client):
        self._client, self._tokens = client, None

    async def get_tokens(self):
        return self._tokens

    async def set_tokens(self, tokens):
        self._tokens = tokens

    async def get_client_info(self):
        return self._client

    async def set_client_info(self, _info):
        pass


@asynccontextmanager
async def signing_in_client(site, client_id, callback, visit):
    """A client that knows only the server's URL, and the scopes of each request that it made.

    `visit` is the browser: it takes an authorization request, and gives the address it ends at.
    """
    asked, answers = [], []

    async def redirect(url):
        asked.append(set(dict(parse_qsl(urlsplit(url).query))["scope"].split()))
        answers.append(dict(parse_qsl(urlsplit(await visit(url)).query)))

    async def answer():
        return AuthorizationCodeResult(**answers[-1])

    registered = OAuthClientInformationFull(
        client_id=client_id, redirect_uris=[callback], token_endpoint_auth_method="none"
    )
    metadata = OAuthClientMetadata(redirect_uris=[callback])
    auth = OAuthClientProvider(site.url, metadata, _Storage(registered), redirect, answer)
    async with httpx2.AsyncClient(auth=auth, timeout=60) as http:
        transport = streamable_http_client(site.url, http_client=http)
        async with Client(transport, mode="legacy" if site.era == LEGACY else "auto") as client:
            assert client.protocol_version == site.era
            yield client, asked
