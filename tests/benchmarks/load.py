"""A load generator that costs little itself, so that the server is what is measured."""

import asyncio
import itertools
import json
import statistics
import time

from tests.harness import LEGACY, MODERN


class Connection:
    """HTTP/1.1 by hand, on one kept-alive socket."""

    @classmethod
    async def open(cls, port, token=None, era=MODERN):
        self = cls()
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", port, limit=2**24)
        self.token, self._era, self._session, self._ids = token, era, "", itertools.count()
        if era == LEGACY:
            hello = {
                "protocolVersion": era,
                "capabilities": {},
                "clientInfo": {"name": "load", "version": "1"},
            }
            await self.request("initialize", hello)
            await self.send(self._encoded({"method": "notifications/initialized"}, ""))
        return self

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
            params = {**params, "_meta": meta}
            headers = f"Mcp-Method: {method}\r\n" + (
                f"Mcp-Name: {params['name']}\r\n" if "name" in params else ""
            )
        return self._encoded({"id": next(self._ids), "method": method, "params": params}, headers)

    def close(self):
        self._writer.close()

    def _encoded(self, message, headers):
        body = json.dumps({"jsonrpc": "2.0", **message})
        headers += self._session + (f"Authorization: Bearer {self.token}\r\n" if self.token else "")
        return (
            "POST /mcp HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
            f"Accept: application/json, text/event-stream\r\nMCP-Protocol-Version: {self._era}\r\n"
            f"{headers}Content-Length: {len(body)}\r\n\r\n{body}".encode()
        )

    async def send(self, prepared):
        self._writer.write(prepared)
        status, *lines = (await self._reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")
        assert status.split()[1] in ("200", "202", "413"), status
        reply = dict(line.split(": ", 1) for line in lines if line)
        if "mcp-session-id" in reply:
            self._session = f"Mcp-Session-Id: {reply['mcp-session-id']}\r\n"
        if "content-length" in reply:
            return await self._reader.readexactly(int(reply["content-length"]))
        chunks = []
        while chunk := (await self._reader.readexactly(int(await self._reader.readline(), 16) + 2))[
            :-2
        ]:
            chunks.append(chunk)
        return b"".join(chunks)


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


async def interleaved(contenders, rounds):
    """The median of each contender's results. They take turns, and each goes first in turn."""
    names, results = list(contenders), {name: [] for name in contenders}
    for number in range(rounds + 1):
        for name in names[number % len(names) :] + names[: number % len(names)]:
            results[name].append(await contenders[name]())
    return {
        name: statistics.median(found[1:]) for name, found in results.items()
    }  # less the warm-up


def report(work, ours, baseline, ratio, target="", met=None):
    verdict = {None: "", True: "met", False: "MISSED"}[met]
    print(f"{work:<52}{ours:>13}{baseline:>26}{ratio:>8.2f}  {target:<9}{verdict}", flush=True)
