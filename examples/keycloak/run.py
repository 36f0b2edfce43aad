"""Starts Keycloak and `relayauth serve` on loopback, signs users in, and relays their tokens."""

import argparse
import asyncio
import json
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from keycloak import PASSWORD, Browser, free_port, keycloak, started

from relayauth.client import connect

CONFIG = Path(__file__).with_name("relayauth.yaml")


async def agent(url: str, token: str) -> None:
    """All that an agent runtime does: it passes the user's token on."""
    async with connect(url, token) as client:
        print("  tools:", ", ".join(sorted(tool.name for tool in await client.list_tools())))
        result = await client.call_tool("list_deployments")
        for row in (result.structured_content or {})["result"]:
            print("  row:  ", json.dumps(row))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path, help="a release of Keycloak 26, as .tar.gz")
    parser.add_argument("--keep", action="store_true", help="leave both running until Ctrl-C")
    options = parser.parse_args()
    if not options.archive.is_file():
        parser.error(f"there is no file {options.archive}; `make demo-keycloak` fetches one")
    if shutil.which("java") is None:
        parser.error("Keycloak needs Java 17 or later, and there is no java on the PATH")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that both are ended too
    origin = f"http://127.0.0.1:{free_port()}"
    url = f"{origin}/mcp"
    print("Starting Keycloak, which takes about a minute", flush=True)
    with keycloak(options.archive, url) as provider, tempfile.TemporaryDirectory() as data:
        variables = {"MCP_URL": url, "KEYCLOAK_URL": provider, "DATA": data}
        serve = [sys.executable, "-m", "relayauth", "serve", str(CONFIG)]
        with started(serve, f"{origin}/readyz", variables):
            for user in ("developer-1", "viewer-1"):
                tokens = Browser().sign_in(f"{provider}/realms/acme", user, "openid mcp:access")
                print(f"\n{user} signed in at Keycloak, and the agent relays the access token")
                asyncio.run(agent(url, tokens["access_token"]))
            if options.keep:
                print(f"\nMCP: {url}\nKeycloak: {provider} (admin, {PASSWORD})", flush=True)
                signal.pause()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
