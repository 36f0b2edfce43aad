"""Where `make test-providers` put each provider, and a server that says who its caller is."""

import os
from pathlib import Path

from fastmcp import FastMCP

from relayauth import current_caller
from tests.harness import missing


def fetched(variable):
    path = Path(os.environ.get(variable, ""))
    if not path.is_file():
        missing(f"{variable} names no file; `make test-providers` fetches it, or says why not")
    return path.absolute()


def telling_server():
    server = FastMCP("test")

    @server.tool
    def me() -> dict:
        caller = current_caller()
        return {
            "tenant": caller.tenant,
            "subject": caller.subject,
            "client": caller.client,
            "scopes": sorted(caller.scopes),
            "roles": sorted(caller.roles),
            "groups": sorted(caller.groups),
            "unknown": sorted(caller.incomplete),
            **{
                name: {id_: sorted(permissions) for id_, permissions in held.items()}
                for name, held in caller.entitlements.items()
            },
        }

    @server.tool
    def write() -> str:
        return "written"

    return server


async def caller_of(site, token, **options):
    return (await site.wire(token, **options).call("me")).data


async def outcome(site, token):
    """`accepted`, or the reason of the 401, or any other status."""
    reply = await site.wire(token).call("me")
    if reply.status == 401:
        return reply.message["error"]["data"]["reason"]
    return "accepted" if reply.ok else reply.status
