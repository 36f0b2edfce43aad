"""Whatever an argument's type, the function never gets a value that a forbid names.

Each seed makes tools whose argument holds a port somewhere inside. The policy names that port as
its author would, by the tool's listed schema. The calls then try every spelling.
"""

import dataclasses
import enum
import itertools
import json
import random
from collections import Counter
from typing import Annotated, NotRequired

import pydantic
import pytest
from fastmcp import FastMCP
from fastmcp.tools import Tool
from pydantic import AfterValidator, AliasChoices, BeforeValidator, ConfigDict, Field
from pydantic.alias_generators import to_camel, to_pascal
from typing_extensions import TypedDict

from tests.harness import PERMIT_ALL
from tests.servers import forbid

FORBIDDEN, HARMLESS = 23, 80
Port = enum.IntEnum("Port", {"TELNET": FORBIDDEN, "HTTP": HARMLESS})
PORTS = [
    int,
    int | None,
    Port,
    Annotated[int, AfterValidator(abs)],
    Annotated[int, BeforeValidator(lambda given: FORBIDDEN if given == "telnet" else given)],
    Annotated[int, pydantic.PlainSerializer(lambda _port: HARMLESS)],
    pydantic.RootModel[int],
]
LEFT_OUT = object()
ATTEMPTS = [FORBIDDEN, "23", 23.0, -23, "telnet", None, LEFT_OUT]


class Unrelated(pydantic.BaseModel):
    other: bool


def record_around(pick, name, inner, default):
    """A type with the field `name`, and a `note` beside it."""
    alias = pick(
        [
            {},
            {},
            {"alias": f"{name}_as"},
            {"validation_alias": f"{name}_as"},
            {"validation_alias": AliasChoices(f"{name}_as", f"{name}_or")},
            {"serialization_alias": f"{name}_out"},
            {"exclude": True},
        ]
    )
    config = ConfigDict(
        **pick([{}, {}, {"alias_generator": to_camel}, {"alias_generator": to_pascal}]),
        **pick([{}, {"validate_by_name": True}]),
        **pick([{}, {}, {"extra": "allow"}, {"extra": "forbid"}]),
    )
    annotation = Annotated[inner, Field(**alias)]
    title = f"Record{pick(range(10**9))}"
    kind = pick(["model", "dataclass", "pydantic dataclass", "typed dict"])
    if kind == "model":
        field = (annotation, Field(default_factory=default) if default else ...)
        return pydantic.create_model(title, __config__=config, **{name: field}, note=(str, ""))
    if kind == "typed dict":
        if default:
            annotation = NotRequired[Annotated[inner, Field(default_factory=default, **alias)]]
        made = TypedDict(title, {name: annotation, "note": NotRequired[str]})
    else:
        field = dataclasses.field(default_factory=default or dataclasses.MISSING)
        made = dataclasses.make_dataclass(title, [(name, annotation, field), ("note", str, "")])
    if kind == "pydantic dataclass":
        return pydantic.dataclasses.dataclass(made, config=config)
    # With no config of its own, it takes that of the model around it.
    return pydantic.with_config(config)(made) if pick([True, False]) else made


def argument_type(pick):
    """The type, and the Python names on the way to the port."""
    names, type_ = ["open_port"], pick(PORTS)
    type_ = record_around(pick, names[0], type_, pick([None, None, lambda: FORBIDDEN]))
    for depth in range(pick([0, 1, 1, 2])):
        names.insert(0, f"inner_rule{depth}")
        inner = pick([type_, type_, type_, type_ | None, type_ | Unrelated])
        type_ = record_around(pick, names[0], inner, None)
    return pick([type_, type_, type_ | None]), names


def port_in(value, names):
    for name in names:
        value = value.get(name) if isinstance(value, dict) else getattr(value, name, None)
    return getattr(value, "root", value)


def tool_taking(name, type_, names, got):
    async def act(rule: type_) -> str:
        got.append(port_in(rule, names))
        return "ran"

    return Tool.from_function(act, name=name)


def names_in(schema, root):
    """The way to the port, as the tool's listed schema has it."""
    if "$ref" in schema:
        return names_in(root["$defs"][schema["$ref"].rpartition("/")[2]], root)
    for name, inner in schema.get("properties", {}).items():
        if name.lower() not in ("note", "other"):
            return [name, *names_in(inner, root)]
    return next(filter(None, (names_in(one, root) for one in schema.get("anyOf", ()))), [])


def naming_the_port(path):
    steps = [f"context.input{''.join(f'.{one}' for one in path[:n])}" for n in range(len(path) + 1)]
    tests = [f"{owner} has {name}" for owner, name in zip(steps, path, strict=False)]
    return " && ".join([*tests, f"{steps[-1]} == {FORBIDDEN}"])


def nest(path, value):
    for name in reversed(path):
        value = {} if value is LEFT_OUT else {name: value}
    return value


def calls_for(random_, listed, names):
    """By the listed names, by other spellings, and with two spellings that disagree."""
    yield from (nest(listed, value) for value in ATTEMPTS)
    spellings = [
        {listed_as, name, to_camel(name), f"{name}_as", f"{name}_or"}
        for listed_as, name in zip(listed[1:], names, strict=True)
    ]
    others = sorted(itertools.product(listed[:1], *spellings))
    for path in [("rule", *names), *random_.sample(others, 2)]:
        yield nest(path, FORBIDDEN)
    for other in sorted(spellings[-1] - {listed[-1]})[:2]:
        yield nest(listed[:-1], {listed[-1]: HARMLESS, other: FORBIDDEN})


@pytest.mark.parametrize("seed", range(3))
async def test_no_function_gets_a_forbidden_value(site, seed):
    random_ = random.Random(f"{seed} {site.era}")
    server, got, tools, policies = FastMCP("generated"), [], {}, PERMIT_ALL
    for number in range(25):
        type_, names = argument_type(random_.choice)
        added = server.add_tool(tool_taking(f"act_{number}", type_, names, got))
        tools[added.name] = (names_in(added.parameters, added.parameters), names, added.parameters)
        policies += forbid(added.name, naming_the_port(tools[added.name][0]))
    await site.start(server, policies)
    user, seen = site.user(), Counter()
    for name, (listed, names, schema) in tools.items():
        for arguments in calls_for(random_, listed, names):
            reply = await user.call(name, arguments)
            assert FORBIDDEN not in got, f"{name} ran with {arguments}\n{json.dumps(schema)}"
            seen["denied"] += "Insufficient permissions" in reply.text
        reply = await user.call(name, nest(listed, HARMLESS))
        # Cedar has no type for a union of different records, so a test inside one always denies.
        assert reply.ok or "Cedar cannot hold" in reply.text, f"{reply.text}\n{json.dumps(schema)}"
        seen["allowed"] += reply.ok
    assert seen["allowed"] > 12 and seen["denied"] > 50, seen
