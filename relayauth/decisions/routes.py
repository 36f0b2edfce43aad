"""The AuthZEN endpoints and their metadata. An error's body is its message, as a JSON string."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from pydantic_core import to_json
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from relayauth.decisions import evaluation, search
from relayauth.decisions.asker import Asker, authenticate
from relayauth.decisions.messages import Json, parse
from relayauth.errors import UnavailableError
from relayauth.guard.http.checks import headers_of, read_body, token_and_tenant
from relayauth.guard.http.errors import HttpError, as_http_error
from relayauth.guard.http.routes import WELL_KNOWN, metadata_url
from relayauth.guard.runtime import Runtime

logger = logging.getLogger("relayauth")

Handler = Callable[[Asker, Any], Awaitable[Json]]

_ENDPOINTS: dict[str, tuple[str, Handler]] = {
    "access_evaluation_endpoint": ("/access/v1/evaluation", evaluation.evaluation),
    "access_evaluations_endpoint": ("/access/v1/evaluations", evaluation.evaluations),
    "search_subject_endpoint": ("/access/v1/search/subject", search.subject_search),
    "search_resource_endpoint": ("/access/v1/search/resource", search.resource_search),
    "search_action_endpoint": ("/access/v1/search/action", search.action_search),
}


def routes(runtime: Runtime) -> list[Route]:
    async def metadata(request: Request) -> Response:
        base = metadata_url(runtime.settings, request.scope).partition(WELL_KNOWN)[0]
        urls = {name: base + path for name, (path, _) in _ENDPOINTS.items()}
        return _response(request, {"policy_decision_point": base, **urls})

    def endpoint(handler: Handler) -> Callable[[Request], Awaitable[Response]]:
        async def respond(request: Request) -> Response:
            try:
                return _response(request, await _handle(runtime, request, handler))
            except (HttpError, UnavailableError) as error:
                return _refusal(runtime, request, as_http_error(error))
            except Exception:
                logger.exception("an AuthZEN request could not be answered")
                return _response(request, "There is no answer; see the server's log", 500)

        return respond

    found = [
        Route(path, endpoint(handler), methods=["POST"]) for path, handler in _ENDPOINTS.values()
    ]
    return [*found, Route("/.well-known/authzen-configuration", metadata)]


async def _handle(runtime: Runtime, request: Request, handler: Handler) -> Json:
    headers, ours = request.headers, headers_of(request.scope)
    asker = await authenticate(runtime, *token_and_tenant(ours), headers.get("x-request-id"))
    with runtime.pools.open_request(asker.version, asker.tenant):
        return await _answer(asker, request, ours, handler)


async def _answer(
    asker: Asker, request: Request, ours: dict[bytes, bytes], handler: Handler
) -> Json:
    if (
        request.headers.get("content-type", "").partition(";")[0].strip().lower()
        != "application/json"
    ):
        raise HttpError(400, "The Content-Type must be application/json")
    body = await read_body(request.receive, ours.get(b"content-length", b""))
    try:
        return await handler(asker, parse(body))
    except UnavailableError as error:
        with suppress(UnavailableError):  # it may be the audit log that is out
            asker.record("decision", tenant=asker.tenant, outcome="unavailable", detail=str(error))
        raise


def _refusal(runtime: Runtime, request: Request, error: HttpError) -> Response:
    response = _response(request, error.message, error.status)
    if error.status == 401 or error.error:
        challenge = error.challenge(metadata_url(runtime.settings, request.scope))
        response.headers["WWW-Authenticate"] = challenge
    if error.retry_after:
        response.headers["Retry-After"] = str(error.retry_after)
    return response


def _response(request: Request, body: object, status: int = 200) -> Response:
    headers = {"Cache-Control": "no-store"}
    if (request_id := request.headers.get("x-request-id")) is not None:
        headers["X-Request-ID"] = request_id
    return Response(to_json(body), status, headers, "application/json")
