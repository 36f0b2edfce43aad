import pytest


@pytest.fixture(params=["sqlite", "redis_server", "redis_cluster"])
def location(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "state.db")
    return request.getfixturevalue(request.param).url
