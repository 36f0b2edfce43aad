"""One request that two configurations answer differently."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relayauth.review.answers import Answer
from relayauth.review.claimant import Claimant

CONNECT, LIST = "connect", "tools/list"

_RANKS = {"allow": 3, "confirm": 2, "challenge": 1}


def rank(answer: Answer) -> int:
    """How near it comes to access."""
    return _RANKS.get(answer.outcome, 0)


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    action: str
    caller: Claimant
    arguments: Mapping[str, Any] | None = None
    confirmed: bool = False
    time: str | None = None
    """Only where a policy reads it."""
    entity: str | None = None
    row: Mapping[str, Any] | None = None
    field: str | None = None


@dataclass(frozen=True, slots=True)
class Change:
    request: Request
    before: Answer
    after: Answer
    note: str = ""
    calls: int | None = None
    """How many recorded calls it stands for; None for a request that a search made up."""

    @property
    def widens(self) -> bool:
        return rank(self.after) > rank(self.before) or self.before.outcome == "hidden"

    @property
    def key(self) -> str:
        return json.dumps(self.as_json(), sort_keys=True, default=str)

    def as_json(self) -> dict[str, Any]:
        request = self.request
        return {
            "action": request.action,
            "caller": request.caller.as_json(),
            "arguments": request.arguments,
            "confirmed": request.confirmed,
            "time": request.time,
            "entity": request.entity,
            "row": request.row,
            "field": request.field,
            "before": self.before.as_json(),
            "after": self.after.as_json(),
            "note": self.note,
            "calls": self.calls,
        }


@dataclass
class Difference:
    changes: list[Change] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)
    """Changed keys that bear on access, and that no search can judge."""
    unfinished: list[str] = field(default_factory=list)
    """Searches that ended at their limit."""
    actions: int = 0
    searches: int = 0

    def __bool__(self) -> bool:
        return bool(self.changes or self.settings or self.unfinished)
