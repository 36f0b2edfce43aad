"""The values that a tool, template or prompt will run with.

Middleware sees arguments before pydantic has coerced them, applied validators or filled in
defaults. So a copy of the component is run first, with a stand-in for its function that only
reports what it was given. That way the values come from FastMCP's own code, not a copy of it.
"""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from fastmcp.exceptions import ValidationError
from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.resources.template import FunctionResourceTemplate, ResourceTemplate
from fastmcp.server.dependencies import without_injected_parameters
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.types import NotSet
from pydantic import ConfigDict, validate_call

from relayauth.access.offload import is_large, offload
from relayauth.config.limits import FUNCTION_OBJECTS, FUNCTION_VALUES
from relayauth.guard.arguments.authorized import AuthorizedCall, gated, stand_in, ungated
from relayauth.guard.arguments.json_values import validate, with_defaults
from relayauth.guard.arguments.python_values import UNTRACED, name_in_schema, plain
from relayauth.guard.components.kinds import SelfDescribing, innermost
from relayauth.guard.components.paths import CallPath
from relayauth.guard.components.pydantic_types import UNTYPED, Field, type_of
from relayauth.guard.components.schemas import prompt_schema
from relayauth.hooks.tools import BriefTool, as_fastmcp_sees
from relayauth.policy.cedar.shapes import Reads, Record
from relayauth.policy.operation import ScopeGroups

_BY_NAME = ConfigDict(validate_by_name=True)  # as FastMCP validates a template's parameters
_PROBE_TOOL = BriefTool.from_function(lambda: None, name="probe")


@dataclass(frozen=True, slots=True)
class Arguments:
    path: CallPath
    raw: dict[str, Any]
    """As the request has them."""
    shape: Record
    objects: dict[str, Any]
    """What the function gets, by the names in the exposed schema. Without one, the JSON."""
    parameters: dict[str, Field] | None = None
    """The function's parameter for each of those names; None if there is no function."""
    schema: Mapping[str, Any] | None = None
    """Without a function, the schema that has the defaults."""
    derived_scopes: ScopeGroups = ()
    confirmed: bool = False
    is_large: bool = False
    """Whether work on `raw` belongs in a thread."""

    def values(self, reads: Reads | None) -> dict[str, Any]:
        """As JSON, for policies. Only what they read is converted."""
        if self.parameters is None:
            given = with_defaults(self.objects, self.schema, reads) if self.schema else self.objects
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
        """What is passed on. With no function, that has the defaults which the decision used."""
        return with_defaults(self.raw, self.schema, reads) if self.schema else self.raw

    def shown(self, reads: Reads | None) -> dict[str, Any]:
        """What a person is asked to confirm: all that the tool will get."""
        return self.sent(reads) if self.schema else self.values(None)

    def authorize(self, reads: Reads | None) -> AuthorizedCall:
        """Hold the call to what was read. A person who confirmed it agreed to every argument."""
        sent, whole = self.sent(reads), self.confirmed or reads is None
        judged = {*sent, *self.objects} if whole else {*(reads or ())}
        raw = {name: _copy(sent.get(name)) for name in judged}
        authorized = AuthorizedCall(self.path.hops, sent, raw, whole)
        if self.parameters is not None and judged:
            authorized.values = {
                self.parameters[n].name: self.objects[n] for n in judged if n in self.objects
            }
            authorized.function = _install_gate(self.path.leaf)
        return authorized


class _Given(BaseException):
    """Not an Exception, so that nothing between the stand-in and us takes it for a failure."""


async def arguments_of(
    path: CallPath, raw: dict[str, Any], shape: Record, pinned: dict[str, Any] | None = None
) -> Arguments:
    """Raises FastMCP's ValidationError for arguments that the component would refuse.

    `pinned` is validated in place of `raw`, to give a function values that it had made earlier.
    """
    leaf, hop, names = path.leaf, path.hops[-1], None
    given, large = raw if pinned is None else pinned, is_large(raw)
    try:
        if isinstance(leaf, FunctionTool):
            if large or pinned is not None:
                await offload(lambda: _check_size(given), when=is_large(given))
            passed, names = _through(path.renames, given)
            await _probe_tool(ungated(leaf.fn)).run(passed)
        elif isinstance(leaf, FunctionPrompt) and type(leaf).render is FunctionPrompt.render:
            await leaf.model_copy(update={"fn": _reporter(ungated(leaf.fn))}).render(given)
        elif isinstance(leaf, FunctionResourceTemplate) and hasattr(leaf.fn, "raw_function"):
            probe = leaf.model_copy(update={"fn": _validating(_reporter(_function_of(leaf)))})
            await probe.read((pinned or {}) | (leaf.matches(hop.address) or {}))
    except _Given as reported:
        found: dict[str, Any] = reported.args[0]
        fields = type_of(_reporter(_function_of(leaf))).objects[0].fields
        inner = shape if names is None else Record(dict.fromkeys(names.values(), shape))
        own = {name_in_schema(field, inner): field for field in fields if field.name in found}
        if isinstance(leaf, ResourceTemplate):  # its function may take the URI's as **kwargs
            extra = found.keys() - {field.name for field in fields}
            own |= {name: Field(name, (name,), None, UNTYPED, True) for name in extra}
        if names is not None:
            own = {outer: own[name] for outer, name in names.items() if name in own}
        objects = {name: found[field.name] for name, field in own.items()}
        return Arguments(path, raw, shape, objects, own, is_large=large)
    exposed = path.hops[0].component
    if isinstance(exposed, ResourceTemplate):
        return Arguments(path, raw, shape, _from_uri(exposed, path.hops[0].address), is_large=large)
    if isinstance(exposed, Tool | Prompt):
        schema = exposed.parameters if isinstance(exposed, Tool) else prompt_schema(exposed)

        def check() -> ScopeGroups:
            validate(exposed.name, schema, raw)
            if isinstance(inner := innermost(leaf), SelfDescribing):
                return inner.derived_scopes_for(_through(path.renames, raw)[0])
            return ()

        derived = await offload(check, when=large)
        return Arguments(path, raw, shape, raw, None, schema or None, derived, is_large=large)
    return Arguments(path, raw, shape, raw, is_large=large)


def _check_size(arguments: dict[str, Any]) -> None:
    values, objects = list(arguments.values()), 0
    for one in values:
        if isinstance(one, dict | list):
            objects += isinstance(one, dict)
            values += one.values() if isinstance(one, dict) else one
            if len(values) > FUNCTION_VALUES or objects > FUNCTION_OBJECTS:
                limit = f"{FUNCTION_VALUES:,} values, or {FUNCTION_OBJECTS:,} objects"
                raise ValidationError(f"The arguments are over the limit of {limit}")


def _from_uri(template: ResourceTemplate, uri: str) -> dict[str, Any]:
    """With no function to fill in defaults, and no way to pass them on, they are the schema's."""
    return with_defaults(template.matches(uri) or {}, template.parameters, None)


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
    exposed = without_injected_parameters(as_fastmcp_sees(function))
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
    return deepcopy(value) if isinstance(value, (dict, list)) else value
