"""What may stand between a generated tool and its caller: mounts, proxies, transforms, middleware.

Each layer takes a Stack, changes its server, and notes what it did to the tools' names, tags and
arguments. `uses` names the classes of FastMCP's that it puts on the menu.
"""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.apps.app import FastMCPApp
from fastmcp.experimental.transforms.code_mode import CodeMode
from fastmcp.server import create_proxy, middleware
from fastmcp.server.auth import require_scopes
from fastmcp.server.middleware import (
    caching,
    dereference,
    error_handling,
    logging,
    ping,
    rate_limiting,
    response_limiting,
    timing,
    tool_injection,
)
from fastmcp.server.providers import AggregateProvider, LocalProvider, Provider
from fastmcp.server.transforms import (
    Namespace,
    PromptsAsTools,
    ResourcesAsTools,
    ToolTransform,
    Transform,
    VersionFilter,
)
from fastmcp.server.transforms.catalog import CatalogTransform
from fastmcp.server.transforms.search import BM25SearchTransform, RegexSearchTransform
from fastmcp.tools import Tool
from fastmcp.tools.tool_transform import (
    ArgTransform,
    ArgTransformConfig,
    ToolTransformConfig,
    forward,
)

LAYERS, HOMES, ON_THE_MENU = [], [], set()


@dataclass
class View:
    """One tool, prompt or resource template, as the outermost server so far offers it."""

    tool: Any
    """None for a tool that only leads to others."""
    name: str
    kind: str = "tool"
    uri: str = ""
    sent_as: dict = field(default_factory=dict)
    """The name under which a caller sends each of the function's parameters."""
    hidden_as: dict = field(default_factory=dict)
    """The name that a parameter has where a wrapper hides it."""
    known_as: dict = field(default_factory=dict)
    """The innermost name of each that our own server's code knows."""
    fixed: dict = field(default_factory=dict)
    rewritten: dict = field(default_factory=dict)
    """The values that our own code puts in place of the caller's."""
    tags: set = field(default_factory=set)
    former_tags: set = field(default_factory=set)
    """Own tags that a wrapper replaced. They still count against a caller."""
    foreign_tags: set = field(default_factory=set)
    doubtful_tags: set = field(default_factory=set)
    """Foreign tags that a transform of our own may have given too. They may count against."""
    fronts: list = field(default_factory=list)
    """Each tool that leads to it, with how to write a call, and the View as that tool knows it."""
    is_strict: bool = False
    """Whether its arguments are validated by the schema alone, with no coercion."""
    is_enabled: bool = True
    is_a_copy: bool = False
    labels: list = field(default_factory=list)

    def snapshot(self):
        other = copy(self)
        for name, value in vars(self).items():
            setattr(other, name, copy(value) if isinstance(value, dict | set | list) else value)
        return other


@dataclass
class Stack:
    world: Any
    server: FastMCP
    views: list
    is_listed: bool = True
    """Whether the server's list has all of its tools, as a proxy or a search needs."""

    @property
    def tools(self):
        return [view for view in self.views if view.tool and view.kind == "tool"]

    def any_tool(self, label):
        view = self.world.random.choice(self.tools)
        view.labels.append(label)
        return view

    def tool_object(self, view):
        with ThreadPoolExecutor(1) as thread:  # an event loop may be running in this one
            return thread.submit(asyncio.run, self.server.get_tool(view.name)).result()

    def add_own_transform(self, transform):
        self.server.add_transform(transform)
        for view in self.tools:
            view.doubtful_tags |= view.foreign_tags

    def add_front(self, name, call, views):
        self.views.append(front := View(None, name))
        for view in views:
            view.fronts.append((front, call, view.snapshot()))


def uses(*classes, into=LAYERS):
    def register(function):
        ON_THE_MENU.update(classes)
        into.append(function)
        return function

    return register


# Where a tool is first registered.


@uses("FastMCP", "LocalProvider", "_SchemaCacheLocalProvider", into=HOMES)
def on_the_server(server, tool):
    server.add_tool(tool)


@uses("AggregateProvider", into=HOMES)
def in_an_aggregate(server, tool):
    (provider := LocalProvider()).add_tool(tool)
    server.add_provider(AggregateProvider([provider]))


@uses("Provider", into=HOMES)
def in_a_provider_of_ones_own(server, tool):
    class Own(Provider):
        async def _list_tools(self):
            return [tool]

    server.add_provider(Own())


@uses("FastMCPApp", into=HOMES)
def in_an_app(server, tool):
    tool.meta = {"ui": {"visibility": ["app", "model"]}}
    (app := FastMCPApp(f"app_{tool.name}")).add_tool(tool)
    server.add_provider(app)


# Layers.


def _prefixed(stack, prefix):
    for view in stack.views:
        if view.kind == "resource":
            view.uri = view.uri.replace("://", f"://{prefix}/")
        else:
            view.name = f"{prefix}_{view.name}"


@uses("FastMCPProvider", "_WrappedProvider")
def mount(stack):
    parent, prefix = FastMCP("parent"), stack.world.random.choice([None, stack.world.name("ns")])
    parent.mount(stack.server, namespace=prefix)
    stack.server = parent
    if prefix:
        _prefixed(stack, prefix)


@uses("Namespace")
def namespace(stack):
    mount(stack)
    stack.server.add_transform(Namespace(prefix := stack.world.name("ns")))
    _prefixed(stack, prefix)
    mount(stack)


@uses("FastMCPProxy", "ProxyProvider", "ProxyInitializeMiddleware", "ProxyMetadataMiddleware")
def proxy(stack):
    """What lies behind a proxy is another server's own affair."""
    stack.server = create_proxy(stack.server)
    _of_another_server(stack, "proxy")
    mount(stack)


def no_layer(_stack):
    pass


def as_an_upstream(stack, name):
    """The gateway puts its prefix before each name, and leaves URIs as they are."""
    _of_another_server(stack, "upstream")
    for view in stack.views:
        view.name, view.foreign_tags = f"{name}_{view.name}", set()


def _of_another_server(stack, label):
    for view in stack.views:
        view.foreign_tags |= view.tags
        view.doubtful_tags = set()
        view.tags, view.former_tags, view.is_strict = set(), set(), True
        view.known_as = dict(view.sent_as)
        view.labels.append(label)


def _retagged(view, tags):
    view.former_tags = (view.former_tags | view.tags) - tags
    view.tags = tags


def _changes(stack, view, transform):
    """Arguments that are renamed or fixed, as FastMCP's class `transform` describes them."""
    random, changes = stack.world.random, {}
    for parameter, name in list(view.sent_as.items()):
        argument, choice = view.tool.arguments[parameter], random.random()
        if choice < 0.3:
            view.sent_as[parameter] = new = stack.world.name("renamed")
            changes[name] = transform(name=new)
            view.labels.append("renamed argument")
        elif choice < 0.55 and isinstance(argument.plain[0], str | int | float):
            index = random.randrange(len(argument.plain))
            index += stack.world.is_changed(f"the fixed value of {parameter}")
            view.fixed[parameter] = value = argument.plain[index % len(argument.plain)]
            changes[name] = transform(hide=True, default=value)
            view.hidden_as[parameter] = view.sent_as.pop(parameter)
            view.labels.append("hidden argument")
    return changes


@uses("ToolTransform")
def tool_transform(stack):
    mount(stack)
    view, world = stack.any_tool("ToolTransform"), stack.world
    config = {"arguments": _changes(stack, view, ArgTransformConfig)}
    if world.random.random() < 0.5:
        config["tags"] = {world.random.choice([world.name("tag"), *sorted(view.foreign_tags)])}
        _retagged(view, config["tags"])
        view.labels.append("retagged")
    old, view.name = view.name, world.random.choice([view.name, world.name("tool")])
    stack.server.add_transform(ToolTransform({old: ToolTransformConfig(name=view.name, **config)}))
    mount(stack)


@uses()
def copy_of_a_tool(stack):
    original = stack.world.random.choice(stack.tools)
    tool = stack.tool_object(original)
    if tool is None or not stack.is_listed:
        return
    view = original.snapshot()
    view.name, view.fronts, view.is_a_copy = stack.world.name("copy"), [], True
    view.labels.append("Tool.from_tool copy")
    view.doubtful_tags |= view.foreign_tags  # a copy does not show whether it was given its tags
    changes = _changes(stack, view, ArgTransform)
    mount_point = FastMCP("copies")
    mount_point.mount(stack.server)
    mount_point.add_tool(Tool.from_tool(tool, name=view.name, transform_args=changes, meta=None))
    stack.server = mount_point
    stack.views.append(view)


class _Wrapping(Transform):
    def __init__(self, name, wrap):
        self._name, self._wrap = name, wrap

    async def list_tools(self, tools):
        return [self._wrap(tool) if tool.name == self._name else tool for tool in tools]

    async def get_tool(self, name, call_next, *, version=None):
        tool = await call_next(name, version=version)
        return self._wrap(tool) if tool and name == self._name else tool


@uses("Transform")
def transform_fn(stack):
    mount(stack)
    view, random, other = stack.any_tool("transform_fn"), stack.world.random, {}
    changes = _changes(stack, view, ArgTransform)
    if view.sent_as and random.random() < 0.5 and not stack.world.has_a_proxy_to_come:
        parameter = random.choice(sorted(view.sent_as))
        value = random.choice(view.tool.arguments[parameter].plain)
        view.rewritten.setdefault(parameter, []).insert(0, value)
        other = {view.sent_as[parameter]: value}
        view.labels.append("a value that transform_fn rewrites")
    view.is_strict = True

    async def passing_on(**arguments):
        return await forward(**arguments | other)

    def wrap(tool):
        return Tool.from_tool(tool, transform_fn=passing_on, transform_args=changes)

    stack.add_own_transform(_Wrapping(view.name, wrap))
    mount(stack)


@uses()
def tagging_transform(stack):
    mount(stack)
    view, tag = stack.any_tool("a transform that adds a tag"), stack.world.name("tag")
    view.tags.add(tag)

    def wrap(tool):
        return tool.model_copy(update={"tags": tool.tags | {tag}})

    stack.add_own_transform(_Wrapping(view.name, wrap))
    mount(stack)


def _unlisted(stack, view):
    """Whether the tool can be kept out of the list, which a proxy would need it to be in."""
    if stack.world.has_a_proxy_to_come:
        return False
    mount(stack)
    stack.is_listed = False
    view.labels.append("unlisted")
    return True


@uses()
def unlisting_transform(stack):
    name = (view := stack.world.random.choice(stack.tools)).name

    class Unlisting(Transform):
        async def list_tools(self, tools):
            return [tool for tool in tools if not tool.name.endswith(name)]

    if _unlisted(stack, view):
        stack.add_own_transform(Unlisting())


@uses("Middleware")
def unlisting_middleware(stack):
    name = (view := stack.world.random.choice(stack.tools)).name

    class Unlisting(middleware.Middleware):
        async def on_list_tools(self, context, call_next):
            return [tool for tool in await call_next(context) if not tool.name.endswith(name)]

    if _unlisted(stack, view):
        stack.server.add_middleware(Unlisting())


def _behind(stack, label, transform, front, call, *others):
    if stack.world.has_a_proxy_to_come or not stack.is_listed:
        return
    mount(stack)
    stack.server.add_transform(transform)
    stack.is_listed = False
    for view in stack.tools:
        view.labels.append(label)
    stack.add_front(front, call, stack.tools)
    stack.views += [View(None, name) for name in others]


def _by_name(view, arguments):
    return {"name": view.name, "arguments": arguments}


@uses("CatalogTransform", "BaseSearchTransform", "RegexSearchTransform", "BM25SearchTransform")
def search(stack):
    front, finder = stack.world.name("call"), stack.world.name("search")
    kind = stack.world.random.choice([RegexSearchTransform, BM25SearchTransform])
    transform = kind(call_tool_name=front, search_tool_name=finder)
    _behind(stack, "search", transform, front, _by_name, finder)


class _OneCall:
    """A sandbox whose programs are one call, written as JSON."""

    async def run(self, code, *, inputs=None, external_functions=None):
        return json.dumps(await external_functions["call_tool"](*json.loads(code)))


@uses("CodeMode")
def code_mode(stack):
    def call(view, arguments):
        return {"code": json.dumps([view.name, arguments])}

    front = stack.world.name("execute")
    transform = CodeMode(sandbox_provider=_OneCall(), discovery_tools=[], execute_tool_name=front)
    _behind(stack, "code mode", transform, front, call)


@uses()
def relaying_tool(stack):
    if stack.world.has_a_proxy_to_come:
        return
    mount(stack)
    name, run_middleware = stack.world.name("relay"), stack.world.random.random() < 0.4

    async def relay(name: str, arguments: dict, ctx: Context):
        return await ctx.fastmcp.call_tool(name, arguments, run_middleware=run_middleware)

    stack.server.tool(relay, name=name)
    stack.add_front(name, _by_name, stack.tools)
    stack.views[-1].labels.append(f"run_middleware={run_middleware}")


def _as_tools(stack, kind, transform, front, finder, call):
    if stack.world.has_a_proxy_to_come:
        return
    mount(stack)
    stack.server.add_transform(transform(stack.server))
    stack.add_front(front, call, [view for view in stack.views if view.kind == kind])
    stack.views.append(View(None, finder))
    namespace(stack)  # their names are fixed, and another stack may have them too


@uses("PromptsAsTools")
def prompts_as_tools(stack):
    _as_tools(stack, "prompt", PromptsAsTools, "get_prompt", "list_prompts", _by_name)


@uses("ResourcesAsTools")
def resources_as_tools(stack):
    def call(view, arguments):
        return {"uri": view.uri.format(**arguments)}

    _as_tools(stack, "resource", ResourcesAsTools, "read_resource", "list_resources", call)


@uses("Visibility")
def disabling(stack):
    view = stack.world.random.choice(stack.tools)
    if not stack.world.is_changed(f"enabling {view.name}") and not stack.world.has_a_proxy_to_come:
        stack.server.disable(names={view.name})
        view.is_enabled = False
        view.labels.append("disabled")


@uses()
def fastmcps_own_check(stack):
    """It passes a token that has no scopes, unless the world is changed."""
    if stack.world.is_in_the_upstream:
        return  # which gets no token
    mount(stack)
    scopes = ["lacking"] if stack.world.is_changed(stack.world.name("the scopes of check")) else []
    stack.server.add_middleware(middleware.AuthMiddleware(auth=require_scopes(*scopes)))
    for view in stack.views:
        view.labels.append("require_scopes")


@uses("VersionFilter")
def version_filter(stack):
    stack.server.add_transform(VersionFilter(version_gte="1"))


@uses("ToolInjectionMiddleware")
def injected_tool(stack):
    mount(stack)
    view = stack.world.new_view("tool")
    stack.server.add_middleware(tool_injection.ToolInjectionMiddleware([view.tool.component()]))
    view.labels.append("injected")
    stack.views.append(view)
    mount(stack)


_MIDDLEWARE = {
    "AuthMiddleware": lambda: middleware.AuthMiddleware(auth=lambda _context: True),
    "DereferenceRefsMiddleware": dereference.DereferenceRefsMiddleware,
    "DetailedTimingMiddleware": timing.DetailedTimingMiddleware,
    "ErrorHandlingMiddleware": error_handling.ErrorHandlingMiddleware,
    "LoggingMiddleware": logging.LoggingMiddleware,
    "PingMiddleware": ping.PingMiddleware,
    "RateLimitingMiddleware": lambda: rate_limiting.RateLimitingMiddleware(10**6),
    "ResponseCachingMiddleware": caching.ResponseCachingMiddleware,
    "ResponseLimitingMiddleware": response_limiting.ResponseLimitingMiddleware,
    "RetryMiddleware": error_handling.RetryMiddleware,
    "SlidingWindowRateLimitingMiddleware": lambda: (
        rate_limiting.SlidingWindowRateLimitingMiddleware(10**6)
    ),
    "StructuredLoggingMiddleware": logging.StructuredLoggingMiddleware,
    "TimingMiddleware": timing.TimingMiddleware,
}


@uses("BaseLoggingMiddleware", *_MIDDLEWARE)
def stock_middleware(stack):
    _add_middleware(stack, stack.world.random.choice(sorted(_MIDDLEWARE)))


def _add_middleware(stack, name):
    if name == "ResponseLimitingMiddleware" and stack.world.has_a_proxy_to_come:
        return  # it takes away the output schemas, which are all that is seen of another server
    if any(isinstance(transform, CatalogTransform) for transform in stack.server.transforms):
        mount(stack)  # a search finds no tool in its own server's cached list, with no guard too
    stack.server.add_middleware(_MIDDLEWARE[name]())
    for view in stack.views:
        view.labels.append(name)


@uses()
def caching_middleware(stack):
    _add_middleware(stack, "ResponseCachingMiddleware")


LAYERS += [proxy, proxy, tool_transform, tool_transform, transform_fn, stock_middleware]
LAYERS += [caching_middleware]

_NO_TOOLS = "it serves files as resources with no arguments, through the base class's look-up"
_NEEDS_PREFAB = "it needs prefab-ui, and is otherwise a FastMCPApp"
NOT_GENERATED = {
    **dict.fromkeys(("Approval", "Choice", "FileUpload", "FormInput"), _NEEDS_PREFAB),
    "GenerativeUI": _NEEDS_PREFAB,
    **dict.fromkeys(("SkillProvider", "SkillsDirectoryProvider"), _NO_TOOLS),
    **dict.fromkeys(("SkillManifestProvider", "SkillCatalogProvider"), _NO_TOOLS),
    **dict.fromkeys(
        (
            f"{vendor}SkillsProvider"
            for vendor in [
                "Claude",
                "Codex",
                "Copilot",
                "Cursor",
                "Gemini",
                "Goose",
                "OpenCode",
                "VSCode",
            ]
        ),
        _NO_TOOLS,
    ),
    "FileSystemProvider": "it is a LocalProvider that imports files; test_inventory.py has it",
    "OpenAPIProvider": "its tools have no function of their own; test_inventory.py has it",
    "SessionProvider": "it has two fixed tools, and takes none of ours",
    "JevSearchTransform": "it needs a hosted service, and is otherwise a BaseSearchTransform",
    "UsageMiddleware": "it only counts, and early 4.2 releases lack it",
}
"""FastMCP's classes that no generated server has, each with the reason."""
