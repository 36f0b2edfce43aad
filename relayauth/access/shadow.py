"""The shadow policies, asked beside the live ones. Nothing here can change an answer."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from relayauth.access import layers
from relayauth.access.decide import predict
from relayauth.access.decision import Decision
from relayauth.access.history.call_history import CallHistory
from relayauth.access.loader import Loader
from relayauth.access.offload import offload
from relayauth.access.principal import Principal
from relayauth.access.reading import CallArguments
from relayauth.access.rows import Filtered
from relayauth.policy.action import Action
from relayauth.policy.operation import Operation
from relayauth.policy.results.layout import Layout

logger = logging.getLogger("relayauth")


class Shadow:
    """Compares the shadow policies' answers to one request with those of the live policies.

    Where the two sides differ, `record` is called to write an audit event.
    """

    def __init__(self, live: Principal, other: Principal, record: Callable[..., None]) -> None:
        self._live = live
        self._other = other
        self._differs = partial(
            record, "shadow", outcome="differs", shadow_version=other.engine.version
        )

    def compare_list(self, operations: Sequence[Operation]) -> None:
        with _harmless():
            live, other = (
                {operation.action for operation in operations if layers.sees(side, operation)}
                for side in (self._live, self._other)
            )
            if live != other:
                self._differs(would_show=sorted(other - live), would_hide=sorted(live - other))

    def compare_hidden(self, operation: Operation) -> None:
        with _harmless():
            if layers.sees(self._other, operation):
                self._differs(tool=operation.action, live="hidden", shadow="visible")

    async def compare_call(
        self,
        operation: Operation,
        arguments: CallArguments,
        live: Decision,
        now: float,
        loader: Loader,
        history: CallHistory,
    ) -> None:
        with _harmless():
            action = self._other.action(operation)
            other = await layers.decide_call(
                self._other, action, arguments, now, loader, predict, history.for_the_shadow()
            )
            recalled = {**live.evidence.history, **other.evidence.history}
            outcome = _outcome(other) if layers.sees(self._other, operation) else "hidden"
            if outcome != _outcome(live) and (outcome, live.outcome) != ("hidden", "deny"):
                self._differs(
                    tool=operation.action,
                    live=_outcome(live),
                    shadow=outcome,
                    policies=[policy.id for policy in live.policies],
                    shadow_policies=[policy.id for policy in other.policies],
                    input={**live.evidence.inputs, **other.evidence.inputs},
                    **({"entities": other.evidence.entities} if other.evidence.entities else {}),
                    **({"history": recalled} if recalled else {}),
                )

    async def compare_result(
        self, action: Action, value: Any, layout: Layout, live: Filtered, now: float, loader: Loader
    ) -> None:
        with _harmless():
            other = await layers.result(self._other, action, value, layout, now, loader)
            if await offload(lambda: other.value != live.value):
                ours, theirs = (
                    {"rows_kept": side.counts.kept, "fields_removed": side.counts.fields_removed}
                    for side in (live, other)
                )
                self._differs(tool=action.name, live=ours, shadow=theirs)


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception:
        logger.exception("the shadow policies could not be evaluated")


def _outcome(decision: Decision) -> str:
    approvals = [str(decision.approvals)] if decision.approvals else []
    return " ".join((decision.outcome, *sorted(decision.scopes), *approvals))
