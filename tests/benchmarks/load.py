"""A load generator that costs little itself, so that the server is what is measured."""

import asyncio
import itertools
import json
import statistics
import time

from tests.harness import LEGACY, MODERN

_IDS, _NUMBERS = itertools.count(), itertools.count()


class Connection:
    """HTTP/1.1 by hand, on one kept-alive socket. `token` and `session` can be changed."""

    def __init__(self, token=None, era=MODERN):
        self.token, self.session, self._era = token, None, era

    @classmethod
    async def open(cls, port, token=None, era=MODERN):
        self = cls(token, era)
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", port, limit=2**24)
        await self.begin()
        return self

    async def begin(self):
        """A new session, in the era that has them."""
        self.session = None
        if self._era == LEGACY:
            hello = {
                "protocolVersion": LEGACY,
                "capabilities": {},
                "clientInfo": {"name": "load", "version": "1"},
            }
            assert b'"serverInfo"' in await self.request("initialize", hello)
            await self.send(self._encoded({"method": "notifications/initialized"}, ""))

    async def request(self, method, params):
        """The reply's JSON, as bytes."""
        reply = await self.send(self.prepare(method, params))
        return reply[reply.index(b"{") :]

    def prepare(self, method, params):
        headers = ""
        if self._era == MODERN:
            meta = {
                "io.modelcontextprotocol/protocolVersion": MODERN,
                "io.modelcontextprotocol/clientCapabilities": {},
            }
            params = {**params, "_meta": meta | params.get("_meta", {})}
            headers = f"Mcp-Method: {method}\r\n" + (
                f"Mcp-Name: {params['name']}\r\n" if "name" in params else ""
            )
        return self._encoded({"id": next(_IDS), "method": method, "params": params}, headers)

    def close(self):
        self._writer.close()

    def _encoded(self, message, headers):
        body = json.dumps({"jsonrpc": "2.0", **message})
        headers += f"Mcp-Session-Id: {self.session}\r\n" if self.session else ""
        headers += f"Authorization: Bearer {self.token}\r\n" if self.token else ""
        return (
            "POST /mcp HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
            f"Accept: application/json, text/event-stream\r\nMCP-Protocol-Version: {self._era}\r\n"
            f"{headers}Content-Length: {len(body)}\r\n\r\n{body}".encode()
        )

    async def send(self, prepared, statuses=("200", "202", "413")):
        self._writer.write(prepared)
        status, *lines = (await self._reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")
        assert status.split()[1] in statuses, status
        reply = {k.lower(): v for k, v in (line.split(": ", 1) for line in lines if line)}
        self.session = reply.get("mcp-session-id", self.session)
        if "content-length" in reply:
            return await self._reader.readexactly(int(reply["content-length"]))
        chunks = []
        while chunk := (await self._reader.readexactly(int(await self._reader.readline(), 16) + 2))[
            :-2
        ]:
            chunks.append(chunk)
        return b"".join(chunks)


class InProcess(Connection):
    """The same requests, handed to an ASGI app with no socket or HTTP server between."""

    def __init__(self, app, token=None, era=MODERN):
        super().__init__(token, era)
        self._app = app

    async def send(self, prepared):
        head, _, body = prepared.partition(b"\r\n\r\n")
        lines = (line.split(b": ", 1) for line in head.split(b"\r\n")[1:])
        scope = {"type": "http", "method": "POST", "path": "/mcp", "query_string": b""}
        scope["headers"] = [(name.lower(), value) for name, value in lines]
        waiting, sent, ended = [{"type": "http.request", "body": body}], [], asyncio.Event()

        async def receive():
            if waiting:
                return waiting.pop()
            await ended.wait()
            return {"type": "http.disconnect"}

        async def send(message):
            sent.append(message)
            if "status" not in message and not message.get("more_body"):
                ended.set()

        await self._app(scope, receive, send)
        assert sent[0]["status"] in (200, 202), sent
        self.session = dict(sent[0]["headers"]).get(b"mcp-session-id", b"").decode() or self.session
        return b"".join(message.get("body", b"") for message in sent)


class Crowd:
    """Callers who take turns, each with a token and a legacy session of their own.

    `ask` makes one request and checks its reply. It is given the caller's number and the request's.
    """

    def __init__(self, tokens, ask):
        self._tokens, self._ask, self._sessions = tokens, ask, {}
        self._turns = itertools.cycle(range(len(tokens)))

    async def call(self, connection):
        caller = next(self._turns)
        connection.token, connection.session = self._tokens[caller], self._sessions.get(caller)
        if caller not in self._sessions:
            await connection.begin()
            self._sessions[caller] = connection.session
        await self._ask(connection, caller, next(_NUMBERS))

    async def arrive(self, connection):
        """Each makes a first request, which is a cost of its own."""
        for _ in self._tokens:
            await self.call(connection)


async def throughput(connections, send, seconds):
    """Requests a second. `send` makes one on a connection, and checks its reply."""
    done, started = 0, time.perf_counter()

    async def keep_busy(connection):
        nonlocal done
        while time.perf_counter() - started < seconds:
            await send(connection)
            done += 1

    await asyncio.gather(*map(keep_busy, connections))
    return done / (time.perf_counter() - started)


class Median(float):
    """A figure that keeps the rounds behind it."""

    def __new__(cls, rounds):
        self = super().__new__(cls, statistics.median(rounds))
        self.rounds = rounds
        return self

    def over(self, baseline):
        """Round by round, so that what slowed both down cancels."""
        return Median([a / b for a, b in zip(self.rounds, baseline.rounds, strict=True)])


async def interleaved(contenders, rounds):
    """The median of each contender's results. They take turns, and each goes first in turn."""
    names, results = list(contenders), {name: [] for name in contenders}
    for number in range(rounds + 1):
        for name in names[number % len(names) :] + names[: number % len(names)]:
            results[name].append(await contenders[name]())
    return {name: Median(found[1:]) for name, found in results.items()}  # less the warm-up


def report(work, ours, baseline, ratio):
    """A ratio that is a Median is followed by the range of the middle half of its rounds."""
    spread = ""
    if len(rounds := getattr(ratio, "rounds", ())) > 2:
        low, _, high = statistics.quantiles(rounds, method="inclusive")
        spread = f"  {low:.2f} to {high:.2f}"
    print(f"{work:<52}{ours:>13}{baseline:>26}{ratio:>8.2f}{spread}", flush=True)
