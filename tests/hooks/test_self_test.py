"""A library whose insides have changed is refused by name, before anything is served."""

from importlib.metadata import version

import pytest
from fastmcp import FastMCP
from fastmcp.tools.base import Tool

from relayauth import RelayAuth, RelayAuthError
from relayauth.hooks import server, tools
from relayauth.hooks.self_test import check_hooks
from tests.harness import RESOURCE, write_project


@pytest.fixture
def protect(tmp_path):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    check_hooks.cache_clear()
    return lambda: RelayAuth.from_file(write_project(tmp_path, config)).protect(FastMCP())


@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("fastmcp.FastMCP._lookup_resource", "fastmcp"),
        ("fastmcp.server.middleware.authorization._requested_version", "fastmcp"),
        ("mcp.server.connection.Connection.initialize_accepted", "mcp"),
    ],
)
def test_a_private_name_that_is_gone(protect, monkeypatch, name, library):
    monkeypatch.delattr(name)
    missing = name.rpartition(".")[2]
    with pytest.raises(RelayAuthError, match=f"with {library} {version(library)}: .*{missing} is"):
        protect()


def test_an_attribute_that_is_gone(protect, monkeypatch):
    build = FastMCP.__init__

    def without_it(self, *args, **kwargs):
        build(self, *args, **kwargs)
        del self._request_state_security

    monkeypatch.setattr(FastMCP, "__init__", without_it)
    with pytest.raises(RelayAuthError, match=f"fastmcp {version('fastmcp')}.*_request_state_sec"):
        protect()


@pytest.mark.parametrize(
    ("hook", "name"),
    [
        ("join_lifespan", "lifespan"),
        ("intercept_messages", "messages"),
        ("intercept_look_ups", "tool look-ups"),
        ("hide_header_schemas", "header schemas"),
    ],
)
def test_a_hook_that_the_library_passes_over(protect, monkeypatch, hook, name):
    monkeypatch.setattr(server, hook, lambda *_: None)
    with pytest.raises(RelayAuthError, match=f"the hook for {name} has no effect"):
        protect()


def test_results_that_are_made_in_another_way(protect, monkeypatch):
    check_hooks()
    check_hooks.cache_clear()
    watched = Tool.convert_result

    def unseen(tool, value):
        with tools.collecting_returned(None):
            return watched(tool, value)

    monkeypatch.setattr(Tool, "convert_result", unseen)
    with pytest.raises(RelayAuthError, match="the hook for returned has no effect"):
        protect()
