"""One Keycloak for this folder. Each test imports realms of its own, made from the example's."""

import asyncio
import json
import secrets

import httpx2
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from examples.keycloak.keycloak import PASSWORD, REALM, Browser, keycloak
from tests.harness import PERMIT_ALL, RESOURCE, need_program
from tests.identity.clients import pem_of
from tests.providers.programs import fetched, telling_server
from tests.servers import MODEL

KEYS = "org.keycloak.keys.KeyProvider"
SECRET = "s3cret +:%/"


@pytest.fixture(scope="package")
def administered():
    """Keycloak's URL, and an administrator's token that outlasts the tests."""
    need_program("java")
    transmitter = "--spi-ssf-transmitter--default"
    events = ["--features=ssf", f"{transmitter}--outbox-drainer-interval=1s"]
    events.append(f"{transmitter}--allow-insecure-push-targets=true")  # plain http on loopback
    with (
        keycloak(fetched("KEYCLOAK"), RESOURCE, *events) as url,
        httpx2.Client(timeout=120, trust_env=False) as http,
    ):

        def sign_in():
            form = {"grant_type": "password", "client_id": "admin-cli"}
            form |= {"username": "admin", "password": PASSWORD}
            reply = http.post(f"{url}/realms/master/protocol/openid-connect/token", data=form)
            return {"Authorization": f"Bearer {reply.json()['access_token']}"}

        hours = {"accessTokenLifespan": 7200, "ssoSessionIdleTimeout": 7200}
        http.put(f"{url}/admin/realms/master", json=hours, headers=sign_in()).raise_for_status()
        yield url, sign_in()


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


def key_providers():
    """The realm's own key is made here. Keycloak would make two, and take seconds over it."""
    pem = pem_of(rsa.generate_private_key(65537, 2048)).decode()
    return [
        {
            "name": "first",
            "providerId": "rsa",
            "config": {"privateKey": [pem], "priority": ["100"]},
        },
        {"name": "hmac", "providerId": "hmac-generated", "config": {"algorithm": ["HS512"]}},
        {"name": "aes", "providerId": "aes-generated", "config": {}},
    ]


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
    return realm | {"realm": name, "passwordPolicy": cheap, "components": {KEYS: key_providers()}}


class Realm:
    """Keycloak calls the server under test on this event loop, so nothing here may block it."""

    def __init__(self, url, administrator, http):
        self._administrator = administrator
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
        url = f"{self._url}/admin/realms{path}"
        reply = await self._http.request(method, url, json=body, headers=self._administrator)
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
async def new_realm(administered):
    async with httpx2.AsyncClient(timeout=120, trust_env=False) as http:
        yield lambda: Realm(*administered, http)


@pytest.fixture
def realm(new_realm):
    return new_realm()
