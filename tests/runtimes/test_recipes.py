"""Each recipe of examples/runtimes, through a whole agent loop against a protected server."""

import asyncio

import pytest
from fastmcp import FastMCP

from relayauth import current_caller
from tests.runtimes.agents import RUNTIMES, Runtime, User
from tests.servers import permit

POLICIES = (
    permit("whoami")
    + permit("wipe")
    + permit("report", 'principal.subject == "user-2"')
    + permit("deploy", 'context.input.to == "test"')
    + permit("deploy", 'context.input.to == "live" && context.scopes.contains("deploy:live")')
    + '@reason("Nothing goes to the archive") forbid (principal, action == Action::"deploy", resource) when { context.input.to == "archive" };'
)
WHOAMI, WIPE = ("whoami", {}), ("wipe", {})
DEPLOY_LIVE = ("deploy", {"to": "live"})
EXPIRED, UNAVAILABLE = "the token expired", "Authorization is unavailable; try again in"


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in RUNTIMES],
)
def runtime(request, tmp_path_factory):
    runtime = Runtime(request.param, tmp_path_factory.mktemp("home"))
    yield runtime
    runtime.stop()


@pytest.fixture
def site(modern_site):
    """The runtime chooses the era."""
    return modern_site


async def start(site, **config):
    """Gives the list of what ran, and for whom."""
    server, ran = FastMCP("test"), []

    def did(what):
        ran.append(text := f"{current_caller().subject} {what}")
        return text

    server.tool(lambda: did("is here"), name="whoami")
    server.tool(lambda: did("reported"), name="report")
    server.tool(lambda: did("wiped"), name="wipe")

    @server.tool
    def deploy(to: str) -> str:
        return did(f"deployed to {to}")

    await site.start(server, POLICIES, tools={"wipe": {"confirm": True}}, **config)
    return ran


def assert_read(user, *texts):
    """The model was given these results, in whatever wrapping the runtime adds."""
    assert len(user.read) == len(texts), user.read
    for result, text in zip(user.read, texts, strict=True):
        assert text in result


async def test_two_users_at_once_each_have_their_own_token_and_tools(runtime, site):
    await start(site)
    meet = asyncio.Barrier(2).wait
    one, two = (User(site.token(f"user-{n}"), [meet, WHOAMI] * 3) for n in (1, 2))
    await runtime.run(site.url, one, two)
    assert_read(one, *["user-1 is here"] * 3)
    assert_read(two, *["user-2 is here"] * 3)
    assert (one.tools, two.tools) == ({"whoami", "deploy", "wipe"}, one.tools | {"report"})


async def test_a_later_user_is_not_shown_an_earlier_ones_tools(runtime, site):
    await start(site)
    earlier, later = User(site.token("user-2"), [WHOAMI]), User(site.token("user-1"), [WHOAMI])
    await runtime.run(site.url, earlier)
    await runtime.run(site.url, later)
    assert earlier.tools - later.tools == {"report"}


async def test_the_model_reads_a_denial_and_goes_on(runtime, site):
    ran = await start(site)
    user = User(site.token(), [*[("deploy", {"to": "archive"})] * 2, ("deploy", {"to": "test"})])
    await runtime.run(site.url, user)
    assert_read(user, *["Nothing goes to the archive"] * 2, "user-1 deployed to test")
    assert ran == ["user-1 deployed to test"]


@pytest.mark.parametrize("hide_unscoped", [False, True])
async def test_the_model_reads_which_scope_is_short_and_goes_on(runtime, site, hide_unscoped):
    ran = await start(site, scopes={"hide_unscoped": hide_unscoped})
    user = User(site.token(), [DEPLOY_LIVE, DEPLOY_LIVE, WHOAMI])
    await runtime.run(site.url, user)
    assert_read(user, "this needs: deploy:live", "this needs: deploy:live", "user-1 is here")
    assert (user.asked_for, ran) == ([["deploy:live"]] * 2, ["user-1 is here"])


async def test_with_step_up_off_the_model_reads_the_scope_and_nobody_is_asked(runtime, site):
    ran = await start(site, scopes={"step_up": False, "hide_unscoped": True})
    user = User(site.token(), [DEPLOY_LIVE, WHOAMI], upgrade=site.token(scopes="deploy:live"))
    await runtime.run(site.url, user)
    assert_read(user, "deploy:live", "user-1 is here")
    assert (user.asked_for, ran) == ([], ["user-1 is here"])


async def test_a_step_up_is_asked_for_once_and_serves_only_that_user(runtime, site):
    ran = await start(site)
    meet = asyncio.Barrier(2).wait
    upgrade = site.token(scopes="deploy:live")
    one = User(site.token(), [DEPLOY_LIVE, meet, DEPLOY_LIVE], upgrade=upgrade)
    two = User(site.token("user-2"), [meet, DEPLOY_LIVE])
    await runtime.run(site.url, one, two)
    assert_read(one, *["user-1 deployed to live"] * 2)
    assert_read(two, "this needs: deploy:live")
    assert (one.asked_for, ran) == ([["deploy:live"]], ["user-1 deployed to live"] * 2)


async def test_a_step_up_that_gives_too_little_ends_in_the_servers_words(runtime, site):
    ran = await start(site)
    user = User(site.token(), [DEPLOY_LIVE], upgrade=site.token(scopes="other"))
    await runtime.run(site.url, user)
    assert_read(user, "this needs: deploy:live")
    assert (user.asked_for, ran) == ([["deploy:live"]], [])


async def test_the_model_reads_that_the_token_expired_during_the_run(runtime, site):
    ran = await start(site)

    async def later():
        site.clock.advance(3601)

    user = User(site.token(), [WHOAMI, later, WHOAMI, WHOAMI])
    await runtime.run(site.url, user)
    assert_read(user, "user-1 is here", EXPIRED, EXPIRED)
    assert len(ran) == 1


async def test_the_model_reads_of_an_outage_during_the_run(runtime, site):
    ran = await start(site, tenant={"verify": ["jwt", "userinfo"]})

    async def outage():
        site.provider.close()
        site.clock.advance(61)

    user = User(site.token(), [WHOAMI, outage, WHOAMI, WHOAMI])
    await runtime.run(site.url, user)
    assert_read(user, "user-1 is here", UNAVAILABLE, UNAVAILABLE)
    assert len(ran) == 1


@pytest.mark.parametrize("reason", [EXPIRED, UNAVAILABLE, "this needs: mcp:list"])
async def test_the_caller_is_told_why_a_run_cannot_start(runtime, site, reason):
    await start(site, scopes={"list": ["mcp:list"]}, tenant={"verify": ["jwt", "userinfo"]})
    user = User(site.token(expires_in=-5 if reason == EXPIRED else 3600), [WHOAMI])
    if reason == UNAVAILABLE:
        site.provider.close()
    await runtime.attempt(site.url, user)
    assert reason in (user.end.get("refusal") or ""), user.end.get("error")
    assert user.steps == [WHOAMI]  # the model was never asked


@pytest.mark.parametrize("says", [True, False, None, "no", {"action": "decline"}], ids=str)
async def test_only_a_yes_confirms(runtime, site, says):
    ran = await start(site)
    user = User(site.token(), [WIPE], says=says)
    await runtime.run(site.url, user)
    if runtime.name == "openai_agents":
        assert_read(user, "this client does not support elicitation")
        assert (user.questions, ran) == ([], [])
    else:
        assert_read(user, "user-1 wiped" if says is True else "the user declined")
        assert (user.questions, len(ran)) == (["Allow wipe?"], says is True)
