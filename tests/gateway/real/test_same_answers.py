"""Generated calls get the same answers from the SDKs' own servers, directly and through us."""

import os
import random
import sys
from pathlib import Path
from urllib.parse import quote

import pytest
from mcp import Client, MCPError, StdioServerParameters

from tests.gateway.peers import start_gateway
from tests.harness import NODE, need_node_package

TEXTS = [
    "",
    "a",
    "ab",
    "Zoë Ω",
    "a1",
    "😀",
    "😀😀😀",
    "2026-12",
    "٢٠٢٦-١٢",
    "2026-12\n",
    "pat@acme.example",
    "a b/c",
    "123e4567-e89b-42d3-a456-426614174000",
]
NUMBERS = [0, 1, 30, 101, -1, 0.3, 0.7, 0.35, 2.5, 1e3, 2**40]
SEGMENTS = ["a", "b c", "é", "x.txt", "100%", "a@b", "a+b", "a?b", "a#b", "%41", "a,b", "ab:c", "~"]


def value(rng):
    text, number = rng.choice(TEXTS), rng.choice(NUMBERS)
    kind = {"kind": rng.choice(["page", "table", "other"])}
    record = kind | rng.choice(
        [{"id": text}, {"rows": number}, {"id": text, "rows": number, "more": 1}]
    )
    return rng.choice(
        [
            text,
            text,
            text,
            number,
            number,
            None,
            True,
            [number],
            [text, number],
            record,
            record,
            {text: number},
        ]
    )


def uri(rng):
    parts = rng.choices(SEGMENTS, k=rng.randint(1, 3))
    plain, reserved = ([quote(one, safe) for one in parts] for safe in ("", "@+,:"))
    return rng.choice(
        [
            f"one://a/{plain[0]}",
            f"plus://a/{'/'.join(reserved)}",
            f"star://a/{'/'.join(plain)}",
            f"query://a/b?id={plain[0]}",
        ]
    )


async def directly(asking, *keys):
    try:
        result = (await asking).model_dump(by_alias=True, exclude_none=True, mode="json")
    except MCPError:
        return None
    return None if result.get("isError") else [result.get(key) for key in keys]


@pytest.mark.slow
@pytest.mark.parametrize("sdk", ["typescript", "python"])
async def test_the_answers_match(site, sdk):
    command = [sys.executable, str(Path(__file__).with_name("sdk_upstream.py"))]
    if sdk == "typescript":
        need_node_package("@modelcontextprotocol/sdk")
        command = ["node", str(NODE / "sdk-server.mjs")]
    await start_gateway(site, upstreams={"up": {"command": command, "prefix": False}})
    rng, user, taken = random.Random(f"{sdk} {site.era}"), site.user(), []
    async with Client(StdioServerParameters(command=command[0], args=command[1:])) as client:
        names = sorted(one.name for one in (await client.list_tools()).tools)
        assert await user.tools() == names
        for _ in range(rounds := int(os.environ.get("SEEDS", 80))):
            # Most made-up values fit no tool, so each round also looks for one that does.
            for tries in (1, 12):
                name = rng.choice(names)
                for _ in range(tries):
                    arguments = {} if rng.random() < 0.03 else {"value": value(rng)}
                    if direct := await directly(
                        client.call_tool(name, arguments), "content", "structuredContent"
                    ):
                        break
                reply = await user.call(name, arguments)
                through = (
                    [reply.result["content"], reply.result.get("structuredContent")]
                    if reply.ok
                    else None
                )
                assert through == direct, (name, arguments, reply.text)
                taken.append(direct is not None)
            direct = await directly(client.read_resource(address := uri(rng)), "contents")
            reply = await user.request("resources/read", {"uri": address})
            assert ([reply.result["contents"]] if reply.ok else None) == direct, address
    assert min(taken.count(True), taken.count(False)) > rounds / 3
