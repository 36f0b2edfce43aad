"""A TCP relay before a real service, which can fail in each way that a network or a service does."""

import asyncio
import os
from contextlib import suppress

from tests.harness import free_port

FAULTS = ("killed", "hung", "slowed", "silenced", "babbling")


class Relay:
    """`hung` holds all data until it is mended. `silenced` swallows it for good on each connection
    that it meets, as after a failover. `slowed` passes a byte at a time, so no read waits long."""

    def __init__(self, target):
        self.port, self.fault, self._target = free_port(), None, target
        self._tasks, self._server = set(), None

    async def __aenter__(self):
        await self.mend()
        return self

    async def __aexit__(self, *_):
        await self.fail("killed")

    async def fail(self, fault):
        self.fault = fault
        if fault == "killed" and self._server:
            self._server.close()
            self._server = None
            await asyncio.sleep(0.05)  # for a connection that was accepted just now
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def mend(self):
        self.fault = None
        self._server = self._server or await asyncio.start_server(
            self._accept, "127.0.0.1", self.port
        )

    def _accept(self, reader, writer):
        self._tasks.add(task := asyncio.create_task(self._connect(reader, writer)))
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _task: writer.transport.abort())

    async def _connect(self, reader, writer):
        with suppress(OSError):
            answers, requests = await asyncio.open_connection("127.0.0.1", self._target)
            copying = [
                asyncio.create_task(self._copy(reader, requests, is_an_answer=False)),
                asyncio.create_task(self._copy(answers, writer, is_an_answer=True)),
            ]
            try:
                await asyncio.wait(copying, return_when=asyncio.FIRST_COMPLETED)
            finally:
                requests.transport.abort()
                for task in copying:
                    task.cancel()

    async def _copy(self, reader, writer, *, is_an_answer):
        is_silent = False
        with suppress(OSError):
            while data := await reader.read(65536):
                is_silent |= self.fault == "silenced"
                while self.fault == "hung":
                    await asyncio.sleep(0.02)
                while self.fault == "babbling" and is_an_answer:
                    writer.write(os.urandom(16384))
                    await writer.drain()
                    await asyncio.sleep(0.005)
                while self.fault == "slowed" and is_an_answer and data:
                    writer.write(data[:1])
                    data = data[1:]
                    await asyncio.sleep(0.3)
                if not is_silent:
                    writer.write(data)
                    await writer.drain()
