import pytest

from tests.gateway.conftest import modern_site, peers
from tests.sources.helpdesk import Desk

__all__ = ["modern_site", "peers"]


@pytest.fixture
def desk(monkeypatch):
    return Desk(monkeypatch)
