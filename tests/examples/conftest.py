import socket
from contextlib import AsyncExitStack

import pytest

from relayauth.config.load import load_settings
from relayauth.loading.server import protected_server
from tests.harness import ROOT, serving


@pytest.fixture
async def example(tmp_path, identity_provider, monkeypatch):
    """Serves an example as it is, with its data in the test's folder. Gives its URL and config."""

    async def start(name, prefix):
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        url, config = (
            f"http://127.0.0.1:{listener.getsockname()[1]}/mcp",
            ROOT / "examples" / name / "relayauth.yaml",
        )
        monkeypatch.setenv(f"{prefix}_URL", url)
        monkeypatch.setenv(f"{prefix}_DATA", str(tmp_path))
        monkeypatch.setenv("ACME_ISSUER", identity_provider.issuer)
        server, _ = protected_server(load_settings(config))
        await stack.enter_async_context(serving(server.http_app(), listener))
        return url, config

    async with AsyncExitStack() as stack:
        yield start
