"""A history's `when`, as policies that the usual machinery can validate and evaluate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from relayauth.config.settings import Settings
from relayauth.core.policies import Policy
from relayauth.core.values import quote
from relayauth.errors import Finding
from relayauth.policy.cedar.files import parse_policies

_ONE_CONDITION = "write one Cedar condition, as it would stand inside when { ... }"


class Condition(NamedTuple):
    """A history's `when` as two permits: one applies where it holds, and one where it does not.

    A permit applies only if nothing unknown could change that. So if neither applies, the condition
    cannot be settled.
    """

    holds: Policy
    fails: Policy


def condition_of(settings: Settings, name: str, actions: Sequence[str] = ()) -> Condition | Finding:
    """Parse the `when` of the history `name`, or give a finding if it does not parse.

    `actions` become the scope of its policies, which matters only for validation.
    """
    place = settings.finding(("history", name, "when"), "")
    scope = f"action in [{', '.join(map(_action_uid, actions))}]" if actions else "action"
    policies = []
    for clause in ("when", "unless"):
        text = (
            f"permit (principal, {scope}, resource) {clause} {{ {settings.history[name].when}\n}};"
        )
        first, *more = parse_policies(text, place.file, name)
        if isinstance(first, Finding) and "result" in first.message:
            text = "it is judged before the call runs, so it cannot read the result"
            return replace(place, message=f"history.{name}.when: {text}")
        if isinstance(first, Finding):
            return replace(place, message=f"history.{name}.when: {first.message}; {_ONE_CONDITION}")
        if more or len(first.tree.clauses) > 1:
            return replace(place, message=f"history.{name}.when: {_ONE_CONDITION}")
        policies.append(replace(first, id=f"history.{name}.when", line=place.line))
    return Condition(*policies)


def _action_uid(name: str) -> str:
    return f"Action::{quote(name)}"
