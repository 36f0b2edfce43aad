"""A private CA, a proxy and a provider that never answers, on real sockets."""

import asyncio
import datetime
import ipaddress
import json
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.servers import counting_server


@pytest.fixture
def private_provider(tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "private")])
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    pem = (
        builder.add_extension(address, False)
        .sign(key, hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )
    (tmp_path / "ca.pem").write_bytes(pem)
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (tmp_path / "server.pem").write_bytes(pem + secret)

    class Userinfo(BaseHTTPRequestHandler):
        def do_GET(self):
            body = json.dumps({"sub": "user-1"}).encode()
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    with HTTPServer(("127.0.0.1", 0), Userinfo) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield {
            "verify": "userinfo",
            "userinfo_endpoint": f"https://127.0.0.1:{server.server_port}/",
        }
        server.shutdown()


async def test_a_private_ca_is_trusted_only_by_the_tenant_that_names_it(
    modern_site, private_provider
):
    tenants = {
        "acme": {"issuer": "acme", "ca_file": "ca.pem", **private_provider},
        "globex": {"issuer": "globex", **private_provider},
    }
    site = await modern_site.start(counting_server()[0], tenants=tenants)
    assert (await site.user(iss="acme").call("act")).ok
    assert (await site.user(iss="globex").call("act")).status == 503
    assert "CERTIFICATE_VERIFY_FAILED" in site.audit("verification")[-1]["detail"]


async def test_calls_go_through_the_configured_proxy(modern_site, private_provider):
    tunnels = []

    async def pipe(source, target):
        while data := await source.read(65536):
            target.write(data)
        target.close()

    async def tunnel(reader, writer):
        tunnels.append((await reader.readuntil(b"\r\n\r\n")).split()[1].decode())
        far_reader, far_writer = await asyncio.open_connection(*tunnels[-1].split(":"))
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(
            pipe(reader, far_writer), pipe(far_reader, writer), return_exceptions=True
        )

    async with await asyncio.start_server(tunnel, "127.0.0.1", 0) as proxy:
        url = f"http://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        site = await modern_site.start(
            counting_server()[0], tenant={"ca_file": "ca.pem", "proxy": url, **private_provider}
        )
        assert (await site.user().call("act")).ok
    assert [f"https://{target}/" for target in tunnels] == [private_provider["userinfo_endpoint"]]


async def test_a_provider_that_never_answers_times_out(modern_site):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        tenant = {"jwks_uri": f"http://127.0.0.1:{silent.getsockname()[1]}/", "timeout": "100ms"}
        site = await modern_site.start(counting_server()[0], tenant=tenant)
        assert (await site.user().call("act")).status == 503
    assert "did not answer in 0.1 s" in site.audit("verification")[-1]["detail"]
