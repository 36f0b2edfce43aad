"""Bounds on the calls that tokens can cause at one provider."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from relayauth.errors import RelayAuthError
from relayauth.identity.provider.client import Provider
from relayauth.pauses import PausedError

AT_ONCE = 8
FAILURES_AT_FIRST = 30
FAILURES_A_SECOND = 2
_MOST_WAITING = 2000


class Budget:
    """Limits the calls that the checking of tokens makes to one provider.

    Tokens that are known to be genuine have a lane of their own, so junk cannot delay them.

    In the other lane only failures are charged: any number of good tokens get through, while a
    flood of junk soon gets 503 without the provider being asked.
    """

    def __init__(self, provider: Provider, clock: Callable[[], float]) -> None:
        self._provider = provider
        self._clock = clock
        self._lanes = {True: asyncio.Semaphore(AT_ONCE), False: asyncio.Semaphore(AT_ONCE)}
        self._waiting = {True: 0, False: 0}
        self._left: float = FAILURES_AT_FIRST
        self._counted_at = clock()

    @asynccontextmanager
    async def turn(self, *, genuine: bool) -> AsyncIterator[None]:
        await self._enter(genuine)
        try:
            if not genuine and self._refill() < 1:
                wait = (1 - self._left) / FAILURES_A_SECOND
                raise self._provider.unavailable("too many unknown tokens have failed there", wait)
            try:
                yield
            except PausedError:
                raise  # the provider was not asked
            except RelayAuthError:
                self._left -= 0 if genuine else 1
                raise
        finally:
            self._lanes[genuine].release()

    async def _enter(self, genuine: bool) -> None:
        self._waiting[genuine] += 1
        try:
            if self._waiting[genuine] > _MOST_WAITING:
                raise TimeoutError
            async with asyncio.timeout(self._provider.tenant.timeout):
                await self._lanes[genuine].acquire()
        except TimeoutError:
            raise self._provider.unavailable("too many tokens are waiting for it") from None
        finally:
            self._waiting[genuine] -= 1

    def _refill(self) -> float:
        now = self._clock()
        earned = max(0, now - self._counted_at) * FAILURES_A_SECOND
        self._left, self._counted_at = min(FAILURES_AT_FIRST, self._left + earned), now
        return self._left
