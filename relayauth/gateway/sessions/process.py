"""MCP's stdio transport: a process that reads and writes one message a line."""

import asyncio
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from mcp.client.stdio import get_default_environment

from relayauth.audit.stderr import defused
from relayauth.config.services import Upstream
from relayauth.gateway.sessions import messages
from relayauth.gateway.sessions.exchange import Exchange
from relayauth.gateway.sessions.messages import ErrorReply, Message, decode
from relayauth.gateway.sessions.transport import Receiver
from relayauth.repeats import outages

_SECONDS_TO_END = 1
_SECONDS_FOR_LAST_WORDS = 0.2
_LONGEST_ERROR_LINE = 4000
_KEPT = 256
_IS_A_REPLY = re.compile(rb'\s*\{[^{]*"(?:result|error)"\s*:')
_ID_FIRST = re.compile(rb'\s*\{[^{]*"id"\s*:\s*(\d{1,18})')
_ID_LAST = re.compile(rb'"id"\s*:\s*(\d{1,18})[^{}]*\}\s*$')


class Process(asyncio.SubprocessProtocol):
    """The Transport to an upstream that runs as a child process."""

    has_state = True

    _receiver: Receiver
    _input: asyncio.WriteTransport

    def __init__(self, upstream: Upstream, folder: Path) -> None:
        self._upstream = upstream
        self._folder = folder
        self._process: asyncio.SubprocessTransport | None = None
        self._has_exited = asyncio.Event()
        self._line = bytearray()
        self._is_too_long = False

    @property
    def has_ended(self) -> bool:
        """Whether the process has exited.

        The system is asked, since it knows a few turns of the event loop before `process_exited`
        runs.
        """
        if self._process and sys.platform != "win32":
            try:
                os.kill(self._process.get_pid(), 0)
            except ProcessLookupError:
                return True
            except PermissionError:
                pass  # it runs as another user
        return self._has_exited.is_set()

    async def open(self, receiver: Receiver) -> None:
        self._receiver = receiver
        program, *arguments = self._upstream.command
        if sys.platform == "win32":  # `npx` is `npx.cmd` there
            program = shutil.which(program) or program
        own = {name: value.get_secret_value() for name, value in self._upstream.env.items()}
        with _standard_error() as errors:
            self._process, _ = await asyncio.get_running_loop().subprocess_exec(
                lambda: self,
                program,
                *arguments,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=get_default_environment() | own,
                cwd=self._folder,
                start_new_session=True,  # so that what it starts can be ended with it
            )
        self._input = self._process.get_pipe_transport(0)  # type: ignore[assignment]

    def send(self, exchange: Exchange, body: bytes, headers: Mapping[str, str]) -> None:
        if not self._write(body):
            exchange.end(ConnectionError("the process does not read its input"))

    async def tell(self, body: bytes, headers: Mapping[str, str]) -> None:
        self._write(body)

    async def begin_session(self, headers: Mapping[str, str]) -> None:
        pass

    async def close(self) -> None:
        """End the process as MCP asks: close its input, then send SIGTERM, and then SIGKILL."""
        if (process := self._process) is None:
            return
        try:
            self._input.close()
            if not await self._ends_in_time():
                _signal(process, "SIGTERM")
                await self._ends_in_time()
                # Also if it has ended: it may be a wrapper, such as npx, around what is stuck.
                _signal(process, "SIGKILL")
                await self._ends_in_time()
        finally:
            if self._input.get_write_buffer_size():
                self._input.abort()
            process.close()

    def pipe_data_received(self, fd: int, data: bytes | str) -> None:
        assert isinstance(data, bytes)
        *ends, rest = data.split(b"\n")
        for end in ends:
            self._add(end)
            line, is_too_long = self._line, self._is_too_long
            self._line, self._is_too_long = bytearray(), False
            if line and not line.isspace() and (message := _message_in(line, is_too_long)):
                self._receiver.receive(message, len(line), None)
        self._add(rest)

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        if fd == 1:
            self._receiver.lose(ConnectionError("the process has ended"))

    def process_exited(self) -> None:
        """Note the exit, and end the session after a moment for the process's last output.

        The output itself stays open if one of the process's children holds the pipe too.
        """
        self._has_exited.set()
        loop = asyncio.get_running_loop()
        loop.call_later(_SECONDS_FOR_LAST_WORDS, self.pipe_connection_lost, 1, None)

    def _add(self, data: bytes) -> None:
        self._line += data
        self._is_too_long |= len(self._line) > messages.MESSAGE_BYTES
        if self._is_too_long:
            del self._line[_KEPT:-_KEPT]

    def _write(self, body: bytes) -> bool:
        is_full = self._input.get_write_buffer_size() > messages.MESSAGE_BYTES
        if is_full or self._input.is_closing():
            return False
        self._input.write(body + b"\n")
        return True

    async def _ends_in_time(self) -> bool:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_exited.wait(), _SECONDS_TO_END)
        return self._has_exited.is_set()


def _message_in(line: bytearray, is_too_long: bool) -> Message | None:
    """Parse a line of the process's output, or return None if it is to be ignored.

    A reply that cannot be read becomes an error for its own request, if that can be told.
    """
    why = "is over the limit of 32 MiB"
    if not is_too_long:
        try:
            return decode(line)
        except ValueError:
            why = "is malformed"
    head, tail = line[:_KEPT], line[-_KEPT:]
    if id_ := _IS_A_REPLY.match(head) and (_ID_FIRST.match(head) or _ID_LAST.search(tail)):
        return ErrorReply(int(id_[1]), -32603, f"The upstream's reply {why}")
    outages.warning("a line that an upstream's process wrote is ignored: it %s", why)
    return None


def _signal(process: asyncio.SubprocessTransport, name: str) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.get_pid(), signal.Signals[name])


def _standard_error() -> BinaryIO:
    """Return a pipe for a process's standard error, whose lines are defused and copied to ours.

    Our standard error may be the audit log too, and what a process prints can quote a caller.
    """
    reading, writing = os.pipe()

    def copy() -> None:
        with open(reading, errors="replace") as lines:
            while line := lines.readline(_LONGEST_ERROR_LINE):
                text = defused(line.rstrip("\n"))
                with suppress(OSError):
                    os.write(2, f"{text}\n".encode())

    threading.Thread(target=copy, name="relayauth-upstream-stderr", daemon=True).start()
    return open(writing, "wb")
