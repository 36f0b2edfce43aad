"""Where an upstream's component comes from, and the way to send it a request."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcp import MCPError

from relayauth.components import inventory
from relayauth.config.settings import Kind
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import CallingClient, current_client
from relayauth.gateway.relay.contents import AllowedRead, without_forbidden_contents
from relayauth.gateway.relay.forwarding import Forwarder, Outgoing
from relayauth.gateway.relay.objects import as_a_question, as_object
from relayauth.gateway.relay.outcomes import Complete, Outcome
from relayauth.gateway.sessions.connections import Connections
from relayauth.gateway.sessions.entries import Entry
from relayauth.guard.arguments.authorized import authorized_call
from relayauth.guard.request import RelayedError, current_request
from relayauth.guard.runtime import Runtime


@dataclass(frozen=True, eq=False)
class Serving:
    """One upstream of a running server."""

    runtime: Runtime
    forwarder: Forwarder
    uri_sent_for: Callable[[inventory.Entry], str | None]
    may_be_listed: Callable[[str, str], bool]
    """This and `uri_sent_for` serve to judge the contents of a read: see `AllowedRead`."""


class Origin:
    """Ties a component to its entry in an upstream's list, and sends its requests there."""

    def __init__(self, serving: Serving | None, entry: Entry, kind: Kind, name: str) -> None:
        self._serving = serving
        self._kind: Kind = kind
        self._name = name
        address = getattr(entry, "uri", None) or getattr(entry, "uri_template", name)
        self._config_names = (name, str(address))
        self.entry = entry

    def __deepcopy__(self, memo: object) -> "Origin":
        return self  # FastMCP copies components, and a connection cannot be copied

    @property
    def connections(self) -> Connections:
        return self._require_serving().forwarder.connections

    def is_of(self, serving: Serving | None) -> bool:
        return self._serving is serving

    @property
    def is_filtered(self) -> bool:
        """Whether the result has rows, under its own name or under that of a tool around it."""
        if (authorized := authorized_call.get()) and authorized.is_filtered:
            return True
        settings = current_request().version.settings
        keys = (*self._config_names, *settings.patterns_for(self._kind, *self._config_names))
        return any(settings.component(self._kind, key).rows for key in keys)

    async def send(self, outgoing: Outgoing, client: CallingClient) -> Outcome:
        serving = self._require_serving()
        outcome = await serving.forwarder.forward(outgoing, client)
        if self._kind != "resource" or not isinstance(outcome, Complete):
            return outcome
        read = AllowedRead(outgoing.params["uri"], serving.uri_sent_for, serving.may_be_listed)
        result = await without_forbidden_contents(serving.runtime, outcome.result, read)
        return outcome._replace(result=result)

    async def run(self, outgoing: Outgoing) -> Any:
        """Send a request for FastMCP's own dispatch, and return the result as one of its objects.

        No task is asked for.
        """
        self._require_serving()
        try:
            outcome = await self.send(outgoing, current_client.get())
        except MCPError as error:
            raise RelayedError(self._name, error) from None
        convert = as_object if isinstance(outcome, Complete) else as_a_question
        return convert(self._kind, outcome.result)

    def _require_serving(self) -> Serving:
        if self._serving is None:
            raise UpstreamError(f"{self._name} is only described here, and cannot be used")
        return self._serving
