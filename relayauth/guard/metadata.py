"""The protected resource metadata of RFC 9728."""

from urllib.parse import quote

from starlette.types import Scope

from relayauth.config.settings import Settings
from relayauth.policy.engine import Engine

WELL_KNOWN = "/.well-known/oauth-protected-resource"


def metadata_url(settings: Settings, scope: Scope) -> str:
    """An address that reaches this app. It is built from the config, never from a header."""
    own_path = scope["app"].state.path
    prefix = scope.get("root_path", "")
    if not prefix and own_path != "/" and settings.mcp_path.endswith(own_path):
        prefix = settings.mcp_path.removesuffix(own_path)  # a proxy takes this off
    # Under a prefix, the well-known path at the origin's root belongs to someone else.
    rest = settings.mcp_path.removeprefix(prefix).removesuffix("/")
    return f"{settings.origin}{quote(prefix, safe='/%')}{WELL_KNOWN}{rest}"


def scopes_supported(engine: Engine) -> list[str]:
    """Every scope that a gate, a served operation or a policy names, and the catalog's."""
    scopes = engine.settings.scopes
    found = {*scopes.connect, *scopes.list, *scopes.call, *scopes.catalog, *engine.named_scopes}
    for operation in engine.operations:
        declared = operation.declared_in(engine.settings).scopes
        found.update(*declared, *operation.scopes)
    return sorted(found - {"offline_access"})


def document(engine: Engine, own_issuer: str | None) -> dict[str, object]:
    settings = engine.settings
    issuers = [issuer for tenant in settings.tenants.values() for issuer in tenant.issuer]
    return {
        "resource": settings.resource,
        "authorization_servers": [own_issuer] if own_issuer else issuers,
        "scopes_supported": scopes_supported(engine),
        "bearer_methods_supported": ["header"],
        "resource_name": engine.server.id,
    }
