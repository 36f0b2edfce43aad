"""Waits for an upstream's reply, while its progress, logs and questions go to the caller."""

import asyncio
import math
from collections.abc import Mapping

from relayauth.gateway.relay.client import Audience
from relayauth.gateway.relay.eras import for_a_legacy_client
from relayauth.gateway.relay.task_records import with_our_task_id
from relayauth.gateway.sessions.connections import Lease
from relayauth.gateway.sessions.exchange import Exchange
from relayauth.gateway.sessions.link import CANNOT_BE_ASKED
from relayauth.gateway.sessions.messages import (
    Members,
    Notification,
    RequestId,
    UpstreamQuestion,
    as_our_id,
)

TIMEOUTS_WITH_PROGRESS = 10
"""A request that keeps reporting progress may last for this many times its `timeout`."""

_MOST_QUESTIONS = 100


class Conversation:
    """The requests that one call makes over one session. They share its deadline.

    With `is_filtered`, no text of the upstream's gets through: any of it might quote a row.
    """

    def __init__(self, lease: Lease, audience: Audience, *, is_filtered: bool) -> None:
        self._lease = lease
        self._audience = audience
        self._is_filtered = is_filtered
        self._latest = lease.deadline + (TIMEOUTS_WITH_PROGRESS - 1) * lease.seconds
        self._asking: dict[RequestId, asyncio.Task[None]] = {}
        self._questions = 0
        self._asked_at = 0.0

    def wait_as_long_as_allowed(self) -> None:
        """Move the deadline to its latest, for a request that rightly stays silent.

        One such request is `tasks/result`.
        """
        self._lease.deadline = self._latest

    async def request(
        self,
        method: str,
        params: Members,
        headers: Mapping[str, str] | None = None,
        *,
        asks_for_progress: bool = False,
    ) -> Members:
        """Send a request and return its result, passing on what the upstream says meanwhile.

        Raises the upstream's own MCPError, UpstreamError or TimeoutError.
        """
        lease, link, abilities = self._lease, self._lease.link, self._lease.requester.abilities
        exchange = link.send(
            method, params, abilities, headers, asks_for_progress=asks_for_progress
        )
        exchange.takes_questions = bool(abilities.questions) and not link.is_modern
        try:
            while True:
                match event := await exchange.next(math.inf if self._asking else lease.deadline):
                    case None:
                        pass
                    case Notification():
                        await self._pass_on(exchange, event)
                    case UpstreamQuestion():
                        self._begin_to_ask(exchange, event)
                    case _:
                        return link.result_of(exchange, event)
        except TimeoutError:
            if lease.deadline >= self._latest:
                lease.seconds *= TIMEOUTS_WITH_PROGRESS  # the error says how long was waited
            raise
        finally:
            link.finish(exchange)
            for task in self._asking.values():
                task.cancel()

    async def ask(self, method: str, params: Members) -> Members:
        """Put a modern upstream's question to a legacy client, and return the reply.

        The time that the person takes does not count against the upstream's deadline.
        """
        self._asked_at = asyncio.get_running_loop().time()
        reply = await self._audience.ask(method, for_a_legacy_client(params))
        self._resume_the_clock()
        return reply

    async def _pass_on(self, exchange: Exchange, notification: Notification) -> None:
        method, params = notification
        params = with_our_task_id(params, self._lease)
        is_its_own = as_our_id(params.get("progressToken")) == exchange.id
        if method == "notifications/progress" and is_its_own:
            self._renew_the_deadline()
            if self._is_filtered:
                numbers = ("progress", "total")
                params = {key: params[key] for key in numbers if _is_a_number(params.get(key))}
            await self._audience.progress(params)
        elif method == "notifications/message" and not self._is_filtered:
            await self._audience.log(params)
        elif method == "notifications/cancelled":
            withdrawn = params.get("requestId")
            if isinstance(withdrawn, RequestId) and (task := self._asking.get(withdrawn)):
                task.cancel()

    def _begin_to_ask(self, exchange: Exchange, question: UpstreamQuestion) -> None:
        lease = self._lease
        self._questions += 1
        lacking = lease.requester.abilities.lacking_for(question.method, question.params)
        if lacking != {} or self._questions > _MOST_QUESTIONS or question.id in self._asking:
            return lease.link.answer(question, CANNOT_BE_ASKED)

        async def ask() -> None:
            params = with_our_task_id(question.params, lease)
            lease.link.answer(question, await self._audience.ask(question.method, params))

        def note_the_end(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and task.exception():
                lease.link.answer(question, CANNOT_BE_ASKED)
            del self._asking[question.id]
            if not self._asking:
                self._resume_the_clock()
                exchange.interrupt()

        if not self._asking:
            self._asked_at = asyncio.get_running_loop().time()
        self._asking[question.id] = task = asyncio.create_task(ask())
        return task.add_done_callback(note_the_end)

    def _resume_the_clock(self) -> None:
        waited = asyncio.get_running_loop().time() - self._asked_at
        self._lease.deadline += waited
        self._latest += waited

    def _renew_the_deadline(self) -> None:
        renewed = min(asyncio.get_running_loop().time() + self._lease.seconds, self._latest)
        self._lease.deadline = max(self._lease.deadline, renewed)


def _is_a_number(value: object) -> bool:
    return type(value) in (int, float)
