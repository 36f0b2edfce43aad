"""The values that a tool, template or prompt will run with.

Middleware sees arguments before pydantic has coerced them, applied validators or filled in
defaults. So a copy of the component is run first, with a stand-in for its function that only
reports what it was given. That way the values come from FastMCP's own code, not a copy of it.
"""

import inspect
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.resources.template import FunctionResourceTemplate, ResourceTemplate
from fastmcp.server.dependencies import without_injected_parameters
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool, _wrap_body_errors
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.types import NotSet
from pydantic import ConfigDict, validate_call

from relayauth.guard.approval import Approval, gated, stand_in, ungated
from relayauth.guard.catalog import prompt_schema
from relayauth.guard.json_arguments import validated
from relayauth.guard.plain import names_in_schema, plain
from relayauth.guard.trail import Trail

_BY_NAME = ConfigDict(validate_by_name=True)  # as FastMCP validates a template's parameters
_PROBE_TOOL = FunctionTool.from_function(lambda: None, name="probe")


@dataclass(slots=True)
class Arguments:
    trail: Trail
    raw: dict[str, Any]
    """What is passed on."""
    objects: dict[str, Any]
    """By the names in the exposed schema."""
    parameters: dict[str, str] | None = None
    """Those names as the function's own; None if there is no function."""

    def values(self, names: Iterable[str] | None) -> dict[str, Any]:
        """As JSON, for policies. Only what they read is converted."""
        wanted = self.objects if names is None else (n for n in names if n in self.objects)
        if self.parameters is None:
            return {name: self.objects[name] for name in wanted}
        return {name: plain(self.objects[name]) for name in wanted}

    def approval(self, names: set[str] | None) -> Approval:
        """Hold the call to these arguments; None for all of them."""
        judged = {*self.raw, *self.objects} if names is None else names
        raw = {name: _copy(self.raw.get(name)) for name in judged}
        approval = Approval(self.trail.hops, raw, sealed=names is None)
        if self.parameters is not None and judged:
            approval.values = {
                self.parameters[n]: self.objects[n] for n in judged if n in self.objects
            }
            approval.function = _install_gate(self.trail.leaf)
        return approval


class _Given(BaseException):
    """Not an Exception, so that nothing between the stand-in and us takes it for a failure."""


async def arguments_of(trail: Trail, raw: dict[str, Any]) -> Arguments:
    """Raises FastMCP's ValidationError for arguments that the component would refuse."""
    leaf, hop = trail.leaf, trail.hops[-1]
    try:
        if isinstance(leaf, FunctionTool):
            passed, names = _through(trail.renames, raw)
            await _probe_tool(ungated(leaf.fn)).run(passed)
        elif isinstance(leaf, FunctionPrompt) and type(leaf).render is FunctionPrompt.render:
            names = None
            await leaf.model_copy(update={"fn": _reporter(ungated(leaf.fn))}).render(raw)
        elif isinstance(leaf, FunctionResourceTemplate) and hasattr(leaf.fn, "raw_function"):
            names, probe = None, _validating(_reporter(_function_of(leaf)))
            await leaf.model_copy(update={"fn": probe}).read(leaf.matches(hop.address) or {})
    except _Given as given:
        found: dict[str, Any] = given.args[0]
        own = names_in_schema(_reporter(_function_of(leaf)))
        own = (
            own
            if names is None
            else {outer: own[name] for outer, name in names.items() if name in own}
        )
        own = {name: parameter for name, parameter in own.items() if parameter in found}
        return Arguments(
            trail, raw, {name: found[parameter] for name, parameter in own.items()}, own
        )
    exposed = trail.hops[0].component
    if isinstance(exposed, ResourceTemplate):
        return Arguments(trail, raw, exposed.matches(trail.hops[0].address) or {})
    if isinstance(exposed, Tool | Prompt):
        schema = exposed.parameters if isinstance(exposed, Tool) else prompt_schema(exposed)
        raw = validated(exposed.name, schema, raw)
    return Arguments(trail, raw, raw)


def _through(
    renames: list[TransformedTool], raw: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, str] | None]:
    """The arguments as the innermost tool gets them, and the exposed names as its names."""
    names = (
        {name: name for name in renames[0].parameters.get("properties", {})} if renames else None
    )
    for tool in renames:
        properties, changes = tool.parameters.get("properties", {}), tool.transform_args or {}
        old = {
            str(c.name): name for name, c in changes.items() if c.name is not NotSet and not c.hide
        }
        given = {name: one["default"] for name, one in properties.items() if "default" in one} | raw
        raw = {old.get(name, name): value for name, value in given.items() if name in properties}
        for name, change in changes.items():
            if change.hide and change.default is not NotSet:
                raw[name] = change.default
            elif change.hide and callable(change.default_factory):
                raw[name] = change.default_factory()
        names = {outer: old.get(name, name) for outer, name in (names or {}).items()}
    return raw, names


def _function_of(leaf: Any) -> Callable[..., Any]:
    """A template's function is wrapped in its own validation; the gate goes inside that."""
    return ungated(leaf.fn.raw_function if isinstance(leaf, ResourceTemplate) else leaf.fn)  # type: ignore[attr-defined]


def _install_gate(leaf: Any) -> Callable[..., Any]:
    function = _function_of(leaf)
    gate = (
        _validating(gated(function))
        if isinstance(leaf, FunctionResourceTemplate)
        else gated(function)
    )
    if leaf.fn is not gate:
        leaf.fn = gate
    return function


@lru_cache(maxsize=8192)
def _reporter(function: Callable[..., Any]) -> Callable[..., Any]:
    exposed = without_injected_parameters(_wrap_body_errors(function))
    parameters = inspect.signature(exposed).parameters

    async def report(*args: Any, **kwargs: Any) -> None:
        raise _Given(dict(zip(parameters, args, strict=False)) | kwargs)

    return stand_in(exposed, report)


@lru_cache(maxsize=8192)
def _probe_tool(function: Callable[..., Any]) -> FunctionTool:
    return _PROBE_TOOL.model_copy(update={"fn": _reporter(function)})


@lru_cache(maxsize=8192)
def _validating(function: Callable[..., Any]) -> Callable[..., Any]:
    return validate_call(config=_BY_NAME)(function)


def _copy(value: Any) -> Any:
    return deepcopy(value) if isinstance(value, dict | list) else value
