"""The routes through which an application's own screens list and answer requests."""

import json
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from relayauth.access.decision import ALLOW, Decision
from relayauth.access.principal import Principal
from relayauth.approvals.answering import Answering, AnsweringPerson, Seen, in_words
from relayauth.approvals.records import Verdict, in_iso
from relayauth.approvals.requests import Requests
from relayauth.config.limits import COMMENT_LENGTH
from relayauth.consent.storage.records import SignIn
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.http.checks import (
    check_origin,
    headers_of,
    preflight,
    read_body,
    token_and_tenant,
)
from relayauth.guard.http.errors import HttpError, as_http_error, bad_token
from relayauth.guard.http.routes import metadata_url
from relayauth.identity.revocation import Watch

logger = logging.getLogger("relayauth")

Json = dict[str, Any]
Handler = Callable[[Request, AnsweringPerson], Awaitable[tuple[int, Json]]]

_ROUTES = "/approvals/v1/requests"
_BODY_BYTES = 16 * COMMENT_LENGTH
_NOT_FOUND = "There is no such request, or it is not yours to answer"
_STATUS = {"recorded": 200, "repeated": 200, "own_call": 403}


class _AnswerBody(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    decision: Verdict
    comment: str | None = Field(default=None, max_length=COMMENT_LENGTH)


class JsonRoutes:
    """The JSON routes that list, show and answer requests, for a token with the approvals scope."""

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._runtime = requests.runtime

    @property
    def routes(self) -> list[Route]:
        return [
            Route(_ROUTES, self._endpoint(self._inbox), methods=["GET", "OPTIONS"]),
            Route(
                _ROUTES + "/{id}", self._endpoint(self._request), methods=["GET", "POST", "OPTIONS"]
            ),
        ]

    async def _inbox(self, request: Request, person: AnsweringPerson) -> tuple[int, Json]:
        found, after = await Answering(self._requests, person).inbox(
            request.query_params.get("after")
        )
        return 200, {"requests": list(map(self._as_json, found)), "next": after}

    async def _request(self, request: Request, person: AnsweringPerson) -> tuple[int, Json]:
        answering, id_ = Answering(self._requests, person), request.path_params["id"]
        if request.method != "POST":
            if (seen := await answering.find(id_)) is None:
                raise HttpError(404, _NOT_FOUND)
            return 200, self._as_json(seen)
        body = await _body_of(request)
        if (answered := await answering.answer(id_, body.decision, body.comment or "")) is None:
            raise HttpError(404, _NOT_FOUND)
        outcome, seen = answered
        if (status := _STATUS.get(outcome, 409)) == 200:
            return status, self._as_json(seen)
        why = in_words(outcome, seen, person.sign_in.subject, self._runtime.clock())
        return status, {"error": why, "request": self._as_json(seen)}

    def _as_json(self, seen: Seen) -> Json:
        request, now = seen.request, self._runtime.clock()
        answers = [
            {
                "subject": answer.sign_in.subject,
                "name": answer.name,
                "decision": answer.decision,
                "comment": answer.comment,
                "at": in_iso(answer.at),
            }
            for answer in request.answers
        ]
        return {
            "id": request.id,
            "status": request.status(now),
            "waiting_for": request.waiting_for(now),
            "can_answer": seen.can_answer,
            "url": self._requests.url_of(request.id),
            "requester": request.requester.model_dump(),
            "action": request.action,
            "version": seen.call.version,
            "address": seen.call.address,
            "arguments": seen.call.for_people(),
            "reason": request.reason,
            "approvals": len(request.approvers),
            "approvals_needed": request.approvals_needed,
            "answers": answers,
            "repeats": request.repeats,
            "opened_at": in_iso(request.opened_at),
            "expires_at": in_iso(request.expires_at),
        }

    def _endpoint(self, handler: Handler) -> Callable[[Request], Awaitable[Response]]:
        async def respond(request: Request) -> Response:
            origin, readable = request.headers.get("origin"), {}
            try:
                if origin is not None:
                    check_origin(self._runtime.settings, origin.encode("latin-1"))
                    readable = {"Access-Control-Allow-Origin": origin, "Vary": "Origin"}
                response = await self._handle(request, handler)
            except (HttpError, UnavailableError) as error:
                response = self._refusal(request, as_http_error(error))
            except Exception:
                logger.exception("a request for approval could not be read or answered")
                response = _response(500, {"error": "There is no answer; see the server's log"})
            response.headers.update(readable)
            return response

        return respond

    async def _handle(self, request: Request, handler: Handler) -> Response:
        if request.method == "OPTIONS":
            return preflight(request.scope)
        person = await self._person(request)
        with self._runtime.pools.open_request(person.request.version, person.sign_in.tenant):
            return _response(*await handler(request, person))

    async def _person(self, request: Request) -> AnsweringPerson:
        token, hint = token_and_tenant(headers_of(request.scope))
        if not token:
            raise HttpError(
                401, "A bearer token is required", scopes=(self._requests.options.scope,)
            )
        own = await self._runtime.authenticate(token, hint, _may_answer)
        verified, settings = own.verified, own.version.settings
        if verified.parent:
            raise HttpError(403, "A token of the consent server is for an agent, and cannot answer")
        try:
            mark = await self._runtime.resolver.revocations.check(verified, Watch.of(verified))
        except TokenRejectedError as error:
            raise bad_token(settings, error) from None
        sign_in = SignIn.of(verified, settings.tenants[own.caller.tenant].issuer[0])
        return AnsweringPerson(own, sign_in, mark, verified.name or own.caller.subject)

    def _refusal(self, request: Request, error: HttpError) -> Response:
        response = _response(error.status, {"error": error.message})
        if error.status == 401 or error.error:
            challenge = error.challenge(metadata_url(self._runtime.settings, request.scope))
            response.headers["WWW-Authenticate"] = challenge
        if error.retry_after:
            response.headers["Retry-After"] = str(error.retry_after)
        return response


def _may_answer(principal: Principal) -> Decision:
    """Allow a token that has the approvals scope, and challenge any other.

    This is the opposite of the connect layer's rule, so that no token passes both.
    """
    options = principal.engine.settings.approvals
    assert options is not None
    return (
        ALLOW
        if options.scope in principal.caller.scopes
        else Decision("challenge", scopes=(options.scope,))
    )


async def _body_of(request: Request) -> _AnswerBody:
    try:
        return _AnswerBody.model_validate_json(await read_body(request.receive, most=_BODY_BYTES))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))[:80] or "The body"
        raise HttpError(400, f"{where}: {first['msg']}") from None


def _response(status: int, body: Json) -> Response:
    headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    return Response(json.dumps(body), status, headers, "application/json")
