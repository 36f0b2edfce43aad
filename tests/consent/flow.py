"""A protected server with consent on, and a person and a client that walk its flows over HTTP."""

import base64
import hashlib
import re
import secrets
from dataclasses import dataclass
from html import unescape
from urllib.parse import parse_qsl, urlsplit

import httpx2
import jwt
from fastmcp import FastMCP

from relayauth import current_caller

REDIRECT = "http://127.0.0.1:7777/callback"
SECRET = "the-runtime-secret"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
SCOPES = {
    "connect": ["mcp:access"],
    "catalog": {
        "mcp:access": {"description": "Connect"},
        "files:read": {"description": "Read files"},
        "files:write": {"description": "Change files", "implies": "files:read", "high_risk": True},
        "files:admin": {"description": "Manage files", "implies": "files:write"},
        "shell": {"description": "Run commands", "resource_required": True, "session_limit": 2},
    },
}
TOOLS = {
    "read": {"scopes": ["files:read"], "bind": {"argument": "path"}},
    "write": {"scopes": ["files:write"]},
    "run": {"scopes": ["shell"]},
}
CLIENTS = {
    "app1": {},
    "agent": {"redirect_uris": [REDIRECT, "https://agent.example/cb?app=1"]},
    "reader": {"redirect_uris": [REDIRECT], "max_scopes": ["mcp:access", "files:read"]},
    "runtime": {
        "secret": SECRET,
        "redirect_uris": [REDIRECT],
        "max_scopes": ["mcp:access", "files:write", "shell"],
    },
}
PRINCIPAL = {
    "roles": {"developer": ["viewer"], "viewer": []},
    "entitlements": {"applications": {"entity": "Application", "permissions": ["read"]}},
}
REGISTRATION = {"registration": {"max_scopes": ["mcp:access", "files:read"]}}


def files_server():
    server = FastMCP("files")

    @server.tool
    def whoami() -> dict:
        caller = current_caller()
        return {
            "principal": f"{caller.tenant}/{caller.subject}",
            "client": caller.client,
            "scopes": sorted(caller.scopes),
            "roles": sorted(caller.roles),
            "applications": sorted(caller.entitlements["applications"]),
            "resources": caller.resources,
        }

    @server.tool
    def read(path: str) -> str:
        return path

    @server.tool
    def write() -> str:
        return "written"

    @server.tool
    def run() -> str:
        return "ran"

    return server


def query_of(response):
    assert response.status_code == 303, response.text
    return dict(parse_qsl(urlsplit(response.headers["location"]).query))


def error_of(response):
    return response.status_code, response.json()["error"]


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def values(page, name):
    """Of the page's inputs and buttons of that name."""
    return [unescape(one) for one in re.findall(rf'name="{name}" value="([^"]*)"', page.text)]


def words(page):
    """What a person reads on the page, on one line."""
    main = page.text.partition("<main>")[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", "", main)).split())


def given(fields):
    return {key: value for key, value in fields.items() if value is not None}


@dataclass
class Flow:
    site: object
    browser: httpx2.AsyncClient
    verifier: str = secrets.token_urlsafe(40)

    async def start(self, consent=None, tenant=None, **config):
        held = {"app-alpha": ["read"]}
        self.site.provider.set_claims("developer-1", roles=["developer"], applications=held)
        self.site.provider.set_claims("viewer-1", roles=["viewer"])
        acme = {
            "client_id": "relayauth",
            "clients": CLIENTS,
            "claims": {"entitlements": {"applications": "applications"}},
        }
        usual = {"scopes": SCOPES, "tools": TOOLS, "principal": PRINCIPAL}
        await self.site.start(
            files_server(),
            tenant=given(acme | (tenant or {})),
            consent=consent or {},
            entities={"Application": {}},
            **usual | config,
        )
        self.origin = self.site.origin
        return self

    async def authorize(self, **changes):
        hashed = hashlib.sha256(self.verifier.encode()).digest()
        query = {
            "response_type": "code",
            "client_id": "agent",
            "redirect_uri": REDIRECT,
            "scope": "mcp:access files:read",
            "state": "the state",
            "code_challenge": base64.urlsafe_b64encode(hashed).decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        url = f"{self.origin}/oauth/authorize"
        return await self.browser.get(url, params=given(query | changes))

    async def go_on(self, page, headers=None, **changes):
        """From the page that comes first for a client that no tenant lists."""
        form = {name: values(page, name) for name in ("flow", "csrf")} | {"decision": "continue"}
        url = f"{self.origin}/oauth/authorize"
        return await self.browser.post(url, data=given(form | changes), headers=headers)

    async def at_provider(self, departure, user="developer-1"):
        """The URL that the provider sends the browser back to."""
        if "continue" in values(departure, "decision"):
            departure = await self.go_on(departure)
        assert departure.status_code == 303, departure.text
        answer = await self.browser.post(departure.headers["location"], data={"user": user})
        return answer.headers["location"]

    async def sign_in(self, departure, user="developer-1"):
        """The page of ours that follows, or our redirect to the client."""
        back = await self.browser.get(await self.at_provider(departure, user))
        if back.headers.get("location", "").startswith(self.origin):
            return await self.browser.get(back.headers["location"])
        return back

    async def consent_page(self, user="developer-1", **changes):
        return await self.sign_in(await self.authorize(**changes), user)

    async def answer(self, page, headers=None, **changes):
        form = {name: values(page, name) for name in ("flow", "csrf", "grant")}
        form = given(form | {"decision": "allow"} | changes)
        return await self.browser.post(f"{self.origin}/oauth/consent", data=form, headers=headers)

    async def code(self, **changes):
        return query_of(await self.answer(await self.consent_page(**changes)))["code"]

    async def post(self, path, auth=None, headers=None, **form):
        url = f"{self.origin}/oauth/{path}"
        return await self.site.http.post(url, data=given(form), auth=auth, headers=headers)

    async def redeem(self, code, **changes):
        form = {"client_id": "agent", "redirect_uri": REDIRECT, "code_verifier": self.verifier}
        return await self.post(
            "token", grant_type="authorization_code", code=code, **form | changes
        )

    async def tokens(self, **changes):
        client = changes.get("client_id", "agent")
        secret = SECRET if client == "runtime" else None
        reply = await self.redeem(
            await self.code(**changes), client_id=client, client_secret=secret
        )
        assert reply.status_code == 200, reply.text
        return reply.json()

    async def refresh(self, tokens, **changes):
        form = {"client_id": "agent", "refresh_token": tokens["refresh_token"]}
        return await self.post("token", grant_type="refresh_token", **form | changes)

    def app_token(self, **claims):
        usual = {"scopes": "mcp:access files:admin", "roles": ["developer"]}
        return self.site.token("developer-1", **usual | claims)

    async def exchange(self, token, **changes):
        form = {"auth": ("runtime", SECRET), "subject_token_type": ACCESS_TOKEN}
        return await self.post("token", grant_type=EXCHANGE, subject_token=token, **form | changes)

    async def register(self, **changes):
        body = {"client_name": "Desktop agent", "redirect_uris": [REDIRECT], **changes}
        return await self.site.http.post(f"{self.origin}/oauth/register", json=body)

    async def sessions_page(self, user="developer-1"):
        page = await self.browser.get(f"{self.origin}/oauth/sessions")
        return page if page.status_code == 200 else await self.sign_in(page, user)

    async def press(self, page, headers=None, **button):
        form = given({"csrf": values(page, "csrf")[:1]} | button)
        return await self.browser.post(f"{self.origin}/oauth/sessions", data=form, headers=headers)

    async def follow(self, redirect):
        assert redirect.status_code == 303, redirect.text
        return await self.browser.get(redirect.headers["location"])

    async def click(self, page, text):
        """Follow the page's link with that text."""
        (path,) = re.findall(rf'<a href="([^"]*)">{re.escape(text)}</a>', page.text)
        return await self.browser.get(self.origin + unescape(path))

    async def call(self, tokens, tool="whoami", **arguments):
        return await self.site.wire(tokens["access_token"]).call(tool, arguments)

    async def status(self, tokens):
        return (await self.call(tokens)).status

    @property
    def revocations(self):
        return self.site.installed.runtime.resolver.revocations
