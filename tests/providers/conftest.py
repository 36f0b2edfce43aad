from tests.consent.browser.conftest import page
from tests.consent.conftest import flow
from tests.gateway.conftest import modern_site, peers

__all__ = ["flow", "modern_site", "page", "peers"]
