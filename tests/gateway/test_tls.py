"""An upstream whose certificate is from a private CA."""

import asyncio
from contextlib import closing, suppress

import pytest

from tests.gateway.peers import start_gateway, wiki
from tests.tls import certify


@pytest.fixture
def certified(tmp_path):
    return certify(tmp_path)


async def pipe(reader, writer):
    with closing(writer), suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)


async def test_a_private_ca_is_trusted_only_for_the_upstream_that_names_it(
    modern_site, peers, certified, caplog
):
    upstream = await peers(wiki())

    async def forward(reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", upstream.port)
        await asyncio.gather(pipe(reader, requests), pipe(answers, writer))

    async with await asyncio.start_server(forward, "127.0.0.1", 0, ssl=certified) as front:
        url = f"https://127.0.0.1:{front.sockets[0].getsockname()[1]}/mcp"
        upstreams = {"wiki": {"url": url, "ca_file": "ca.pem"}, "docs": {"url": url}}
        await start_gateway(modern_site, upstreams=upstreams)
        user = modern_site.user()
        assert (await user.call("wiki_search", {"text": "a"})).ok
        refused = await user.call("docs_search", {"text": "a"})
        await modern_site._stack.aclose()
    assert refused.text == 'The upstream "docs" is unavailable'
    assert "CERTIFICATE_VERIFY_FAILED" in caplog.text
