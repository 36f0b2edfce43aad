"""Starts an identity provider, a GraphQL API and `relayauth serve` on loopback, and calls them."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import Any

import httpx

from relayauth.testing import IdentityProvider

try:
    from graphql_api import Handler
except ModuleNotFoundError:
    sys.exit('This example needs the "graphql" extra: install relayauth as "relayauth[graphql]"')

PROTOCOL = "2026-07-28"


@contextmanager
def gateway(issuer: str) -> Iterator[str]:
    api = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=api.serve_forever, daemon=True).start()
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with tempfile.TemporaryDirectory() as data:
        variables = {
            "PORT": str(port),
            "DATA": data,
            "ISSUER": issuer,
            "PYTHON": sys.executable,
            "API_URL": f"http://127.0.0.1:{api.server_port}",
        }
        config = Path(__file__).with_name("relayauth.yaml")
        command = [sys.executable, "-m", "relayauth", "serve", str(config)]
        with subprocess.Popen(command, env=os.environ | variables) as server:
            try:
                while not is_ready(port):
                    if server.poll() is not None:
                        sys.exit("The gateway did not start")
                    time.sleep(0.1)
                yield f"http://127.0.0.1:{port}/mcp"
            finally:
                server.terminate()


def is_ready(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def ask(url: str, token: str, method: str, **params: Any) -> str:
    """One request by hand, so that a challenge shows as it is on the wire."""
    headers = {
        "Authorization": f"Bearer {token}",
        "Accept": "application/json, text/event-stream",
        "MCP-Protocol-Version": PROTOCOL,
        "Mcp-Method": method,
        **({"Mcp-Name": params["name"]} if params else {}),
    }
    params["_meta"] = {
        "io.modelcontextprotocol/protocolVersion": PROTOCOL,
        "io.modelcontextprotocol/clientCapabilities": {},
    }
    request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    response = httpx.post(url, json=request, headers=headers, timeout=60)
    reply = json.loads(response.text.rpartition("data: ")[2])
    if "error" in reply:
        return f"HTTP {response.status_code}: {reply['error']['message']}"
    if method == "tools/list":
        return ", ".join(sorted(tool["name"] for tool in reply["result"]["tools"]))
    return str(reply["result"]["content"][0]["text"])


def main() -> None:
    with IdentityProvider() as provider, gateway(provider.issuer) as url:

        def token(role: str, scopes: str = "read:employee graphql:execute") -> str:
            claims = {"roles": [role], "department": "network"}
            return provider.token(f"{role}-1", audience=url, scopes=scopes, **claims)

        def call(title: str, token: str, name: str, **arguments: Any) -> None:
            answer = ask(url, token, "tools/call", name=name, arguments=arguments)
            print(f"{title}\n  {name} {json.dumps(arguments)}\n  -> {answer}\n")

        staff = token("staff")
        for role in ("staff", "editor"):
            print(f"Tools for {role}: {ask(url, token(role), 'tools/list')}\n")
        call("Rows are filtered to the caller's department", staff, "notes_search")
        call("Arguments are judged", staff, "notes_search", limit=500)
        call("A hidden tool is answered as an absent one", staff, "notes_delete", id="n1")
        call("A GraphQL operation within the token's scopes", staff, "list_employees")
        call("A field that needs more gives a challenge", staff, "get_salaries")
        query = "{ employees { pay: salary } }"
        call("So does a query of the caller's own", staff, "execute_graphql", query=query)
        call("After stepping up", token("staff", "read:employee read:private"), "get_salaries")


if __name__ == "__main__":
    main()
