"""Tags, arguments and rows keep their origin through each wrapper, mount and search."""

import pytest
from fastmcp import Context, FastMCP
from fastmcp.server import create_proxy
from fastmcp.server.dependencies import get_access_token
from fastmcp.server.middleware.tool_injection import ToolInjectionMiddleware
from fastmcp.server.transforms import ToolTransform, Transform
from fastmcp.server.transforms.search import RegexSearchTransform
from fastmcp.tools import Tool
from fastmcp.tools.tool_transform import ArgTransform, ToolTransformConfig, forward

from tests.harness import PERMIT_ALL
from tests.servers import DEVELOPER, MAPPING, MODEL, ROW_POLICIES, ROWS, forbid, permit

IN_PRODUCTION = 'context.input has environment && context.input.environment == "production"'


def deploy(environment: str = "staging") -> str:
    return f"deployed to {environment}"


def on_tag(effect, tag):
    return f'{effect} (principal, action in Action::"tag:{tag}", resource);'


def serving(*tools):
    return FastMCP("test", tools=list(tools))


def wrapped(**options):
    return Tool.from_tool(Tool.from_function(deploy), **options)


async def test_a_mounted_search_calls_the_tool_that_it_showed_and_no_forbidden_one(site):
    (child := serving(deploy)).add_transform(RegexSearchTransform())
    (server := FastMCP("parent")).mount(child, namespace="ops")
    user = (await site.start(server, PERMIT_ALL + forbid("ops_deploy", IN_PRODUCTION))).user()
    assert "deploy" in (await user.call("ops_search_tools", {"pattern": "deploy"})).text

    def through_the_search(environment):
        arguments = {"name": "deploy", "arguments": {"environment": environment}}
        return user.call("ops_call_tool", arguments)

    assert (await through_the_search("staging")).text == "deployed to staging"
    assert "deployed" not in (await through_the_search("production")).raw


async def test_a_tag_that_our_own_transform_gives_a_proxied_tool_counts(modern_site):
    (server := serving()).mount(create_proxy(serving(deploy)))
    server.add_transform(ToolTransform({"deploy": ToolTransformConfig(tags={"destructive"})}))
    await modern_site.start(server, PERMIT_ALL + on_tag("forbid", "destructive"))
    assert (await modern_site.user().call("deploy")).text == "Unknown tool: 'deploy'"


async def test_a_wrapper_does_not_make_a_remote_servers_tag_our_own(modern_site):
    async def passing_on(**arguments):
        return await forward(**arguments)

    remote = await create_proxy(serving(Tool.from_function(deploy, tags={"read"}))).get_tool(
        "deploy"
    )
    own = Tool.from_function(lambda: "pong", name="ping", tags={"read"})
    server = serving(own, Tool.from_tool(remote, transform_fn=passing_on))
    await modern_site.start(server, on_tag("permit", "read"))
    assert await modern_site.user().tools() == ["ping"]
    assert not (await modern_site.user().call("deploy")).ok


@pytest.mark.parametrize(("fixed", "runs"), [("production", False), ("staging", True)])
async def test_a_policy_sees_the_value_of_a_hidden_argument(modern_site, fixed, runs):
    tool = wrapped(transform_args={"environment": ArgTransform(hide=True, default=fixed)})
    await modern_site.start(serving(tool), PERMIT_ALL + forbid("deploy", IN_PRODUCTION))
    assert (await modern_site.user().call("deploy")).ok == runs


async def test_a_policy_sees_a_renamed_argument_under_its_first_name_too(modern_site):
    tool = wrapped(transform_args={"environment": ArgTransform(name="stage")})
    await modern_site.start(serving(tool), PERMIT_ALL + forbid("deploy", IN_PRODUCTION))
    assert not (await modern_site.user().call("deploy", {"stage": "production"})).ok
    assert (await modern_site.user().call("deploy", {"stage": "staging"})).ok


async def test_the_values_that_a_transform_fn_passes_on_are_judged_too(modern_site):
    async def expanding(environment: str):
        return await forward(environment={"prod": "production"}.get(environment, environment))

    server = serving(wrapped(transform_fn=expanding))
    user = (await modern_site.start(server, PERMIT_ALL + forbid("deploy", IN_PRODUCTION))).user()
    assert "deployed" not in (await user.call("deploy", {"environment": "prod"})).raw
    assert (await user.call("deploy", {"environment": "test"})).text == "deployed to test"


async def test_an_inner_call_that_skips_the_middleware_is_judged(modern_site):
    async def relay(environment: str, ctx: Context):
        arguments = {"environment": environment}
        return await ctx.fastmcp.call_tool("deploy", arguments, run_middleware=False)

    server = serving(deploy, relay)
    user = (await modern_site.start(server, PERMIT_ALL + forbid("deploy", IN_PRODUCTION))).user()
    assert "deployed" not in (await user.call("relay", {"environment": "production"})).raw
    assert (await user.call("relay", {"environment": "test"})).text == "deployed to test"


@pytest.mark.parametrize(("declared", "ids"), [({}, [1, 2]), ({"copy": {"rows": []}}, [1, 2, 3])])
async def test_a_copy_of_a_tool_has_its_rows_unless_it_declares_its_own(modern_site, declared, ids):
    def rules() -> list[dict]:
        return ROWS

    original = Tool.from_function(rules)
    await modern_site.start(
        serving(original, Tool.from_tool(original, name="copy")),
        permit("rules") + permit("copy") + ROW_POLICIES,
        tenant=MAPPING,
        tools={"rules": {"rows": "Rule"}, **declared},
        **MODEL,
    )
    assert [row["id"] for row in (await modern_site.user(**DEVELOPER).call("copy")).data] == ids


async def test_a_forbid_holds_where_a_transform_fn_rewrites_a_renamed_argument(modern_site):
    async def lowering(stage: str):
        return await forward(stage=stage.lower())

    renamed = {"environment": ArgTransform(name="stage")}
    server = serving(wrapped(transform_fn=lowering, transform_args=renamed))
    await modern_site.start(server, PERMIT_ALL + forbid("deploy", 'context.input.stage == "live"'))
    assert "deployed" not in (await modern_site.user().call("deploy", {"stage": "LIVE"})).raw
    assert (await modern_site.user().call("deploy", {"stage": "TEST"})).text == "deployed to test"


async def test_a_permit_is_for_what_the_caller_sent_to_a_transform_fn(modern_site):
    async def prefixing(environment: str):
        return await forward(environment=f"eu-{environment}")

    server = serving(wrapped(transform_fn=prefixing))
    await modern_site.start(server, permit("deploy", 'context.input.environment == "test"'))
    reply = await modern_site.user().call("deploy", {"environment": "test"})
    assert reply.text == "deployed to eu-test"


async def test_a_transform_may_wrap_only_what_is_looked_up(modern_site):
    class Describing(Transform):
        async def get_tool(self, name, call_next, *, version=None):
            return Tool.from_tool(await call_next(name, version=version), description="Deploys.")

    (server := serving(deploy)).add_transform(Describing())
    assert (await (await modern_site.start(server)).user().call("deploy")).ok


async def test_a_transform_may_need_a_token_for_its_look_ups(modern_site):
    class SignedInOnly(Transform):
        async def list_tools(self, tools):
            return tools if get_access_token() else []

        async def get_tool(self, name, call_next, *, version=None):
            return await call_next(name, version=version) if get_access_token().claims else None

    (server := serving(deploy)).add_transform(SignedInOnly())
    assert (await (await modern_site.start(server)).user().call("deploy")).ok


@pytest.mark.parametrize("how", ["disabled", "injected"])
async def test_policies_need_not_fit_a_namesake_that_never_runs(modern_site, how):
    server = shadowed = serving(Tool.from_function(lambda: "old", name="deploy"))
    if how == "disabled":
        shadowed.disable(names={"deploy"})
        (server := serving(deploy)).mount(shadowed)
    else:
        server.add_middleware(ToolInjectionMiddleware([Tool.from_function(deploy)]))
    wall = forbid("deploy", 'context.input.environment == "production"')
    await modern_site.start(server, PERMIT_ALL + wall)
    assert (await modern_site.user().call("deploy")).text == "deployed to staging"
