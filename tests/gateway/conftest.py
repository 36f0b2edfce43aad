from contextlib import AsyncExitStack

import pytest
from fastmcp import FastMCP

from tests.gateway.peers import Peer
from tests.gateway.puppet import Puppet
from tests.harness import LEGACY, MODERN


@pytest.fixture
async def peers():
    """Starts a FastMCP server, or an ASGI app's factory, on loopback."""
    async with AsyncExitStack() as stack:

        async def start(served, path="/mcp"):
            peer = Peer(served.http_app if isinstance(served, FastMCP) else served, path)
            stack.push_async_callback(peer.stop)
            return await peer.start()

        yield start


@pytest.fixture
def modern_site(peers, modern_site):
    """Asks for `peers` first, so that the gateway stops before what it is connected to."""
    return modern_site


@pytest.fixture(params=[MODERN, LEGACY], ids=["to modern", "to legacy"])
def upstream_era(request):
    return request.param


@pytest.fixture
def puppet(upstream_era):
    """With `site`, a test runs in each of the four pairings of eras."""
    return Puppet(upstream_era)
