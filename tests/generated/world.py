"""A whole server from a seed, with its config, its policies and the calls to try on it."""

import json
import random
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from fastmcp import FastMCP
from fastmcp.tools import Tool

from tests.generated import layers, results, sources
from tests.generated.arguments import (
    MIXED_PATHS,
    any_argument,
    scalars,
    text_with_a_note,
    with_a_stricter_validator,
)
from tests.generated.layers import Stack, View
from tests.generated.rules import Rules

_FUNCTION = """
{prefix}def {name}({parameters}) -> Returned:
    return record({values})
"""
_SERVER = """
from tests.generated.world import World

world = World({seed}, {databases!r}, change={change!r}, uses_new_keys={uses_new_keys})
mcp = world.server
globals().update(world.tables)
"""


@dataclass(eq=False)
class Code:
    """A function that notes the values that it runs with."""

    world: Any
    name: str
    arguments: dict
    result: results.Result
    tags: set
    is_async: bool = True
    named_by: str | None = None
    """The parameter that names its resource."""

    def function(self):
        def record(**values):
            self.world.ran.append((self, values))
            return self.result.value() if callable(self.result.value) else self.result.value

        space = {f"Type_{name}": one.annotation for name, one in self.arguments.items()}
        space |= {"Returned": self.result.annotation, "record": record, "__name__": __name__}
        text = _FUNCTION.format(
            prefix="async " * self.is_async,
            name=self.name,
            parameters=", ".join(f"{name}: Type_{name}" for name in self.arguments),
            values=", ".join(f"{name}={name}" for name in self.arguments),
        )
        exec(text, space)
        return space[self.name]

    def component(self):
        return Tool.from_function(self.function(), tags=set(self.tags))


@dataclass
class World:
    seed: int
    databases: dict
    """The URL of each dialect that is at hand."""
    change: str | None = None
    """One of `changes`, which makes this world differ from the plain one of its seed."""
    uses_new_keys: bool = True
    """False for a release that has no `arguments`, `model` or CSV, and nothing of `Rules`."""
    changes: list = field(default_factory=list)
    ran: list = field(default_factory=list)

    def __post_init__(self):
        self.random, self._numbers = random.Random(self.seed), count()
        self.has_a_proxy_to_come = self.has_notes = self.is_in_the_upstream = False
        self.upstream = None
        self.views, self.sourced, self.tables = [], {}, {}
        self.written, self.meant = list(results.POLICIES), []
        """The policies as their author wrote them, and those on calls as they are meant."""
        self.of_another_tenant = []
        """Forbids that would change how arguments are read, if they counted for our caller."""
        self.claims, self.blocked = {"nickname": sources.DECOMPOSED}, {}
        self.config = {
            "principal": {"attributes": {"nickname": "String"}, "entitlements": {}},
            "entities": {"Case": results.ENTITY},
            "tools": {"anchor": {"tags": [], "rows": "Case"}},
        }
        self.mapping = {"attributes": {"nickname": "nickname"}, "entitlements": {}}
        self.rules = Rules(self) if self.uses_new_keys else None
        self.server = FastMCP("generated")
        self.server.tool(anchor)
        stacks = [self._stack() for _ in range(self.random.randint(1, 3))]
        for stack in stacks:
            self.server.mount(stack.server)
            self.views += stack.views
        root = Stack(self, self.server, self.views, all(stack.is_listed for stack in stacks))
        # Only with no layer of its own does a server relay an upstream's messages as they are.
        self.random.choice([layers.stock_middleware, layers.version_filter, layers.no_layer])(root)
        for view in self.views:
            self._write_rules(view)
        for _ in range(2):
            self._add_a_source()
        if self.rules:
            self.rules.add_tools()
        self.has_a_shadow = self.random.random() < 0.1
        if self.uses_new_keys and self.random.random() < 0.5:
            self._add_tools_whose_forbids_meet()
        # Beside a proxy, each request has that proxy list all anew, and one server takes minutes.
        if self.random.random() < 0.6 and not any("proxy" in view.labels for view in self.views):
            self._add_an_upstream()

    @property
    def policy_files(self):
        texts = {"all.cedar": self.written, "tenants/other/own.cedar": self.of_another_tenant}
        return {name: "\n".join(policies) for name, policies in texts.items()}

    def tenants(self, issuer):
        other = {"issuer": "https://other.example", "claims": self.mapping}
        acme = {"issuer": issuer, "claims": self.mapping}
        return {"acme": acme | (self.rules.tenant if self.rules else {}), "other": other}

    def name(self, stem):
        return f"{stem}{next(self._numbers)}"

    def is_changed(self, what):
        if self.is_in_the_upstream:
            return False  # `diff` does not see another server's code
        self.changes.append(what)
        return what == self.change

    def write(self, folder):
        """All files but the config."""
        (folder / "cedar" / "next").mkdir(parents=True)
        for name in ("server.py", "models.py"):
            (folder / name).write_text(_SERVER.format(**vars(self)))
        if self.has_a_shadow:
            self.config["shadow"] = "cedar/next"
            (folder / "cedar/next/all.cedar").write_text("permit (principal, action, resource);")
        for sourced in self.sourced.values():
            for name, text in sourced.files.items():
                (folder / name).write_bytes(text.encode())

    def new_view(self, kind):
        name, is_proxied = self.name(kind), self.has_a_proxy_to_come
        arguments = {}
        for _ in range(self.random.randint(1, 3) if kind == "tool" else 1):
            parameter = self.name("arg")
            is_wider = self.is_changed(f"the choices of {parameter}")
            arguments[parameter] = scalars(is_wider)[0]
            if kind == "tool":
                arguments[parameter] = any_argument(
                    self.random, parameter, is_proxied=is_proxied, has_a_third_choice=is_wider
                )
        if kind == "tool" and self.has_notes:
            arguments = {self.name("arg"): one for one in text_with_a_note(self.random)}
        for parameter in arguments if not is_proxied else ():
            if self.is_changed(f"a validator of {parameter}"):
                arguments[parameter] = with_a_stricter_validator(arguments[parameter])
        result = results.Result([])
        if kind == "tool":
            result = results.any_result(self.random, is_proxied=is_proxied)
        code = Code(self, name, arguments, result, {self.name("tag")}, self.random.random() < 0.8)
        able = [parameter for parameter, one in arguments.items() if one.ids]
        code.named_by = self.random.choice([None, *able])
        names = {parameter: parameter for parameter in arguments}
        view = View(code, name, kind, sent_as=names, known_as=dict(names), tags=set(code.tags))
        view.labels += result.labels
        return view

    def _stack(self):
        chosen = self.random.choices(layers.LAYERS, k=self.random.randint(0, 4))
        self.has_a_proxy_to_come = self.is_in_the_upstream or layers.proxy in chosen
        server = FastMCP("inner")
        views = [self.new_view("tool") for _ in range(self.random.randint(1, 3))]
        for view in views:
            home = self.random.choice([layers.on_the_server] * 4 + layers.HOMES)
            home(server, view.tool.component())
            view.labels.append(home.__name__)
        prompt, page = self.new_view("prompt"), self.new_view("resource")
        server.prompt(prompt.tool.function(), tags=set(prompt.tags))
        (parameter,) = page.tool.arguments
        page.uri = f"page://{page.name}/{{{parameter}}}"
        is_wider = self.is_changed(f"the template of {page.name}")
        template = page.uri.replace("}", "*}") if is_wider else page.uri
        server.resource(template, tags=set(page.tags))(page.tool.function())
        stack = Stack(self, server, [*views, prompt, page])
        for index, layer in enumerate(chosen):
            self.has_a_proxy_to_come = (
                self.is_in_the_upstream or layers.proxy in chosen[index + 1 :]
            )
            if not (self.has_a_proxy_to_come and layer is layers.copy_of_a_tool):
                layer(stack)
        return stack

    def _add_an_upstream(self):
        self.is_in_the_upstream = True
        stack = self._stack()
        self.is_in_the_upstream = False
        layers.as_an_upstream(stack, "far")
        self.upstream = stack.server
        self.config["upstreams"] = {"far": {"pin": self.random.random() < 0.5}}
        self.views += stack.views
        for view in stack.views:
            self._write_rules(view)

    def _add_tools_whose_forbids_meet(self):
        self.has_notes = True
        stack = self._stack()
        self.server.mount(stack.server)
        self.views += stack.views
        for view in stack.views:
            self._write_rules(view)

    def _write_rules(self, view):
        action = f'Action::"{action_of(view)}"'
        if view.tool is None:
            self._add(f"permit (principal, action == {action}, resource);")
            return
        tags = sorted(view.tags | view.former_tags | view.foreign_tags)
        self.config["tools"]["anchor"]["tags"] += tags
        scopes = [f"action == {action}", *(f'action in Action::"tag:{tag}"' for tag in tags)]
        self._add(f"permit (principal, {self.random.choice([scopes[0], *scopes])}, resource);")
        permit = len(self.written) - 1
        entry = self.config.setdefault(f"{view.kind}s", {}).setdefault(view.name, {})
        if view.tool.result.at and not view.is_a_copy:
            entry["rows"] = [{"entity": "Case", "at": at} for at in view.tool.result.at]
        tests = [self._name_a_resource(view, entry), *self._tests_of_arguments(view, entry)]
        if self.random.random() < 0.1:
            tests.append(("true", "true"))
        for written, meant in filter(None, tests):
            scope, name = self.random.choice(scopes), self.name("forbid")
            if self.is_changed(f"narrowing {name} to one action"):
                scope = scopes[0]
            if self.is_changed(f"moving {name} into the permit"):
                self.written[permit] = (
                    f"permit (principal, {scopes[0]}, resource) unless {{ {written} }};"
                )
            elif not self.is_changed(f"removing {name}"):
                form = f"forbid (principal, {scope}, resource) when {{{{ {{}} }}}};"
                self._add(form.format(written), form.format(meant))
        for written in self.rules.tests() if self.rules else ():
            if not self.is_changed(f"removing the rule on {view.name}"):
                self._add(f"forbid (principal, action == {action}, resource) when {{ {written} }};")
        if self.has_notes and view.kind == "tool":
            form = f"forbid (principal, action == {action}, resource) when {{{{ {{}} }}}};"
            for written, meant in self._tests_that_meet(view):
                self._add(form.format(written), form.format(meant))
        if not entry:
            del self.config[f"{view.kind}s"][view.name]

    def _name_a_resource(self, view, entry):
        parameter = view.tool.named_by
        if parameter not in view.sent_as:
            return None
        argument, entity = view.tool.arguments[parameter], self.name("Thing")
        view.entity = entity
        self.config["entities"][entity] = {}
        path = ".".join((view.sent_as[parameter], *argument.steps))
        entry["resource"] = {"entity": entity, "argument": path}
        written, meant = self.random.choice(argument.ids)
        view.labels.append(f"names its resource by {argument.label}, written {written}")
        if self.random.random() < 0.6:
            return f'resource == {entity}::"{written}"', f'resource == {entity}::"{meant}"'
        held = entity.lower()
        self.config["principal"]["entitlements"][held] = {"entity": entity, "permissions": ["no"]}
        self.mapping["entitlements"][held] = held
        self.claims[held] = {written: ["no"]}
        self.blocked[held] = {"no": [{"__entity": {"type": entity, "id": meant}}]}
        return (f"resource in principal.{held}.no",) * 2

    def _tests_of_arguments(self, view, entry):
        for parameter, innermost in view.known_as.items():
            argument = view.tool.arguments[parameter]
            outermost = (view.hidden_as | view.sent_as)[parameter]
            name = self.random.choice([innermost, outermost])
            if argument.kind and self.uses_new_keys:
                declared = entry.setdefault("arguments", {})
                declared[".".join((outermost, *argument.steps))] = argument.kind
            if argument.kind == "path" and self.uses_new_keys:
                self._add_for_another_tenant(view, ".".join((name, *argument.steps)))
            tests = [one for one in argument.tests if self.uses_new_keys or "$hosts" not in one]
            if not tests or self.random.random() < 0.2:
                continue
            test = self.random.choice(tests)
            view.labels.append(f"{argument.label} is tested")
            part, name = ("hosts", outermost) if "$hosts" in test else ("input", name)
            path = ".".join((name, *argument.steps))
            value = f"context.{part}.{path}"
            yield tuple(
                f"context.{part} has {path} && " + one.replace("$x", value).replace("$hosts", value)
                for one in (test if isinstance(test, tuple) else (test, test))
            )

    def _tests_that_meet(self, view):
        """Two arguments are compared, and one path is denied both as absolute and as relative."""
        if len(view.known_as) < 2:
            return  # one of them is fixed behind a proxy
        names = [
            self.random.choice([view.known_as[one], (view.hidden_as | view.sent_as)[one]])
            for one in view.tool.arguments
        ]
        text, note = (f"context.input.{name}" for name in names)
        known = "".join(f"context.input has {name} && " for name in names)
        if self.random.random() < 0.8:
            view.labels.append("the two are compared")
            yield f"{known}{note} == {text}", f"{known}context.respelt.{names[1]} == {text}"
        if next(iter(view.tool.arguments.values())).kind == "path":
            view.labels.append("absolute and relative paths are denied")
            for pair in [('$x like "/data/hr/*"',) * 2, self.random.choice(MIXED_PATHS)]:
                yield tuple(known + one.replace("$x", text) for one in pair)

    def _add_for_another_tenant(self, view, path):
        scope = f'(principal, action == Action::"{action_of(view)}", resource)'
        for test in ('== "relative/path"', 'like "*/payroll"', 'like "*/public/*"'):
            condition = f"context.input has {path} && context.input.{path} {test}"
            self.of_another_tenant.append(f"forbid {scope} when {{ {condition} }};")

    def _add(self, written, meant=None):
        self.written.append(written)
        self.meant.append(meant or written)

    def _add_a_source(self):
        entity, name = self.name("Stored"), self.name("delete")
        make = self.random.choice([sources.from_a_table] * 2 + [sources.from_a_file])
        sourced = self.sourced[name] = make(self, entity)
        if sourced.table is not None:
            self.tables[entity] = sourced.table

        def delete(id: sourced.annotation) -> str:
            return "deleted"

        self.server.tool(delete, name=name)
        self.config["entities"][entity] = sourced.entity
        self.config["tools"][name] = {"resource": {"entity": entity, "argument": "id"}}
        scope = f'(principal, action == Action::"{name}", resource)'
        test = sourced.test.replace("$x", "resource.state")
        known = "resource has state && principal has nickname"
        sourced.type, sourced.condition = entity, f"{known} && {test}"
        self.written += [f"permit {scope};", f"forbid {scope} when {{ {sourced.condition} }};"]


def anchor() -> list[dict]:
    """This tool has every tag, so that a policy may name one which no other tool is left with."""
    return []


def action_of(view):
    return view.name if view.kind == "tool" else f"{view.kind}:{view.name}"


def described(view):
    return json.dumps([action_of(view), *view.labels])
