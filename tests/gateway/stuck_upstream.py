"""An MCP server over stdio that one call can slow down or deadlock."""

import asyncio
import os
import signal
import time

from fastmcp import FastMCP

mcp, lock = FastMCP("stuck"), asyncio.Lock()


@mcp.tool
async def pid() -> int:
    async with lock:
        return os.getpid()


@mcp.tool
async def get_stuck(how: str) -> None:
    if how == "blocks its event loop":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        time.sleep(3600)
    if how == "keeps a lock":
        await lock.acquire()
    await asyncio.sleep(3600)


mcp.run(show_banner=False, log_level="critical")
