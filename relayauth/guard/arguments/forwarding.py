"""Judges a call a second time, where the server's own code may change its arguments.

A `transform_fn` may change them after the first judgement. So may a mounted server's middleware or
a hidden argument's default factory, if the tool has no local function that can be handed the judged
values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

from fastmcp.tools.base import Tool, ToolResult
from fastmcp.tools.tool_transform import TransformedTool

from relayauth.components.argument_names import argument_names
from relayauth.components.paths import CallPath, Hop, follow
from relayauth.components.schemas import input_schema
from relayauth.guard.arguments.authorized import AuthorizedCall, authorized_call
from relayauth.guard.arguments.validation import Arguments, arguments_of
from relayauth.hooks.providers import forwarding_to, running_with
from relayauth.policy.cedar.shapes import Reads, input_shape


class ForwardingJudge(Protocol):
    """Judges the arguments that a wrapper forwards to the tool inside it."""

    async def check(self, forwarded: Mapping[str, Any]) -> None:
        """Raise unless these arguments are allowed. They have the names that policies know."""

    def for_another_run(self) -> "ForwardingJudge":
        """Return the judge for each time after the first that one call runs the inner tool."""


@dataclass(frozen=True, slots=True)
class _InnerJudge:
    """A judge that takes arguments by an inner tool's names, and renames them for the outer one."""

    outer: ForwardingJudge
    names: Mapping[str, str]

    async def check(self, forwarded: Mapping[str, Any]) -> None:
        names = self.names
        await self.outer.check(
            {names[name]: value for name, value in forwarded.items() if name in names}
        )

    def for_another_run(self) -> ForwardingJudge:
        return _InnerJudge(self.outer.for_another_run(), self.names)


def with_second_judgement(
    authorized: AuthorizedCall, arguments: Arguments, reads: Reads | None, judge: ForwardingJudge
) -> AuthorizedCall:
    """Return the call, arranged so that the arguments which reach an inner tool are judged too.

    The call is returned unchanged if its arguments cannot change on their way to the innermost
    tool.
    """
    path = arguments.path
    if not isinstance(path.leaf, Tool) or len(path.layers) == 1:
        return authorized
    if path.behind is None and (arguments.parameters is not None or reads == {}):
        return authorized
    inner = path.behind.hops[0].component if path.behind else path.leaf
    assert isinstance(inner, Tool)
    runs = count()

    async def run(passed: dict[str, Any]) -> ToolResult:
        of_this_run = judge.for_another_run() if next(runs) else judge
        return await _judge_and_run(path, inner, reads, of_this_run, passed)

    server, address, outermost = path.hops[-1]
    last = Hop(server, address, _ending_in(outermost, inner, running_with(inner, run)))
    return authorized._replace(hops=[*path.hops[:-1], last])


def _ending_in(tool: Any, old: Tool, new: Tool) -> Tool:
    if tool is old:
        return new
    assert isinstance(tool, TransformedTool)
    return forwarding_to(tool, _ending_in(tool.parent_tool, old, new))


async def _judge_and_run(
    outer: CallPath, tool: Tool, reads: Reads | None, judge: ForwardingJudge, passed: dict[str, Any]
) -> ToolResult:
    so_far = authorized_call.get()
    assert so_far is not None  # this tool is reached through the judged call alone
    judging = authorized_call.set(None)
    try:
        path = await follow(outer.hops[-1].server, tool.name, tool)
        names = _names_for_policies(outer, path)
        inner_reads = reads and {own: reads[name] for own, name in names.items() if name in reads}
        inner_judge, values = _InnerJudge(judge, names), {}
        arguments = Arguments(path, passed, input_shape(input_schema(path)), passed)
        if inner_reads != {}:
            arguments = await arguments_of(path, passed, arguments.shape, is_forwarded=True)
            values = dict.fromkeys(names if inner_reads is None else inner_reads)
            values |= arguments.values(inner_reads)
        await inner_judge.check(values)
        authorized = arguments.pinned_to(so_far.permit, inner_reads)
        authorized = authorized._replace(
            root=so_far.root, position=1, is_forwarded=True, is_filtered=so_far.is_filtered
        )
        authorized = with_second_judgement(authorized, arguments, inner_reads, inner_judge)
        authorized_call.set(authorized)
        first = authorized.hops[0].component
        assert isinstance(first, Tool)
        return await first.run(arguments.sent(inner_reads))
    finally:
        authorized_call.reset(judging)


def _names_for_policies(outer: CallPath, inner: CallPath) -> dict[str, str]:
    """Map each argument of the inner path to the name that it has on the whole path."""
    tool = inner.layers[0]
    assert isinstance(tool, Tool)
    exposed = {name: name for name in tool.parameters.get("properties", {})}
    own = [exposed, *argument_names(inner.wrappers).inside]
    whole = [exposed, *argument_names(outer.wrappers).inside][-len(own) :]
    found: dict[str, str] = {}
    for own_names, policies_names in zip(own, whole, strict=True):
        shared = own_names.keys() & policies_names.keys()
        found = {own_names[name]: policies_names[name] for name in shared} | found
    return found
