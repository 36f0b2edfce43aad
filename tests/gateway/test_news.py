"""Updates of an upstream's resources, and changes to its lists, reach the clients that wait."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest
from starlette.responses import Response

from relayauth.gateway.sessions import subscriptions
from relayauth.hooks.server import RELEASE
from tests.gateway.peers import answering, tool
from tests.gateway.puppet import Puppet, error, note
from tests.harness import LEGACY, MODERN, PERMIT_ALL, eventually
from tests.servers import forbid

STAMP = "io.modelcontextprotocol/subscriptionId"
URIS = [f"docs://{name}" for name in ("home", "other", "keys", "still")]
HOME, OTHER, KEYS, STILL = URIS
POLICIES = PERMIT_ALL + forbid("resource:keys", "true")


class Publisher(Puppet):
    """It takes subscriptions to all of its resources but the one that is `STILL`."""

    def __init__(self, era):
        super().__init__(era)
        self.lists["resources"] = [{"name": uri[7:], "uri": uri} for uri in URIS]
        self.capabilities |= {"tools": {"listChanged": True}, "resources": {"subscribe": True}}
        self.on |= {"subscriptions/listen": self.listen, "resources/unsubscribe": {}}
        self.on["resources/subscribe"] = lambda request: (
            {"error": {"code": -32602, "message": "no"}} if STILL in str(request) else {}
        )
        self.filters, self.refused = {}, STILL

    async def listen(self, request):
        wanted, meta = request["params"]["notifications"], {STAMP: request["id"]}
        uris = [uri for uri in wanted.get("resourceSubscriptions", ()) if uri != self.refused]
        queue = self.streams[key := object()] = asyncio.Queue()
        self.filters[key] = uris
        try:
            agreed = wanted | {"resourceSubscriptions": uris}
            yield note("subscriptions/acknowledged", notifications=agreed, _meta=meta)
            while message := await queue.get():
                yield message
        finally:
            del self.streams[key], self.filters[key]

    def tell(self, message):
        for queue in self.streams.values():
            queue.put_nowait(message)

    def has_dropped(self, uri):
        if self.is_modern:
            return not any(uri in uris for uris in self.filters.values())
        return {"uri": uri} in self.sent("resources/unsubscribe")


@asynccontextmanager
async def listening(user, uris=(), **lists):
    """Gives the URIs that were agreed to, and the messages as they come."""
    if user.era == MODERN:
        if RELEASE < (4, 2, 6):
            pytest.skip("this FastMCP has no subscriptions/listen")
        wanted = {"resourceSubscriptions": list(uris), **lists}
        stream = user.stream("subscriptions/listen", {"notifications": wanted})
    else:
        await user.tools()
        uris = [uri for uri in uris if (await user.request("resources/subscribe", {"uri": uri})).ok]
        stream = user.http.stream("GET", user.url, headers=user.wire_headers())
    async with stream as response, asyncio.timeout(30):
        lines = response.aiter_lines()
        messages = (json.loads(line[6:]) async for line in lines if line.startswith("data: "))
        if user.era == MODERN:
            uris = (await anext(messages))["params"]["notifications"].get("resourceSubscriptions")
        yield uris, messages
        await messages.aclose()
        await lines.aclose()


async def test_an_update_is_delivered_or_its_uri_is_not_acknowledged(site, peers, upstream_era):
    await (upstream := Publisher(upstream_era)).start(site, peers, POLICIES)
    async with listening(user := site.user(), [HOME, KEYS, STILL]) as (agreed, messages):
        assert agreed == [HOME]
        for uri in (KEYS, OTHER, f"{HOME}/below", HOME):
            upstream.tell(note("resources/updated", uri=uri))
        told = await anext(messages)
        assert (told["method"], told["params"]["uri"]) == ("notifications/resources/updated", HOME)
    assert KEYS not in str([seen.raw for seen in upstream.peer.seen])
    if site.era == LEGACY:
        assert (await user.request("resources/unsubscribe", {"uri": HOME})).result == {}
    await eventually(lambda: upstream.has_dropped(HOME))


async def test_one_listener_who_leaves_ends_no_others_subscription(modern_site, peers):
    await (upstream := Publisher(MODERN)).start(modern_site, peers, POLICIES)
    async with listening(modern_site.user(), [HOME]) as (_, messages):
        async with listening(modern_site.user("user-2"), [HOME, OTHER]):
            pass
        await eventually(lambda: upstream.has_dropped(OTHER))
        upstream.tell(note("resources/updated", uri=HOME))
        assert (await anext(messages))["params"]["uri"] == HOME


async def test_a_changed_list_is_announced_with_no_request(site, peers, upstream_era):
    await (upstream := Publisher(upstream_era)).start(site, peers, POLICIES)
    async with listening(user := site.user(), toolsListChanged=True) as (_, messages):
        await eventually(lambda: upstream.streams)
        upstream.lists["tools"].append(tool("new"))
        upstream.tell(note("tools/list_changed"))
        assert (await anext(messages))["method"] == "notifications/tools/list_changed"
        assert await user.tools() == ["a", "new"]


async def test_a_listener_is_told_when_updates_may_be_missed(modern_site, peers, upstream_era):
    await (upstream := Publisher(upstream_era)).start(modern_site, peers, POLICIES)
    async with listening(modern_site.user(), [HOME]) as (_, messages):
        upstream.tell(None)
        if upstream_era == LEGACY:  # it has forgotten the session too
            upstream.streams.clear()
        assert "result" in await anext(messages)


async def test_a_legacy_subscriber_outlasts_a_modern_upstreams_stream(modern_site, peers):
    await (upstream := Publisher(MODERN)).start(modern_site, peers, POLICIES)
    modern_site.era = LEGACY
    async with listening(modern_site.user(), [HOME]) as (_, messages):
        upstream.tell(None)
        await eventually(lambda: upstream.has_dropped(HOME))
        await eventually(lambda: not upstream.has_dropped(HOME))
        upstream.tell(note("resources/updated", uri=HOME))
        async for message in messages:
            if message["method"] == "notifications/resources/updated":
                break
    assert message["params"] == {"uri": HOME}


@pytest.mark.parametrize("news", [note("resources/updated", uri=HOME), note("tools/list_changed")])
async def test_news_under_one_callers_credentials_reaches_no_other(modern_site, peers, news):
    async def issue(request):
        return {
            "access_token": (await request.form())["subject_token"][-20:],
            "token_type": "Bearer",
        }

    issuer = await peers(answering(issue), "/token")
    tenant = {"token_endpoint": issuer.url, "client_id": "gateway", "client_secret": "s3cret"}
    credentials = {"credentials": {"grant": "token_exchange", "audience": "up"}}
    upstream, site = Publisher(MODERN), modern_site
    await upstream.start(site, peers, PERMIT_ALL, credentials, tenant=tenant)
    async with listening(site.user(), [HOME], toolsListChanged=True) as (_, first):
        await eventually(lambda: len(upstream.streams) == 1)
        (first_stream,) = upstream.streams.values()
        async with listening(site.user("user-2"), [HOME, OTHER], toolsListChanged=True) as (
            _,
            second,
        ):
            first_stream.put_nowait(news)
            assert (await anext(first))["method"] == news["method"]
            upstream.tell(note("resources/updated", uri=OTHER))
            assert (await anext(second))["params"]["uri"] == OTHER


async def test_a_legacy_client_hears_that_its_elicitation_is_complete(modern_site, peers):
    await (upstream := Publisher(LEGACY)).start(modern_site, peers, POLICIES)
    modern_site.era = LEGACY
    async with listening(user := modern_site.user()) as (_, messages):
        assert (await user.call("a")).ok
        upstream.tell(done := note("elicitation/complete", elicitationId="e1"))
        assert await anext(messages) == {"jsonrpc": "2.0", **done}


async def test_a_query_that_was_not_judged_is_not_subscribed_to(site, peers, upstream_era):
    upstream, asked = Publisher(upstream_era), "a://t/ok?id=secret"
    upstream.lists["resourceTemplates"] = [{"name": "t", "uriTemplate": "a://t/{id}"}]
    await upstream.start(site, peers)
    async with listening(site.user(), [asked]) as (agreed, messages):
        upstream.tell(note("resources/updated", uri="a://t/ok"))
        assert (agreed, (await anext(messages))["params"]["uri"]) == ([asked], asked)
    assert "secret" not in str([seen.raw for seen in upstream.peer.seen])


async def test_a_stream_stays_if_its_renewal_is_refused(modern_site, peers, monkeypatch):
    monkeypatch.setattr(subscriptions, "RENEW_SECONDS", 0.05)
    await (upstream := Publisher(MODERN)).start(modern_site, peers, POLICIES)
    async with listening(modern_site.user(), [HOME]) as (_, messages):
        upstream.on["subscriptions/listen"] = error(-32603)
        before = len(upstream.sent("subscriptions/listen"))
        await eventually(lambda: len(upstream.sent("subscriptions/listen")) > before + 2)
        upstream.tell(note("resources/updated", uri=HOME))
        assert (await anext(messages))["params"]["uri"] == HOME


async def test_a_listener_whose_uri_a_later_stream_lacks_is_told(modern_site, peers):
    await (upstream := Publisher(MODERN)).start(modern_site, peers, POLICIES)
    async with listening(modern_site.user(), [HOME]) as (_, messages):
        upstream.refused = HOME
        async with listening(modern_site.user("user-2"), [OTHER]) as (agreed, _):
            assert agreed == [OTHER]
            assert "result" in await anext(messages)


async def test_a_legacy_subscriber_outlasts_the_session_with_the_upstream(
    modern_site, peers, upstream_era
):
    await (upstream := Publisher(upstream_era)).start(modern_site, peers, POLICIES)
    modern_site.era, method = (
        LEGACY,
        ["resources/subscribe", "subscriptions/listen"][upstream.is_modern],
    )

    def subscribed():
        return str(upstream.sent(method)).count(HOME)

    async with listening(user := modern_site.user(), [HOME]) as (_, messages):
        upstream.on["tools/call"] = lambda _request: Response(status_code=400)
        before = subscribed()
        assert "HTTP 400" in (await user.call("a")).text
        await eventually(lambda: subscribed() > before and not upstream.has_dropped(HOME))
        upstream.tell(note("resources/updated", uri=HOME))
        async for message in messages:
            if message["method"] == "notifications/resources/updated":
                break
    assert message["params"] == {"uri": HOME}
