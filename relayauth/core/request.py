"""All of the facts about one call. They are read and loaded before it is judged."""

from collections.abc import Mapping
from typing import NamedTuple

from relayauth.caller import Caller
from relayauth.config.tenant import Client
from relayauth.core.cedar import Stored
from relayauth.core.scopes import ScopeGroups
from relayauth.core.unknowns import OpenTests
from relayauth.core.user import User
from relayauth.core.values import Entity, Value


class Reading(NamedTuple):
    """A call in Cedar's terms, with each id and each text in one spelling.

    Most calls have one reading. One has two where a value may be meant in two ways, as the id `007`
    may. Then both must be allowed.
    """

    user: User
    resources: Mapping[Entity, OpenTests]
    """Each resource that the call names, with the tests that rest on something unknown."""
    context: dict[str, Value]
    """The parts of the context that the policies read, but for those in `Request.standing`."""
    entities: Mapping[Entity, Stored]
    """All that the user's policies can read of the loaded entities."""
    lacking: frozenset[Entity] = frozenset()
    """The entities that the arguments name, and that their source did not give for this tenant."""
    unreadable: str | None = None
    """Why the arguments have no form in Cedar. Then the other fields say nothing."""


class Request(NamedTuple):
    """One call, with all of the facts that its checks need."""

    caller: Caller
    client: Client | None
    """The config's entry for the caller's client."""
    readings: tuple[Reading, ...]
    scopes: frozenset[str]
    """The caller's scopes. Step-up tries others here, to find out what a call would take."""
    confirmed: bool
    derived_scopes: ScopeGroups
    """The scopes that these very arguments need, as the fields of a GraphQL query do."""
    arguments: Mapping[str, object]
    """The call's arguments as the tool gets them, in JSON. Only `bind` reads these."""
    real_paths: Mapping[str, str]
    """Where each path that `bind` compares leads, once symbolic links are followed."""
    approvals: int | None = None
    """How many other people have approved this very call. None if the config has no approvals."""
    requester: str | None = None
    """The subject whose call is to be approved, if this is an answer to a request for approval."""

    @property
    def standing(self) -> dict[str, Value]:
        """The part of the context that step-up, a confirmation or an approval can change."""
        context = {"scopes": self.scopes, "confirmed": self.confirmed}
        return context if self.approvals is None else context | {"approvals": self.approvals}
