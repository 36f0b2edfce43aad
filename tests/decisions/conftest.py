import pytest

from tests.decisions.ledger import start
from tests.gateway.conftest import modern_site, peers
from tests.sources.conftest import desk

__all__ = ["desk", "modern_site", "peers"]


@pytest.fixture
async def service(modern_site):
    return await start(modern_site)
