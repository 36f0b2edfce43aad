"""Turns an AuthZEN action and resource into the call that they stand for."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from fastmcp import Context
from fastmcp.exceptions import AuthorizationError, FastMCPError
from fastmcp.server.middleware import AuthMiddleware, MiddlewareContext
from mcp.server.auth.middleware.auth_context import auth_context_var
from mcp.server.auth.middleware.bearer_auth import AuthenticatedUser
from mcp_types import CallToolRequestParams
from pydantic import ValidationError

from relayauth.access.naming import resources_named
from relayauth.access.reading import CallArguments, JsonArguments
from relayauth.components.paths import CallPath
from relayauth.config.fields import loosely
from relayauth.config.model import RESOURCE_ARGUMENT, DeclaredAction
from relayauth.core.values import LONG_AS_ID, Entity, UnfitError
from relayauth.decisions.asker import Asker
from relayauth.decisions.messages import Json
from relayauth.decisions.subjects import ResolvedSubject
from relayauth.errors import RelayAuthError, UnavailableError
from relayauth.guard.arguments.validation import arguments_of
from relayauth.guard.http.bearer import access_token
from relayauth.guard.messages import lists
from relayauth.guard.request import authenticated
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape, argument_path
from relayauth.policy.declared_actions import check_arguments
from relayauth.policy.operation import Operation

logger = logging.getLogger("relayauth")

_LONGEST_ERROR = 1000


@dataclass(frozen=True, slots=True)
class Found:
    """The tool or declared action that the name of an AuthZEN action refers to."""

    operation: Operation
    tool: CallPath | None = None
    """The path to the tool's code, or None for a declared action."""


async def find(asker: Asker, who: ResolvedSubject, name: str) -> Found | None:
    """Find the declared action with this name, or the tool that the subject's call would reach.

    What is found may still be hidden from the subject.
    """
    if operation := asker.names.declared.get(name):
        return Found(operation)
    async with _as_in_a_call(asker, who):
        tool = await lists.find(asker.runtime, who.request, "tool", name, None)
        return Found(tool.operation, tool.path) if tool else None


async def all_names(asker: Asker, who: ResolvedSubject) -> list[str]:
    server, settings = asker.runtime.server, asker.version.settings
    async with _as_in_a_call(asker, who):
        # A list passes over an upstream that has never answered. A look-up of any name raises.
        for name, upstream in settings.upstreams.items():
            await server.get_tool(f"{name}_?" if upstream.prefix else "?")
        survey = await asker.runtime.inventory.survey(["list_tools"])
    return sorted({*settings.actions, *(entry.operation.name for entry in survey.entries)})


async def validated(
    asker: Asker,
    who: ResolvedSubject,
    found: Found,
    action: Action,
    resource: Entity,
    properties: Json,
) -> CallArguments:
    """Build and validate the call's arguments from the resource and the action's properties.

    Raises UnfitError if the resource or the properties make no call that could run. Raises
    AuthorizationError if FastMCP itself would refuse the call.
    """
    operation, principal = found.operation, who.request.principal
    if resource.type != action.resource_type:
        raise UnfitError(f"its resource is of the type {action.resource_type}")
    if found.tool is None:
        return JsonArguments(_of_declared(asker, operation.name, resource, properties))
    has_clients = asker.version.settings.tenants[asker.tenant].clients is not None
    if action.declared.bind and has_clients and principal.caller.client is None:
        raise UnfitError("its bounds depend on the client, so give the subject a client_id")
    raw = _naming(action, operation.input, resource, properties)
    async with _as_in_a_call(asker, who):
        try:
            await _pass_auth_middleware(found.tool)
            arguments = await arguments_of(found.tool, raw, operation.input)
        except (RelayAuthError, AuthorizationError):
            raise
        except (FastMCPError, ValidationError) as error:
            raise UnfitError(str(error)[:_LONGEST_ERROR]) from None
        except Exception:
            logger.exception("request %s: %r failed to validate", asker.request_id, operation.name)
            raise UnfitError(
                f"it failed; the server's log has request {asker.request_id}"
            ) from None
    return arguments


async def _pass_auth_middleware(path: CallPath) -> None:
    """Run FastMCP's own AuthMiddleware on each server on the way to a tool.

    No other middleware is run, since it may count, cache or log calls.
    """

    async def reached(context: MiddlewareContext[Any]) -> Any:
        return path

    for hop in path.hops:
        for middleware in hop.server.middleware:
            if isinstance(middleware, AuthMiddleware):
                version = hop.component.version
                meta: Any = {"fastmcp": {"version": version}} if version else None
                call = CallToolRequestParams(name=hop.address, _meta=meta)
                context = MiddlewareContext(message=call, fastmcp_context=Context(hop.server))
                answer: object = await middleware.on_call_tool(context, reached)
                if answer is not path:  # a subclass may refuse with a result of its own
                    raise AuthorizationError(
                        "The server's middleware does not let the call through"
                    )


def _of_declared(asker: Asker, name: str, resource: Entity, properties: Json) -> Json:
    declared = asker.version.settings.actions[name]
    given = _declared_among(declared, properties)
    given |= {} if declared.resource == "Server" else {RESOURCE_ARGUMENT: resource.id}
    check_arguments(declared, given)
    for key, type_ in declared.input.items():
        if type_.name == "User" and (ids := given.get(key)) is not None:
            given[key] = list(map(asker.user, ids)) if type_.many else asker.user(ids)
    return given


def _declared_among(action: DeclaredAction, properties: Json) -> Json:
    """Return the properties that the action declares as its input.

    Another spelling of a declared name is kept, so that it is refused: a forbid may look for it.
    """
    wanted = set(map(loosely, action.input)) if properties else ()
    return {name: value for name, value in properties.items() if loosely(name) in wanted}


@asynccontextmanager
async def _as_in_a_call(asker: Asker, who: ResolvedSubject) -> AsyncIterator[None]:
    """Set up the context that a real call by this subject would have.

    Providers, `auth=` checks and validators may all look at who is calling.
    """
    token = access_token(who.request)
    user = AuthenticatedUser(token if who.has_token else token.model_copy(update={"token": ""}))
    previous = authenticated.set(who.request), auth_context_var.set(user)
    try:
        async with Context(fastmcp=asker.runtime.server):
            yield
    except UnavailableError:
        raise
    except RelayAuthError as error:  # an upstream cannot say what tools it has
        raise UnavailableError(str(error)) from None
    finally:
        authenticated.reset(previous[0])
        auth_context_var.reset(previous[1])


def _naming(action: Action, shape: Record, resource: Entity, properties: Json) -> Json:
    """Return the properties, with the resource's id filled into the arguments that name it."""
    if (named := action.declared.resource) is None:
        return properties
    parts = named.template.split(resource.id)
    for argument, part in zip(named.arguments, parts or (), strict=False):
        properties = _with_default(properties, shape, argument_path(shape, argument), part)
    if parts is None or resource not in resources_named(action, properties):
        raise UnfitError(f"the resource is not the one in {', '.join(named.arguments)}")
    return properties


def _with_default(given: Any, shape: Shape | None, path: tuple[str, ...], id_: str) -> Any:
    if given is None and isinstance(shape, SetOf):
        return [_with_default(None, shape.item, path, id_)]
    if not path and given is None:
        return int(id_) if shape == Scalar("Long") and LONG_AS_ID.fullmatch(id_) else id_
    if not path or not isinstance(given := {} if given is None else given, dict):
        return given
    inner = shape.fields.get(path[0]) if isinstance(shape, Record) else None
    return given | {path[0]: _with_default(given.get(path[0]), inner, path[1:], id_)}
