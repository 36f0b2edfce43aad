"""Hooks into the way in which FastMCP runs a tool and builds its result."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

from fastmcp.exceptions import ValidationError
from fastmcp.tools import function_tool
from fastmcp.tools.base import Tool, ToolResult
from fastmcp.tools.function_tool import FunctionTool
from pydantic import ValidationError as PydanticValidationError

_MOST_ERRORS = 1000


class Collected(list[Any]):
    """The Python objects that a tool's results are made of, before they become JSON."""

    has_run_a_function = False
    """Whether a tool's function has run. If none has, a wrapper has made the objects from what a
    cache gave it."""


_returned: ContextVar[Collected | None] = ContextVar("relayauth.returned", default=None)
_inner_results: ContextVar[list[tuple[Any, list[Any]]]] = ContextVar("relayauth.inner_results")
"""The results of the calls that the running tool has made, each with the objects behind it."""


def as_fastmcp_sees(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the signature that FastMCP validates against.

    This works for partials and callable objects too.
    """
    return function_tool._wrap_body_errors(function)


class BriefTool(FunctionTool):
    """A tool that gives only the number of its validation errors when there are very many.

    FastMCP writes out every one, while all other callers wait.
    """

    async def _execute(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return await super()._execute(*args, **kwargs)
        except PydanticValidationError as error:
            if error.error_count() <= _MOST_ERRORS:
                raise
            raise ValidationError(f"{error.error_count()} validation errors; try fewer") from None


def collecting_returned(into: Collected | None) -> AbstractContextManager[None]:
    """Collect the objects that results are made of. Middleware gets only their JSON."""
    _watch_results()
    return nullcontext() if into is _returned.get() else _collecting(into)


@contextmanager
def _collecting(into: Collected | None) -> Iterator[None]:
    token, inner = _returned.set(into), _inner_results.set([])
    try:
        yield
    finally:
        _inner_results.reset(inner)
        _returned.reset(token)


def collected() -> Collected | None:
    """The objects that have been collected so far; None if none are being collected."""
    return _returned.get()


def note_inner_result(result: Any, objects: list[Any]) -> None:
    """Note the result of a call that the running tool has made, and the objects behind it.

    Those objects are collected if the running tool returns that result.
    """
    _inner_results.get([]).append((result, objects))


def collect_if_passed_on() -> None:
    """If the running tool has made no result of its own, collect its last inner call's objects.

    Such a tool has passed on the result of that call.
    """
    if (returned := _returned.get()) == [] and (inner := _inner_results.get([])):
        returned += inner[-1][1]
        returned.has_run_a_function = True


def _objects_behind(value: Any) -> list[Any] | None:
    """The objects behind a value that is an inner call's result, or all of that result's JSON.

    For any other value, the answer is None.
    """
    for result, objects in _inner_results.get([]):
        json = getattr(result, "structured_content", None) or {}
        wholes = [result, json, *(json.values() if json.keys() == {"result"} else ())]
        if any(value is whole for whole in wholes):
            return objects
    return None


@cache
def _watch_results() -> None:
    """Patch FastMCP, once for the process, to collect the objects that results are made of."""
    convert, build = Tool.convert_result, ToolResult.__init__

    @wraps(convert)
    def convert_result(tool: Tool, raw_value: Any) -> ToolResult:
        if (returned := _returned.get()) is None:
            return convert(tool, raw_value)
        returned.has_run_a_function |= isinstance(tool, FunctionTool)
        if (objects := _objects_behind(raw_value)) is None and isinstance(raw_value, ToolResult):
            return convert(tool, raw_value)
        returned += objects or [raw_value]
        with collecting_returned(None):
            return convert(tool, raw_value)

    @wraps(build)
    def init(
        self: ToolResult, content: Any = None, structured_content: Any = None, *more: Any, **kw: Any
    ) -> None:
        if (returned := _returned.get()) is not None:
            value = content if structured_content is None else structured_content
            returned += _objects_behind(value) or [value]
        build(self, content, structured_content, *more, **kw)

    Tool.convert_result = convert_result  # type: ignore[method-assign, assignment]
    ToolResult.__init__ = init  # type: ignore[method-assign]
