"""The optional authorization server and its pages."""

import logging

from relayauth.config.settings import is_redis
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
    settings, cautions = runtime.settings, []
    if not any(tenant.client_id for tenant in settings.tenants.values()):
        cautions.append("no tenant has a client_id, so nobody can sign in; only exchange will work")
    if is_redis(settings.state) and not authority.options.encryption_key:
        cautions.append("with no encryption_key, whoever can read Redis can sign tokens")
    for text in cautions:
        logger.warning("%s", settings.finding(("consent",), text, warning=True))
