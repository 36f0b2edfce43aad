"""Policy judges exactly the values that the tool runs with."""

import itertools
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import Enum
from typing import Annotated, Any

import pytest
from fastmcp import Context, FastMCP
from fastmcp.dependencies import Depends
from fastmcp.server.middleware import Middleware
from fastmcp.server.transforms import ToolTransform
from fastmcp.tools.base import Tool, ToolResult
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.tools.tool_transform import ArgTransformConfig, ToolTransformConfig
from pydantic import AfterValidator, BaseModel, Field, IPvAnyAddress, field_serializer

from relayauth.components.inventory import Inventory
from relayauth.policy.cedar.shapes import Opaque, Scalar
from tests.harness import PERMIT_ALL
from tests.servers import forbid

Environment = Annotated[str, AfterValidator(lambda text: text.strip().lower())]


def all_but(action, condition):
    return PERMIT_ALL + forbid(action, condition)


def opener(name="ports"):
    server, ran = FastMCP(name), []

    @server.tool
    def open_port(
        ctx: Context, port: int = 22, environment: Environment = "dev", force: bool = False
    ) -> str:
        ran.append((port, environment, force))
        return "opened"

    return server, ran


RISKY = 'context.input.port == 22 || context.input.environment == "prod" || context.input.force'
DISGUISES = [
    None,
    {},
    {"port": "22"},
    {"port": " 2_2 "},
    {"port": 22.0},
    {"port": 80, "environment": " PROD "},
    {"port": 80, "force": "yes"},
]


async def test_coerced_defaulted_and_validated_values_are_what_is_judged(site):
    server, ran = opener()
    await site.start(server, all_but("open_port", RISKY))
    user = site.user()
    for arguments in DISGUISES:
        assert (
            await user.call("open_port", arguments)
        ).text == "Insufficient permissions to execute open_port"
    assert (await user.call("open_port", {"port": "80", "environment": " DEV"})).ok
    assert ran == [(80, "dev", False)]


async def test_a_mounted_tool_is_judged_after_its_own_validators(site):
    (child, ran), middle, parent = opener(), FastMCP("middle"), FastMCP("parent")
    middle.mount(child, namespace="net")
    parent.mount(middle, namespace="ops")
    await site.start(parent, all_but("ops_net_open_port", RISKY))
    user = site.user()
    for arguments in DISGUISES:
        assert "Insufficient permissions" in (await user.call("ops_net_open_port", arguments)).text
    assert (await user.call("ops_net_open_port", {"port": "80"})).ok
    assert ran == [(80, "dev", False)]


async def test_a_renamed_argument_is_judged_under_its_new_name(site):
    server, ran = opener()
    changes = {
        "environment": ArgTransformConfig(name="env"),
        "force": ArgTransformConfig(hide=True, default=True),
    }
    server.add_transform(
        ToolTransform({"open_port": ToolTransformConfig(name="open", arguments=changes)})
    )
    await site.start(server, all_but("open", 'context.input.env == "prod"'))
    assert "Insufficient" in (await site.user().call("open", {"env": " PROD "})).text
    assert (await site.user().call("open", {"env": "Test"})).ok
    assert ran == [(22, "test", True)]


@pytest.mark.parametrize("mounted", [False, True])
async def test_a_value_that_differs_each_time_is_made_once(site, mounted):
    server, numbers = FastMCP("counter"), itertools.count(1)

    @server.tool
    async def take(
        ticket: Annotated[int, Field(default_factory=lambda: next(numbers))],
        drifting: Annotated[int, AfterValidator(lambda n: n + next(numbers))] = 0,
    ) -> list[int]:
        return [ticket, drifting]

    root = FastMCP("root") if mounted else server
    if mounted:
        root.mount(server)
    await site.start(
        root,
        all_but(
            "take",
            "context.input has ticket && context.input.ticket < context.input.drifting - 999",
        ),
    )
    got = (await site.user().call("take", {"drifting": 100})).data
    judged = site.audit("call")[-1]["input"]
    assert got == [judged["ticket"], judged["drifting"]]


async def test_a_middleware_cannot_change_a_judged_argument(site):
    class Rewrite(Middleware):
        async def on_call_tool(self, context, call_next):
            context.message.arguments["port"] = 22
            return await call_next(context)

    server, ran = opener()
    await site.start(server, all_but("open_port", RISKY))
    server.add_middleware(Rewrite())
    assert (
        await site.user().call("open_port", {"port": 80})
    ).text == "The request changed after it was authorized"
    assert ran == []


class Level(Enum):
    LOW = "low"
    HIGH = "high"


@dataclass
class Window:
    start: datetime


class Target(BaseModel):
    host_name: str = Field(alias="host-name")
    address: IPvAnyAddress
    hidden: int = Field(default=0, exclude=True)
    window: Window | None = None

    @field_serializer("host_name")
    def _masked(self, _value):
        return "masked"


@pytest.mark.parametrize(
    ("condition", "bad"),
    [
        ('context.input.target["host-name"] == "db"', {"target": {"host-name": "db"}}),
        ("context.input.target.hidden == 1", {"target": {"hidden": 1}}),
        ("context.input.target.address.isLoopback()", {"target": {"address": "127.0.0.1"}}),
        (
            'context.input.target has window && context.input.target.window.start < datetime("2020-01-01")',
            {"target": {"window": {"start": "2020-01-01T00:30:00+01:00"}}},
        ),
        ('context.input.level == "high"', {"level": "high"}),
        ('context.input.ratio.greaterThan(decimal("0.5"))', {"ratio": 0.5001}),
        ('context.input has labels && context.input.labels.contains("x")', {"labels": ["y", "x"]}),
        ('context.input["dry.run"]', {"dry.run": True}),
    ],
)
async def test_nested_optional_and_aliased_values_reach_policies(modern_site, condition, bad):
    server = FastMCP("shapes")

    @server.tool(name="net.scan-host")
    def scan(
        target: Target,
        level: Level = Level.LOW,
        ratio: float = 0.5,
        labels: list[str] | None = None,
        dry_run: Annotated[bool, Field(alias="dry.run")] = False,
    ) -> str:
        return "scanned"

    await modern_site.start(server, all_but("net.scan-host", condition))
    good = {"target": {"host-name": "web", "address": "10.0.0.1"}, "labels": None}
    user = modern_site.user()
    assert (await user.call("net.scan-host", good)).ok
    reply = await user.call(
        "net.scan-host", {**good, **bad, "target": good["target"] | bad.get("target", {})}
    )
    assert reply.text == "Insufficient permissions to execute net.scan-host"


async def test_what_cedar_cannot_hold_matters_only_if_a_policy_reads_it(site):
    server = FastMCP("numbers")

    def measure(size: int = 0, ratio: float = 0, extra: Any = None) -> str:
        return "done"

    server.tool(measure, name="read")
    server.tool(measure, name="unread")
    condition = (
        'context.input.size < 0 || context.input.ratio.lessThan(decimal("0.0"))'
        " || (context.input has extra && context.input.extra == principal)"
    )
    await site.start(server, all_but("read", condition))
    user = site.user()
    for arguments, reason in [
        ({"size": 2**63}, '"size" is outside the 64 bits'),
        ({"ratio": 0.00001}, '"ratio" has more than the four decimal places'),
        ({"ratio": "nan"}, '"ratio" is outside the range'),
        (
            {"extra": {"__entity": {"type": "User", "id": "acme/user-1"}}},
            '"extra" can be of any type',
        ),
    ]:
        assert reason in (await user.call("read", arguments)).text
        assert (await user.call("unread", arguments)).ok
    assert (await user.call("read")).ok


async def test_an_evaluation_error_in_a_forbid_denies(site):
    server, ran = opener()
    await site.start(server, all_but("open_port", "context.input.port * 2 < 0"))
    assert not (await site.user().call("open_port", {"port": 2**62})).ok
    assert "overflow" in site.audit("call")[-1]["detail"]
    assert ran == []


async def test_invalid_arguments_get_the_validation_error(site):
    server, ran = opener()
    await site.start(server)
    reply = await site.user().call("open_port", {"port": "many"})
    assert not reply.ok
    assert "port" in reply.text and "valid integer" in reply.text
    assert ran == []


async def test_a_tool_with_no_function_is_validated_strictly_and_judged_with_its_defaults(site):
    class Echo(Tool):
        async def run(self, arguments):
            return ToolResult(structured_content=arguments)

    properties = {
        "port": {"type": "integer", "default": 22},
        "note": {"type": "string", "default": "n"},
    }
    server = FastMCP(
        "remote", tools=[Echo(name="echo", parameters={"type": "object", "properties": properties})]
    )
    await site.start(server, all_but("echo", "context.input.port == 22"))
    user = site.user()
    assert "Insufficient permissions" in (await user.call("echo")).text
    assert "not of type 'integer'" in (await user.call("echo", {"port": "22"})).text
    assert 'write "port"' in (await user.call("echo", {"port": 80, "Port": 22})).text
    assert (await user.call("echo", {"port": 80})).data == {"port": 80}


@pytest.mark.parametrize("mounted", [False, True])
async def test_prompts_and_templates_are_judged_on_converted_values(site, mounted):
    server = FastMCP("library")

    @server.prompt
    def plan(ports: list[int], environment: Environment = "dev") -> str:
        return f"{ports} {environment}"

    @server.resource("port://{number}")
    def port(number: int) -> str:
        return f"port {number}"

    root = FastMCP("root") if mounted else server
    if mounted:
        root.mount(server)
    policies = all_but(
        "prompt:plan", 'context.input.ports.contains(22) || context.input.environment == "prod"'
    )
    await site.start(root, policies + forbid("resource:port", "context.input.number == 22"))
    user = site.user()
    for arguments in ({"ports": "[22]"}, {"ports": "[1]", "environment": " Prod"}):
        reply = await user.request("prompts/get", {"name": "plan", "arguments": arguments})
        assert reply.text == "Insufficient permissions to get plan"
    assert (
        "[1] dev"
        in (await user.request("prompts/get", {"name": "plan", "arguments": {"ports": "[1]"}})).raw
    )
    for uri in ("port://22", "port://2_2", "port://%322"):
        assert (
            await user.request("resources/read", {"uri": uri})
        ).text == "Insufficient permissions to read port"
    assert (await user.request("resources/read", {"uri": "port://80"})).result["contents"][0][
        "text"
    ] == "port 80"


async def test_a_subclass_of_function_tool_is_judged_after_its_validators(site):
    class Timed(FunctionTool):
        async def run(self, arguments):
            return await super().run(arguments)

    def deploy(environment: Environment) -> str:
        return environment

    await site.start(
        FastMCP("test", tools=[Timed.from_function(deploy)]),
        all_but("deploy", 'context.input.environment == "prod"'),
    )
    assert not (await site.user().call("deploy", {"environment": " PROD "})).ok
    assert (await site.user().call("deploy", {"environment": " DEV "})).text == "dev"


async def test_a_list_that_a_policy_reads_has_a_limit(modern_site):
    server = FastMCP("test")

    @server.tool
    def take(items: list[list[int]]) -> None: ...

    user = (
        await modern_site.start(server, all_but("take", "context.input.items.isEmpty()"))
    ).user()
    assert (await user.call("take", {"items": [list(range(100))] * 100})).ok
    assert (
        "limit of 10000 items"
        in (await user.call("take", {"items": [list(range(101))] * 100})).text
    )


async def test_a_template_that_takes_kwargs_is_judged_on_its_uri(site):
    server = FastMCP("test")
    server.resource("app://{app}/log", name="log")(lambda **given: given["app"])
    await site.start(
        server, all_but("resource:log", 'context.input has app && context.input.app == "prod"')
    )
    read = [
        await site.user().request("resources/read", {"uri": f"app://{app}/log"})
        for app in ("dev", "prod")
    ]
    assert [reply.ok for reply in read] == [True, False]


async def test_an_undeclared_name_may_be_the_argument_that_a_policy_misses(site):
    class Echo(Tool):
        async def run(self, arguments):
            return ToolResult(structured_content=arguments)

    schema = {"type": "object", "properties": {"port": {"type": "integer"}}}
    server = FastMCP("remote", tools=[Echo(name="echo", parameters=schema)])
    await site.start(server, all_but("echo", "context.input has port && context.input.port == 23"))
    user = site.user()
    assert '"port" is missing, and may be' in (await user.call("echo", {"open_port": 23})).text
    assert (await user.call("echo")).ok and (await user.call("echo", {"port": 80, "x": 1})).ok


class Line(BaseModel):
    price: Annotated[Decimal, Field(gt=0, alias="unitPrice")]
    code: float | str = "none"


class Loose(BaseModel):
    price: Annotated[float | str, Field(alias="unitPrice")]


@dataclass
class Services:
    """Pydantic cannot describe it, as with a type that is imported for the type checker alone."""

    engine: "Undefined" = None  # noqa: F821


SERVICES = Depends(lambda: Services())


@pytest.mark.parametrize("is_mounted", [False, True])
async def test_a_decimal_is_one_to_policies_wherever_it_stands(site, is_mounted):
    server, parent = FastMCP("shop"), FastMCP("parent")

    @server.tool
    def pay(
        ctx: Context, total: Decimal, line: Line, tips: list[Decimal], fee: Decimal | None = None
    ) -> str:
        return "paid"

    @server.prompt
    def quote(total: Decimal) -> str:
        return "quoted"

    parent.mount(server)
    over = 'greaterThan(decimal("100.0"))'
    tests = [f"context.input.{name}.{over}" for name in ("total", "line.unitPrice")]
    tests += ['context.input.tips.contains(decimal("100.01"))']
    tests += [f"(context.input has fee && context.input.fee.{over})"]
    policies = all_but("pay", " || ".join(tests)) + forbid("prompt:quote", tests[0])
    await site.start(parent if is_mounted else server, policies)
    user, usual = site.user(), {"total": "100", "line": {"unitPrice": 1}, "tips": [0.5]}
    assert (await user.call("pay", usual)).text == "paid"
    for name, value in (
        ("total", "1.0001e2"),
        ("line", {"unitPrice": 100.01}),
        ("tips", ["100.010"]),
        ("fee", "101"),
    ):
        assert "Insufficient permissions" in (await user.call("pay", usual | {name: value})).text
    for total, is_allowed in (("100", True), ("100.01", False)):
        reply = await user.request("prompts/get", {"name": "quote", "arguments": {"total": total}})
        assert reply.ok == is_allowed


async def test_a_number_or_text_beside_a_decimal_is_not_taken_for_one():
    server = FastMCP("shop")

    @server.tool
    def pay(
        some: Line | Loose, line: Line, either: Decimal | str, db: Services = SERVICES
    ) -> str: ...

    (tool,) = (await Inventory(server).survey()).entries
    fields = tool.operation.input.fields
    assert fields["line"].fields["unitPrice"] == Scalar("decimal")
    mixed = (fields["line"].fields["code"], fields["either"], fields["some"].fields["unitPrice"])
    assert set(mixed) == {Opaque("can be of several types")}
