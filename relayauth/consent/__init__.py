"""The optional authorization server and its pages."""

from relayauth.errors import require_extra
from relayauth.guard.install import Installed


def attach(installed: Installed) -> None:
    require_extra("consent", "jinja2", "the consent server")
    from relayauth.consent.authority import Authority
    from relayauth.consent.routes import routes

    runtime = installed.runtime
    authority = Authority(runtime)
    runtime.resolver.own_issuer = authority.tokens
    installed.verifier.routes += routes(authority)
