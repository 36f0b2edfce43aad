"""A legacy upstream's questions, put to a modern client.

The upstream asks in the middle of its call, and waits. A modern client is asked by a result, and
answers with a new request. So the call goes on in a task of its own, and each request attends to it
in turn. The ticket that finds it again travels in the sealed request state.
"""

import asyncio
import secrets
from collections.abc import Callable, Coroutine
from itertools import count
from typing import Any, NamedTuple

from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import SECONDS_TO_ANSWER, Audience, CallingClient
from relayauth.gateway.relay.eras import for_a_modern_client
from relayauth.gateway.relay.outcomes import NeedsInput, Outcome
from relayauth.gateway.sessions.connections import Lease
from relayauth.gateway.sessions.messages import Members

TICKET_PREFIX = "relayauth-suspended:"

_CALLS_OF_A_PERSON = 16
"""The most calls that one person may have waiting.

Each holds a place among the open requests, which their tenant's other users need too.
"""
_GONE = "The call that asked has ended, or waits on another replica; it is not repeated"


class SentRequest(NamedTuple):
    """A request as it went to the upstream, kept to recognize it when it comes again."""

    address: tuple[str, str | None]
    """The request's method, with the name of its tool or prompt, or the URI of its resource."""
    params: Members


class SuspendedCalls:
    """The calls of one legacy upstream that are waiting for a modern client's answer."""

    def __init__(self, upstream: str) -> None:
        self._prefix = f"{TICKET_PREFIX}{upstream}:"
        self._waiting: dict[str, tuple[_SuspendedCall, asyncio.TimerHandle]] = {}
        """The waiting calls by ticket, the oldest first, each with the timer that gives it up."""

    async def begin(
        self,
        lease: Lease,
        request: SentRequest,
        client: CallingClient,
        run: Callable[[Audience], Coroutine[Any, Any, Outcome]],
    ) -> Outcome:
        return await self._attend(_SuspendedCall(lease, request, run), client)

    def is_resumed_by(self, ticket: str, request: SentRequest) -> bool:
        """Say whether this request resumes the call that the ticket names.

        It need not, since a server's own tool may call upstreams several times in one request.
        """
        if not ticket.startswith(self._prefix):
            return False
        if ticket not in self._waiting:
            raise UpstreamError(_GONE)
        waiting = self._waiting[ticket][0].request
        if waiting.address == request.address and waiting != request:
            raise UpstreamError("A call that has asked a question came again with other arguments")
        return waiting == request

    async def resume(self, ticket: str, client: CallingClient) -> Outcome:
        call = self._take(ticket)
        call.take(client.take_answers())
        return await self._attend(call, client)

    async def _attend(self, call: "_SuspendedCall", client: CallingClient) -> Outcome:
        if questions := await call.until_it_asks_or_ends(client):
            return NeedsInput({"inputRequests": questions, "requestState": self._suspend(call)})
        if call.task.cancelled():
            raise UpstreamError(_GONE)
        return call.outcome.result()

    def _suspend(self, call: "_SuspendedCall") -> str:
        theirs = [t for t, (other, _) in self._waiting.items() if other.person == call.person]
        if len(theirs) >= _CALLS_OF_A_PERSON:
            self._give_up(theirs[0])
        ticket = self._prefix + secrets.token_urlsafe(16)
        expiry = asyncio.get_running_loop().call_later(SECONDS_TO_ANSWER, self._give_up, ticket)
        self._waiting[ticket] = call, expiry
        return ticket

    def _take(self, ticket: str) -> "_SuspendedCall":
        call, expiry = self._waiting.pop(ticket)
        expiry.cancel()
        return call

    def _give_up(self, ticket: str) -> None:
        self._take(ticket).task.cancel()


class _SuspendedCall:
    """A call that outlives a request. What its upstream sends goes to the request that attends."""

    def __init__(
        self,
        lease: Lease,
        request: SentRequest,
        run: Callable[[Audience], Coroutine[Any, Any, Outcome]],
    ) -> None:
        self.request = request
        self.person = lease.requester.person
        self._client: CallingClient | None = None
        self._keys = count(1)
        self._questions: dict[str, tuple[Members, asyncio.Future[Members]]] = {}
        self._has_news = asyncio.Event()
        self.outcome: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self.task = lease.link.background.start(self._run(run))
        self.task.add_done_callback(lambda _task: self._end(lease))

    async def until_it_asks_or_ends(self, client: CallingClient) -> Members:
        """Wait until the upstream asks or ends, and return the open questions, if any."""
        self._client = client
        try:
            while not (self.task.done() or self._questions):
                self._has_news.clear()
                await self._has_news.wait()
        except BaseException:
            self.task.cancel()
            raise
        finally:
            self._client = None
        open_questions = {key: question for key, (question, _) in self._questions.items()}
        return {} if self.task.done() else open_questions

    def take(self, answers: Members) -> None:
        for key in answers.keys() & self._questions.keys():
            if not (answer := self._questions.pop(key)[1]).done():
                answer.set_result(answers[key])

    async def progress(self, params: Members) -> None:
        if self._client:
            await self._client.progress(params)

    async def log(self, params: Members) -> None:
        if self._client:
            await self._client.log(params)

    async def ask(self, method: str, params: Members) -> Members:
        key, answer = f"question_{next(self._keys)}", asyncio.get_running_loop().create_future()
        self._questions[key] = {"method": method, "params": for_a_modern_client(params)}, answer
        self._has_news.set()
        try:
            return {"result": await answer}
        finally:
            self._questions.pop(key, None)

    async def _run(self, run: Callable[[Audience], Coroutine[Any, Any, Outcome]]) -> None:
        try:
            self.outcome.set_result(await run(self))
        except Exception as error:
            self.outcome.set_exception(error)
            self.outcome.exception()  # marks it as retrieved, in case the client never comes back

    def _end(self, lease: Lease) -> None:
        lease.end(asyncio.CancelledError())  # for a task that was cancelled before it began
        self._has_news.set()
