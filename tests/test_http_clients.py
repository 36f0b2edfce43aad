"""A request that is given up ends, and keeps no socket, at whatever moment that happens."""

import asyncio
import gc
import socket

import httpx
import pytest

from relayauth.http_clients import HttpClients


@pytest.mark.parametrize("is_cancelled", [True, False])
async def test_a_request_to_a_service_that_never_answers(is_cancelled):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        for turns in range(1, 16):
            clients = HttpClients()
            request = asyncio.create_task(clients.get().get(url))
            for _ in range(turns):
                await asyncio.sleep(0)
            request.cancel() if is_cancelled else await clients.close()
            assert (await asyncio.wait([request], timeout=10))[0]
            assert request.cancelled() or type(request.exception()) is httpx.ConnectError
            await clients.close()
    gc.collect()  # a socket that was left open would warn now
