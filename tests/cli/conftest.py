from tests.identity.conftest import lab

__all__ = ["lab"]
