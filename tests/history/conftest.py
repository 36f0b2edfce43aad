import pytest

from tests.gateway.conftest import modern_site, peers

__all__ = ["modern_site", "peers"]


@pytest.fixture(params=["sqlite", "redis_server", "redis_cluster"])
def state(request, tmp_path):
    """Name it before the site, so that the server stops before its Redis."""
    if request.param == "sqlite":
        return str(tmp_path / "state.db")
    return request.getfixturevalue(request.param).url
