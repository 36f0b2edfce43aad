import pytest

from tests.approvals.desk import Desk
from tests.consent.conftest import flow
from tests.gateway.conftest import modern_site, peers, upstream_era
from tests.history.conftest import state

__all__ = ["flow", "modern_site", "peers", "state", "upstream_era"]


@pytest.fixture
def desk(modern_site):
    """Not started yet. A test that also names `site` runs in both eras."""
    return Desk(modern_site)
