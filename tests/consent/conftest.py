import ssl

import httpx2
import pytest

from tests.consent.flow import Flow
from tests.harness import Site


@pytest.fixture
async def flow(modern_site):
    """Not started yet."""
    no_roots = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    async with httpx2.AsyncClient(timeout=60, verify=no_roots, trust_env=False) as browser:
        yield Flow(modern_site, browser)


@pytest.fixture(params=["sqlite", "redis"])
def state(request):
    """The test runs once on each back end."""
    return request.getfixturevalue("redis_server").url if request.param == "redis" else "state.db"


@pytest.fixture
def replica(flow, tmp_path_factory):
    """Starts another server for the same URL, provider and store."""

    async def start(consent=None):
        first = flow.site
        site = Site(
            first._stack, tmp_path_factory.mktemp("replica"), first.provider, first.http, first.era
        )
        site.clock = first.clock
        state = first.installed.runtime.settings.state
        other = await Flow(site, flow.browser).start(consent, resource=first.resource, state=state)
        site.url = f"{site.origin}/mcp"
        return other

    return start
