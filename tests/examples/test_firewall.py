import pytest

from relayauth.testing import IdentityProvider
from tests.harness import Wire
from tests.servers import DEVELOPER


@pytest.fixture
async def users(example, identity_provider, http, era, monkeypatch):
    with IdentityProvider() as globex:
        monkeypatch.setenv("GLOBEX_ISSUER", globex.issuer)
        url, _ = await example("firewall", "FIREWALL")
        common = {"audience": url, "scopes": "mcp:access firewall:write"}
        held = ["firewall:read:app-alpha", "firewall:write:app-alpha"]
        tokens = {
            "developer": identity_provider.token("developer-1", **common, **DEVELOPER),
            "admin": identity_provider.token("admin-1", **common, roles=["admin"]),
            "globex": globex.token(
                "developer-1", **common, app_roles=["developer"], permissions=held
            ),
            "globex admin": globex.token("admin-1", **common, app_roles=["admin"]),
        }
        yield {name: Wire(http, url, token, era) for name, token in tokens.items()}


async def ids(user, **page):
    return [rule["id"] for rule in (await user.call("list_firewall_rules", page)).data]


async def test_each_user_gets_their_own_rows_in_full_pages(users):
    assert [await ids(user) for user in users.values()] == [[1, 2, 3], [1, 2, 3, 4], [5], [5, 6]]
    assert await ids(users["globex admin"], limit=1, offset=1) == [6]


async def test_a_rule_id_from_elsewhere_changes_nothing(users):
    for who, rule_id in [("globex", 1), ("developer", 4), ("developer", 5)]:
        arguments = {"app_name": "app-alpha", "rule_id": rule_id}
        assert "nothing changed" in (await users[who].call("delete_firewall_rule", arguments)).text
        assert (await users[who].call("get_firewall_rule", arguments)).text == ""
    assert (
        await users["globex"].call(
            "add_firewall_rule", {"app_name": "app-alpha", "port": 81, "source": "10.0.0.0/8"}
        )
    ).ok
    assert (
        await users["developer"].call(
            "delete_firewall_rule", {"app_name": "app-alpha", "rule_id": 2}
        )
    ).ok
    assert (await ids(users["admin"]), await ids(users["globex admin"])) == ([1, 3, 4], [5, 6, 7])


async def test_a_reset_is_for_admins_and_clears_one_tenant(users):
    assert (
        await users["developer"].call("reset_firewall")
    ).text == "Unknown tool: 'reset_firewall'"
    assert (await users["admin"].call("reset_firewall")).text == "Deleted 4 rules"
    assert (await ids(users["admin"]), await ids(users["globex admin"])) == ([], [5, 6])
