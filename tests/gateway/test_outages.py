"""An upstream that is down, slow or dead."""

import os
import signal
import sys
from pathlib import Path

import pytest
from starlette.middleware.gzip import GZipMiddleware

from relayauth.gateway.source import FRESH_SECONDS
from tests.gateway.peers import permit, start_gateway, wiki
from tests.harness import eventually

SEARCH = ("wiki_search", {"text": "a"})
STDIO = [sys.executable, str(Path(__file__).with_name("stdio_upstream.py"))]


async def test_while_it_is_down_a_visible_tool_says_so_and_a_hidden_one_stays_absent(site, peers):
    upstream, other = await peers(wiki()), await peers(wiki())
    upstreams = {"wiki": {"url": upstream.url}, "docs": {"url": other.url}}
    await start_gateway(site, permit("wiki_search", "docs_search"), upstreams=upstreams)
    await upstream.stop()
    site.clock.advance(FRESH_SECONDS)
    user = site.user()
    assert await user.tools() == ["docs_search", "wiki_search"]
    assert (await user.call(*SEARCH)).text == 'The upstream "wiki" is unavailable'
    for name in ("wiki_delete", "wiki_absent"):
        assert (await user.call(name)).text == f"Unknown tool: '{name}'"
    assert (await user.call("docs_search", {"text": "a"})).ok
    await upstream.start()
    assert (await user.call(*SEARCH)).ok


async def test_one_that_has_never_answered_does_not_look_like_missing_tools(site, peers, caplog):
    upstream = await peers(wiki())
    await upstream.stop()
    await start_gateway(site, permit("wiki_search"), upstreams={"wiki": {"url": upstream.url}})
    user = site.user()
    answers = {(await user.call(n)).text for n in ("wiki_search", "wiki_delete", "wiki_absent")}
    assert answers == {'The upstream "wiki" is unavailable'}
    assert (await user.call("other")).text == "Unknown tool: 'other'"
    assert "ConnectionRefusedError" in caplog.text
    assert [(line["tool"], line["outcome"]) for line in site.audit("call")] == [
        ("wiki_search", "error"),
        ("wiki_delete", "error"),
        ("wiki_absent", "error"),
        ("other", "unknown"),
    ]
    await upstream.start()
    site.clock.advance(FRESH_SECONDS)
    assert (await user.call(*SEARCH)).ok


async def test_a_slow_call_times_out_is_not_repeated_and_holds_up_no_other(site, peers):
    upstream, other = await peers(wiki()), await peers(wiki())
    upstreams = {"wiki": {"url": upstream.url, "timeout": 1}, "docs": {"url": other.url}}
    await start_gateway(site, upstreams=upstreams)
    user = site.user()

    async def works():
        site.clock.advance(1)
        return (await user.call(*SEARCH)).ok

    await eventually(works)
    upstream.stall()
    assert "did not answer in 1 s" in (await user.call("wiki_delete", {"page": "a"})).text
    assert (await user.call("docs_search", {"text": "a"})).ok
    upstream.resume()
    await eventually(works)
    assert [one.body["params"]["name"] for one in upstream.asked("tools/call")].count("delete") <= 1


@pytest.mark.parametrize(
    ("status", "words"), [(403, "refused the gateway's credentials"), (503, "is unavailable")]
)
async def test_an_http_error_is_told_and_is_not_the_callers(site, peers, status, words):
    upstream = await peers(wiki())
    config = {"upstreams": {"wiki": {"url": upstream.url}}, "entities": {"Page": {}}}
    await start_gateway(site, tools={"wiki_delete": {"rows": "Page"}}, **config)
    user = site.user()
    assert (await user.call(*SEARCH)).ok
    upstream.status = status
    upstream.seen.clear()
    reply = await user.call("wiki_delete", {"page": "a"})
    assert (reply.status, reply.text) == (
        200,
        f'The upstream "wiki" {words}: it answered HTTP {status}',
    )
    assert len(upstream.asked("tools/call")) <= 1


async def test_a_session_that_a_restart_lost_is_replaced_before_the_call(site, peers):
    upstream = await peers(wiki())
    upstream.legacy_only = True
    await start_gateway(site, upstreams={"wiki": {"url": upstream.url}})
    user = site.user()
    assert (await user.call(*SEARCH)).ok
    await upstream.stop()
    await upstream.start()
    site.clock.advance(FRESH_SECONDS)
    assert (await user.call(*SEARCH)).ok
    assert len(upstream.asked("tools/call")) == 2


@pytest.mark.slow
async def test_a_process_that_dies_is_restarted_and_its_call_is_not_repeated(site):
    await start_gateway(site, upstreams={"local": {"command": STDIO}})
    user = site.user()
    first = (await user.call("local_about")).data["pid"]
    assert (await site.user("user-2").call("local_about")).data["pid"] == first
    assert (await user.call("local_die")).text == 'The upstream "local" is unavailable'
    second = (await user.call("local_about")).data["pid"]
    assert second != first
    assert (site.folder / "deaths").read_text() == "x"
    os.kill(second, signal.SIGKILL)
    await eventually(lambda: not is_running(second))
    assert (await user.call("local_about")).data["pid"] not in (first, second)


@pytest.mark.slow
async def test_a_process_gets_only_its_own_environment_and_ends_with_the_server(site, monkeypatch):
    monkeypatch.setenv("ACME_SECRET", "for the gateway alone")
    await start_gateway(site, upstreams={"local": {"command": STDIO, "env": {"KEY": "its own"}}})
    reply = await site.user().call(
        "local_about", _meta={"io.modelcontextprotocol/logLevel": "debug"}
    )
    assert (reply.data["env"]["KEY"], reply.data["cwd"]) == ("its own", str(site.folder))
    assert "ACME_SECRET" not in reply.data["env"]
    assert "whose is this" not in reply.raw
    await site._stack.aclose()
    assert not is_running(reply.data["pid"])


@pytest.mark.slow
async def test_a_program_that_is_missing_is_named_to_the_operator_alone(modern_site, caplog):
    await start_gateway(modern_site, upstreams={"local": {"command": "./no-such-program --flag"}})
    assert (await modern_site.user().call("local_x")).text == 'The upstream "local" is unavailable'
    assert "no-such-program" in caplog.text


def is_running(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


async def test_a_bare_404_is_an_outage_and_not_an_empty_list(site, peers, caplog):
    upstream = await peers(wiki())
    await start_gateway(site, upstreams={"wiki": {"url": upstream.url}})
    upstream.status = 404
    site.clock.advance(FRESH_SECONDS)
    user = site.user()
    await user.tools()
    await eventually(lambda: "it answered HTTP 404" in caplog.text)
    assert await user.tools() == ["wiki_delete", "wiki_search"]
    assert "is unavailable" in (await user.call(*SEARCH)).text


async def test_an_upstream_that_is_rolled_back_to_the_legacy_era_is_followed(modern_site, peers):
    upstream = await peers(wiki())
    await start_gateway(modern_site, upstreams={"wiki": {"url": upstream.url}})
    upstream.legacy_only = True
    assert "HTTP 400" in (await modern_site.user().call(*SEARCH)).text
    upstream.seen.clear()
    for subject in ("user-1", "user-2"):
        assert (await modern_site.user(subject).call(*SEARCH)).ok
    assert len({one.headers["mcp-session-id"] for one in upstream.asked("tools/call")}) == 2


@pytest.mark.slow
async def test_a_list_does_not_wait_for_an_upstream_that_hangs(modern_site, peers):
    upstream, other = await peers(wiki()), await peers(wiki())
    upstreams = {"wiki": {"url": upstream.url, "timeout": "1h"}, "docs": {"url": other.url}}
    await start_gateway(modern_site, permit("wiki_search", "docs_search"), upstreams=upstreams)
    upstream.stall()
    modern_site.clock.advance(FRESH_SECONDS)
    assert await modern_site.user().tools() == ["docs_search", "wiki_search"]


async def test_a_reply_over_the_limit_is_refused(modern_site, peers, monkeypatch, caplog):
    upstream = await peers(wiki())
    await start_gateway(modern_site, upstreams={"wiki": {"url": upstream.url}})
    monkeypatch.setattr("relayauth.gateway.sessions.messages.MESSAGE_BYTES", 10_000)
    assert not (await modern_site.user().call("wiki_search", {"text": "a" * 10_000})).ok
    assert "over the limit" in caplog.text
    assert (await modern_site.user().call(*SEARCH)).ok


@pytest.mark.parametrize("disguise", ["compressed", "events"])
async def test_a_reply_cannot_get_round_the_limit(modern_site, peers, monkeypatch, disguise):
    def build():
        inner = wiki().http_app(json_response=True)

        async def app(scope, receive, send):
            async def relabel(message):
                if message["type"] == "http.response.start":
                    kind = b"application/json; like=text/event-stream"
                    message["headers"] = [
                        *(dict(message["headers"]) | {b"content-type": kind}).items()
                    ]
                await send(message)

            if scope["type"] == "http" and disguise == "compressed":
                scope["headers"] = [
                    *(dict(scope["headers"]) | {b"accept-encoding": b"gzip"}).items()
                ]
                return await GZipMiddleware(inner, minimum_size=10_000)(scope, receive, send)
            return await inner(scope, receive, relabel)

        return app

    await start_gateway(modern_site, upstreams={"wiki": {"url": (await peers(build)).url}})
    monkeypatch.setattr("relayauth.gateway.sessions.messages.MESSAGE_BYTES", 10_000)
    reply = await modern_site.user().call("wiki_search", {"text": "a" * 10_000})
    assert reply.text == 'The upstream "wiki" is unavailable'
    assert (await modern_site.user().call(*SEARCH)).ok


@pytest.mark.slow
async def test_arguments_that_cannot_be_encoded_do_not_end_everybodys_process(site):
    await start_gateway(site, upstreams={"local": {"command": STDIO}})
    user = site.user()
    first = (await user.call("local_about")).data["pid"]
    assert not (await site.user("user-2").call("local_about", {"text": "\ud800"})).ok
    assert (await user.call("local_about")).data["pid"] == first


async def test_arguments_that_cannot_be_encoded_are_not_posted(modern_site, peers):
    upstream = await peers(wiki())
    await start_gateway(modern_site, upstreams={"wiki": {"url": upstream.url}})
    reply = await modern_site.user().call("wiki_search", {"text": "\ud800"})
    # Newer releases of the SDK refuse it before we see it.
    assert reply.text in ("The request is not sent: it is not valid Unicode", "Parse error")
    assert upstream.asked("tools/call") == []
