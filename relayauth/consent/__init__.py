"""The optional authorization server and its pages."""

import logging

from relayauth.errors import require_extra
from relayauth.guard.install import Installed

logger = logging.getLogger("relayauth")


def attach(installed: Installed) -> None:
    require_extra("consent", "jinja2", "the consent server")
    from relayauth.consent.authority import Authority
    from relayauth.consent.routes import routes

    runtime = installed.runtime
    authority = Authority(runtime)
    runtime.resolver.own_issuer = authority.tokens
    installed.verifier.routes += routes(authority)
    if not any(tenant.client_id for tenant in runtime.settings.tenants.values()):
        text = "no tenant has a client_id, so nobody can sign in; only token exchange will work"
        logger.warning("%s", runtime.settings.finding(("consent",), text, warning=True))
