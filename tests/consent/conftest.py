import ssl

import httpx2
import pytest

from tests.consent.flow import Flow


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
