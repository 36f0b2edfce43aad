"""An upstream that is stuck is replaced, one that asks for a pause gets it, and none takes all."""

import asyncio
import os
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from starlette.responses import Response

from relayauth.gateway.sessions import connections
from relayauth.gateway.sessions.silence import Silence
from tests.gateway.peers import start_gateway, wiki
from tests.harness import (
    MODERN,
    RESOURCE,
    Wire,
    eventually,
    free_port,
    running,
    serve_command,
    write_project,
)

SEARCH = ("wiki_search", {"text": "a"})


def has_ended(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize("how", ["blocks its event loop", "keeps a lock", "is only slow"])
async def test_a_process_is_replaced_if_it_has_stopped_answering(modern_site, how):
    command = [sys.executable, str(Path(__file__).with_name("stuck_upstream.py"))]
    site = await start_gateway(modern_site, upstreams={"up": {"command": command, "timeout": 4}})
    user = site.user()

    async def pid():
        reply = await user.call("up_pid")
        return reply.ok and int(reply.text)

    first = await eventually(pid, 120)
    stuck = await asyncio.gather(*(user.call("up_get_stuck", {"how": how}) for _ in range(3)))
    assert all("did not answer" in reply.text for reply in stuck)
    is_replaced = await eventually(pid, 120) != first
    assert is_replaced == (how != "is only slow")
    if is_replaced:
        await eventually(lambda: has_ended(first))


@pytest.mark.slow
async def test_so_it_is_if_callers_give_up_before_the_timeout(modern_site):
    command = [sys.executable, str(Path(__file__).with_name("stuck_upstream.py"))]
    site = await start_gateway(modern_site, upstreams={"up": {"command": command, "timeout": 4}})

    async def impatiently(tool="up_pid", arguments=None):
        with suppress(TimeoutError):
            reply = await asyncio.wait_for(site.user().call(tool, arguments), 2)
            return reply.ok and reply.text

    first = await eventually(impatiently, 120)
    assert (
        "did not answer" in (await site.user().call("up_get_stuck", {"how": "keeps a lock"})).text
    )
    assert await eventually(impatiently, 120) != first


@pytest.mark.slow
async def test_idle_sessions_make_room_when_descriptors_are_few(
    tmp_path, identity_provider, http, peers
):
    upstreams = {name: await peers(wiki()) for name in "abcd"}
    for upstream in upstreams.values():
        upstream.legacy_only = True
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": identity_provider.issuer}}}
    config["upstreams"] = {name: {"url": one.url} for name, one in upstreams.items()}
    command = serve_command(write_project(tmp_path, config), port := free_port())
    with (tmp_path / "log").open("w") as log:
        server = running(
            ["sh", "-c", 'ulimit -n 128 && exec "$@"', "sh", *command], port, stderr=log
        )
        await asyncio.to_thread(server.__enter__)
    try:
        for number in range(40):
            token = identity_provider.token(f"user-{number}", audience=RESOURCE)
            user = Wire(http, f"http://127.0.0.1:{port}/mcp", token, MODERN)
            for name in upstreams:
                assert (await user.call(f"{name}_search", {"text": "a"})).ok, number
    finally:
        await asyncio.to_thread(server.__exit__, None, None, None)


async def two_tenants(site, upstream, **more):
    globex = {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"}
    tenants = {"acme": {"issuer": site.provider.issuer}, "globex": globex}
    await start_gateway(site, upstreams={"wiki": {"url": upstream.url}, **more}, tenants=tenants)


async def test_a_tenant_with_many_users_ends_no_session_of_another(modern_site, peers, monkeypatch):
    monkeypatch.setattr(connections, "LINKS_OF_AN_UPSTREAM", 4)
    (upstream := await peers(wiki())).legacy_only = True
    await two_tenants(site := modern_site, upstream)
    crowd = [site.user(f"user-{number}", iss="globex") for number in range(6)]
    for user in (site.user(), *crowd, site.user()):
        assert (await user.call(*SEARCH)).ok
    first, *_, last = (one.headers["mcp-session-id"] for one in upstream.asked("tools/call"))
    assert first == last


async def test_an_upstream_that_hangs_leaves_connections_for_another(
    modern_site, peers, monkeypatch
):
    monkeypatch.setattr("relayauth.guard.pools.descriptors", lambda: 32)
    hung, other = await peers(wiki()), await peers(wiki())
    await two_tenants(modern_site, hung, docs={"url": other.url})
    hung.stall()
    user = modern_site.user()
    calls = asyncio.gather(*(user.call(*SEARCH) for _ in range(10)))
    await eventually(lambda: len(hung.asked("tools/call")) >= 3)
    assert (await user.call("docs_search", {"text": "a"})).ok
    assert len(hung.asked("tools/call")) <= 4
    hung.resume()
    assert all(reply.ok for reply in await calls)


@pytest.mark.parametrize("is_legacy", [False, True])
async def test_an_upstream_is_left_alone_for_as_long_as_it_asks(
    modern_site, peers, caplog, is_legacy
):
    (upstream := await peers(wiki())).legacy_only = is_legacy
    await two_tenants(site := modern_site, upstream)
    acme, globex = site.user(), site.user(iss="globex")
    assert (await globex.call(*SEARCH)).ok
    upstream.refusal = Response(status_code=429, headers={"Retry-After": "60"})
    assert "HTTP 429" in (await globex.call(*SEARCH)).text
    upstream.refusal, asked = None, len(upstream.asked("tools/call"))
    for _ in range(3):
        assert "has asked for a pause" in (await globex.call(*SEARCH)).text
    assert len(upstream.asked("tools/call")) == asked
    assert caplog.text.count("HTTP 429") == 1
    # Only a legacy session lets the upstream tell one caller from another.
    assert (await acme.call(*SEARCH)).ok == is_legacy
    site.clock.advance(61)
    assert (await globex.call(*SEARCH)).ok


@pytest.mark.parametrize(("waited", "is_too_long"), [(1, False), (20, True)])
def test_only_the_time_that_callers_waited_counts_against_a_process(waited, is_too_long):
    silence = Silence()
    for sent in (0, 100, 200):
        silence.note(sent, sent + waited, sent + 30)
    assert (silence.is_too_long(timeout=30), silence.has_timed_out) == (is_too_long, False)


def test_a_caller_who_keeps_cancelling_hides_no_timeout():
    silence = Silence()
    silence.note(sent=29, given_up=29.1, deadline=59)
    silence.note(sent=0, given_up=30, deadline=30)
    silence.note(sent=31, given_up=31.1, deadline=61)
    assert silence.has_timed_out


def test_calls_that_each_overlap_the_next_are_a_silence_too():
    silence = Silence()
    for sent in range(0, 100, 10):
        silence.note(sent, given_up=sent + 20, deadline=sent + 30)
    assert silence.is_too_long(timeout=30)
