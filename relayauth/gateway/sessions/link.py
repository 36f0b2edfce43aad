"""One MCP session with an upstream, in either protocol era.

A modern session is only a pool of connections, or a process. It is shared by all callers who have
the same credentials. A legacy session over HTTP holds state, and is one person's.
"""

import asyncio
import contextvars
import secrets
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from itertools import count
from typing import NoReturn, Protocol

import mcp_types as types
from mcp import MCPError
from mcp.shared.inbound import NAME_BEARING_METHODS, encode_header_value
from mcp.shared.subscriptions import SUBSCRIPTION_ID_META_KEY
from mcp_types.version import (
    HANDSHAKE_PROTOCOL_VERSIONS,
    LATEST_HANDSHAKE_VERSION,
    LATEST_MODERN_VERSION,
)

from relayauth.gateway.failure import (
    BadReplyError,
    RefusedError,
    UpstreamError,
    too_slow,
    unreachable,
)
from relayauth.gateway.sessions.abilities import NO_ABILITIES, Abilities
from relayauth.gateway.sessions.exchange import Exchange, HttpRefusal, Outcome
from relayauth.gateway.sessions.messages import (
    ErrorReply,
    Members,
    Message,
    Notification,
    Result,
    UpstreamQuestion,
    as_our_id,
    encode,
    meta_of,
)
from relayauth.gateway.sessions.silence import Silence
from relayauth.gateway.sessions.subscriptions import Subscriptions
from relayauth.gateway.sessions.transport import Background, Transport
from relayauth.repeats import outages

CANNOT_BE_ASKED = {
    "error": {"code": types.INVALID_REQUEST, "message": "The client cannot be asked"}
}

_US = {"name": "relayauth", "version": version("relayauth")}
_NUDGE_SECONDS = 1
_DISCOVER_SECONDS = 10
_MOST_NOTES = 1000
_ABOUT_OUR_REQUEST = (types.HEADER_MISMATCH, types.UNSUPPORTED_PROTOCOL_VERSION, types.PARSE_ERROR)
"""The codes of errors that are about the gateway's request, and that the caller has no part in."""
_NOT_THE_CALLS_OWN = (401, 403, 407, 429, 502, 503, 504)


class LinkOwner(Protocol):
    """What a session tells whoever keeps it."""

    def lists_changed(self) -> None: ...

    def lists_may_have_changed(self) -> None:
        """Note that lists may have changed, in a time when the upstream could not have said so."""

    def credentials_refused(self) -> None: ...


class Link:
    """One MCP session with an upstream. It numbers requests, and matches what arrives to them."""

    def __init__(
        self,
        label: str,
        transport: Transport,
        owner: LinkOwner,
        timeout: float,
        abilities: Abilities,
        *,
        is_process: bool,
    ) -> None:
        """Begin to open the session in the background.

        The era of `abilities` is tried first. A legacy session declares them to the upstream.
        """
        self.label = label
        self.transport = transport
        self.owner = owner
        self.timeout = timeout
        self.abilities = abilities
        self.is_process = is_process
        self.id = secrets.token_hex(8)
        self.is_modern = False
        self.capabilities: Members = {}
        """The capabilities that the upstream has declared."""
        self.is_retired = False
        self.is_in_doubt = False
        """Whether a request has timed out or been refused since the session was last checked."""
        self.last_used = 0.0
        self.silence: Silence | None = None
        self.background = Background()
        self.subscriptions = Subscriptions(self)
        self._version = ""
        self._ids = count(1)
        self._exchanges: dict[int | None, Exchange] = {}
        self._opened = asyncio.Event()
        self._finished = asyncio.Event()
        self._failure: UpstreamError | None = None
        self._lost: Exception | None = None
        self._opening: asyncio.Timeout | None = None
        self._users = 0
        self._notes = 0
        """How many notifications and answers are being sent."""
        # An empty context: the session outlives the request that opens it.
        self.task = asyncio.create_task(self._run(), context=contextvars.Context())

    @property
    def is_idle(self) -> bool:
        return not self._users and not self.subscriptions.has_watchers

    async def acquire(self) -> None:
        """Wait until the session is open. It then stays so until `release`, even if retired."""
        self._users += 1
        try:
            await self._opened.wait()
            if self._failure:
                raise UpstreamError(str(self._failure), self._failure.detail)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        self._users -= 1
        if self.is_retired and not self._users:
            self._finished.set()

    def retire(self) -> None:
        """Give the session to no new request, and end it once those under way have finished."""
        self.is_retired = True
        if not self._users:
            self._finished.set()

    def close(self) -> None:
        self.lose(ConnectionError("the session was closed"))
        if self._opening and not self._opening.expired():
            self._opening.reschedule(0)

    def send(
        self,
        method: str,
        params: Members,
        abilities: Abilities = NO_ABILITIES,
        headers: Mapping[str, str] | None = None,
        *,
        asks_for_progress: bool = False,
    ) -> Exchange:
        """Starts a request. The exchange must be given to `finish`."""
        exchange, meta = Exchange(next(self._ids)), dict(meta_of(params))
        sent = self._version_header()
        if asks_for_progress:
            meta["progressToken"] = exchange.id
        if self.is_modern:
            meta[types.PROTOCOL_VERSION_META_KEY] = self._version
            meta[types.CLIENT_INFO_META_KEY] = _US
            meta[types.CLIENT_CAPABILITIES_META_KEY] = abilities.as_capabilities()
        try:
            params = {**params, "_meta": meta} if meta else params
            body = encode({"id": exchange.id, "method": method, "params": params})
        except UnicodeEncodeError:
            raise UpstreamError("The request is not sent: it is not valid Unicode") from None
        if self.is_modern and not self.is_process:
            sent |= {"mcp-method": method, **(headers or {})}
            if name := params.get(NAME_BEARING_METHODS.get(method, "taskId")):
                sent["mcp-name"] = encode_header_value(name)
        self._exchanges[exchange.id] = exchange
        if self._lost:
            exchange.end(self._lost)
        else:
            self.transport.send(exchange, body, sent)
        return exchange

    def finish(self, exchange: Exchange) -> None:
        """Forget an exchange. If the upstream has not answered, the request is cancelled."""
        if self._exchanges.pop(exchange.id, None) is None or exchange.has_ended:
            return
        exchange.has_ended = True
        if exchange.reader:
            exchange.reader.cancel()
        if self._opened.is_set() and (self.is_process or not self.is_modern):
            self._tell({"method": "notifications/cancelled", "params": {"requestId": exchange.id}})

    async def request(
        self, method: str, params: Members, deadline: float, abilities: Abilities = NO_ABILITIES
    ) -> Members:
        """Send a request that needs no caller's attention, and return its result.

        Raises as `result_of` does, and TimeoutError.
        """
        exchange = self.send(method, params, abilities)
        try:
            while True:
                event = await exchange.next(deadline)
                if not (event is None or isinstance(event, UpstreamQuestion | Notification)):
                    return self.result_of(exchange, event)
        finally:
            self.finish(exchange)

    def result_of(self, exchange: Exchange, outcome: Outcome) -> Members:
        """Return the result that an exchange has ended with.

        Raises MCPError for the upstream's own error, and UpstreamError for any other fault.
        """
        match outcome:
            case Result():
                return outcome.members
            case ErrorReply(code=code) if code in _ABOUT_OUR_REQUEST and self._opened.is_set():
                raise UpstreamError(f"{self.label} is unavailable", f"{outcome.message[:300]!r}")
            case ErrorReply():
                raise MCPError(outcome.code, outcome.message, outcome.data)
            case HttpRefusal():
                self._refuse(exchange, outcome)
        raise unreachable(self.label, outcome)

    def answer(self, question: UpstreamQuestion, reply: Members) -> None:
        """Send the reply to an upstream's question. `reply` has a `result` or an `error`."""
        self._tell({"id": question.id, **reply})

    async def answers_within(self, seconds: float) -> bool:
        """Ping the upstream, and say whether the session still answers in time.

        Over HTTP, any error but a lack of `ping` may mean that the session is forgotten.
        """
        try:
            await self.request("ping", {}, asyncio.get_running_loop().time() + seconds)
        except MCPError as error:
            return self.is_process or error.code == types.METHOD_NOT_FOUND
        except (TimeoutError, UpstreamError):
            return False
        return True

    def receive(self, message: Message, size: int, exchange: Exchange | None) -> None:
        match message:
            case Result() | ErrorReply():
                # An error with no id, in a request's own response, is about that request.
                is_its_own = exchange and isinstance(message, ErrorReply) and message.id is None
                if asked := exchange if is_its_own else self._exchanges.get(as_our_id(message.id)):
                    asked.end(message)
            case UpstreamQuestion(method="ping"):
                self.answer(message, {"result": {}})
            case UpstreamQuestion():
                asked = exchange or self._whose_question()
                if not (asked and asked.takes_questions and asked.offer(message, size)):
                    self.answer(message, CANNOT_BE_ASKED)
            case Notification():
                named = exchange or self._whose_notification(message)
                if not self.subscriptions.take(message) and named:
                    named.offer(message, size)

    def lose(self, cause: Exception) -> None:
        self.is_retired, self._lost = True, self._lost or cause
        for exchange in self._exchanges.values():
            exchange.end(cause)
        self._finished.set()

    def lose_the_stream(self) -> None:
        self.retire()
        self.subscriptions.end()

    def _whose_question(self) -> Exchange | None:
        """Return the latest call that can take a question which came in no request's response.

        Many servers ask on the session's own stream. All of that session's calls are one person's.
        """
        waiting = (call for call in reversed(self._exchanges.values()) if call.takes_questions)
        return None if self.is_process else next(waiting, None)

    def _whose_notification(self, notification: Notification) -> Exchange | None:
        """Return the request that a notification is about, if it came in no request's response.

        A log message names no request.
        """
        params = notification.params
        if notification.method == "notifications/progress":
            named = params.get("progressToken")
        elif notification.method == "notifications/cancelled" and not self.is_modern:
            return self._whose_question()
        else:
            named = meta_of(params).get(SUBSCRIPTION_ID_META_KEY)
        return self._exchanges.get(as_our_id(named))

    def _refuse(self, exchange: Exchange, refusal: HttpRefusal) -> NoReturn:
        """Raise the error that an HTTP error status stands for.

        The modern era gives such a status to some ordinary errors too.
        """
        status, error = refusal
        is_ordinary = status not in _NOT_THE_CALLS_OWN and (self.is_modern or status != 404)
        is_its_own = (
            error and as_our_id(error.id) == exchange.id and error.code != types.INVALID_REQUEST
        )
        if error and is_its_own and is_ordinary and error.code not in _ABOUT_OUR_REQUEST:
            self.is_in_doubt = True  # some legacy servers say so that they have lost the session
            raise MCPError(error.code, error.message, error.data)
        if status == 401:
            self.owner.credentials_refused()
        if status in (400, 401, 404) and self._opened.is_set():
            self.retire()  # the session is gone, or what answers there has been replaced
        raise RefusedError(self.label, status)

    def _tell(self, message: Members) -> None:
        async def tell(body: bytes) -> None:
            try:
                async with asyncio.timeout(self.timeout):
                    await self.transport.tell(body, self._version_header())
            except TimeoutError:
                outages.warning("%s does not take a notification or an answer", self.label)
            finally:
                self._notes -= 1

        if not self._lost and self._notes < _MOST_NOTES:
            self._notes += 1
            self.background.start(tell(encode(message)))

    def _version_header(self) -> dict[str, str]:
        return {"mcp-protocol-version": self._version} if self._version else {}

    async def _run(self) -> None:
        try:
            try:
                await self._open()
            except Exception as error:
                self._failure = self._as_failure(error)
            else:
                self._opened.set()
                await self._finished.wait()
        finally:
            self.close()
            self._opened.set()
            self.subscriptions.end()
            await self.background.cancel()
            await self.transport.close()

    async def _open(self) -> None:
        try:
            async with asyncio.timeout(self.timeout) as self._opening:
                await self.transport.open(self)
                await self._negotiate()
        finally:
            self._opening = None

    def _as_failure(self, error: Exception) -> UpstreamError:
        if isinstance(error, TimeoutError):
            return too_slow(self.label, self.timeout)
        return error if isinstance(error, UpstreamError) else unreachable(self.label, error)

    async def _negotiate(self) -> None:
        """Find an era that the upstream speaks, and begin the session in it.

        A fault of the connection says nothing of the era, and so ends the attempt at once.
        """
        if not self.abilities.is_legacy:
            with suppress(MCPError, BadReplyError, TimeoutError, _OtherEraError):
                return await self._discover()
        try:
            return await self._initialize()
        except (MCPError, BadReplyError) as error:
            # A process that was slow to start may have answered `server/discover` meanwhile.
            is_modern = getattr(error, "code", None) == types.UNSUPPORTED_PROTOCOL_VERSION
            if not (is_modern or self.abilities.is_legacy):
                raise
        return await self._discover()

    async def _discover(self) -> None:
        self.is_modern, self._version = True, LATEST_MODERN_VERSION
        nudging = self.background.start(self._nudge()) if self.is_process else None
        try:
            deadline = asyncio.get_running_loop().time() + _DISCOVER_SECONDS
            found = await self.request("server/discover", {}, deadline)
        finally:
            if nudging:
                nudging.cancel()
        versions = found.get("supportedVersions")
        if not (isinstance(versions, list) and self._version in versions):
            raise _OtherEraError(f"it does not speak protocol {self._version}")
        self._note_capabilities(found)

    async def _nudge(self) -> None:
        """Keep pinging a process while `server/discover` is unanswered.

        A process that has failed on that request may not exit until it reads on.
        """
        while True:
            await asyncio.sleep(_NUDGE_SECONDS)
            await self.answers_within(0)

    async def _initialize(self) -> None:
        self.is_modern, self._version = False, ""
        hello = {
            "protocolVersion": LATEST_HANDSHAKE_VERSION,
            "capabilities": self.abilities.without_tasks().as_capabilities(),
            "clientInfo": _US,
        }
        deadline = asyncio.get_running_loop().time() + self.timeout
        found = await self.request("initialize", hello, deadline)
        if (agreed := found.get("protocolVersion")) not in HANDSHAKE_PROTOCOL_VERSIONS:
            raise _OtherEraError(f"it speaks protocol {str(agreed)[:50]!r}")
        self._version = str(agreed)
        self._note_capabilities(found)
        initialized = encode({"method": "notifications/initialized"})
        await self.transport.tell(initialized, self._version_header())
        await self.transport.begin_session(self._version_header())

    def _note_capabilities(self, found: Members) -> None:
        declared = found.get("capabilities")
        self.capabilities = declared if isinstance(declared, dict) else {}


class _OtherEraError(Exception):
    """The upstream does not speak the protocol version that was tried."""
