"""The routes that need no bearer token: metadata, health, and events that providers sign."""

import logging
from urllib.parse import parse_qs, quote

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Scope

from relayauth.config.limits import TOKEN_BYTES
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.flight import SingleFlight
from relayauth.guard.http.checks import preflight, read_body
from relayauth.guard.http.errors import HttpError, as_http_error, scopes_to_ask, sign_in_tenant
from relayauth.guard.runtime import Runtime
from relayauth.identity.events import Channel, ProviderEvents
from relayauth.policy.engine import Engine
from relayauth.state.store import check_writable

logger = logging.getLogger("relayauth")

_NO_STORE = {"Cache-Control": "no-store"}
_SET_ERRORS = {
    "signature": "invalid_key",
    "issuer": "invalid_issuer",
    "audience": "invalid_audience",
}
WELL_KNOWN = "/.well-known/oauth-protected-resource"


def routes(runtime: Runtime) -> list[Route]:
    events = ProviderEvents(runtime.store, runtime.audit, runtime.clock)

    async def metadata(request: Request) -> Response:
        """Serve the protected resource metadata.

        Any site's page may read it, and also the 404 that makes a client try another address.
        """
        response = preflight(request.scope) if request.method == "OPTIONS" else described(request)
        response.headers["Access-Control-Allow-Origin"] = "*"
        return response

    def described(request: Request) -> Response:
        if not runtime.settings.mcp_path.rstrip("/").endswith(
            request.path_params["rest"].rstrip("/")
        ):
            return Response(status_code=404)
        if runtime.version is None:
            return Response(status_code=503, headers={"Retry-After": "1"})
        own = runtime.resolver.own_issuer
        return JSONResponse(document(runtime.version.engine, own.issuer if own else None))

    async def receive(request: Request, channel: Channel) -> Response:
        try:
            text = (await read_body(request.receive, most=2 * TOKEN_BYTES)).decode("latin-1")
            if channel == "logout":
                text = parse_qs(text).get("logout_token", [""])[0]
            await events.receive(runtime.serving().tenants, channel, text)
        except (HttpError, UnavailableError) as error:
            return as_http_error(error).response("")
        except TokenRejectedError as error:
            why = ascii(str(error))[1:-1]
            logger.warning("a pushed %s event was refused: %s", channel, why)
            body = {"error": "invalid_request", "error_description": why}
            if channel == "caep":
                body = {"err": _SET_ERRORS.get(error.reason, "invalid_request"), "description": why}
            return JSONResponse(body, 400, _NO_STORE)
        return Response(status_code=200 if channel == "logout" else 202, headers=_NO_STORE)

    async def logout(request: Request) -> Response:
        return await receive(request, "logout")

    async def caep(request: Request) -> Response:
        return await receive(request, "caep")

    return [
        Route(WELL_KNOWN + "{rest:path}", metadata, methods=["GET", "OPTIONS"]),
        Route("/events/logout", logout, methods=["POST"]),
        Route("/events/caep", caep, methods=["POST"]),
    ]


def health_routes(runtime: Runtime) -> list[Route]:
    probes: SingleFlight[None] = SingleFlight()

    async def alive(_request: Request) -> Response:
        return JSONResponse({"status": "ok"}, headers=_NO_STORE)

    async def ready(_request: Request) -> Response:
        """Answer the readiness probe: the server has started, and can write its state and log.

        Providers are not asked, because one tenant's outage must not take a replica out of service.
        """
        try:
            version = runtime.serving().engine.version
            await probes.run(None, lambda: check_writable(runtime.store))
            runtime.audit.check_writable()
        except UnavailableError as error:
            logger.warning("not ready: %s", error)
            return JSONResponse({"status": "unavailable"}, 503, {**_NO_STORE, "Retry-After": "1"})
        return JSONResponse({"status": "ok", "policy_version": version}, headers=_NO_STORE)

    return [Route("/healthz", alive), Route("/readyz", ready)]


def metadata_url(settings: Settings, scope: Scope) -> str:
    """Return a URL of the resource metadata that reaches this app.

    It is built from the config, never from a header.
    """
    own_path = scope["app"].state.path
    prefix = scope.get("root_path", "")
    if not prefix and own_path != "/" and settings.mcp_path.endswith(own_path):
        prefix = settings.mcp_path.removesuffix(own_path)  # a proxy takes this off
    # Under a prefix, the well-known path at the origin's root belongs to someone else.
    rest = settings.mcp_path.removeprefix(prefix).removesuffix("/")
    return f"{settings.origin}{quote(prefix, safe='/%')}{WELL_KNOWN}{rest}"


def scopes_supported(engine: Engine) -> list[str]:
    """List the scopes that a gate, a served operation, a policy or the catalog names."""
    scopes = engine.settings.scopes
    found = {*scopes.connect, *scopes.list, *scopes.call, *scopes.catalog, *engine.named_scopes}
    for operation in engine.operations:
        declared = operation.declared_in(engine.settings).scopes
        found.update(*declared, *operation.scopes)
    approvals = engine.settings.approvals  # a token with its scope is of no use to an MCP client
    return sorted(found - {"offline_access", approvals.scope if approvals else ""})


def document(engine: Engine, own_issuer: str | None) -> dict[str, object]:
    settings = engine.settings
    issuers = [issuer for tenant in settings.tenants.values() for issuer in tenant.issuer]
    return {
        "resource": settings.resource,
        "authorization_servers": [own_issuer] if own_issuer else issuers,
        "scopes_supported": scopes_to_ask(sign_in_tenant(settings), scopes_supported(engine)),
        "bearer_methods_supported": ["header"],
        "resource_name": engine.server.id,
    }
