import asyncio

from tests.servers import counting_server


async def test_a_rate_limit_is_exact_and_per_caller(site):
    server, ran = counting_server()
    await site.start(server, tools={"act": {"rate_limit": "5/hour"}})
    replies = await asyncio.gather(*(site.user().call("act") for _ in range(12)))
    refused = [reply.text for reply in replies if not reply.ok]
    assert (len(ran), len(refused)) == (5, 7)
    assert "(5 calls in 3600 seconds); try again in 3" in refused[0]
    assert (await site.user("user-2").call("act")).ok
    assert sum(line["outcome"] == "limited" for line in site.audit("call")) == 7


async def test_a_session_limit_spans_tools_and_tokens_of_one_sign_in(site):
    server, ran = counting_server("act", "other", "free")
    catalog = {"shell": {"session_limit": 3}, "admin": {"implies": "shell"}}
    await site.start(
        server,
        scopes={"catalog": catalog},
        tools={name: {"scopes": "shell"} for name in ("act", "other")},
    )
    calls = [
        site.user(scopes=scope, sid="first").call(name)
        for name in ("act", "other")
        for scope in ("shell", "admin") * 2
    ]
    refused = [reply.text for reply in await asyncio.gather(*calls) if not reply.ok]
    assert (len(ran), len(refused)) == (3, 5)
    assert (
        "3 uses of shell for this sign-in is reached; try again after signing in anew" in refused[0]
    )
    assert (await site.user(scopes="shell", sid="first").call("free")).ok
    assert (await site.user(scopes="shell", sid="second").call("act")).ok
