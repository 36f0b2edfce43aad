"""The pytest plugin."""

from collections.abc import Iterator

import pytest

from relayauth.testing import IdentityProvider


@pytest.fixture
def identity_provider() -> Iterator[IdentityProvider]:
    """An identity provider on a free loopback port, for the length of one test."""
    with IdentityProvider() as provider:
        yield provider
