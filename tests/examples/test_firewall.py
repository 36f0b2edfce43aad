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


async def test_a_rule_is_deleted_only_by_one_who_may_change_that_rule(users):
    def delete(who, rule_id):
        return users[who].call("delete_firewall_rule", {"rule_id": rule_id})

    new = {"app_name": "app-alpha", "port": 81, "source": "10.0.0.0/8"}
    for who in ("globex", "admin", "developer"):
        assert (await users[who].call("add_firewall_rule", new)).ok
    for who, rule_id in [("globex", 1), ("developer", 3), ("admin", 5), ("admin", 99)]:
        expected = f"You do not have entitlements for firewall rule {rule_id}"
        assert (await delete(who, rule_id)).text == expected
    assert "Only its owner" in (await delete("developer", 8)).text
    assert [(await delete("developer", rule_id)).ok for rule_id in (2, 9)] == [True, True]
    assert (await ids(users["admin"]), await ids(users["globex admin"])) == (
        [1, 3, 4, 8],
        [5, 6, 7],
    )
    arguments = {"app_name": "app-alpha", "rule_id": 5}
    assert (await users["developer"].call("get_firewall_rule", arguments)).text == ""


async def test_a_reset_is_for_admins_and_clears_one_tenant(users):
    assert (
        await users["developer"].call("reset_firewall")
    ).text == "Unknown tool: 'reset_firewall'"
    assert (await users["admin"].call("reset_firewall")).text == "Deleted 4 rules"
    assert (await ids(users["admin"]), await ids(users["globex admin"])) == ([], [5, 6])
