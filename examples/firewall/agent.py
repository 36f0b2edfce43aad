"""A stand-in agent with one page, for `relayauth demo --keep`.

It asks the consent server for a token, then shows what that token can do. It serves one person.
"""

import secrets
from html import escape
from urllib.parse import urlencode

import httpx2
from mcp.client.auth import PKCEParameters
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

CLIENT = "demo-agent"
SCOPES = "mcp:access firewall:read firewall:write firewall:production"
RULE = {"app_name": "app-alpha", "port": 8080, "source": "10.0.0.0/8"}
CALLS = {
    "List the rules": ("list_firewall_rules", {}),
    "Add a rule in staging": ("add_firewall_rule", RULE),
    "Add a rule in production": ("add_firewall_rule", {**RULE, "environment": "production"}),
}
PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Demo agent</title>
<style>body {{ font: 1rem/1.5 system-ui; max-width: 36rem; margin: 2rem auto; padding: 0 1rem }}
button {{ margin: .2rem .4rem .2rem 0; padding: .6rem; font: inherit }}
output {{ display: block; margin: 1rem 0; overflow-wrap: anywhere }}</style>
<h1>Demo agent</h1>
<form method="post" action="/agent">{buttons}</form>
<output>{outcome}</output>
<p><a href="/agent/ask">Ask for access</a> &middot;
<a href="/oauth/sessions?tenant=acme" target="_blank">Your agent sessions</a>
(revoke there, then call again here)</p>
"""


class Agent:
    def __init__(self, server_url: str) -> None:
        self.server_url = server_url
        self.origin = server_url.removesuffix("/mcp")
        self.client = {"client_id": CLIENT, "redirect_uri": f"{self.origin}/agent/callback"}
        self.state = secrets.token_urlsafe()
        self.pkce = PKCEParameters.generate()
        self.token: str | None = None

    async def home(self, request: Request) -> Response:
        if self.token is None:
            return await self.ask(request)
        call = CALLS.get(str((await request.form()).get("call")))
        return self.page(await self.call(*call) if call else "")

    async def ask(self, _request: Request) -> Response:
        self.state, self.pkce = secrets.token_urlsafe(), PKCEParameters.generate()
        query = self.client | {
            "response_type": "code",
            "scope": SCOPES,
            "resource": self.server_url,
            "state": self.state,
            "code_challenge": self.pkce.code_challenge,
            "code_challenge_method": "S256",
        }
        return RedirectResponse(f"/oauth/authorize?{urlencode(query)}", 303)

    async def callback(self, request: Request) -> Response:
        answer = dict(request.query_params)
        if (answer.get("state"), answer.get("iss")) != (self.state, self.origin):
            return self.page("That answer is not to this agent's latest request.")
        if "code" in answer:
            self.state = secrets.token_urlsafe()
            form = self.client | {
                "grant_type": "authorization_code",
                "code": answer["code"],
                "code_verifier": self.pkce.code_verifier,
            }
            async with httpx2.AsyncClient(trust_env=False) as http:
                answer = (await http.post(f"{self.origin}/oauth/token", data=form)).json()
        if "access_token" not in answer:
            return self.page(f"No access: {answer.get('error_description')}")
        self.token = answer["access_token"]
        return self.page(f"Granted: {answer['scope']}")

    async def call(self, tool: str, arguments: dict[str, object]) -> str:
        """A bare request, so that the page can show the HTTP status."""
        version = "2026-07-28"
        meta = {
            "io.modelcontextprotocol/protocolVersion": version,
            "io.modelcontextprotocol/clientCapabilities": {},
        }
        params = {"name": tool, "arguments": arguments, "_meta": meta}
        headers = {
            "Authorization": f"Bearer {self.token}",
            "Accept": "application/json, text/event-stream",
            "MCP-Protocol-Version": version,
            "Mcp-Method": "tools/call",
            "Mcp-Name": tool,
        }
        body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        async with httpx2.AsyncClient(trust_env=False) as http:
            response = await http.post(self.server_url, json=body, headers=headers)
        message = response.json()
        if "error" in message:
            return f"HTTP {response.status_code}: {message['error']['message']}"
        return " ".join(block["text"] for block in message["result"]["content"])

    def page(self, outcome: str) -> Response:
        names = CALLS if self.token else ()
        buttons = "".join(f'<button name="call" value="{name}">{name}</button>' for name in names)
        return HTMLResponse(PAGE.format(buttons=buttons, outcome=escape(outcome)))


def routes(server_url: str) -> list[Route]:
    agent = Agent(server_url)
    return [
        Route("/agent", agent.home, methods=["GET", "POST"]),
        Route("/agent/ask", agent.ask),
        Route("/agent/callback", agent.callback),
    ]
