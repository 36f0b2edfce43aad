"""Waiting for a person's answer to a call that needs one."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

T = TypeVar("T")

_META_KEY = "relayauth/approval"
_LONGEST_PAUSE = 5.0


@dataclass(frozen=True, slots=True)
class Approval:
    """A request for approval. Its `status` is `pending` or `denied`."""

    id: str
    status: str
    url: str
    expires_at: datetime

    @staticmethod
    def of(result: object) -> "Approval | None":
        """The request that a tool's error result names, if any.

        The result may be JSON or an object.
        """
        is_error = any(_member(result, name) is True for name in ("is_error", "isError"))
        given = _member(_member(result, "meta") or _member(result, "_meta"), _META_KEY)
        try:
            expires_at = datetime.fromisoformat(given["expires_at"])
            return (
                Approval(given["id"], given["status"], given["url"], expires_at)
                if is_error
                else None
            )
        except (KeyError, TypeError, ValueError):
            return None


async def wait_for_approval(
    send: Callable[[], Awaitable[T]],
    *,
    on_pending: Callable[[Approval], object] | None = None,
    timeout: float | None = None,  # noqa: ASYNC109 - a cancelled wait could cut off the run itself
) -> T:
    """Send a tool call, and send it again for as long as its request for approval is pending.

    `send` must return an error result and not raise it. `on_pending` is called once, so that it can
    show the link. The last result is returned: the tool's own, a denial, or a request that is still
    pending when `timeout` seconds have passed or it is about to expire.
    """
    deadline = float("inf") if timeout is None else time.monotonic() + timeout
    result, pause = await send(), 0.25
    if (first := Approval.of(result)) is None or first.status != "pending":
        return result
    if on_pending and inspect.isawaitable(told := on_pending(first)):
        await told
    # A call that is sent after its request has ended would open another, and ask people again.
    while Approval.of(result) == first:
        left = min(deadline - time.monotonic(), first.expires_at.timestamp() - time.time() - 1)
        if left <= 0:
            break
        await asyncio.sleep(min(pause, left))
        result, pause = await send(), min(2 * pause, _LONGEST_PAUSE)
    return result


def _member(holder: object, name: str) -> Any:
    return holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)
