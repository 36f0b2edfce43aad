"""The routes that need no bearer token: metadata, health, and events that providers sign."""

import logging
from urllib.parse import parse_qs

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from relayauth.config.limits import TOKEN_BYTES
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.door import read_body
from relayauth.guard.metadata import WELL_KNOWN, document
from relayauth.guard.refusal import RefusedError, refusal_for
from relayauth.guard.runtime import Runtime
from relayauth.identity.events import Channel, ProviderEvents
from relayauth.identity.flight import SingleFlight
from relayauth.state.store import check_writable

logger = logging.getLogger("relayauth")

_NO_STORE = {"Cache-Control": "no-store"}
_SET_ERRORS = {
    "signature": "invalid_key",
    "issuer": "invalid_issuer",
    "audience": "invalid_audience",
}


def routes(runtime: Runtime) -> list[Route]:
    events = ProviderEvents(runtime.store, runtime.audit, runtime.clock)

    async def metadata(request: Request) -> Response:
        if not runtime.settings.mcp_path.rstrip("/").endswith(
            request.path_params["rest"].rstrip("/")
        ):
            return Response(status_code=404)
        if runtime.version is None:
            return Response(status_code=503, headers={"Retry-After": "1"})
        own = runtime.resolver.own_issuer
        body = document(runtime.version.engine, own.issuer if own else None)
        return JSONResponse(body, headers={"Access-Control-Allow-Origin": "*"})

    async def receive(request: Request, channel: Channel) -> Response:
        try:
            text = (await read_body(request.receive, most=2 * TOKEN_BYTES)).decode("latin-1")
            if channel == "logout":
                text = parse_qs(text).get("logout_token", [""])[0]
            await events.receive(runtime.serving().tenants, channel, text)
        except (RefusedError, UnavailableError) as error:
            return refusal_for(error).response("")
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
        Route(WELL_KNOWN + "{rest:path}", metadata),
        Route("/events/logout", logout, methods=["POST"]),
        Route("/events/caep", caep, methods=["POST"]),
    ]


def health_routes(runtime: Runtime) -> list[Route]:
    probes: SingleFlight[None] = SingleFlight()

    async def alive(_request: Request) -> Response:
        return JSONResponse({"status": "ok"}, headers=_NO_STORE)

    async def ready(_request: Request) -> Response:
        """Providers are not asked: one tenant's outage must not take a replica out of service."""
        try:
            version = runtime.serving().engine.version
            await probes.run(None, lambda: check_writable(runtime.store))
            runtime.audit.check_writable()
        except UnavailableError as error:
            logger.warning("not ready: %s", error)
            return JSONResponse({"status": "unavailable"}, 503, {**_NO_STORE, "Retry-After": "1"})
        return JSONResponse({"status": "ok", "policy_version": version}, headers=_NO_STORE)

    return [Route("/healthz", alive), Route("/readyz", ready)]
