"""Judges what the server's own code passes on to the tool inside a wrapper."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from relayauth.access import layers
from relayauth.access.decide import decide
from relayauth.access.reading import JsonArguments, arguments_read
from relayauth.access.refusals import denial_text
from relayauth.guard.messages.judging import Call, Judged, record
from relayauth.guard.request import RefusedToolError


@dataclass(frozen=True, slots=True)
class ForwardedCall:
    """The ForwardingJudge of an admitted call: it judges the values that an inner tool gets."""

    call: Call
    judged: Judged
    is_counted: bool = True
    """Whether history has this run already, as the call that the caller made."""

    def for_another_run(self) -> Self:
        """Return the judge of a further run.

        A wrapper that forwards twice spends a budget twice.
        """
        if not self.call.request.principal.action(self.judged.operation).effects.counts_towards:
            return self
        judged = self.judged._replace(history=self.judged.history.for_another_run())
        return replace(self, judged=judged, is_counted=False)

    async def check(self, forwarded: Mapping[str, Any]) -> None:
        """Raise RefusedToolError unless the values that an inner tool is to get are allowed too."""
        request, judged = self.call.request, self.judged
        action, arguments = request.principal.action(judged.operation), judged.arguments
        values = arguments.values(arguments_read(request.principal, action))
        is_the_same = all(repr(values.get(name)) == repr(new) for name, new in forwarded.items())
        if is_the_same and self.is_counted:
            return
        changed = JsonArguments(
            {**values, **forwarded}, (), arguments.confirmed, arguments.approvals
        )
        now, loader = self.call.runtime.clock(), request.loader()
        # A transform_fn may add a folder or a prefix to what a permit has let the caller send.
        judging = action.with_forbids_only if arguments.path.behind else action
        decision = await layers.decide_call(
            request.principal, judging, changed, now, loader, decide, judged.history
        )
        record(request, judged._replace(decision=decision))
        if decision.permit is None:
            what = "the call a second time" if is_the_same else "other arguments than were sent"
            why = decision.message or denial_text(action)
            raise RefusedToolError(f"the server passed on {what}. {why}")
