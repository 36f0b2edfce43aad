"""Streams that stay open: they end when their token does."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import anyio

from relayauth.guard.admission import Admission
from relayauth.guard.refusal import RefusedError
from relayauth.guard.runtime import Runtime

T = TypeVar("T")

RECHECK_SECONDS = 1.0


async def while_admitted(
    runtime: Runtime,
    admission: Admission,
    stream: Callable[[], Awaitable[T]],
    still_allowed: Callable[[Admission], Awaitable[bool]] | None = None,
) -> T | None:
    """The stream's own result; None if it was ended. It ends too if we can no longer tell."""
    outcome: list[T] = []
    failure: Exception | None = None

    async def watch() -> None:
        seat = admission.seat
        with suppress(RefusedError):
            while True:
                left = (admission.verified.good_until or float("inf")) - runtime.clock()
                await anyio.sleep(min(RECHECK_SECONDS, max(left, 0.01)))
                again = await runtime.admit(admission.token, admission.tenant_hint)
                if still_allowed and again.seat is not seat and not await still_allowed(again):
                    break
                seat = again.seat
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(watch)
        try:
            outcome.append(await stream())
        except Exception as error:  # raised below, so that it is not wrapped in a group
            failure = error
        group.cancel_scope.cancel()
    if failure:
        raise failure
    return outcome[0] if outcome else None
