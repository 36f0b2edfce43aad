"""Relays `completion/complete` for an upstream's prompt or template.

The guard filters the values.
"""

import mcp_types as types

from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import CallingClient, abilities_of, requester_for
from relayauth.gateway.relay.eras import without_reserved_meta
from relayauth.gateway.sessions.connections import Connections
from relayauth.gateway.sessions.entries import Entry
from relayauth.gateway.sessions.messages import Members
from relayauth.guard.request import current_request


async def complete(connections: Connections, entry: Entry, client: CallingClient) -> Members:
    """Ask an upstream to complete an argument, naming its entry as the upstream knows it.

    Raises MCPError or UpstreamError.
    """
    reference, argument = client.params["ref"], client.params["argument"]
    named = (
        {"uri": entry.uri_template}
        if isinstance(entry, types.ResourceTemplate)
        else {"name": entry.name}
    )
    params: Members = {
        "ref": {"type": reference["type"], **named},
        "argument": {"name": argument["name"], "value": argument["value"]},
    }
    if given := (client.params.get("context") or {}).get("arguments"):
        params["context"] = {"arguments": given}
    requester = requester_for(current_request(), abilities_of(client.session))
    with await connections.lease(requester) as lease:
        if "completions" not in lease.link.capabilities:
            return {"completion": {"values": []}}
        result = await lease.link.request("completion/complete", params, lease.deadline)
    try:
        types.Completion.model_validate(result.get("completion"), strict=True)
    except ValueError:
        raise UpstreamError(f"{connections.label} sent a malformed reply") from None
    return without_reserved_meta(result)
