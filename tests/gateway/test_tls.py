"""An upstream whose certificate is from a private CA."""

import asyncio
import datetime
import ipaddress
import ssl
from contextlib import closing, suppress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.gateway.peers import start_gateway, wiki


@pytest.fixture
def certified(tmp_path):
    """A server's TLS context. Its certificate is in ca.pem."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "private")])
    day, pem = datetime.timedelta(days=1), serialization.Encoding.PEM
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    public = builder.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(pem)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "ca.pem").write_bytes(public)
    (tmp_path / "server.pem").write_bytes(public + secret)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    return context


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
