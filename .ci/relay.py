"""For wheel-check: python relay.py MODULE LIBRARY URL TOKEN sends that token, then a bad one."""

import asyncio
import sys
from importlib import import_module

helper, library = map(import_module, sys.argv[1:3])
HELLO = {
    "protocolVersion": "2025-11-25",
    "capabilities": {},
    "clientInfo": {"name": "wheel-check", "version": "1"},
}


async def greet(token: str) -> str:
    message = {"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": HELLO}
    async with library.AsyncClient(auth=helper.RelayedToken(token), trust_env=False) as http:
        accept = {"Accept": "application/json, text/event-stream"}
        try:
            (await http.post(sys.argv[3], json=message, headers=accept)).raise_for_status()
        except library.HTTPStatusError as error:
            return str(helper.refusal(error))
    return "accepted"


print(f"{asyncio.run(greet(sys.argv[4]))}, then: {asyncio.run(greet('bad'))}")
