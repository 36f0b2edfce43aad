"""What a server would answer, in the order in which it asks its questions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from relayauth.policy.decision import Allow, Deny, NeedsConfirmation, NeedsScopes
from relayauth.policy.judge import decide
from relayauth.policy.rows import ask_cedar
from relayauth.policy.sources import Policy
from relayauth.policy.standing import Standing
from relayauth.policy.unknowns import unknowns_of
from relayauth.review.served import InvalidArgumentsError, Prepared, Served

Outcome = Literal["allow", "deny", "challenge", "confirm", "hidden", "invalid", "rejected"]


@dataclass(frozen=True, slots=True)
class Answer:
    outcome: Outcome
    policies: tuple[Policy, ...] = ()
    """Those that decided."""
    scopes: tuple[str, ...] = ()
    """Those that a challenge names."""
    message: str = ""

    def __str__(self) -> str:
        text = f"challenge for {' '.join(self.scopes)}" if self.scopes else self.outcome
        return f"{text}: {self.message}" if self.message else text

    def as_json(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "scopes": list(self.scopes),
            "message": self.message,
            "policies": [policy_as_json(policy) for policy in self.policies],
        }


NOT_LET_IN = Answer("rejected", message="the tenant or the client is not let in")


def policy_as_json(policy: Policy) -> dict[str, Any]:
    return {"id": policy.id, "effect": policy.tree.effect, "file": policy.file, "line": policy.line}


def cited(policy: Policy) -> str:
    return f"{policy.tree.effect} {policy.id} ({policy.file}:{policy.line})"


def what_is_unknown(standing: Standing) -> list[str]:
    """A line for a report, if the engine assumes the worst of something about this caller."""
    names = ", ".join(sorted(unknowns_of(standing.engine.settings, standing.caller)))
    effect = "each test of what could not be read goes against the caller"
    return [f"unknown: {names}; {effect}"] if names else []


def answer_connect(standing: Standing) -> Answer:
    return _gate(standing, standing.engine.settings.scopes.connect)


def answer_list(standing: Standing) -> Answer:
    connect = answer_connect(standing)
    listing = standing.engine.settings.scopes.list
    return _gate(standing, listing) if connect.outcome == "allow" else connect


def _gate(standing: Standing, scopes: tuple[str, ...]) -> Answer:
    held = standing.caller.scopes.issuperset(scopes)
    return Answer("allow") if held else Answer("challenge", scopes=scopes)


def listed_tools(standing: Standing) -> list[str]:
    engine = standing.engine
    tools = (one for one in engine.operations if one.kind == "tool")
    return sorted({one.name for one in tools if standing.sees(engine.action(one))})


def answer_call(
    served: Served,
    standing: Standing,
    name: str,
    arguments: Mapping[str, Any] | Prepared,
    *,
    confirmed: bool = False,
    now: float | None = None,
) -> Answer:
    if (connect := answer_connect(standing)).outcome != "allow":
        return connect
    action = served.actions.get(name)
    if action is None or not standing.sees(action):
        return Answer("hidden")
    try:
        call = arguments if isinstance(arguments, Prepared) else served.prepare(name, arguments)
    except InvalidArgumentsError as error:
        return Answer("invalid", message=str(error))
    decision = decide(
        standing, action, call.values, confirmed=confirmed, now=now, more_scopes=call.more_scopes
    )
    match decision:
        case Allow():
            return Answer("allow", decision.policies)
        case NeedsScopes():
            return Answer("challenge", decision.policies, decision.scopes)
        case NeedsConfirmation():
            return Answer("confirm", decision.policies)
        case Deny(message=message, detail=detail):
            told = f"{message} ({detail})" if detail else message
            return Answer("deny", decision.policies, message=told)


def answer_row(
    standing: Standing, entity: str, row: dict[str, Any], field: str | None, now: float
) -> Answer:
    """For a row that fits its declaration, or for one of its fields."""
    if field is not None and field not in standing.engine.settings.entities[entity].guarded:
        return Answer("allow", message="the field is not guarded")
    verdict = ask_cedar(standing, entity, row, field, now)
    outcome: Outcome = "allow" if verdict.allowed else "deny"
    return Answer(outcome, verdict.policies, message=verdict.error or "")


def rows_at(value: Any, path: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from rows_at(item, path)
    elif isinstance(value, dict):
        yield from rows_at(value.get(path[0]), path[1:]) if path else [value]
