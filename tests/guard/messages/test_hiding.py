"""Deny by default, and a hidden tool cannot be told from an absent one."""

from typing import Annotated

import pytest
from fastmcp import FastMCP, FastMCPApp
from fastmcp.server.providers.addressing import hashed_backend_name
from pydantic import Field

from tests.harness import PERMIT_ALL
from tests.servers import DEVELOPER, MAPPING, MODEL, ON_APPLICATION, counting_server, forbid, permit


def as_seen(reply, name):
    """All that a client gets, but for the name that it asked for and the request's id."""
    message = {key: value for key, value in reply.message.items() if key != "id"}
    headers = {k: v for k, v in reply.headers.items() if k not in ("date", "content-length")}
    return reply.status, headers, repr(message).replace(name, "NAME")


async def test_with_no_policy_nothing_is_listed_and_nothing_runs(site):
    server, ran = counting_server()
    await site.start(server, "")
    assert await site.user().tools() == []
    assert not (await site.user().call("act")).ok
    assert ran == []


async def test_hidden_tool_answers_like_an_absent_one(site):
    server = FastMCP("test")

    @server.tool
    def secret(
        port: int,
        region: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Region"})] = "eu",
    ) -> str:
        return "ran"

    policy = 'permit (principal in Role::"admin", action, resource);'
    await site.start(
        server,
        policy,
        scopes={"call": ["call"]},
        tools={"secret": {"scopes": "more", "confirm": True}},
    )
    for scopes in ("", "call more"):
        user = site.user(scopes=scopes)
        for arguments in (
            None,
            {"port": 1},
            {"port": "x"},
            {"port": 1, "region": "us"},
            {"other": 1},
        ):
            hidden, absent = (
                await user.call("secret", arguments),
                await user.call("absent", arguments),
            )
            assert hidden.text == "Unknown tool: 'secret'"
            assert as_seen(hidden, "secret") == as_seen(absent, "absent")
    assert {line["outcome"] for line in site.audit("call")} == {"hidden", "unknown"}


async def test_header_arguments_are_still_checked_for_a_visible_tool(modern_site):
    server = FastMCP("test")

    @server.tool
    def routed(region: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Region"})]) -> str:
        return region

    await modern_site.start(server)
    user = modern_site.wire(modern_site.token(), headers={"Mcp-Param-Region": "eu"})
    assert (await user.call("routed", {"region": "eu"})).ok
    assert (await user.call("routed", {"region": "us"})).status == 400


@pytest.mark.parametrize(
    ("policies", "visible"),
    [
        (permit("act", "context.input.port > 1024"), True),
        (permit("act", "resource in principal.applications.write"), True),
        (permit("act", 'principal in Role::"viewer"'), True),
        (permit("act", 'principal in Role::"admin"'), False),
        (permit("act", "context.confirmed"), True),
        (permit("act", 'context.scopes.contains("more")'), True),
        (permit("act") + forbid("act"), False),
        (
            permit("act", "context.input.port == 1") + forbid("act", "context.input.port == 1"),
            False,
        ),
        (
            permit(
                "act",
                'resource == Application::"app-beta" && resource in principal.applications.write',
            ),
            False,
        ),
        (
            permit("act", "resource in principal.applications.write")
            + forbid("act", "resource in principal.applications.read"),
            False,
        ),
    ],
)
async def test_a_tool_is_listed_if_some_call_could_be_allowed(modern_site, policies, visible):
    server, _ = counting_server()
    await modern_site.start(
        server, policies, tenant=MAPPING, tools={"act": ON_APPLICATION}, **MODEL
    )
    assert await modern_site.user(**DEVELOPER).tools() == (["act"] if visible else [])


async def test_having_no_entitlement_hides_the_tool_and_the_wrong_one_is_named(site):
    server, ran = counting_server()
    policies = permit("act", "resource in principal.applications.write")
    policies += (
        '@reason("No telnet") '
        + forbid("act", "context.input.port == 23")
        + forbid("act", "context.input.port == 24")
    )
    await site.start(server, policies, tenant=MAPPING, tools={"act": ON_APPLICATION}, **MODEL)
    assert await site.user(entitlements={"applications": {"app-alpha": ["read"]}}).tools() == []
    user = site.user(**DEVELOPER)
    assert (
        await user.call("act", {"app": "app-gamma"})
    ).text == "You do not have entitlements for application app-gamma"
    assert (await user.call("act", {"port": 23})).text == "No telnet"
    assert (await user.call("act", {"port": 24})).text == "Insufficient permissions to execute act"
    for app in ('app-alpha"', 'Application::"app-alpha"', "app-alpha\n", ""):
        assert not (await user.call("act", {"app": app})).ok
    assert (await user.call("act")).ok
    assert ran == ["act"]


async def test_resources_templates_and_prompts_are_hidden_the_same_way(site):
    server = FastMCP("test")
    for name in ("public", "secret"):
        server.resource(f"doc://{name}", name=f"{name}_doc")(lambda: "text")
        server.resource(f"{name}://{{app}}", name=f"{name}_app")(lambda app: f"of {app}")
        server.prompt(name=name)(lambda: "text")
    policies = permit("resource:public_doc") + permit("prompt:public")
    policies += permit("resource:public_app", "resource in principal.applications.read")
    await site.start(
        server, policies, tenant=MAPPING, resources={"public_app": ON_APPLICATION}, **MODEL
    )
    user = site.user(**DEVELOPER)
    for method, key, name in [
        ("resources/list", "resources", "public_doc"),
        ("resources/templates/list", "resourceTemplates", "public_app"),
        ("prompts/list", "prompts", "public"),
    ]:
        assert [one["name"] for one in (await user.request(method)).result[key]] == [name]
    for method, key, pattern in [
        ("resources/read", "uri", "doc://{}"),
        ("resources/read", "uri", "{}://x"),
        ("prompts/get", "name", "{}"),
    ]:
        hidden, absent = [
            await user.request(method, {key: pattern.format(n)}) for n in ("secret", "absent")
        ]
        assert "error" in hidden.message
        assert as_seen(hidden, "secret") == as_seen(absent, "absent")
    assert (await user.request("resources/read", {"uri": "doc://public"})).ok
    assert (await user.request("resources/read", {"uri": "public://app-beta"})).ok
    denied = await user.request("resources/read", {"uri": "public://app-gamma"})
    assert denied.text == "You do not have entitlements for application app-gamma"


async def test_an_error_of_ours_denies(site):
    server, ran = counting_server()
    await site.start(server)
    site.installed.runtime.inventory.on_path = lambda _trail: 1 / 0
    assert "Denied after an error" in (await site.user().call("act")).text
    assert site.audit("call")[-1]["outcome"] == "error"
    assert ran == []


async def test_a_tenants_own_policies_apply_to_it_alone(site):
    server, _ = counting_server("act", "other")
    tenants = {
        "acme": {"issuer": site.provider.issuer},
        "globex": {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"},
    }
    policies = {
        "all.cedar": permit("act"),
        "tenants/acme/more.cedar": permit("other"),
        "tenants/globex/less.cedar": forbid("act"),
    }
    await site.start(server, policies, tenants=tenants)
    assert await site.user().tools() == ["act", "other"]
    assert await site.user(iss="globex").tools() == []


async def test_with_unknown_groups_their_permits_lapse_and_their_forbids_apply(site):
    server, _ = counting_server(
        "by_group", "not_in_group", "barred", "barred_on_22", "staff_only", "plain"
    )
    policies = permit("by_group", 'principal in Group::"ops"') + permit(
        "not_in_group", '!(principal in Group::"temps")'
    )
    policies += "".join(map(permit, ("barred", "barred_on_22", "staff_only", "plain")))
    policies += 'forbid (principal in Group::"temps", action == Action::"barred", resource);'
    policies += forbid("barred_on_22", 'principal in Group::"temps" && context.input.port == 22')
    policies += 'forbid (principal, action == Action::"staff_only", resource) unless { principal in Group::"ops" };'
    await site.start(server, policies)
    assert len(await site.user(groups=["ops"]).tools()) == 6
    overage = site.user(_claim_names={"groups": "src1"})
    assert await overage.tools() == ["barred_on_22", "plain"]
    assert (await overage.call("barred_on_22")).ok
    assert not (await overage.call("barred_on_22", {"port": 22})).ok


async def test_a_condition_may_ask_for_the_actions_tag(modern_site):
    server, _ = counting_server("read", "write")
    policies = (
        PERMIT_ALL
        + 'forbid (principal, action, resource) when { action in Action::"tag:risky" && context.input.port == 22 };'
    )
    await modern_site.start(server, policies, tools={"write": {"tags": "risky"}})
    assert (await modern_site.user().call("read", {"port": 22})).ok
    assert (await modern_site.user().call("write")).ok
    assert not (await modern_site.user().call("write", {"port": 22})).ok


async def test_lists_are_never_cached_publicly(modern_site):
    await modern_site.start(FastMCP("test", cache_ttl=60, cache_scope="public"))
    assert (await modern_site.user().request("tools/list")).result["cacheScope"] == "private"


async def test_a_policy_for_one_user_is_not_shared_with_their_peers(site):
    policies = (
        'permit (principal == User::"acme/user-2", action == Action::"own", resource);'
        + permit("act")
    )
    policies += 'forbid (principal == User::"acme/user-3", action, resource);'
    await site.start(counting_server("act", "own")[0], policies)
    assert [await site.user(f"user-{n}").tools() for n in (1, 2, 3, 4)] == [
        ["act"],
        ["act", "own"],
        [],
        ["act"],
    ]


async def test_what_cannot_be_read_of_a_caller_goes_against_them(modern_site):
    policies = PERMIT_ALL + forbid("act", "principal has suspended && principal.suspended")
    policies += forbid("other", 'principal in Role::"contractor"')
    claims = {"roles": "groups", "attributes": {"suspended": "suspended"}}
    site = await modern_site.start(
        counting_server("act", "other")[0],
        policies,
        tenant={"claims": claims},
        principal={"attributes": {"suspended": "Bool"}},
    )
    for claim in ("True", ["true"], 1, {"since": 1}):
        assert await site.user(suspended=claim).tools() == ["other"]
    assert (
        await site.user(suspended="False").tools() == await site.user().tools() == ["act", "other"]
    )
    assert await site.user(hasgroups=True).tools() == ["act"]


async def test_a_permit_that_asks_for_an_argument_shows_only_tools_that_have_it(site):
    server = FastMCP("test")
    server.tool(lambda owner="": "ran", name="owned")
    server.tool(lambda: "ran", name="plain")
    await site.start(
        server,
        "permit (principal, action, resource) when { context has input && context.input has owner };",
    )
    assert await site.user().tools() == ["owned"]
    assert (await site.user().call("plain", {"owner": "me"})).text == "Unknown tool: 'plain'"


def two_indexes():
    server = FastMCP("both")
    for name in ("open", "vault"):
        child = FastMCP(name)
        child.resource("docs://index", name="index")(lambda: "text")
        server.mount(child, namespace=name)
    return server


@pytest.mark.parametrize(
    ("policies", "readable"),
    [
        (permit("resource:docs://open/index"), ["open"]),
        (permit("resource:index"), []),
        (PERMIT_ALL + forbid("resource:index"), []),
        (PERMIT_ALL + forbid("resource:docs://vault/index"), ["open"]),
    ],
)
async def test_resources_that_share_a_name_are_named_by_their_uris(
    site, policies, readable, caplog
):
    await site.start(two_indexes(), policies)
    user = site.user()
    for name in ("open", "vault"):
        reply = await user.request("resources/read", {"uri": f"docs://{name}/index"})
        assert reply.ok == (name in readable)
    warning = 'write "resource:docs://open/index" or "resource:docs://vault/index"'
    assert (warning in caplog.text) == (policies == permit("resource:index"))


async def test_a_permit_for_one_apps_tool_does_not_open_anothers(site):
    server = FastMCP("apps")
    for name in ("contacts", "payroll"):
        app = FastMCPApp(name)
        app.tool(name="save")(lambda: "saved")
        server.add_provider(app)
    own, other = (hashed_backend_name(name, "save") for name in ("contacts", "payroll"))
    await site.start(server, permit("save") + permit(own))
    assert [(await site.user().call(name)).ok for name in (own, other)] == [True, False]


@pytest.mark.parametrize(
    "policies",
    [
        PERMIT_ALL
        + 'forbid (principal, action, resource) when { action in Action::"tag:secret" };',
        'permit (principal, action, resource) unless { action in Action::"tag:secret" };',
        'permit (principal, action in Action::"tag:secret", resource);',
    ],
)
async def test_a_tag_under_a_shared_name_forbids_and_does_not_permit(modern_site, policies):
    await modern_site.start(two_indexes(), policies, resources={"index": {"tags": ["secret"]}})
    assert not (
        await modern_site.user().request("resources/read", {"uri": "docs://vault/index"})
    ).ok


async def test_a_forbid_by_uri_holds_after_the_name_has_ceased_to_be_shared(modern_site):
    server = two_indexes()
    await modern_site.start(server, PERMIT_ALL + forbid("resource:docs://vault/index"))
    del server.providers[1]
    server.resource("docs://new")(lambda: "text")
    user = modern_site.user()
    assert (await user.request("resources/list")).ok
    assert not (await user.request("resources/read", {"uri": "docs://vault/index"})).ok
