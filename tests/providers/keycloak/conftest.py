"""One Keycloak for this folder. Each test imports realms of its own, made from the example's."""

import asyncio
import json
import secrets

import httpx2
import jwt
import pytest

from examples.keycloak.keycloak import PASSWORD, REALM, Browser, keycloak
from tests.harness import PERMIT_ALL, RESOURCE, need_program
from tests.providers.programs import fetched, telling_server
from tests.servers import MODEL

SECRET = "s3cret +:%/"


@pytest.fixture(scope="package")
def keycloak_url():
    need_program("java")
    transmitter = "--spi-ssf-transmitter--default"
    events = ["--features=ssf", f"{transmitter}--outbox-drainer-interval=1s"]
    events.append(f"{transmitter}--allow-insecure-push-targets=true")  # plain http on loopback
    with keycloak(fetched("KEYCLOAK"), RESOURCE, *events) as url:
        yield url


def mapper(kind, name, config):
    places = {"access.token.claim": "true", "introspection.token.claim": "true"}
    return {
        "name": name,
        "protocol": "openid-connect",
        "protocolMapper": f"oidc-{kind}-mapper",
        "config": places | config,
    }


def scope(name, *mappers):
    return {"name": name, "protocol": "openid-connect", "protocolMappers": list(mappers)}


def document(name, origin):
    """The example's realm, with our own client, an upstream, groups and more kinds of app."""
    realm = json.loads(REALM.read_text().replace("${MCP_URL}", f"{origin}/mcp"))
    app1, developer = realm["clients"][0], realm["users"][0]
    us = mapper("audience", "relayauth", {"included.client.audience": "relayauth"})
    groups = {"claim.name": "groups", "full.path": "true", "userinfo.token.claim": "true"}
    realm["clientScopes"] += [
        scope("for-relayauth", us),
        scope("groups", mapper("group-membership", "groups", groups)),
        scope("wiki:read", mapper("audience", "wiki", {"included.client.audience": "wiki"})),
        scope("files:write"),
    ]
    app1["defaultClientScopes"] += ["groups"]
    app1["optionalClientScopes"] += ["for-relayauth", "files:write"]
    app1["attributes"] |= {
        "backchannel.logout.url": f"{origin}/events/logout",
        "backchannel.logout.session.required": "true",
    }
    ours = {
        "clientId": "relayauth",
        "secret": SECRET,
        "serviceAccountsEnabled": True,
        "redirectUris": [f"{origin}/oauth/callback/acme"],
        "defaultClientScopes": ["basic", "profile", "roles", "service_account"],
        "optionalClientScopes": ["mcp:access", "offline_access", "wiki:read", "for-relayauth"],
        "attributes": app1["attributes"] | {"standard.token.exchange.enabled": "true"},
    }
    realm["clients"] += [ours, {"clientId": "wiki"}]
    realm["groups"] = [{"name": "eng", "subGroups": [{"name": "platform"}]}]
    developer["groups"] = ["/eng/platform"]
    for user in realm["users"]:
        user["id"] = f"{name}-{user['username']}"
    cheap = "hashAlgorithm(pbkdf2-sha256) and hashIterations(1)"
    return realm | {"realm": name, "passwordPolicy": cheap}


class Realm:
    """Keycloak calls the server under test on this event loop, so nothing here may block it."""

    def __init__(self, url, http):
        self._url, self._http, self.name = url, http, f"realm-{secrets.token_hex(4)}"
        self.issuer = f"{url}/realms/{self.name}"
        self.endpoints = f"{self.issuer}/protocol/openid-connect"
        self.tenant = {
            "provider": "keycloak",
            "issuer": self.issuer,
            "claims": {"entitlements": {"applications": "resource_access"}},
        }
        self.credentials = {"client_id": "relayauth", "client_secret": SECRET}
        self.developer = f"{self.name}-developer-1"

    async def serve(self, site, tenant=None, server=None, **config):
        tenant, config = (
            self.tenant | (tenant or {}),
            {"scopes": {"connect": "mcp:access"}} | config,
        )
        await site.start(server or telling_server(), PERMIT_ALL, tenant=tenant, **MODEL, **config)
        await self.create(site.origin)

    async def create(self, origin):
        await self._admin("POST", "", document(self.name, origin))

    async def admin(self, method, path, body=None):
        reply = await self._admin(method, f"/{self.name}{path}", body)
        return reply.json() if reply.content else None

    async def _admin(self, method, path, body):
        form = {"grant_type": "password", "client_id": "admin-cli"}
        signed_in = await self._http.post(
            f"{self._url}/realms/master/protocol/openid-connect/token",
            data=form | {"username": "admin", "password": PASSWORD},
        )
        headers = {"Authorization": f"Bearer {signed_in.json()['access_token']}"}
        url = f"{self._url}/admin/realms{path}"
        reply = await self._http.request(method, url, json=body, headers=headers)
        assert reply.is_success, reply.text
        return reply

    async def client(self, name):
        (found,) = await self.admin("GET", f"/clients?clientId={name}")
        return found

    async def configure(self, name, attributes, **fields):
        client = await self.client(name)
        changed = client | fields | {"attributes": client["attributes"] | attributes}
        await self.admin("PUT", f"/clients/{client['id']}", changed)

    async def scope_id(self, name):
        return next(s["id"] for s in await self.admin("GET", "/client-scopes") if s["name"] == name)

    async def take_role(self, role, client=None):
        """From the developer."""
        where = f"clients/{(await self.client(client))['id']}" if client else "realm"
        path = f"/users/{self.developer}/role-mappings/{where}"
        held = [one for one in await self.admin("GET", path) if one["name"] == role]
        assert held
        await self.admin("DELETE", path, held)

    async def sign_in(self, scope="openid mcp:access", user="developer-1", browser=None):
        return await asyncio.to_thread((browser or Browser()).sign_in, self.issuer, user, scope)

    async def token(self, *arguments, **options):
        return (await self.sign_in(*arguments, **options))["access_token"]

    async def grant(self, grant_type, **form):
        reply = await self._http.post(
            f"{self.endpoints}/token", data={"grant_type": grant_type, **form}
        )
        assert reply.is_success, reply.text
        return reply.json()

    async def refreshed(self, tokens):
        """A token's times are whole seconds, so this waits for one that is dated after now."""
        await asyncio.sleep(1)
        return await self.grant(
            "refresh_token", client_id="app1", refresh_token=tokens["refresh_token"]
        )

    async def log_out(self, browser, tokens):
        url = f"{self.endpoints}/logout?id_token_hint={tokens['id_token']}"
        assert (await asyncio.to_thread(browser.open, url)).is_success

    @staticmethod
    def claims(token):
        return jwt.decode(token, options={"verify_signature": False})


@pytest.fixture
async def new_realm(keycloak_url):
    async with httpx2.AsyncClient(timeout=120, trust_env=False) as http:
        yield lambda: Realm(keycloak_url, http)


@pytest.fixture
def realm(new_realm):
    return new_realm()
