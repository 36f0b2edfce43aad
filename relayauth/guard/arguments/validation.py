"""Finds the values that a tool, template or prompt will run with.

Middleware sees arguments before pydantic has coerced them, applied validators or filled in
defaults. So a copy of the component is run first, with a stand-in for its function that only
reports what it was given. That way the values come from FastMCP's own code, not a copy of it.
"""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

from fastmcp.exceptions import ValidationError
from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.resources.template import FunctionResourceTemplate, ResourceTemplate
from fastmcp.server.dependencies import without_injected_parameters
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.tools.tool_transform import ArgTransform, TransformedTool
from fastmcp.utilities.types import NotSet
from pydantic import ConfigDict, validate_call

from relayauth.access.offload import is_large, offload
from relayauth.cache import memoized
from relayauth.components.argument_names import ArgumentNames, argument_names, outer_name
from relayauth.components.kinds import SelfDescribing, ungated
from relayauth.components.paths import CallPath
from relayauth.components.pydantic_types import UNTYPED, ModelField, type_of
from relayauth.components.schemas import prompt_schema
from relayauth.config.limits import FUNCTION_OBJECTS, FUNCTION_VALUES
from relayauth.core.authorize import Permit
from relayauth.core.scopes import ScopeGroups
from relayauth.guard.arguments.authorized import AuthorizedCall, stand_in, with_judged_values
from relayauth.guard.arguments.json_values import validate, with_defaults
from relayauth.guard.arguments.python_values import UNTRACED, name_in_schema, plain
from relayauth.hooks.tools import BriefTool, as_fastmcp_sees
from relayauth.policy.cedar.shapes import Reads, Record

_BY_NAME = ConfigDict(validate_by_name=True)  # as FastMCP validates a template's parameters
_NO_WRAPPERS = ArgumentNames()
_PROBE_TOOL = BriefTool.from_function(lambda: None, name="probe")


@dataclass(slots=True)
class Arguments:
    """The arguments of one call, both as they were sent and as the component will get them."""

    path: CallPath
    raw: dict[str, Any]
    """The arguments as the request has them."""
    shape: Record
    objects: dict[str, Any]
    """The values that the function gets, by the names in the exposed schema.

    If there is no function, they are the JSON arguments.
    """
    parameters: dict[str, ModelField] | None = None
    """The function's parameter for each of those names; None if there is no function."""
    schema: Mapping[str, Any] | None = None
    """The schema that has the defaults, if there is no function."""
    derived_scopes: ScopeGroups = ()
    confirmed: bool = False
    is_large: bool = False
    """Whether work on `raw` belongs in a thread."""
    unsent: Mapping[str, Any] = field(default_factory=dict)
    """The arguments that wrappers supply. With a function, their values are in `objects`."""
    approvals: int = 0
    approval: str | None = None
    """The id of the request for approval that the call belongs to."""

    @property
    def requester(self) -> None:
        """Always None, since a call over MCP never answers someone's request for approval."""

    def values(self, reads: Reads | None) -> dict[str, Any]:
        """Return the arguments as JSON for the policies. Only what they read is converted."""
        if self.parameters is None:
            given = with_defaults(self.objects, self.schema, reads) if self.schema else self.objects
            given = {**given, **self.unsent} if self.unsent else given
            return given if reads is None else {k: v for k, v in given.items() if k in reads}
        return {
            name: plain(
                self.objects[name],
                self.parameters[name].type,
                self.shape.fields.get(name),
                reads and reads[name],
            )
            if name in self.objects
            else UNTRACED
            for name in {**self.shape.fields, **self.objects}
            if reads is None or name in reads
        }

    def sent(self, reads: Reads | None) -> dict[str, Any]:
        """Return the arguments to pass on to the component.

        If it has no function, they include the defaults that the decision used.
        """
        return with_defaults(self.raw, self.schema, reads) if self.schema else self.raw

    def shown(self, reads: Reads | None) -> dict[str, Any]:
        """Return the arguments to show to a person who is asked to confirm the call.

        A hidden argument is left out, because it may be a secret.
        """
        if self.schema:
            return self.sent(reads)
        return {name: value for name, value in self.values(None).items() if name not in self.unsent}

    def pinned_to(self, permit: Permit, reads: Reads | None) -> AuthorizedCall:
        """Return the AuthorizedCall that holds this call to the arguments that policies read.

        If a person said yes, they agreed to every argument, so the call is held to all.
        """
        sent, whole = self.sent(reads), self.confirmed or self.approvals > 0 or reads is None
        judged = {*sent, *self.objects} if whole else {*(reads or ())}
        raw = {name: _copy(sent.get(name)) for name in judged}
        function, values = None, {}
        if (parameters := self.parameters) is not None and judged:
            function = _install_gate(self.path.leaf)
            values = {
                parameters[name].name: self.objects[name] for name in judged if name in self.objects
            }
        hops = self.path.hops
        return AuthorizedCall(permit, hops[0].server, hops, sent, raw, whole, function, values)


class _Given(BaseException):
    """Carries the arguments that a stand-in function was given back to `arguments_of`.

    It is not an Exception, so that no code on the way takes it for a failure.
    """


async def arguments_of(
    path: CallPath,
    raw: dict[str, Any],
    shape: Record,
    pinned: dict[str, Any] | None = None,
    *,
    is_forwarded: bool = False,
) -> Arguments:
    """Validate a call's arguments as its component would, and return the values that result.

    Raises FastMCP's ValidationError for arguments that the component would refuse. `pinned` is
    validated in place of `raw`, to give a function values that it had made earlier. Arguments that
    the server's own code has forwarded are not held to a JSON Schema.
    """
    leaf, hop = path.leaf, path.hops[-1]
    names = argument_names(path.wrappers) if len(path.layers) > 1 else _NO_WRAPPERS
    given, large = raw if pinned is None else pinned, is_large(raw)
    try:
        if isinstance(leaf, FunctionTool):
            if large or pinned is not None:
                await offload(lambda: _check_size(given), when=is_large(given))
            passed = reduce(_through, path.renames, given)
            await _probe_tool(ungated(leaf.fn)).run(passed)
        elif isinstance(leaf, FunctionPrompt) and type(leaf).render is FunctionPrompt.render:
            await leaf.model_copy(update={"fn": _reporter(ungated(leaf.fn))}).render(given)
        elif isinstance(leaf, FunctionResourceTemplate) and hasattr(leaf.fn, "raw_function"):
            probe = leaf.model_copy(update={"fn": _validating(_reporter(_function_of(leaf)))})
            await probe.read((pinned or {}) | (leaf.matches(hop.address) or {}))
    except _Given as reported:
        found: dict[str, Any] = reported.args[0]
        fields = type_of(_reporter(_function_of(leaf))).objects[0].fields
        inner = Record(dict.fromkeys(names.inside[-1], shape)) if names.inside else shape
        own = {name_in_schema(f, inner): f for f in fields if f.name in found}
        if isinstance(leaf, ResourceTemplate):  # its function may take the URI's as **kwargs
            extra = found.keys() - {parameter.name for parameter in fields}
            own |= {name: ModelField(name, (name,), None, UNTYPED, True) for name in extra}
        if names.inside:
            own = {outer: own[name] for name, outer in names.inside[-1].items() if name in own}
        objects = {name: found[parameter.name] for name, parameter in own.items()}
        return Arguments(path, raw, shape, objects, own, is_large=large, unsent=names.unsent)
    exposed = path.hops[0].component
    if isinstance(exposed, ResourceTemplate):
        return Arguments(path, raw, shape, _from_uri(exposed, path.hops[0].address), is_large=large)
    if isinstance(exposed, Tool | Prompt):
        schema = exposed.parameters if isinstance(exposed, Tool) else prompt_schema(exposed)

        def check() -> ScopeGroups:
            if not is_forwarded:
                validate(exposed.name, schema, raw)
            if isinstance(inner := path.innermost, SelfDescribing):
                return inner.derived_scopes_for(reduce(_through, path.wrappers, raw))
            return ()

        derived = await offload(check, when=large)
        objects = plain(raw, UNTYPED, None) if is_forwarded else raw
        arguments = Arguments(path, raw, shape, objects, None, schema or None, derived)
        return replace(arguments, is_large=large, unsent=_supplied(path, names, raw))
    return Arguments(path, raw, shape, raw, is_large=large)


def _check_size(arguments: dict[str, Any]) -> None:
    values, objects = list(arguments.values()), 0
    for value in values:
        if isinstance(value, dict | list):
            objects += isinstance(value, dict)
            values += value.values() if isinstance(value, dict) else value
            if len(values) > FUNCTION_VALUES or objects > FUNCTION_OBJECTS:
                limit = f"{FUNCTION_VALUES:,} values, or {FUNCTION_OBJECTS:,} objects"
                raise ValidationError(f"The arguments are over the limit of {limit}")


def _from_uri(template: ResourceTemplate, uri: str) -> dict[str, Any]:
    """Return the values in a URI, for a template that has no local function.

    No function fills in defaults, and there is no way to pass them on, so the schema's are used.
    """
    return with_defaults(template.matches(uri) or {}, template.parameters, None)


def _through(arguments: dict[str, Any], wrapper: TransformedTool) -> dict[str, Any]:
    """Return the arguments as a wrapper forwards them to the tool inside it."""
    properties, changes = wrapper.parameters.get("properties", {}), wrapper.transform_args or {}
    defaults = {
        name: schema["default"] for name, schema in properties.items() if "default" in schema
    }
    given, forwarded = defaults | arguments, {}
    for name in wrapper.parent_tool.parameters.get("properties", {}):
        change = changes.get(name) or ArgTransform()
        if (outer := outer_name(name, change)) in given:
            forwarded[name] = given[outer]
        elif change.hide and change.default is not NotSet:
            forwarded[name] = change.default
        elif change.hide and callable(change.default_factory):
            forwarded[name] = change.default_factory()
    return forwarded


def _supplied(path: CallPath, names: ArgumentNames, raw: dict[str, Any]) -> dict[str, Any]:
    """Return, as JSON, the hidden arguments that wrappers are expected to supply.

    The call is judged again if they supply other values.
    """
    found: dict[str, Any] = {}
    passed = raw
    for wrapper in path.wrappers if names.unsent else ():
        passed = _through(passed, wrapper)
        filled = with_defaults(plain(passed, UNTYPED, None), wrapper.parent_tool.parameters, None)
        found |= {
            name: filled.get(name) for name, (its, _) in names.unsent.items() if its is wrapper
        }
    return found


def _function_of(leaf: Any) -> Callable[..., Any]:
    """Return a component's own function, without the gate that `_install_gate` puts around it.

    A template's function is wrapped in its own validation, and the gate goes inside that.
    """
    return ungated(leaf.fn.raw_function if isinstance(leaf, ResourceTemplate) else leaf.fn)  # type: ignore[attr-defined]


def _install_gate(leaf: Any) -> Callable[..., Any]:
    function = _function_of(leaf)
    gate = (
        _validating(with_judged_values(function))
        if isinstance(leaf, FunctionResourceTemplate)
        else with_judged_values(function)
    )
    if leaf.fn is not gate:
        leaf.fn = gate
    return function


@memoized("reporter", 8192)
def _reporter(function: Callable[..., Any]) -> Callable[..., Any]:
    exposed = without_injected_parameters(as_fastmcp_sees(function))
    parameters = inspect.signature(exposed).parameters

    async def report(*args: Any, **kwargs: Any) -> None:
        raise _Given(dict(zip(parameters, args, strict=False)) | kwargs)

    return stand_in(exposed, report)


@memoized("probe_tool", 8192)
def _probe_tool(function: Callable[..., Any]) -> FunctionTool:
    return _PROBE_TOOL.model_copy(update={"fn": _reporter(function)})


@memoized("validating", 8192)
def _validating(function: Callable[..., Any]) -> Callable[..., Any]:
    return validate_call(config=_BY_NAME)(function)


def _copy(value: Any) -> Any:
    return deepcopy(value) if isinstance(value, (dict, list)) else value
