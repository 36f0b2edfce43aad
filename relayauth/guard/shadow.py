"""The shadow policies, tried beside the live ones. Nothing here can change an answer."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from relayauth.guard.admission import Admission
from relayauth.guard.arguments import Arguments
from relayauth.policy.action import Action
from relayauth.policy.decision import OUTCOMES, Decision, NeedsScopes
from relayauth.policy.judge import decide, judged_arguments
from relayauth.policy.layout import Layout
from relayauth.policy.operation import Operation, ScopeGroups
from relayauth.policy.rows import RowFilter, Tally, WithheldError
from relayauth.policy.standing import Standing

logger = logging.getLogger("relayauth")


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception:
        logger.exception("the shadow policies could not be evaluated")


def _disagree(admission: Admission, shadow: Standing, /, **fields: object) -> None:
    admission.record("shadow", outcome="differs", shadow_version=shadow.engine.version, **fields)


def compare_list(admission: Admission, operations: Sequence[Operation]) -> None:
    if (shadow := admission.seat.shadow) is None:
        return
    with _harmless():
        live, other = (
            {one.action for one in operations if side.sees(side.engine.action(one))}
            for side in (admission.seat.standing, shadow)
        )
        if live != other:
            _disagree(
                admission, shadow, would_show=sorted(other - live), would_hide=sorted(live - other)
            )


def compare_hidden(admission: Admission, operation: Operation) -> None:
    if shadow := admission.seat.shadow:
        with _harmless():
            if shadow.sees(shadow.engine.action(operation)):
                _disagree(admission, shadow, tool=operation.action, live="hidden", shadow="visible")


def compare_call(
    admission: Admission,
    operation: Operation,
    arguments: Arguments,
    live: Decision,
    *,
    confirmed: bool,
    now: float,
    more_scopes: ScopeGroups,
) -> None:
    if (shadow := admission.seat.shadow) is None:
        return
    with _harmless():
        action = shadow.engine.action(operation)
        values = arguments.values(judged_arguments(shadow, action))
        other = decide(
            shadow, action, values, confirmed=confirmed, now=now, more_scopes=more_scopes
        )
        outcome = _outcome(other) if shadow.sees(action) else "hidden"
        if outcome != _outcome(live) and (outcome, _outcome(live)) != ("hidden", "deny"):
            _disagree(
                admission,
                shadow,
                tool=operation.action,
                live=_outcome(live),
                shadow=outcome,
                policies=[policy.id for policy in live.policies],
                shadow_policies=[policy.id for policy in other.policies],
                input={**live.inputs, **other.inputs},
            )


def _outcome(decision: Decision) -> str:
    scopes = decision.scopes if isinstance(decision, NeedsScopes) else ()
    return " ".join((OUTCOMES[type(decision)], *sorted(scopes)))


def filter_of(admission: Admission, action: Action, now: float, layout: Layout) -> RowFilter | None:
    if shadow := admission.seat.shadow:
        with _harmless():
            return RowFilter(shadow, action.declared.rows, now, layout)
    return None


def differs(other: RowFilter, whole: Any, kept: Any) -> bool:
    """Whether the shadow would keep something else. `kept` is None for a withheld result."""
    with _harmless():
        try:
            return bool(other.apply(whole) != kept)
        except WithheldError:
            return kept is not None
    return False


def report_rows(admission: Admission, action: Action, live: Tally, other: Tally) -> None:
    if shadow := admission.seat.shadow:
        with _harmless():
            counts = [
                {"rows_kept": tally.kept, "fields_removed": tally.fields_removed}
                for tally in (live, other)
            ]
            _disagree(admission, shadow, tool=action.name, live=counts[0], shadow=counts[1])
