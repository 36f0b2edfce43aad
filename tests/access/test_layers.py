"""The order of the layers, with no server at all."""

import pytest

from relayauth.access import layers
from relayauth.access.loader import Loader
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.caller import Caller
from relayauth.config.load import load_settings
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.engine import Engine
from relayauth.review.entities import fetch_from
from tests.harness import RESOURCE, write_project
from tests.servers import permit, tool_of

ACT = tool_of("act", {"properties": {"port": {"type": "integer"}}, "required": ["port"]})


@pytest.mark.parametrize(
    ("scopes", "roles", "port", "outcome", "validated"),
    [
        ([], [], 80, "challenge", False),
        (["mcp"], [], 80, "hidden", False),
        (["mcp"], ["dev"], 23, "deny", True),
        (["mcp"], ["dev"], 80, "challenge", True),
        (["mcp", "write"], ["dev"], 80, "allow", True),
    ],
)
async def test_each_layer_is_reached_only_through_those_before(
    tmp_path, scopes, roles, port, outcome, validated
):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    config |= {"scopes": {"connect": "mcp"}, "tools": {"act": {"scopes": "write"}}}
    policy = permit("act", 'principal in Role::"dev" && context.input.port != 23')
    settings = load_settings(write_project(tmp_path, config, policy))
    engine = Engine(settings, read_policies(settings.policies), [ACT], "test").checked()
    caller = Caller(tenant="acme", subject="u", scopes=frozenset(scopes), roles=frozenset(roles))
    asked = []

    async def validate():
        asked.append(True)
        return JsonArguments({"port": port})

    decision, _ = await layers.call(
        Principal(engine, caller),
        ACT,
        validate,
        0,
        Loader(engine.settings, fetch_from(engine.settings, caller.tenant)),
    )
    assert (decision.outcome, bool(asked)) == (outcome, validated)
